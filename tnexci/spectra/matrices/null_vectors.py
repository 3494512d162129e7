"""The changes of the site tensors that make no state at all."""

import cmath

import numpy as np

from tnexci.derivatives.shift import Momentum
from tnexci.system.state import BONDS, IPEPS
from tnexci.tensor.legs import unpack


def null_vectors(state: IPEPS, k: Momentum) -> np.ndarray:
    """Columns that span G, neither orthogonal nor independent.

    They are each site tensor itself, which only rescales the ground state, and for each bond a
    matrix put on one end and taken off the other.
    """
    tensors, groups = state.site_tensors, []
    length = sum(tensor.size for tensor in tensors)
    for site, tensor in enumerate(tensors):
        groups.append(np.zeros((1, length), complex))
        unpack(groups[-1], state.site_tensors)[site][...] = tensor
        for step, near, far in BONDS:
            other, size = state.cell.neighbour(site, step), tensor.shape[near]
            units = np.eye(size * size).reshape(-1, size, size)
            groups.append(np.zeros((len(units), length), complex))
            blocks = unpack(groups[-1], state.site_tensors)
            phase = cmath.exp(-1j * np.dot(k, step))
            blocks[site] += _on_leg(units, tensor, near)
            blocks[other] -= phase * _on_leg(units.transpose(0, 2, 1), tensors[other], far)
    return np.concatenate(groups).T


def _on_leg(matrices: np.ndarray, tensor: np.ndarray, leg: int) -> np.ndarray:
    return np.moveaxis(np.tensordot(matrices, tensor, axes=(2, leg)), 1, leg + 1)


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis for columns whose natural size is 1."""
    u, s, _ = np.linalg.svd(columns, full_matrices=False)
    return u[:, s > 1e-10]
