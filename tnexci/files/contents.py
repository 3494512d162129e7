"""What a reader finds in a file, and the tiling that follows from it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import product
from math import lcm
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.system.store import LEGS, check_cell

Pattern = list[list[int]]
Places = dict[tuple[int, int], int]

_ADVICE = (
    "such as [[0, 1], [1, 0]] for a checkerboard of two tensors or [[0, 1]] for vertical stripes"
)


@dataclass(frozen=True)
class Contents:
    """A file's tensors, and as much as it says about where they sit."""

    format: str
    #: The tensors, in our leg order. Some formats leave their shapes to the pattern.
    tensors: Callable[[Pattern], list[np.ndarray]]
    dtype: np.dtype
    shapes: list[tuple[int, ...]] | None
    #: The tiling, where the file leaves no doubt about it.
    pattern: Pattern | None = None
    #: Whether the file states `pattern` outright, so that no other can be meant.
    binding: bool = False
    #: The tensor at each (x, y) that the file mentions.
    places: Places = field(default_factory=dict)
    rotation: Any = None
    lattice: Any = None


@contextmanager
def within(where: object) -> Iterator[None]:
    """Say where in the input an error arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def reorder(tensor: np.ndarray, legs: Sequence[str]) -> np.ndarray:
    """A tensor whose legs are `legs`, in our order."""
    return tensor.transpose([legs.index(leg) for leg in LEGS])


def choose_pattern(contents: Contents, given: Any) -> Pattern:
    """The caller's pattern if the file allows it, or else the file's own."""
    if given is None:
        if contents.pattern is None:
            raise InputError(
                f"the file leaves open how its tensors tile the plane: give a pattern, {_ADVICE}"
            )
        return contents.pattern
    pattern = _as_pattern(given)
    used = {index for row in pattern for index in row}
    count = len(used) if contents.shapes is None else len(contents.shapes)
    if used != set(range(count)):
        raise InputError(
            f"the pattern {pattern} should use each tensor, numbered from 0 to {count - 1}, "
            "and no other"
        )
    if contents.binding:
        assert contents.pattern is not None
        if not _same_tiling(pattern, contents.pattern):
            raise InputError(f"the file records the pattern {contents.pattern}, not {pattern}")
    elif not _contains(pattern, contents.places):
        places = ", ".join(f"{index} at {place}" for place, index in contents.places.items())
        raise InputError(
            f"the pattern {pattern} contradicts the file, with tensors at these (x, y): {places}"
        )
    return pattern


def _as_pattern(given: Any) -> Pattern:
    try:
        array = np.array(given)
    except ValueError:  # rows of different lengths
        array = np.array([])
    if array.ndim != 2 or array.size == 0 or array.dtype.kind not in "iu":
        raise InputError(f"a pattern is a list of equally long rows of whole numbers, {_ADVICE}")
    check_cell(*array.shape)
    return array.tolist()


def _at(pattern: Pattern, x: int, y: int) -> int:
    return pattern[y % len(pattern)][x % len(pattern[0])]


def _same_tiling(a: Pattern, b: Pattern) -> bool:
    common = product(range(lcm(len(a[0]), len(b[0]))), range(lcm(len(a), len(b))))
    return all(_at(a, x, y) == _at(b, x, y) for x, y in common)


def _contains(pattern: Pattern, places: Places) -> bool:
    """Whether the tiling has these tensors at these places, for some choice of origin."""
    return any(
        all(_at(pattern, x + dx, y + dy) == index for (x, y), index in places.items())
        for dx, dy in product(range(len(pattern[0])), range(len(pattern)))
    )
