"""From a laboratory momentum and operator to the momenta and tensors of the state's frame."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from tnexci.derivatives.shift import Momentum
from tnexci.legs import pack
from tnexci.system.state import IPEPS

Operator = str | np.ndarray  # on one tensor: a name or a matrix


def operator_names(operators: Sequence[Operator]) -> list[str]:
    """A matrix is named by its place in the list."""
    return [op if isinstance(op, str) else f"operator{n}" for n, op in enumerate(operators)]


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
    return np.asarray(driven(state, k, operator, momentum)[0])


def driven(state: IPEPS, k: Momentum, operator: Operator, momentum: Momentum) -> np.ndarray:
    """Two rows: the B of `created`, and the conjugate of the B of O_k†|0⟩, which the RPA needs."""
    reduced, matrices = state.lattice.reduced(k), []
    for at in state.cell.positions:
        whole = state.lattice.operator(operator, state.physical_dim, k, at)
        matrices.append(np.zeros(whole.shape, complex))
        for q, harmonic in state.harmonics(whole):
            excess = np.add(reduced, q) - momentum
            if state.cell.is_reciprocal(excess):
                matrices[-1] += cmath.exp(1j * np.dot(excess, at)) * harmonic
    spins = state.cell.size * state.lattice.spin_count
    return on_both_layers(matrices, state.site_tensors) / math.sqrt(spins)


def on_both_layers(matrices: Sequence[np.ndarray], tensors: Sequence[np.ndarray]) -> np.ndarray:
    """Each site's matrix O on its tensor, as the two rows O·A and Oᵀ·Ā."""
    pairs = [
        np.array([np.tensordot(o, a, axes=1), np.tensordot(o.T, a.conj(), axes=1)])
        for o, a in zip(matrices, tensors, strict=True)
    ]
    return np.asarray(pack(pairs))


def without_phase(row: np.ndarray) -> np.ndarray:
    """The row times a phase that makes it real, if there is one; it is then half the work."""
    largest = row[np.argmax(np.abs(row))]
    turned = row * (abs(largest) / largest)
    return turned.real if np.abs(turned.imag).max() < 1e-15 * abs(largest) else turned
