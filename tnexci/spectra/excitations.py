"""From an environment and a model to the excited states at one momentum."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tnexci.ctm.decay import warn_unless_decaying
from tnexci.ctm.environment import Environment
from tnexci.derivatives.shift import Momentum
from tnexci.spectra.checks.accuracy import warn_about
from tnexci.spectra.checks.stationarity import warn_unless_stationary
from tnexci.spectra.matrices.effective import Problem, default_tolerance
from tnexci.spectra.matrices.null_vectors import null_vectors
from tnexci.spectra.options import as_operators, as_solver, as_window
from tnexci.spectra.result.report import Origin
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.spectra.solvers import adaptive, full, plan
from tnexci.spectra.solvers.eigenproblem import Block, Subspace
from tnexci.spectra.symmetry.charges import Selection, is_total_sz
from tnexci.spectra.symmetry.detection import Symmetries, detect
from tnexci.spectra.symmetry.equivalent import solve_once
from tnexci.support.checks import instance, positive_number, whole_number
from tnexci.support.progress import bar
from tnexci.system.model import Model


class EffectiveMatrices(NamedTuple):
    """The eigenproblem H·B = E N·B. Made by `tnexci.effective_matrices`.

    Attributes:
        H, N: Complex and not symmetrised. They act on the site tensors' elements in C order.
    """

    H: np.ndarray
    N: np.ndarray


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
    instance("model", model, Model)
    problem = Problem(
        env, model, solve_tolerance, memory, scheme=scheme, phases=phases, svd_gauge=svd_gauge
    )
    warn_unless_decaying(env)
    lattice = env.state.lattice
    with bar(progress, "columns", " solves", problem.length) as shown:
        problem.shown = shown
        h, n = problem.apply(lattice.reduced(lattice.momentum(k)), np.eye(problem.length))
    if env._gauge is not None:
        restore = env._gauge.restored_images
        h, n = (restore(restore(x).conj().T).conj().T for x in (h, n))
    return EffectiveMatrices(h.T.astype(complex), n.T.astype(complex))


def excitations(
    env: Environment,
    model: Model,
    k: Any,
    operators: Any = None,
    solver: str = "auto",
    *,
    sector: float | None = None,
    scheme: str = "holomorphic",
    phases: str = "shift",
    svd_gauge: float | None = None,
    tolerance: float = 0.04,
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
        k: The Cartesian momentum, or the name of a point of the lattice.
        operators: One operator or a list, to compute only the states that they reach. With None,
            every state at k and at the momenta that the cell or the frame folds onto it.
        solver: "full" takes every column, "adaptive" as many as S(k, ω) of the operators needs,
            and "auto" the adaptive one where that is faster.
        sector: Keep only the states that change the total S^z by this much. In the Néel frame
            they need two sites, so the result's `state` is then written on a doubled cell.
        scheme: How the projectors are differentiated: "holomorphic", "svd" as in the paper (with
            torch or JAX), or "frozen" for not at all.
        phases: How momentum enters: "shift", or "cell" for an expanded unit cell.
        svd_gauge: The η of the gauge that splits singular values under "svd"; by default 1e-3.
        tolerance: For the adaptive solver: the L1 change of S(k, ω), over s(k), at which to stop.
        eta: Its resolution; by default a tenth of the largest coupling.
        window: Its range of energies; by default from 0 to 10 times the largest coupling.
        min_columns: The fewest columns it may take, for checking its convergence.
        symmetry: Whether to use the symmetries that are detected.
        solve_tolerance: The relative residual of the linear solves; by default well below the
            error from finite χ.
        checkpoint: A folder in which solved columns are saved every few seconds. The same call
            takes them from there, and so goes on where an interrupted one stopped.
        memory: The most GiB to use; by default, most of what is free.
        progress: Show a progress bar on standard error.
    """
    state, scale = instance("env", env, Environment).state, instance("model", model, Model).scale
    k, operators = state.lattice.momentum(k), as_operators(operators)
    solver = as_solver(solver, operators)
    goal = adaptive.Goal(
        positive_number("tolerance", tolerance, below=1),
        positive_number("eta", 0.1 * scale if eta is None else eta),
        as_window((0.0, 10 * scale) if window is None else window),
        whole_number("min_columns", min_columns),
    )
    if solve_tolerance is None:
        solve_tolerance = default_tolerance(env)
    method: dict[str, Any] = {"scheme": scheme, "phases": phases, "svd_gauge": svd_gauge}
    problem = Problem(env, model, solve_tolerance, memory, checkpoint=checkpoint, **method)
    symmetries, selection = detect(env, model) if symmetry else Symmetries(), None
    if sector is not None:
        selection = Selection(state, (symmetries if symmetry else detect(env, model))[1], sector)
        symmetries = symmetries._replace(charges=selection.charges)
    label = None if selection is None else selection.label
    channels = plan.channels(problem, k, operators, selection)
    own_sectors = [channel.reached(problem, symmetries, label) for channel in channels]
    if solver == "auto":
        pays = operators is not None and plan.adaptive_pays(problem, own_sectors)
        solver = "adaptive" if pays else "full"
    chosen = goal if solver == "adaptive" else None
    periods = [max((each.period for each in own), default=4) for own in own_sectors]
    for period in periods:
        problem.batch_size(period)  # a job that cannot fit is refused before any slow check
    warn_unless_decaying(env)
    if periods:
        warn_unless_stationary(env, problem, periods[0])

    def solve(momentum: Momentum, seeds: np.ndarray | None) -> list[Block]:
        reached = plan.Channel(momentum, seeds).reached(problem, symmetries, label)
        gauge = null_vectors(problem.state, momentum)
        spaces = [Subspace.empty(sector, gauge) for sector in reached]
        total = None if chosen else plan.full_solves(reached)
        with bar(progress, "columns", " solves", total) as shown:
            problem.shown = shown
            if chosen is None or seeds is None:
                return full.solve(problem, momentum, spaces, scale)
            return adaptive.solve(problem, momentum, spaces, scale, seeds, chosen)

    origin = Origin.of(problem)
    blocks, options = [], (chosen, problem.scheme, problem.phases, label)
    for channel in channels:
        if symmetry:
            blocks += solve_once(problem, symmetries, *channel, options, solve)
        else:
            blocks += solve(*channel)
    if problem.checkpoint is not None:
        problem.checkpoint.save()
    if env._gauge is not None:
        blocks = [block.restored(env._gauge) for block in blocks]
    if selection is not None:
        state, blocks = selection.states(blocks)
    elif symmetries.charges is not None and not is_total_sz(state, symmetries.charges):
        blocks = [replace(block, charge=None) for block in blocks]  # it would be read as ΔS^z
    spectrum = Spectrum(state, k, operators, chosen, tuple(blocks), scale, None, origin)
    if problem.scheme.name != "frozen":  # there, the error is what is being shown
        warn_about(spectrum)
    return spectrum
