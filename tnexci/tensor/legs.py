"""The legs of a tensor: reordering, fusing, splitting and packing them.

A leg is its size, and for a blocked tensor also knows its charges. Code outside this folder only
passes legs on. Blocked tensors register their own form of each function that dispatches.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from autoray import do

from tnexci.engine import Array

Leg = int


def legs(x: Array) -> tuple[Leg, ...]:
    return tuple(x.shape)


def transpose(x: Array, axes: Sequence[int] = (1, 0)) -> Array:
    if type(x) is np.ndarray:  # a shortcut, since small jobs do little else
        return x.transpose(axes)
    axes = tuple(axes)
    return x if axes == tuple(range(len(axes))) else do("transpose", x, axes)


def fuse(x: Array, *groups: int) -> Array:
    """Merge neighbouring legs: `fuse(x, 2, 3)` makes a matrix of the first two and last three."""
    rest = iter(x.shape)
    return x.reshape(tuple(math.prod(itertools.islice(rest, size)) for size in groups))


def split(x: Array, *parts: Leg) -> Array:
    """Undo `fuse`, given every leg that the result is to have."""
    return x.reshape(parts)


@functools.singledispatch
def dual(leg: Leg) -> Leg:
    """The leg that this one is contracted with."""
    return leg


@functools.singledispatch
def translated(x: Array, offset: tuple[int, int]) -> Array:
    """The same numbers as the tensor of a site that far away, where a frame may negate charges."""
    return x


@functools.singledispatch
def facing(operator: Array, physical: Leg) -> Array:
    """An operator, `translated` to a site with this physical leg."""
    return operator


@functools.singledispatch
def along_batch(x: Array, fn: Callable[[Array], Array]) -> Array:
    """Apply a linear function that only mixes the members of a batch."""
    return fn(x)


def pack(batches: Sequence[Array]) -> Array:
    """Batches of dense tensors, side by side as one batch of rows."""
    return do("concatenate", [x.reshape((x.shape[0], -1)) for x in batches], axis=1)


def unpack(rows: Array, like: Sequence[Array]) -> list[Array]:
    """Undo `pack`, for a row or a batch of them, into tensors with the legs of those in `like`."""
    shapes = [tuple(map(int, x.shape)) for x in like]
    ends = itertools.pairwise([0, *itertools.accumulate(map(math.prod, shapes))])
    return [
        rows[..., start:stop].reshape((*rows.shape[:-1], *shape))
        for shape, (start, stop) in zip(shapes, ends, strict=True)
    ]
