"""Decompositions of a tensor that has been fused into a matrix."""

import functools

import numpy as np
from autoray import compose, do

from tnexci.engine import Array, Engine
from tnexci.tensor.arrays import dagger, is_complex
from tnexci.tensor.host import random_tensor
from tnexci.tensor.legs import Leg, dual, legs


@compose(name="tnexci_svd")
def svd(matrix: Array) -> tuple[Array, ...]:
    """U, s and V†, with s accurate down to rounding.

    On a GPU, torch and JAX would take Jacobi's method, which is advised only for well-conditioned
    matrices. Their engines register another.
    """
    return tuple(do("linalg.svd", matrix, full_matrices=False))


def polar(matrix: Array) -> Array:
    """The nearest unitary."""
    u, _, vh = svd(matrix)
    return u @ vh


def product_svd(left: Array, right: Array) -> tuple[Array, ...]:
    return svd(left @ right)


def dense_width(chi: int) -> int:
    """How many vectors a subspace iteration takes, to find the leading `chi`."""
    return chi + chi // 2 + 8


@functools.singledispatch
def search_width(rows: Leg, columns: Leg, chi: int, kept: Leg | None) -> Leg:
    """The leg that numbers a subspace iteration's vectors. `kept` is the last truncated leg."""
    return dense_width(chi)


@functools.singledispatch
def leading_states(leg: Leg, values: np.ndarray, count: int) -> Leg:
    """The part of V†'s first leg that holds the `count` largest of its singular values."""
    return count


def leading_svd(
    engine: Engine, left: Array, right: Array, width: Leg, basis: Array | None
) -> tuple[Array, ...]:
    """U, s, V† and V for left·right, by subspace iteration: one round, if from an earlier V."""
    shape, rounds = (dual(legs(right)[1]), width), 1
    if basis is None or legs(basis) != shape:
        basis, rounds = random_tensor(engine, shape, is_complex(right)), 3
    for _ in range(rounds):
        u, s, vh, basis = engine.compile(_subspace_round)(left, right, basis)
    return u, s, vh, basis


def _subspace_round(left: Array, right: Array, basis: Array) -> tuple[Array, ...]:
    span = do("linalg.qr", left @ (right @ basis))[0]
    v, s, uh = svd(dagger(dagger(span) @ left @ right))
    return span @ dagger(uh), s, dagger(v), v


@functools.singledispatch
def truncated_inverse(u: Array, s: Array, vh: Array, kept: Leg) -> tuple[Array, Array]:
    """Û = s^(−½)·U† and V̂ = V·s^(−½), for the leading singular values."""
    weights = 1 / do("sqrt", s[:kept])
    return dagger(u[:, :kept] * weights), dagger(vh[:kept]) * weights
