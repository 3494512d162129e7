"""A balanced gauge for the bonds of a state, in which it is contracted if its own is bad.

A matrix on one end of a bond and its inverse on the other leave the state as it is. They do change
the truncation, the solves' residuals and the cut on N, which all weigh a leg's states alike.
"""

from typing import NamedTuple

import numpy as np

from tnexci.ctm.graph import toward
from tnexci.system.state import IPEPS, given_charges
from tnexci.tensor.legs import pack, unpack

_BAD = 3.0  # a condition number; optimised states have had up to 1.7
_SWEEPS = 200
_EVEN = 1e-3  # the difference between the two ends of a bond that counts as none


class Balanced(NamedTuple):
    """The same state, whose site tensors are the given ones with `legs[site][i]` on leg i."""

    state: IPEPS
    legs: list[list[np.ndarray]]

    @property
    def is_needed(self) -> bool:
        return any(np.linalg.cond(matrix) > _BAD for site in self.legs for matrix in site)

    def restored(self, rows: np.ndarray) -> np.ndarray:
        """Rows B of the balanced state, as rows of the given one."""
        return self._on_legs(rows, [[np.linalg.inv(g) for g in site] for site in self.legs])

    def restored_images(self, rows: np.ndarray) -> np.ndarray:
        """The same for rows such as N·B, so that their overlaps with any B stay as they are."""
        return self._on_legs(rows, [[g.conj().T for g in site] for site in self.legs])

    def _on_legs(self, rows: np.ndarray, legs: list[list[np.ndarray]]) -> np.ndarray:
        def moved(batch: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
            for leg, matrix in enumerate(matrices):
                batch = on_leg(matrix, batch, leg)
            return batch

        return np.asarray(pack(list(map(moved, unpack(rows, self.state.site_tensors), legs))))


def balance(state: IPEPS) -> Balanced:
    """Make the tensors as small as a gauge can: both ends of a bond get the same Gram matrix."""
    tensors, cell = list(state.site_tensors), state.cell
    legs = [[np.eye(size) for size in tensor.shape[1:]] for tensor in tensors]
    bonds = [(i, a, cell.neighbour(a, toward(i))) for a in range(cell.size) for i in range(2)]
    for _ in range(_SWEEPS):
        worst = 0.0
        for i, a, b in bonds:
            near, far = _gram(tensors[a], i), _gram(tensors[b], i + 2).T
            worst = max(worst, float(np.linalg.norm(near - far)))
            # The geometric mean m, with m·near·m = far. Its square root would overshoot when both
            # ends are on one tensor.
            root, inverse = _power(near, 0.5), _power(near, -0.5)
            matrix = _power(inverse @ _power(root @ far @ root, 0.5) @ inverse, 0.3)
            for leg, site, factor in ((i, a, matrix), (i + 2, b, np.linalg.inv(matrix).T)):
                moved = on_leg(factor, tensors[site], leg)
                norm = np.linalg.norm(moved)
                tensors[site], legs[site][leg] = moved / norm, factor @ legs[site][leg] / norm
        if worst < _EVEN:
            break
    return Balanced(
        IPEPS(tensors, cell.pattern, state.rotation, state.lattice, given_charges(state)), legs
    )


def on_leg(matrix: np.ndarray, tensor: np.ndarray, leg: int) -> np.ndarray:
    """Apply a matrix to the virtual leg in this direction, of a tensor or of a batch of them."""
    return np.moveaxis(np.tensordot(matrix, tensor, (1, leg - 4)), 0, leg - 4)


def _gram(tensor: np.ndarray, leg: int) -> np.ndarray:
    """With a little added, so that a bond state that one end lacks is not scaled without limit."""
    matrix = np.moveaxis(tensor, 1 + leg, 0).reshape(tensor.shape[1 + leg], -1)
    return matrix @ matrix.conj().T + _EVEN * np.eye(len(matrix))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * values**exponent) @ vectors.conj().T)
