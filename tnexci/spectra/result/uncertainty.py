"""How far each energy may be from its value at infinite χ.

An error ε of the matrices moves an energy by up to ε‖B‖², where B†·N·B = 1. To that are added, in
quadrature, how far it moves when the cut is lowered or raised, and how far it moved over the
adaptive solver's last columns. docs/validation.md has the calibration.
"""

from collections.abc import Sequence

import numpy as np

from tnexci import policy
from tnexci.spectra.matrices.block import Block, BlockModes
from tnexci.spectra.result.report import Origin
from tnexci.system.cell import Cell


def matrix_error(blocks: Sequence[Block], origin: Origin, coupling: float) -> float:
    """The error of H: the largest that any block measured, or else what the truncation implies.

    A symmetry can make H·G vanish at any χ, or leave a block no null vector but the site tensors.
    """
    each = (max(b.gauge_error, b.hermiticity_error, coupling * b.norm_error) for b in blocks)
    measured, discarded = max(each, default=0.0), coupling * origin.truncation_error
    is_silent = measured <= policy.STANDARD.silent_gauge * discarded
    floor = discarded * (policy.STANDARD.hidden_error if is_silent else 1)
    return max(measured, floor, coupling * origin.solve_tolerance)


def long_wave_error(block: Block, cell: Cell, discarded: float) -> float:
    """The least error of H near a frame momentum of zero, given J times the truncation error."""
    phases = np.angle(np.exp(1j * np.dot(cell.periods, block.momentum)))
    is_long = np.linalg.norm(np.linalg.solve(cell.periods, phases)) < policy.STANDARD.long_wave
    return policy.STANDARD.hidden_error * discarded if is_long else 0.0


def _distances(energies: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each energy to the nearest of the others, or to zero if there are none."""
    others = others if len(others) else np.zeros(1)
    return np.asarray(np.abs(np.subtract.outer(energies, others)).min(axis=1))


def solver_drifts(block: Block, energies: np.ndarray) -> np.ndarray:
    """How far each energy is from the nearest that the solver had with fewer columns."""
    return np.zeros(len(energies)) if block.earlier is None else _distances(energies, block.earlier)


def errors(block: Block, modes: BlockModes, error: float) -> np.ndarray:
    """The error of each of these modes of the block, given that of H."""
    energies, (raising, share) = modes.energies, policy.STANDARD.raising

    def drifts(cut: float) -> np.ndarray:
        return _distances(energies, block.modes(block.rank_at(cut)).energies)

    parts = (
        policy.STANDARD.typical * error * modes.sensitivities,
        np.max([drifts(block.cut / factor) for factor in policy.STANDARD.lowerings], axis=0),
        share * drifts(block.cut * raising),
        solver_drifts(block, energies),
        modes.floors,
    )
    return np.asarray(np.linalg.norm(parts, axis=0))
