"""From a laboratory momentum and operator to the momenta and tensors of the state's frame."""

import cmath
import math

import numpy as np

from tnexci.derivatives.shift import Momentum
from tnexci.system.state import IPEPS

Operator = str | np.ndarray  # on one tensor: a name or a matrix


def frame_momenta(state: IPEPS, k: Momentum) -> list[Momentum]:
    """Every frame momentum that an operator at the Cartesian k can reach, k's own first.

    Momenta that differ by a reciprocal vector of the cell hold the same states, and count once.
    """
    kx, ky = state.lattice.reduced(k)
    distinct: list[Momentum] = []
    for qx, qy in state.frame_offsets():
        momentum = math.remainder(kx + qx, math.tau), math.remainder(ky + qy, math.tau)
        if not any(state.cell.is_reciprocal(np.subtract(momentum, other)) for other in distinct):
            distinct.append(momentum)
    return distinct


def created(state: IPEPS, k: Momentum, operator: Operator, momentum: Momentum) -> np.ndarray:
    """The B, as one row, of the part of O_k|0⟩ that has this frame momentum.

    It is scaled so that B†·N·B is per spin.
    """
    reduced, blocks = state.lattice.reduced(k), []
    for at, tensor in zip(state.cell.positions, state.site_tensors, strict=True):
        whole = state.lattice.operator(operator, state.physical_dim, k, at)
        matrix = np.zeros(whole.shape, complex)
        for q, harmonic in state.harmonics(whole):
            excess = np.add(reduced, q) - momentum
            if state.cell.is_reciprocal(excess):
                matrix += cmath.exp(1j * np.dot(excess, at)) * harmonic
        blocks.append(np.tensordot(matrix, tensor, axes=1).ravel())
    return np.concatenate(blocks) / math.sqrt(state.cell.size * state.lattice.spin_count)


def without_phase(row: np.ndarray) -> np.ndarray:
    """The row times a phase that makes it real, if there is one; it is then half the work."""
    largest = row[np.argmax(np.abs(row))]
    turned = row * (abs(largest) / largest)
    return turned.real if np.abs(turned.imag).max() < 1e-15 * abs(largest) else turned
