"""An expanded unit cell, in place of the shift: every position has tangents of its own.

The cell is tiled with the converged environment, so all its positions share one linearised step
and can ride on the batch axis. A translation then reorders the batch, and no phase appears.
"""

import math
from dataclasses import dataclass, replace

from autoray import do

from tnexci.ctm.graph import Offset
from tnexci.derivatives.shift import Shift
from tnexci.engine import Array, Engine
from tnexci.tensor.legs import along_batch, translated


@dataclass(frozen=True)
class Tiling(Shift):
    """Positions on a periodic grid of this `shape`. A row holds one B for each, in C order.

    `east` and `south` are how far a step of the lattice moves along each axis of the grid.
    """

    shape: tuple[int, ...] = (1,)
    east: tuple[int, ...] = (0,)
    south: tuple[int, ...] = (0,)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def reversed(self) -> "Tiling":
        """The transposed translations, which are what cotangents take."""
        return replace(self, east=tuple(-n for n in self.east), south=tuple(-n for n in self.south))

    def __call__(self, engine: Engine, batch: Array, r: Offset) -> Array:
        moves = tuple(-r[0] * e - r[1] * s for e, s in zip(self.east, self.south, strict=True))

        def rolled(x: Array) -> Array:
            grid = x.reshape((-1, *self.shape, *x.shape[1:]))
            return do("roll", grid, moves, tuple(range(1, len(moves) + 1))).reshape(tuple(x.shape))

        return translated(along_batch(batch, rolled) if any(moves) else batch, r)

    def encode(self, batch: Array) -> Array:
        return super().encode(batch).reshape((-1, batch.shape[1] // self.size))

    def decode(self, batch: Array) -> Array:
        return super().decode(batch.reshape((-1, batch.shape[1] * self.size)))
