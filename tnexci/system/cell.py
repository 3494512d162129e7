"""The sites of a periodic pattern: its positions modulo the translations that preserve it."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from tnexci.errors import InputError
from tnexci.support.checks import Offset, as_list, is_integer

Pattern = tuple[tuple[int, ...], ...]

MAX_SITES = 64
MAX_SIDE = 32


def as_pattern(pattern: object, count: int | None = None, what: str = "tensor") -> Pattern:
    """Rows of indices, `pattern[y][x]`, that use each of `count` things."""
    rows = as_list(pattern, "a pattern")
    if rows and all(map(is_integer, rows)):
        raise InputError("a pattern is a list of rows, such as [[0, 1]] or [[0], [1]]")
    rows = [as_list(row, "a row of the pattern") for row in rows]
    if not rows or not rows[0]:
        raise InputError("the pattern is empty")
    if any(len(row) != len(rows[0]) for row in rows):
        raise InputError("the rows of the pattern differ in length")
    if max(len(rows), len(rows[0])) > MAX_SIDE:
        raise InputError(
            f"the pattern is {len(rows[0])} × {len(rows)}; the limit is {MAX_SIDE} on each side"
        )
    if not all(is_integer(index) and index >= 0 for row in rows for index in row):
        raise InputError("the entries of a pattern must be integers, counted from 0")
    used = {int(index) for row in rows for index in row}
    if count is not None and max(used) >= count:
        raise InputError(
            f"the pattern refers to {what} {max(used)}, but the last one given is {count - 1}"
        )
    if count is not None and len(used) < count:
        raise InputError(f"the pattern never uses {what} {min(set(range(count)) - used)}")
    return tuple(tuple(int(index) for index in row) for row in rows)


def entry(pattern: Pattern, x: int, y: int) -> int:
    """What a pattern, repeated over the plane, holds at (x, y)."""
    return pattern[y % len(pattern)][x % len(pattern[0])]


def tabulate(label: Callable[[int, int], Hashable], width: int, height: int) -> Pattern:
    """The pattern that numbers the labels in a rectangle in order of appearance."""
    seen: dict[Hashable, int] = {}
    return as_pattern(
        [[seen.setdefault(label(x, y), len(seen)) for x in range(width)] for y in range(height)]
    )


def bricks(block: np.ndarray, shift: int) -> Pattern:
    """The pattern of a block laid in layers, each `shift` sites further east than the last."""
    width = block.shape[1]
    layers = [np.roll(block, n * shift, axis=1) for n in range(width // math.gcd(width, shift))]
    return tuple(map(tuple, np.concatenate(layers).tolist()))


def overlay(first: Pattern, second: Pattern) -> Pattern:
    """The pattern that has only the translations common to both."""
    return tabulate(
        lambda x, y: (entry(first, x, y), entry(second, x, y)),
        math.lcm(len(first[0]), len(second[0])),
        math.lcm(len(first), len(second)),
    )


@dataclass(frozen=True, init=False)
class Cell:
    """The inequivalent sites of a pattern. Patterns with the same translations give equal cells.

    Attributes:
        periods: The translations (width, 0) and (skew, height). The sites fill a width × height
            rectangle, row by row.
    """

    periods: tuple[Offset, Offset]

    def __init__(self, pattern: Sequence[Sequence[int]] = ((0,),)) -> None:
        grid = np.array(as_pattern(pattern))
        rows, columns = grid.shape

        def preserved(x: int, y: int) -> bool:
            return np.array_equal(grid, np.roll(grid, (y, x), axis=(0, 1)))

        width = next(x for x in range(1, columns + 1) if preserved(x, 0))
        slant = next((x, y) for y in range(1, rows + 1) for x in range(width) if preserved(x, y))
        object.__setattr__(self, "periods", ((width, 0), slant))
        if self.size > MAX_SITES:
            raise InputError(f"the cell has {self.size} sites; the limit is {MAX_SITES}")

    @property
    def size(self) -> int:
        """The number of sites."""
        (width, _), (_, height) = self.periods
        return width * height

    @property
    def positions(self) -> tuple[Offset, ...]:
        """The (x, y) of each site."""
        width = self.periods[0][0]
        return tuple((site % width, site // width) for site in range(self.size))

    @property
    def pattern(self) -> Pattern:
        """The smallest rectangle of site numbers that tiles the plane."""
        (width, _), (skew, height) = self.periods
        return tabulate(self.site, width, height * width // math.gcd(width, skew))

    def site(self, x: int, y: int) -> int:
        """The site at any position of the plane."""
        (width, _), (skew, height) = self.periods
        turns, row = divmod(y, height)
        return row * width + (x - turns * skew) % width

    def neighbour(self, site: int, step: Offset) -> int:
        y, x = divmod(site, self.periods[0][0])
        return self.site(x + step[0], y + step[1])

    def is_reciprocal(self, k: Sequence[float] | np.ndarray) -> bool:
        """Whether e^{ik·t} = 1 for every period t, with k in lattice coordinates."""
        return all(
            abs(math.remainder(k[0] * x + k[1] * y, math.tau)) < 1e-10 for x, y in self.periods
        )
