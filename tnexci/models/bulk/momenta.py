"""Momenta as users give them for a model, as Cartesian vectors, and within its layers."""

import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tnexci.errors import InputError
from tnexci.models.bulk.model import BulkModel
from tnexci.models.model import Model
from tnexci.support.checks import Vector, as_list
from tnexci.system.momenta import MAX_MOMENTA


def momentum_of(model: Model, k: Any) -> tuple[float, ...]:
    """As the user means it: (H, K, L) on a crystal, and else Cartesian."""
    return (model.crystal or model.lattice).momentum(k)


def momenta_of(model: Model, momenta: Any) -> list[tuple[float, ...]]:
    listed = [momenta] if isinstance(momenta, str) else as_list(momenta, "momenta")
    if not 1 <= len(listed) <= MAX_MOMENTA or all(isinstance(k, Real) for k in listed):
        raise InputError(f"momenta must be a list of 1 to {MAX_MOMENTA} momenta, a path or a grid")
    return [momentum_of(model, k) for k in listed]


def as_transfer(model: Model, k: ArrayLike) -> np.ndarray:
    """Such momenta, along the last axis, as Cartesian ones with three components."""
    if model.crystal is not None:
        return np.asarray(np.asarray(k) @ model.crystal.reciprocal_vectors)
    return np.asarray(np.asarray(k) @ np.eye(3)[: np.shape(k)[-1]])


def in_plane(model: Model, k: ArrayLike) -> Vector:
    """The layer's Cartesian momentum, at which its spectrum is solved."""
    x, y, *_ = (
        model.layer.axes @ as_transfer(model, k) if isinstance(model, BulkModel) else np.array(k)
    )
    return float(x), float(y)


def from_plane(model: Model, k: np.ndarray) -> np.ndarray:
    """The reverse, along the last axis, with no momentum across the layers."""
    if not isinstance(model, BulkModel) or model.crystal is None:
        return k
    return np.asarray(k @ model.layer.axes[:2] @ model.crystal.vectors.T / math.tau)
