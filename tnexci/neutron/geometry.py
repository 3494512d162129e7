"""Directions in the crystal: of Q, of the spin axes and of domains."""

import math
from collections.abc import Callable
from reprlib import repr as brief
from typing import Any

import numpy as np

from tnexci.crystals.crystal import Crystal
from tnexci.errors import InputError
from tnexci.support.checks import as_array, as_real, is_integer, known_name

_TYPED = 1e-3  # how far from orthogonal axes may be that were typed to a few digits
_MAX_TURNS = 360


def real_array(value: object, what: str) -> np.ndarray:
    array = as_array(value, what)
    if np.iscomplexobj(array):
        raise InputError(f"{what} must be real")
    return array


def sampled(function: Callable[[np.ndarray], object], at: np.ndarray, what: str) -> np.ndarray:
    """A user's function of an array, checked to give one real number for each element."""
    values = real_array(function(at), what)
    if values.shape not in ((), at.shape):
        raise InputError(f"{what} has shape {values.shape} for an argument of shape {at.shape}")
    return values + np.zeros(at.shape)


def as_transfers(q: object, qz: object = None, default: float = 0.0) -> np.ndarray:
    """Momentum transfers with three components along the last axis."""
    array = real_array(q, "Q")
    if array.shape[-1:] not in ((2,), (3,)) or not array.size:
        raise InputError(f"Q must be (Qx, Qy), (Qx, Qy, Qz) or a list of them, not {brief(q)}")
    if array.shape[-1] == 2:
        height = default if qz is None else as_real(qz, "qz")
        return np.concatenate([array, np.full((*array.shape[:-1], 1), height)], axis=-1)
    if qz is not None:
        raise InputError("Q has three components, so qz cannot be given as well")
    return array


def as_indices(q: object, qz: object, crystal: Crystal) -> np.ndarray:
    """A crystal's (H, K, L) along the last axis."""
    array = np.array(crystal.momentum(q)) if isinstance(q, str) else real_array(q, "Q")
    if array.shape[-1:] != (3,) or not array.size or qz is not None:
        raise InputError(
            f"on a crystal, Q must be (H, K, L) or a list of them, with no qz; not {brief(q)}"
        )
    crystal.momentum(np.abs(array).reshape(-1, 3).max(axis=0))  # refused if too far out
    return array


def polarisation(q: np.ndarray) -> np.ndarray:
    """δ_ab − Q_a Q_b / Q², and at Q = 0 its average over all directions."""
    square = np.sum(q * q, axis=-1)[..., None, None]
    zero = square < 1e-24
    along = q[..., :, None] * q[..., None, :] / np.where(zero, 1.0, square)
    return np.eye(3) - np.where(zero, np.eye(3) / 3, along)


def spin_average(spin_axes: object) -> np.ndarray:
    """The map M[a, b, c, d] from S^cd in the model's spin axes to S^ab in the crystal's."""
    if isinstance(spin_axes, str):
        known_name(spin_axes, ["random"], "spin_axes")
        return np.multiply.outer(np.eye(3), np.eye(3)) / 3
    rows = _matrices(np.eye(3) if spin_axes is None else spin_axes, "spin_axes")
    lengths = np.linalg.norm(rows, axis=2, keepdims=True)
    axes = _orthogonal(
        rows / np.where(lengths, lengths, 1.0),
        "the rows of spin_axes, the directions of Sx, Sy and Sz, must be at right angles",
    )
    if (np.linalg.det(axes) < 0).any():
        raise InputError("spin_axes must be right-handed; reverse one of the three directions")
    return np.einsum("nca,ndb->abcd", axes, axes) / len(axes)


def as_domains(domains: Any) -> np.ndarray:
    """Orthogonal matrices that take the computed crystal to each of its domains."""
    if is_integer(domains):
        if not 1 <= domains <= _MAX_TURNS:
            raise InputError(f"the number of domains must be from 1 to {_MAX_TURNS}, not {domains}")
        angles = math.tau * np.arange(domains) / domains
        pairs = zip(np.cos(angles), np.sin(angles), strict=True)
        return np.array([[(c, -s, 0), (s, c, 0), (0, 0, 1)] for c, s in pairs])
    return _orthogonal(_matrices(domains, "domains"), "domains must be rotations or reflections")


def _matrices(given: object, what: str) -> np.ndarray:
    array = real_array(given, what)
    if array.shape[-2:] != (3, 3) or array.ndim > 3 or not array.size:
        raise InputError(f"{what} must be a 3 × 3 matrix or a list of them, not {brief(given)}")
    return array.reshape(-1, 3, 3)


def _orthogonal(matrices: np.ndarray, complaint: str) -> np.ndarray:
    left, sizes, right = np.linalg.svd(matrices)
    if np.abs(sizes - 1).max() > _TYPED:
        raise InputError(complaint)
    return np.asarray(left @ right)
