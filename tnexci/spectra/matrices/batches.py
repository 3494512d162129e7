"""Feeding columns to the solves: in batches that fit in memory, saved and counted as they go."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from tnexci.ctm.fixed_point import FixedPoint
from tnexci.derivatives.footprint import Footprint
from tnexci.spectra.matrices.saved_columns import Images, Keep, SavedColumns
from tnexci.support import threads
from tnexci.tensor import memory

Solve = Callable[[np.ndarray, int], Images]  # takes rows, and the width of the batches among them

_GATHERED = 4  # blocked columns that one index moves for little more than the price of one
_MOST_SHARED = 32  # columns
_SHARED_BYTES = 2**29


@dataclass
class Batches:
    env: FixedPoint
    budget: float  # in bytes
    may_share: bool  # a Krylov space between batches
    saved: SavedColumns | None = None
    label: tuple[str, ...] = ()  # tells its saved columns from those of other sums
    shown: tqdm | None = None

    @property
    def fastest(self) -> int:
        """The width, if memory were no limit."""
        engine, share = self.env.engine, memory.stored_share(self.env.engine)
        corner = min(2 * share, 1) * memory.corner_elements(self.env.state, self.env.chi)
        return max(_GATHERED if share < 1 else 1, int(engine.batch_elements() / (2 * corner)))

    def width(self, footprint: Footprint, positions: int = 1) -> int:
        """How many columns to solve together. Refuses the job if even one does not fit."""
        env, needed = self.env, footprint.of_batch(self.env.engine, positions)
        if positions > 1:
            remedy = "Take a k with a smaller cell, a larger solve_tolerance, or phases='shift'."
            memory.require(needed, self.budget, f"phases='cell', on {positions} positions,", remedy)
        memory.require_chi(needed, self.budget, "this sum", env.chi)
        room = self.budget / env.engine.memory_overhead - footprint.fixed
        return max(1, min(self.fastest, int(room / footprint.per_column)) // positions)

    def images(
        self, task: Any, rows: np.ndarray, solve: Solve, footprint: Footprint, positions: int = 1
    ) -> Images:
        """`task` is the texts and arrays that tell `solve` from any other, for the checkpoint."""

        def solved(rows: np.ndarray, keep: Keep | None = None) -> Images:
            width = _evenly(len(rows), self.width(footprint, positions))  # one shape, to compile
            most = self._sharing(footprint, width) if self.may_share and positions == 1 else 1
            together = width * _evenly(math.ceil(len(rows) / width), most)
            padded, results = np.pad(rows, ((0, -len(rows) % width), (0, 0))), []
            for start in range(0, len(rows), together):
                results.append(solve(padded[start : start + together], width))
                if keep is not None:
                    keep(rows[start : start + together], results[-1])
                if self.shown is not None:
                    self.shown.update(min(together, len(rows) - start))
            threads.suit(0)  # the next rows must not depend on the load, or saved ones would miss
            return tuple(np.concatenate(x)[: len(rows)] for x in zip(*results, strict=True))

        return self.saved.images((*self.label, *task), rows, solved) if self.saved else solved(rows)

    def _sharing(self, footprint: Footprint, width: int) -> int:
        """How many batches of this width share one Krylov space."""
        taken = footprint.of_batch(self.env.engine, width)
        room = min(self.budget - taken - footprint.fixed / 4, _SHARED_BYTES)  # f′ in single too
        return max(1, int(min(_MOST_SHARED, room / footprint.per_shared)) // width)


def _evenly(count: int, most: int) -> int:
    """The size of the fewest equal parts that hold so many things."""
    return math.ceil(count / math.ceil(count / most))
