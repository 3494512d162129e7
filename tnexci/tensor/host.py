"""From the host's arrays to an engine's tensors, and from tensors to the rows of a linear solve."""

import functools
from collections.abc import Collection, Sequence

import numpy as np
from autoray import do

from tnexci.engine import Array, Engine
from tnexci.tensor.legs import Leg, dual, pack, unpack


@functools.singledispatch
def site_tensors(engine: Engine, tensors: Sequence[np.ndarray]) -> list[tuple[Array, Array]]:
    """The ket and the bra of each site of the cell."""
    return [(ket, do("conj", ket)) for ket in map(engine.asarray, tensors)]


@functools.singledispatch
def tensor(engine: Engine, array: np.ndarray, shape: Sequence[Leg], end: int = 0) -> Array:
    """The array as a tensor with these legs. Any part with an odd number of fermions gets `end`."""
    return engine.asarray(array)


@functools.singledispatch
def neutral(engine: Engine, array: np.ndarray, shape: Sequence[Leg], near: Leg = 1) -> Array:
    """Likewise its part with no charge, or with one that an operator on the leg `near` can give."""
    return engine.asarray(array)


@functools.singledispatch
def boundary_leg(engine: Engine) -> Leg:
    """A χ leg with one state, as the first leg of a corner or an edge."""
    return 1


def random_tensor(engine: Engine, shape: Sequence[Leg], make_complex: bool) -> Array:
    """Always the same one."""
    array = np.random.default_rng(0).standard_normal(tuple(map(int, shape)))
    return neutral(engine, array + 0j if make_complex else array, shape)


@functools.singledispatch
def jittered(x: Array, engine: Engine, random: np.random.Generator) -> Array:
    """Each element times a random number."""
    return x * engine.asarray(random.normal(size=x.shape))


def site_operator(engine: Engine, matrix: np.ndarray, physical: Leg, end: int = 0) -> Array:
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
