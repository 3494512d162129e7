"""From the spectrum of one layer in its field to that of the whole magnet.

With v the overlaps of the layer's vectors with each spin's components, the bonds outside add
v·J(Q)·v† to H, or to the RPA's K. That takes no solve, so one momentum in the plane serves every
momentum across it. The field and this term come from one energy, so Goldstone modes stay at zero.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, cast

import numpy as np
import scipy

from tnexci.ctm.environment import Environment
from tnexci.ctm.field import felt
from tnexci.errors import InputError
from tnexci.models.bulk.field import InField
from tnexci.models.bulk.layer import cell_of
from tnexci.models.bulk.model import BulkModel, as_transfer, in_plane, momentum_of
from tnexci.models.bulk.stacking import Stacking
from tnexci.spectra.checks.accuracy import check_stability
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.matrices.operators import Operator, on_both_layers
from tnexci.spectra.matrices.rpa_block import RpaBlock
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.result import uncertainty
from tnexci.spectra.result.bulk import StackedRpa, StackedSpectrum, spin_vector
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.result.spectrum import UNEVEN
from tnexci.spectra.symmetry.pull_back import PullBack, pull_backs
from tnexci.support.checks import Vector
from tnexci.support.diagnostics import collected, recorded, warn
from tnexci.system.spins import COMPONENTS, turn_harmonics
from tnexci.system.state import spin_components


def of_whole(
    solve: Callable[..., Any],
    env: Environment,
    model: BulkModel,
    k: Any,
    options: SpectrumOptions,
) -> StackedSpectrum:
    """`solve` gives the layer's spectrum, from its model, a momentum and the options."""
    k, (layer, of_layer) = momentum_of(model, k), as_layer(env, model, options)
    each = functools.cache(lambda at: solve(layer, at, replace(of_layer, symmetrize=False)))
    operations = pull_backs(env.fixed_point, layer) if options.symmetrize else None
    with collected() as lines:
        bare = completed(each(in_plane(model, k)), layer.stacking, operations, each)
    raised = {x.code: x for x in map(recorded, lines)}.values()
    warn(x for x in raised if not options.symmetrize or x.code != UNEVEN.code)
    spectrum = stacked(bare, layer.stacking, model, k, options.operators)
    warn([*model.doubts(), *layer.doubts(), *check_stability(spectrum)])
    return spectrum


def opposite_of(k: Vector, stacking: Stacking, method: str) -> Vector | None:
    """−k if it must be solved too: a time-reversed copy has at k the layer's states at −k.

    The RPA holds those already.
    """
    return (0 - k[0], 0 - k[1]) if method != "rpa" and (stacking.signs < 0).any() else None


def completed(
    bare: SolvedSpectrum,
    stacking: Stacking,
    operations: Sequence[PullBack] | None,
    at: Callable[[Vector], Any],
) -> SolvedSpectrum:
    """With the layer's spectra at other momenta that go into this one. `at` gives them, or None."""

    def with_opposite(spectrum: SolvedSpectrum) -> SolvedSpectrum:
        k = opposite_of(spectrum.k, stacking, spectrum.method)
        return spectrum if k is None else replace(spectrum, opposite=at(k))

    if operations is None:
        return with_opposite(bare)
    solved = ((each, at(each.image(bare.k))) for each in operations)
    images = tuple((each, with_opposite(image)) for each, image in solved if image is not None)
    return replace(with_opposite(bare), images=images, is_uneven=False)


def as_layer(
    env: Environment, model: BulkModel, options: SpectrumOptions
) -> tuple[InField, SpectrumOptions]:
    """The model and the options with which one layer is solved."""
    check_options(options)
    layer = cast(InField, felt(env.fixed_point, model))
    options = for_every_phase(model, options)
    return layer, replace(options, operators=_layer_operators(layer.stacking, options))


def for_every_phase(model: BulkModel, options: SpectrumOptions) -> SpectrumOptions:
    """Each L and zone, and the bonds outside, put their own phases on the tensors of a cell."""
    is_one = cell_of(model.layer.network).size == 1
    return options if is_one else replace(options, operators=None, solver="full")


def check_options(options: SpectrumOptions) -> None:
    if options.sector is not None:
        raise InputError("crystals and bonds outside the network take no sector")
    for operator in options.operators or ():
        spin_vector(operator)


def _layer_operators(stacking: Stacking, options: SpectrumOptions) -> tuple[Operator, ...] | None:
    """Those for which the layer must be solved: the same, unless something mixes them."""
    operators, layer = options.operators, stacking.layer
    if operators is None:
        return None
    if stacking.state.lattice.spin_count > 1:
        return tuple(spin_components(stacking.state))
    angles = [stacking.step.angle, *(move.angle for move in stacking.moves)]
    matrices = np.vstack([stacking.turns(np.array(angles)), layer.outer.pairs.numbers])
    is_mixed = (
        options.symmetrize
        or layer.outer.g is not None
        or layer.is_pinned
        or np.abs(matrices * (1 - np.eye(3))).max() > 1e-12
        or not all(isinstance(op, str) and op in COMPONENTS for op in operators)
    )
    return COMPONENTS if is_mixed else operators


def stacked(
    bare: SolvedSpectrum,
    stacking: Stacking,
    model: BulkModel,
    k: Sequence[float],
    operators: tuple[Operator, ...] | None,
) -> StackedSpectrum:
    """At a momentum whose part within the plane is that of `bare`, in this or another zone."""
    magnet, transfer, cell = stacking.magnet, as_transfer(model, k), bare.state.cell
    estimates = [_by_sign(bare, lambda block: block)]
    estimates += [_by_sign(image, each.block) for each, image in bare.images]
    phases = np.exp(1j * magnet.places @ transfer) / math.sqrt(len(magnet.places) * len(estimates))
    by_kind = np.eye(len(model.magnet.dims))[magnet.kinds] * phases[:, None]
    blocks, owners = [], []
    for momentum, projector in _frame_momenta(stacking, magnet.vectors @ transfer / math.tau):
        within = np.linalg.solve(cell.periods, math.tau * momentum[:2])
        for number, estimate in enumerate(estimates):
            sectors = [
                (copy, block)
                for copy, sign in enumerate(stacking.signs)
                for block in estimate[sign]
                if cell.is_reciprocal(block.momentum - within)
            ]
            if sectors:
                block, v = _coupled(sectors, stacking, momentum, bare.origin.solve_tolerance)
                probed = np.einsum("nia,ba,ij->njb", v, projector, by_kind, optimize=True)
                blocks.append(replace(block, probed=probed))
                owners.append(number)
    kind = StackedRpa if bare.method == "rpa" else StackedSpectrum
    given: dict[str, Any] = {each.name: getattr(bare, each.name) for each in fields(SolvedSpectrum)}
    given |= {"k": k, "operators": operators, "blocks": tuple(blocks)}
    return kind(**given, model=model, bare=bare, stacking=stacking, owners=tuple(owners))


def _by_sign(spectrum: SolvedSpectrum, moved: Callable[[Block], Block]) -> dict[int, list[Block]]:
    """The blocks of the layer under 1, and those of its time-reversed copy under −1."""

    def reversed_in_time(block: Block) -> Block:
        momentum, probed = (-block.momentum[0], -block.momentum[1]), np.conj(block.probed)  # type: ignore[arg-type]
        return replace(block.conjugated(), momentum=momentum, probed=probed)

    blocks = list(map(moved, _on_spins(spectrum)))
    if spectrum.method == "rpa":  # where reversing time only exchanges X with Y
        return {1: blocks, -1: [replace(x, signs=-x.signs) for x in blocks]}  # type: ignore[attr-defined, call-arg]
    opposite = _on_spins(spectrum.opposite) if spectrum.opposite else []
    return {1: blocks, -1: [reversed_in_time(moved(block)) for block in opposite]}


def _on_spins(spectrum: SolvedSpectrum) -> list[Block]:
    """With the overlaps [vector, spin of the state's cell, stored component] as `probed`."""
    state = spectrum.state
    sites, zero = range(state.cell.size), np.zeros((state.physical_dim,) * 2)
    rows = [
        on_both_layers([matrix if other == site else zero for other in sites], state.site_tensors)
        for site in sites
        for matrix in spin_components(state)
    ]
    return [
        replace(block, probed=block.overlaps(np.array(rows)).reshape(len(block.norms), -1, 3))
        for block in spectrum.blocks
        if len(block.norms)
    ]


def _frame_momenta(stacking: Stacking, k: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each distinct one that the laboratory's k reaches, with the part of the spin that does."""
    parts: list[tuple[np.ndarray, np.ndarray]] = []
    for m, projector in turn_harmonics(stacking.axis):
        momentum = k + m * stacking.q
        for other, total in parts:
            if np.abs(momentum - other - np.rint(momentum - other)).max() < 1e-9:
                total += projector
                break
        else:
            parts.append((momentum, projector.astype(complex)))
    return parts


def _coupled(
    sectors: list[tuple[int, Block]], stacking: Stacking, k: np.ndarray, tolerance: float
) -> tuple[Block, np.ndarray]:
    """One block for the sectors of numbered copies; and its v as [vector, spin, component]."""
    parts, overlaps = [block for _, block in sectors], []
    for copy, block in sectors:
        stored = np.asarray(block.probed)[:, stacking.spins]
        phases = np.exp(-1j * stacking.tensors @ block.momentum)
        turned = np.einsum("iab,nib,i->nia", stacking.rotations, stored, phases)
        overlaps.append(turned * (stacking.copies == copy)[:, None])
    norms = np.concatenate([part.norms for part in parts])
    is_free = np.concatenate([np.arange(len(x.norms)) >= getattr(x, "pinned", 0) for x in parts])
    order, none = np.lexsort((-norms * is_free, is_free)), np.zeros((len(norms), 0))
    v = np.concatenate(overlaps)[order]
    flat = v.reshape(len(v), -1)
    term = flat @ stacking.exchange(k).reshape(flat.shape[1], -1) @ flat.conj().T
    errors = "cut", "gauge_error", "norm_error", "hermiticity_error"
    changes = {name: max(getattr(part, name) for part in parts) for name in errors}
    if isinstance(parts[0], RpaBlock):
        changes |= {
            "signs": np.concatenate([part.signs for part in parts])[order],  # type: ignore[attr-defined]
            "pinned": int(np.count_nonzero(~is_free)),
            "rigid": scipy.linalg.block_diag(*(part.rigid for part in parts)),  # type: ignore[attr-defined]
            "noise": max(part.noise for part in parts) + 10 * tolerance * np.abs(term).max(),  # type: ignore[attr-defined]
            "sag": max(part.sag for part in parts),  # type: ignore[attr-defined]
        }
    block = replace(
        parts[0],
        **changes,
        charge=None,
        norms=norms[order],
        h=scipy.linalg.block_diag(*(part.h for part in parts))[np.ix_(order, order)] + term,
        vectors=none,
        images=none,
        duals=None,
        columns=sum(part.columns for part in parts),
    )
    return replace(block, earlier=_earlier(block, parts, order)), v


def _earlier(block: Block, parts: list[Block], order: np.ndarray) -> np.ndarray | None:
    """Each pole has drifted with the solver's columns as the layer's that it is made of have."""
    if all(part.earlier is None for part in parts):
        return None
    vectors, drifts = [], []
    for part in parts:
        bare = part.modes(rank := part.rank_at(block.cut))
        vectors.append(np.pad(bare.vectors, [(0, len(part.norms) - rank), (0, 0)]))
        drifts.append(uncertainty.solver_drifts(part, bare.energies))
    modes = block.modes(rank := block.rank_at(block.cut))
    metric = (block.norms * (1 - 2 * block.halves))[:rank, None]
    bare_vectors = scipy.linalg.block_diag(*vectors)[order][:rank]
    shares = np.abs(bare_vectors.conj().T @ (metric * modes.vectors)) ** 2
    return np.asarray(modes.energies + np.concatenate(drifts) @ shares / (shares.sum(0) + 1e-300))
