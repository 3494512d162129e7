"""A balanced gauge for the bonds of the state, used inside the contraction only.

A matrix on one end of a bond and its inverse on the other leave the state as it is, but not the
truncation, which weighs all states of an open leg alike.
"""

from collections.abc import Sequence

import numpy as np

from tnexci.arrays import contract
from tnexci.ctm.arnoldi import unit
from tnexci.ctm.graph import Layout, Values, toward
from tnexci.engine import Engine

Gauge = dict[tuple[int, int], np.ndarray]  # a matrix for each direction and site

_SWEEPS = 200
_EVEN = 1e-3  # the difference between the two ends of a bond that counts as none

# For each kind of tensor: whether its ket and bra legs follow a χ leg, and the site leg that they
# join, as quarter turns from its own direction and whether on the far side of its cut.
_LEGS = {
    "T": (True, 0, False),
    "U": (True, 2, False),
    "V": (False, 2, True),
    "P~": (True, 3, True),
    "P": (False, 1, False),
}


def balanced(layout: Layout, tensors: Sequence[np.ndarray]) -> tuple[list[np.ndarray], Gauge]:
    """The same state with the smallest tensors, and the matrices that were put on their legs.

    Both ends of each bond then have the same Gram matrix.
    """
    tensors = list(tensors)
    gauge = {(i, a): np.eye(tensors[a].shape[1 + i]) for i, a in layout.places()}
    bonds = [(i, a, layout.cell.neighbour(a, toward(i))) for i, a in layout.places() if i < 2]
    for _ in range(_SWEEPS):
        worst = 0.0
        for i, a, b in bonds:
            near, far = _gram(tensors[a], i), _gram(tensors[b], i + 2).T
            worst = max(worst, float(np.linalg.norm(near - far)))
            # The geometric mean m, with m·near·m = far. Its square root would overshoot when both
            # ends are on one tensor.
            root = _power(near, 0.5)
            inverse = np.linalg.inv(root)
            matrix = _power(inverse @ _power(root @ far @ root, 0.5) @ inverse, 0.3)
            for leg, site, factor in ((i, a, matrix), (i + 2, b, np.linalg.inv(matrix).T)):
                moved = np.moveaxis(np.tensordot(factor, tensors[site], (1, 1 + leg)), 0, 1 + leg)
                tensors[site] = moved / np.linalg.norm(moved)
                gauge[leg, site] = factor @ gauge[leg, site]
        if worst < _EVEN:
            break
    return tensors, gauge


def distortion(gauge: Gauge) -> float:
    """The largest condition number."""
    return float(max(np.linalg.cond(matrix) for matrix in gauge.values()))


def regauged(engine: Engine, layout: Layout, values: Values, gauge: Gauge) -> Values:
    """From the environment of tensors that carry `gauge`, that of the tensors without it."""
    result = dict(values)
    for key, x in values.items():
        if key.kind not in _LEGS:
            continue
        follows, turns, beyond = _LEGS[key.kind]
        offset = toward(key.direction + 1) if beyond else (0, 0)
        matrix = gauge[(key.direction + turns) % 4, layout.cell.neighbour(key.site, offset)]
        size, host = len(matrix), np.kron(matrix, matrix.conj())
        split = x.reshape((x.shape[0] if follows else 1, size * size, -1))
        result[key] = contract("aib,ij->ajb", split, engine.asarray(host)).reshape(tuple(x.shape))
        if key.kind == "T":
            result[key] = unit(engine, result[key])
    return result


def _gram(tensor: np.ndarray, leg: int) -> np.ndarray:
    """With a little added, so that a bond state that one end lacks is not scaled without limit."""
    matrix = np.moveaxis(tensor, 1 + leg, 0).reshape(tensor.shape[1 + leg], -1)
    return matrix @ matrix.conj().T + _EVEN * np.eye(len(matrix))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * values**exponent) @ vectors.conj().T)
