"""From an environment and a model to the excited states at one momentum."""

import functools
import os
from dataclasses import fields, replace
from typing import Any, NamedTuple, cast

import numpy as np

from tnexci.ctm.decay import check_decay
from tnexci.ctm.environment import Environment
from tnexci.models.bulk.field import InField
from tnexci.models.bulk.model import BulkModel
from tnexci.models.model import Model
from tnexci.spectra.checks.accuracy import OF_STABILITY
from tnexci.spectra.checks.stationarity import check_stationarity
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.matrices.operators import phased
from tnexci.spectra.matrices.sums import LatticeSums, SumOptions
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.outer import of_whole
from tnexci.spectra.plan import Channel, Plan
from tnexci.spectra.result.report import Origin
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.result.spectrum import UNEVEN, Spectrum
from tnexci.spectra.sharing import SolvedBlocks
from tnexci.spectra.solvers import adaptive, full
from tnexci.spectra.star import Star
from tnexci.spectra.symmetry.charges import is_total_sz
from tnexci.spectra.symmetry.order import is_uneven
from tnexci.spectra.symmetry.sectors import Sector
from tnexci.support import threads
from tnexci.support.checks import Vector, instance
from tnexci.support.diagnostics import warn
from tnexci.support.progress import bar


class EffectiveMatrices(NamedTuple):
    """The eigenproblem H·B = E N·B. Made by `tnexci.effective_matrices`.

    Attributes:
        H, N: Complex and not symmetrised. They act on the site tensors' elements in C order.
    """

    H: np.ndarray
    N: np.ndarray


@threads.manages
def effective_matrices(
    env: Environment,
    model: Model,
    k: Any,
    *,
    scheme: str = "holomorphic",
    phases: str = "shift",
    svd_gauge: float | None = None,
    solve_tolerance: float = 1e-9,
    memory: float | None = None,
    progress: bool = False,
) -> EffectiveMatrices:
    """Every column of H_k and N_k, with no symmetry used and no null vector removed.

    B replaces `state.site_tensors` with the phase e^{ik·r}. In a rotating frame these are the
    states that the spin component along the axis creates at k. The options are those of
    `excitations`.
    """
    options = SumOptions(solve_tolerance, scheme, phases, svd_gauge)
    sums = LatticeSums.of(env, instance("model", model, Model), options, memory)
    warn(check_decay(sums.env))
    lattice = env.state.lattice
    with bar(progress, "columns", " solves", sums.length) as sums.batches.shown:
        h, n = sums.apply(lattice.reduced(lattice.momentum(k)), np.eye(sums.length))
    if env.gauge is not None:
        restore = env.gauge.restored_images
        h, n = (restore(restore(x).conj().T).conj().T for x in (h, n))
    return EffectiveMatrices(h.T.astype(complex), n.T.astype(complex))


@threads.manages
def excitations(
    env: Environment,
    model: Model,
    k: Any,
    operators: Any = None,
    solver: str = "auto",
    *,
    method: str = "variational",
    symmetrize: bool = False,
    sector: float | None = None,
    scheme: str = "holomorphic",
    phases: str = "shift",
    svd_gauge: float | None = None,
    tolerance: float | None = None,
    eta: float | None = None,
    window: tuple[float, float] | None = None,
    min_columns: int = 1,
    symmetry: bool = True,
    solve_tolerance: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    memory: float | None = None,
    progress: bool = False,
) -> Spectrum:
    """The excited states at one momentum, with the basis cut from its measured error.

    Args:
        env: The converged environment.
        model: The Hamiltonian, in the laboratory frame.
        k: The Cartesian momentum, or the name of a point of the lattice; (H, K, L) on a crystal.
        operators: One operator or a list, to compute only the states that they reach. Each is a
            name, a matrix or a `Probe`. With None, every state at k and at the momenta that the
            cell or the frame folds onto it.
        solver: "full" takes every column, "adaptive" as many as S(k, ω) of the operators needs,
            and "auto" the adaptive one where that is faster.
        method: "variational" for wave functions and the whole weight, or "rpa" for linear
            response, in which Goldstone modes have no gap. Neither bounds the energies.
        symmetrize: Average over the momenta that the lattice and the order make equivalent. On the
            triangular, honeycomb and kagome lattices they differ. The result has poles and
            weights, but no states.
        sector: Keep only the states that change the total S^z by this much. In the Néel frame
            they need two sites, so the result's `state` is then written on a doubled cell.
        scheme: How the projectors are differentiated: "holomorphic", "svd" as in the paper (with
            torch or JAX), or "frozen" for not at all.
        phases: How momentum enters: "shift", or "cell" for an expanded unit cell.
        svd_gauge: The η of the gauge that splits singular values under "svd"; by default 1e-3.
        tolerance: For the adaptive solver: the L1 error of S(k, ω), over its area, that the columns
            left out may cause. The lowest pole is converged to a tenth of that. By default it is
            0.04, but S(k, ω) is converged no further than the error that χ leaves in it.
        eta: Its resolution; by default a tenth of `model.energy_scale`, or of `model.scale` if
            that is less. For the spins of electrons, their exchange stands for the energy scale.
        window: Its range of energies; by default from 0 to 10 times `model.energy_scale`. For the
            other operators of fermions it is twice `model.scale` wider, and has both signs.
        min_columns: The fewest columns it may take, for checking its convergence.
        symmetry: Whether to use the symmetries that are detected, and what was solved before. With
            `operators`, and unless the solver is "full", a mirror that the state has only nearly
            is used too if that costs much less than the tolerance.
        solve_tolerance: The relative residual of the linear solves; by default below the error
            from finite χ.
        checkpoint: A folder in which solved columns are saved every few seconds. The same call
            takes them from there, and so goes on where an interrupted one stopped.
        memory: The most GiB to use; by default, most of what is free.
        progress: Show a progress bar on standard error.
    """
    given = locals()
    options = SpectrumOptions(
        **{field.name: given[field.name] for field in fields(SpectrumOptions)}
    )
    solve = functools.partial(_of_layer, env, memory, checkpoint, progress)
    if isinstance(instance("model", model, Model), BulkModel):
        return of_whole(
            solve, instance("env", env, Environment), cast(BulkModel, model), k, options
        )
    return solve(options.suited(model), k, options)


def _of_layer(
    env: Environment,
    memory: float | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
    model: Model,
    k: Any,
    options: SpectrumOptions,
) -> Spectrum:
    sums = LatticeSums.of(env, model, options, memory, checkpoint)
    options.check_fits(env.state)
    k = env.state.lattice.momentum(k)
    if options.symmetrize:
        star = Star(sums, options)
        return star.mean(k, functools.partial(_spectrum, env, sums, star.options, progress))
    spectrum = _spectrum(env, sums, options, progress, k)
    vars(spectrum)["is_uneven"] = is_uneven(sums.env, model)  # a copy would lose what is cached
    warn([UNEVEN] if spectrum.is_uneven else [])
    return spectrum


def _spectrum(
    env: Environment, sums: LatticeSums, options: SpectrumOptions, progress: bool, k: Vector
) -> SolvedSpectrum:
    state, model, symmetry = phased(env.state, sums.is_real), sums.model, options.symmetry
    assert model is not None
    remembered = sums.env.cache(SolvedBlocks)
    plan = remembered.plan(sums, k, options)
    periods = [max((sector.period for sector in reached), default=4) for reached in plan.sectors]
    for period in periods:
        sums.batches.width(sums.footprint(period))  # refuses what cannot fit, before slow checks
    warn(check_decay(sums.env))
    if periods:
        warn(check_stationarity(env, sums, periods[0]))

    solve = functools.partial(_solve, plan, progress)
    solved = remembered.blocks(plan, solve) if symmetry else map(solve, plan.channels, plan.sectors)
    blocks = []
    for channel, parts in zip(plan.channels, solved, strict=True):
        cut = max((block.cut for block in parts), default=0.0)
        for block in (replace(part, cut=cut) for part in parts):
            blocks.append(block if channel.sources is None else block.with_probes(channel.sources))
    if sums.batches.saved is not None:
        sums.batches.saved.save()
    if env.gauge is not None:
        blocks = [block.restored(env.gauge) for block in blocks]
    if plan.selection is not None:
        state, blocks = plan.selection.states(state, blocks)
    elif plan.symmetries.charges is not None and not is_total_sz(state, plan.symmetries.charges):
        blocks = [replace(block, charge=None) for block in blocks]  # it would be read as ΔS^z
    kind, origin, scales = plan.method.spectrum, Origin.of(sums), (model.scale, model.energy_scale)
    spectrum = kind(state, k, options.operators, plan.goal, tuple(blocks), *scales, origin)
    if sums.scheme.is_exact:
        later = OF_STABILITY if isinstance(model, InField) else ()
        warn(x for x in plan.method.check(spectrum, sums.env, model) if x.code not in later)
    return spectrum


def _solve(plan: Plan, progress: bool, channel: Channel, reached: list[Sector]) -> list[Block]:
    """One block for each sector. The caller gives all that it uses the largest of their cuts."""
    sums, (momentum, seeds, is_source, _) = plan.sums, channel
    spaces = plan.method.subspaces(sums, momentum, reached)
    with bar(progress, "columns", " solves", plan.solves(channel, reached)) as sums.batches.shown:
        if plan.goal is not None and seeds is not None:
            return adaptive.solve(sums, momentum, spaces, seeds, is_source, plan.goal)
        return full.solve(sums, momentum, spaces)
