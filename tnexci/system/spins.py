"""Spin matrices, in which index 0 is the highest m, and the tensors that couple to them."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from reprlib import repr as brief

import numpy as np
import scipy

from tnexci.errors import InputError
from tnexci.support.checks import as_array, as_real, known_name, positive_number

COMPONENTS = ("Sx", "Sy", "Sz")
OPERATOR_NAMES = (*COMPONENTS, "S+", "S-")

MAX_PHYSICAL_DIM = 64
BOHR_MAGNETON = 5.7883818060e-2  # meV/T, CODATA 2018. SciPy's would change with its version.

_PAIRS = np.multiply.outer(np.eye(3), np.eye(3))
#: The four-spin exchange, between the components of spins in order around a plaquette.
RING = _PAIRS + _PAIRS.transpose(0, 3, 2, 1) - _PAIRS.transpose(0, 2, 1, 3)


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


def components(dim: int) -> np.ndarray:
    """Sx, Sy and Sz of the spin that has `dim` states, as one array."""
    return np.array([spin_operator(name, dim) for name in COMPONENTS])


def component_products(dim: int, count: int) -> np.ndarray:
    """Every product of so many components of one spin, with the first as the slowest index."""
    words = itertools.product(components(dim), repeat=count)
    return np.array([functools.reduce(np.matmul, word) for word in words])


def dot_product(first: int, second: int) -> np.ndarray:
    """S·S' of two spins with these numbers of states."""
    return np.asarray(sum(map(np.kron, components(first), components(second))))


def embed(matrix: np.ndarray, slots: Sequence[int], dims: Sequence[int]) -> np.ndarray:
    """A matrix on the factors `slots` of a product space, in that order, as one on all of it."""
    return embedded_sum([(matrix, slots)], dims)


def embedded_sum(
    parts: Sequence[tuple[np.ndarray, Sequence[int]]], dims: Sequence[int]
) -> np.ndarray:
    """The sum of matrices, each on its own slots as for `embed`."""
    size = math.prod(dims)
    total = np.zeros((size, size), np.result_type(float, *(matrix for matrix, _ in parts)))
    for matrix, slots in parts:
        index = np.moveaxis(np.arange(size).reshape(dims), slots, range(len(slots)))
        index = index.reshape(len(matrix), -1)
        rows, columns = np.nonzero(matrix)
        total[index[rows], index[columns]] += matrix[rows, columns, None]
    return total


def transformed(matrix: np.ndarray, unitaries: Sequence[np.ndarray]) -> np.ndarray:
    """U† matrix U, where U is the product of these unitaries, each on one factor of its space."""
    size, d = len(matrix), len(unitaries[0])
    for slot, unitary in enumerate(unitaries):
        matrix = unitary.conj().T @ matrix.reshape(d**slot, d, -1)
        matrix = unitary.T @ matrix.reshape(size * d**slot, d, -1)
    return matrix.reshape(size, size)


def spin_turn(angles: np.ndarray, dim: int) -> np.ndarray:
    """The unitary that turns a spin about this vector, by its length."""
    return np.asarray(scipy.linalg.expm(-1j * np.tensordot(angles, components(dim), axes=1)))


def turning(matrices: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Operators on one spin, rotated by the `spin_turn` of these angles."""
    unitary = spin_turn(angles, matrices.shape[-1])
    return np.asarray(unitary @ matrices @ unitary.conj().T)


def axis_vector(name: str) -> np.ndarray:
    """The unit vector along "x", "y" or "z"."""
    return np.asarray(np.eye(3)["xyz".index(name)])


def turn_harmonics(axis: np.ndarray | None) -> list[tuple[int, np.ndarray]]:
    """Each m and P_m of the rotation Σ e^{imθ} P_m of vectors about an axis; for None, no turn."""
    if axis is None:
        return [(0, np.eye(3))]
    along, cross = np.outer(axis, axis), np.cross(np.eye(3), axis)
    return [(0, along), *((m, (np.eye(3) - along - 1j * m * cross) / 2) for m in (1, -1))]


def ring_exchange(dim: int) -> np.ndarray:
    """The four-spin exchange, on spins in order around a plaquette."""
    dot = dot_product(dim, dim).real
    pairings = ((0, 1, 2, 3), (0, 3, 1, 2), (0, 2, 1, 3))
    along, across, diagonal = (embed(np.kron(dot, dot), slots, [dim] * 4) for slots in pairings)
    return np.asarray(along + across - diagonal)


def coupling_size(matrix: np.ndarray) -> float:
    """The largest element, once any multiple of the identity is taken out."""
    return float(abs(matrix - np.trace(matrix) / len(matrix) * np.eye(len(matrix))).max())


def without_dust(matrix: np.ndarray, scale: float | np.floating) -> np.ndarray:
    """Zero what rounding left, so that real matrices stay real and selection rules exact."""
    clean = np.array(matrix, order="C")
    for part in (clean.real, clean.imag) if np.iscomplexobj(clean) else (clean,):
        part[abs(part) <= 1e-13 * scale] = 0
    return as_array(clean, "an operator")


def as_tensor(value: object, what: str, diagonal: np.ndarray) -> np.ndarray:
    """A 3 × 3 matrix from itself, from its diagonal, or from a number that scales `diagonal`."""
    array = as_array(value, what)
    if np.iscomplexobj(array) or array.shape not in ((), (3,), (3, 3)):
        raise InputError(f"{what} must be one, three or 3 × 3 real numbers, not {brief(value)}")
    return array if array.ndim == 2 else np.diag(array if array.ndim else array * diagonal)


def as_direction(value: object, what: str) -> np.ndarray:
    """A vector from its three components, or from its length along z."""
    array = as_array(value, what)
    if np.iscomplexobj(array) or array.shape not in ((), (3,)):
        raise InputError(f"{what} must be one or three real numbers, not {brief(value)}")
    return array if array.ndim else np.array([0, 0, array])


def is_symmetric(matrix: np.ndarray) -> bool:
    return bool(abs(matrix - matrix.T).max() <= 1e-12 * abs(matrix).max())


def as_anisotropy(value: object) -> np.ndarray:
    """The A of S·A·S."""
    matrix = as_tensor(value, "the single-ion term", np.array([0, 0, 1]))
    if not is_symmetric(matrix):
        raise InputError("the single-ion term must be a symmetric matrix")
    return matrix


def as_g_tensors(g: object) -> np.ndarray:
    """[spin, 3, 3], from a mapping of the spins' numbers, or with one row that all spins share."""
    each = in_spin_order(g, "g") if isinstance(g, Mapping) else [g]
    if any(as_array(item, "g").shape not in ((), (3,), (3, 3)) for item in each):
        raise InputError(
            "g must be a number, (gx, gy, gz) or a 3 × 3 matrix, or map the number of each spin of "
            f"a tensor to one of those; not {brief(g)}"
        )
    tensors = np.array([as_tensor(item, "g", np.ones(3)) for item in each])
    for item, tensor in zip(each, tensors, strict=True):
        if not np.ndim(as_array(item, "g")) or not tensor.any():
            positive_number("g", float(tensor[0, 0]))
    return tensors


def in_spin_order(values: Mapping[object, object], what: str) -> list[object]:
    """The values of a mapping from the number of each spin of a tensor, which may be text."""
    numbered = {str(key).strip(): value for key, value in values.items()}
    if not values or set(numbered) != set(map(str, range(len(values)))):
        raise InputError(
            f"{what} must have a value for each spin of a tensor, numbered from 0, "
            f"not for {brief(list(values))}"
        )
    return [numbered[str(j)] for j in range(len(values))]


def check_per_spin(values: Sequence[object] | np.ndarray, count: int, what: str) -> None:
    if len(values) not in (1, count):
        raise InputError(f"{what} is given for {len(values)} spins, but a tensor holds {count}")
