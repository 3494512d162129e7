"""The legs of a tensor: reordering, fusing, splitting and packing them.

For a dense tensor a leg is just its size. Code outside this folder only passes legs on.
"""

import itertools
import math
from collections.abc import Sequence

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


def pack(batches: Sequence[Array]) -> Array:
    """Batches of tensors, side by side as one batch of rows."""
    return do("concatenate", [x.reshape((x.shape[0], -1)) for x in batches], axis=1)


def unpack(rows: Array, like: Sequence[Array]) -> list[Array]:
    """Undo `pack`, for a row or a batch of them, into tensors with the legs of those in `like`."""
    ends = itertools.pairwise([0, *itertools.accumulate(math.prod(x.shape) for x in like)])
    return [
        rows[..., start:stop].reshape((*rows.shape[:-1], *x.shape))
        for x, (start, stop) in zip(like, ends, strict=True)
    ]
