"""From the spectrum of one layer in its field to that of the whole magnet.

With v the overlaps of the layer's vectors with each spin's components, the bonds outside add
v·J(Q)·v† to H, or to the RPA's K. That takes no solve, so one momentum in the plane serves every
momentum across it. The field and this term come from one energy, so Goldstone modes stay at zero.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, cast

import numpy as np
import scipy

from tnexci.models.bulk.model import BulkModel
from tnexci.models.bulk.momenta import as_transfer
from tnexci.models.bulk.stacking import Stacking
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.matrices.operators import Operator, on_both_layers
from tnexci.spectra.matrices.rpa_block import RpaBlock
from tnexci.spectra.result import uncertainty
from tnexci.spectra.result.bulk import StackedRpa, StackedSpectrum
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.system.spins import turn_harmonics
from tnexci.system.state import spin_components


def stacked(
    bare: SolvedSpectrum,
    stacking: Stacking,
    model: BulkModel,
    k: Sequence[float],
    operators: tuple[Operator, ...] | None,
) -> StackedSpectrum:
    """The whole spectrum at k, whose part within the plane is that of `bare`, in any zone."""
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
        (x, y), probed = block.momentum, np.asarray(block.probed).conj()
        return replace(block.conjugated(), momentum=(-x, -y), probed=probed)

    blocks = list(map(moved, _on_spins(spectrum)))
    if spectrum.method == "rpa":  # where reversing time only exchanges X with Y
        exchanged = (replace(x, signs=-x.signs) for x in cast(list[RpaBlock], blocks))
        return {1: blocks, -1: list(exchanged)}
    opposite = _on_spins(spectrum.opposite) if spectrum.opposite else []
    return {1: blocks, -1: [reversed_in_time(moved(block)) for block in opposite]}


def _on_spins(spectrum: SolvedSpectrum) -> list[Block]:
    """Its blocks, whose `probed` holds the overlaps [vector, spin of the cell, component]."""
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
    """Each frame momentum that k reaches, with the projector on the spin components that do."""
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
    """One block for these sectors, and its v as [vector, spin, component].

    Each sector comes with the number of the copy of the layer that it belongs to.
    """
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
    if rpa := [part for part in parts if isinstance(part, RpaBlock)]:
        changes |= {
            "signs": np.concatenate([part.signs for part in rpa])[order],
            "pinned": int(np.count_nonzero(~is_free)),
            "rigid": scipy.linalg.block_diag(*(part.rigid for part in rpa)),
            "noise": max(part.noise for part in rpa) + 10 * tolerance * np.abs(term).max(),
            "sag": max(part.sag for part in rpa),
        }
    unconverged = (part.column_error for part in parts if part.column_error is not None)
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
        column_error=max(unconverged, default=None),
    )
    return replace(block, earlier=_earlier(block, parts, order)), v


def _earlier(block: Block, parts: list[Block], order: np.ndarray) -> np.ndarray | None:
    """The energies with fewer columns: each pole drifts as the layer's poles that make it up."""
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
