"""The shares with which nearby nodes give a smooth function's value: a polyharmonic spline.

It takes nodes wherever they are, on a line or in the plane.
"""

import itertools

import numpy as np

_POWER = 5
_DEGREES = {1: 3, 2: 2}  # of the polynomials that are exact, on a line and in the plane
_SOFT = 1e-14  # lets too few nodes, or nodes in a row, still decide a polynomial


def shares(offsets: np.ndarray, used: np.ndarray) -> np.ndarray:
    """For offsets[point, node, axis] from each point to its nodes, of which some are `used`."""
    count, size, axes = offsets.shape
    offsets = np.where(used[..., None], offsets, 0.0)
    reach = np.linalg.norm(offsets, axis=2).max(axis=1)
    offsets, degree = offsets / np.where(reach, reach, 1)[:, None, None], _DEGREES[axes]
    powers = [p for p in itertools.product(range(degree + 1), repeat=axes) if sum(p) <= degree]
    matrix = np.zeros((count, size + len(powers), size + len(powers)))
    squares = sum((along[:, :, None] - along[:, None]) ** 2 for along in np.moveaxis(offsets, 2, 0))
    matrix[:, :size, :size] = _kernel(np.asarray(squares)) * (used[:, :, None] & used[:, None])
    matrix[:, :size, size:] = np.prod(offsets[:, :, None] ** powers, axis=3) * used[..., None]
    matrix[:, size:, :size] = np.swapaxes(matrix[:, :size, size:], 1, 2)
    orders = np.sum(powers, axis=1)
    diagonal = np.einsum("kaa->ka", matrix)
    diagonal[:, :size] = np.where(used, _SOFT, 1.0)
    diagonal[:, size:] = -_SOFT * 100.0**orders
    wanted = np.zeros(matrix.shape[:2])
    wanted[:, :size], wanted[:, size] = _kernel(np.sum(offsets**2, axis=2)), 1
    return np.linalg.solve(matrix, wanted[..., None])[:, :size, 0]


def _kernel(squares: np.ndarray) -> np.ndarray:
    return np.asarray((-1) ** ((_POWER + 1) // 2) * squares ** (_POWER // 2) * np.sqrt(squares))
