"""From the host's arrays to an engine's tensors, and from tensors to the rows of a linear solve."""

import functools
from collections.abc import Collection, Sequence

import numpy as np
from autoray import do

from tnexci.engine import Array, Engine
from tnexci.tensor.legs import Leg, dual, pack, unpack

OPERATOR_ENDS = 4  # the first loose end for operators; the sites and the tangents have the others


@functools.singledispatch
def site_tensor(engine: Engine, site: int, array: np.ndarray, is_bra: bool = False) -> Array:
    """The ket of a site of the cell, or a batch of changes to it. A bra's array is conjugated."""
    return engine.asarray(array)


@functools.singledispatch
def site_slopes(engine: Engine, site: int, cotangent: Array, is_bra: bool) -> np.ndarray:
    """The derivatives with respect to the elements of the array that `site_tensor` is given."""
    return engine.to_numpy(cotangent)


@functools.singledispatch
def site_metric(engine: Engine, ring: Array) -> np.ndarray:
    """A matrix from a ket's bonds to a bra's, as it acts on the arrays given to `site_tensor`."""
    return engine.to_numpy(ring)


@functools.singledispatch
def on_bond(
    engine: Engine, site: int, matrices: np.ndarray, array: np.ndarray, leg: int
) -> np.ndarray:
    """A batch of matrices on one leg of a site's ket. The bond's far end takes them transposed."""
    return np.moveaxis(np.tensordot(matrices, array, axes=(2, leg)), 1, leg + 1)


@functools.singledispatch
def joining(leg: Leg) -> np.ndarray:
    """The matrix that joins a ket's bond to its bra's as a physical leg is joined."""
    return np.eye(leg)


@functools.singledispatch
def tensor(
    engine: Engine, array: np.ndarray, shape: Sequence[Leg], end: int | None = None
) -> Array:
    """The array as a tensor with these legs. A part with an odd number of fermions gets `end`.

    By default that is the end of a tangent.
    """
    return engine.asarray(array)


@functools.singledispatch
def neutral(engine: Engine, array: np.ndarray, shape: Sequence[Leg], near: Leg = 1) -> Array:
    """As `tensor`, but keeps only zero charge and the charges of operators on the leg `near`."""
    return engine.asarray(array)


@functools.singledispatch
def boundary_leg(engine: Engine) -> Leg:
    """A χ leg with one state, as the first leg of a corner or an edge."""
    return 1


def random_tensor(engine: Engine, shape: Sequence[Leg], make_complex: bool) -> Array:
    """A random tensor with no charge. The seed is fixed, so that results repeat."""
    array = np.random.default_rng(0).standard_normal(tuple(map(int, shape)))
    return neutral(engine, array + 0j if make_complex else array, shape)


@functools.singledispatch
def jittered(x: Array, engine: Engine, random: np.random.Generator) -> Array:
    """Each element times a random number."""
    return x * engine.asarray(random.normal(size=x.shape))


def site_operator(
    engine: Engine, matrix: np.ndarray, physical: Leg, end: int | None = None
) -> Array:
    return tensor(engine, matrix, (physical, dual(physical)), end)


def number(engine: Engine, array: np.ndarray) -> Array:
    """A 1 × 1 matrix, or a batch of them."""
    return tensor(engine, array, array.shape)


class Packing:
    """Turns batches of tensors into one batch of rows, and back. None stands for zero.

    The tensors have the legs of those in `like`, and any charges that the `examples` have.
    """

    def __init__(self, engine: Engine, like: Sequence[Array], examples: Collection[Array]) -> None:
        self.engine, self.like = engine, like

    def pack(self, batches: Sequence[Array | None], count: int) -> Array:
        parts = [
            do("stack", [like * 0.0] * count) if batch is None else batch
            for batch, like in zip(batches, self.like, strict=True)
        ]
        return self.engine.compile(_packed)(*parts)[0]

    def unpack(self, rows: Array) -> Sequence[Array]:
        return self.engine.compile(_unpacked)(rows, *self.like)


@functools.singledispatch
def packing(engine: Engine, like: Sequence[Array], examples: Collection[Array]) -> Packing:
    return Packing(engine, like, examples)


def _packed(*batches: Array) -> tuple[Array]:
    return (pack(batches),)


def _unpacked(rows: Array, *like: Array) -> tuple[Array, ...]:
    return tuple(unpack(rows, like))
