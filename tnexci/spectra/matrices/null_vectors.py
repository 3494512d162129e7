"""The changes of the site tensors that make no state at all."""

import cmath
from collections.abc import Sequence

import numpy as np

from tnexci.ctm.contract import engine_for
from tnexci.derivatives.shift import Momentum
from tnexci.engine import get_engine
from tnexci.system.state import BONDS, IPEPS
from tnexci.tensor.host import on_bond
from tnexci.tensor.legs import unpack


def null_vectors(state: IPEPS, k: Momentum) -> np.ndarray:
    """Columns that span G, neither orthogonal nor independent.

    They are each site tensor itself, which only rescales the ground state, and for each bond a
    matrix put on one end and taken off the other.
    """
    return _gauge_changes(state, k, state.site_tensors, transposed=False)


def ket_ket_on_null(state: IPEPS, k: Momentum, gradient: np.ndarray) -> np.ndarray:
    """M_k times the `null_vectors` at infinite χ, from the row ∂e/∂Ā.

    No change of gauge alters the energy, at any A. The derivative of that by A leaves only the
    same change, transposed, of the gradient.
    """
    by_kets = [batch[0] for batch in unpack(gradient.conj()[None], state.site_tensors)]
    return -_gauge_changes(state, k, by_kets, transposed=True)


def _gauge_changes(
    state: IPEPS, k: Momentum, tensors: Sequence[np.ndarray], transposed: bool
) -> np.ndarray:
    groups = []
    length = sum(tensor.size for tensor in tensors)
    engine = engine_for(state, 1, get_engine("numpy"))
    for site, tensor in enumerate(tensors):
        groups.append(np.zeros((1, length), complex))
        unpack(groups[-1], state.site_tensors)[site][...] = tensor
        for step, near, far in BONDS:
            other, size = state.cell.neighbour(site, step), tensor.shape[near]
            units = np.eye(size * size).reshape(-1, size, size)
            units = units.transpose(0, 2, 1) if transposed else units
            groups.append(np.zeros((len(units), length), complex))
            blocks = unpack(groups[-1], state.site_tensors)
            phase = cmath.exp(-1j * np.dot(k, step))
            blocks[site] += on_bond(engine, site, units, tensor, near)
            blocks[other] -= phase * on_bond(
                engine, other, units.swapaxes(1, 2), tensors[other], far
            )
    return np.concatenate(groups).T


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis for columns whose natural size is 1."""
    u, s, _ = np.linalg.svd(columns, full_matrices=False)
    return u[:, s > 1e-10]
