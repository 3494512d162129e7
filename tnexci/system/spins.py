"""Spin matrices. Index 0 is the highest m."""

import math
from collections.abc import Sequence

import numpy as np

from tnexci.errors import InputError
from tnexci.support.checks import as_array, as_real, known_name

COMPONENTS = ("Sx", "Sy", "Sz")
OPERATOR_NAMES = (*COMPONENTS, "S+", "S-")

MAX_PHYSICAL_DIM = 64


def multiplicity(spin: object) -> int:
    """2S + 1."""
    size = 2 * as_real(spin, "a spin") + 1
    if not 2 <= size <= MAX_PHYSICAL_DIM or size != round(size):
        raise InputError(
            f"a spin must be one of 0.5, 1, 1.5, … {(MAX_PHYSICAL_DIM - 1) / 2}, not {spin}"
        )
    return round(size)


def spin_operator(name: str, dim: int) -> np.ndarray:
    """The named operator of the spin that has `dim` states. Only Sy is complex."""
    spin = (dim - 1) / 2
    m = spin - np.arange(dim)
    up = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    matrices = ((up + up.T) / 2, (up - up.T) / 2j, np.diag(m), up, up.T.copy())
    return matrices[OPERATOR_NAMES.index(known_name(name, OPERATOR_NAMES, "operator"))]


def spin_matrices(spin: float = 0.5) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sx, Sy and Sz of a spin S, in the basis m = S, S − 1, … −S."""
    dim = multiplicity(spin)
    return spin_operator("Sx", dim), spin_operator("Sy", dim), spin_operator("Sz", dim)


def embed(matrix: np.ndarray, slots: Sequence[int], dims: Sequence[int]) -> np.ndarray:
    """A matrix on the factors `slots` of a product space, in that order, as one on all of it."""
    order = [*slots, *(slot for slot in range(len(dims)) if slot not in slots)]
    size = math.prod(dims)
    index = np.arange(size).reshape([dims[slot] for slot in order])
    index = index.transpose(np.argsort(order)).ravel()
    return np.kron(matrix, np.eye(size // len(matrix)))[np.ix_(index, index)]


def coupling_size(matrix: np.ndarray) -> float:
    """The largest element, once any multiple of the identity is taken out."""
    return float(abs(matrix - np.trace(matrix) / len(matrix) * np.eye(len(matrix))).max())


def without_dust(matrix: np.ndarray, scale: float) -> np.ndarray:
    """Zero what rounding left, so that real matrices stay real and selection rules exact."""
    real, imag = (
        np.where(abs(part) > 1e-13 * scale, part, 0.0) for part in (matrix.real, matrix.imag)
    )
    return as_array(real + 1j * imag, "an operator")
