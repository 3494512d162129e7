"""What a reader finds in a file, and the tiling that follows from it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.support import signals
from tnexci.system.cell import Cell, Pattern, as_pattern, entry
from tnexci.system.frame import Spiral
from tnexci.system.lattice import Lattice
from tnexci.system.state_file import LEGS

Places = dict[tuple[int, int], int]


@dataclass(frozen=True)
class Contents:
    """A file's tensors, and as much as it says about the state that they form."""

    format: str
    #: The tensors, in our leg order. Some formats leave their shapes to the pattern.
    tensors: Callable[[Pattern], list[np.ndarray]]
    dtype: np.dtype
    shapes: list[tuple[int, ...]] | None
    #: The tiling, where the file leaves no doubt about it.
    pattern: Pattern | None = None
    #: The tensor at each (x, y) of a cell that may repeat in more ways than one. If there are
    #: none, `pattern` is the only tiling that the file allows.
    places: Places = field(default_factory=dict)
    #: Only our own format has these two. There, a rotation of None is a statement too.
    lattice: Lattice | None = None
    rotation: Spiral | None = None
    #: Whether the file shows that there is a spiral, without saying all that defines it.
    has_spiral: bool = False


@contextmanager
def within(where: object) -> Iterator[None]:
    """Say where in the input an error arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from error.__cause__


@contextmanager
def unless_damaged(kind: str) -> Iterator[None]:
    """Report as bad input whatever another library's parser raises, which can be anything."""
    try:
        with signals.unmasked():
            yield
    except InputError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:150] or type(error).__name__
        cause = "open for writing elsewhere" if "lock" in detail.split() else "truncated or damaged"
        raise InputError(f"this {kind} file is {cause} ({detail})") from error


def reorder(tensor: np.ndarray, legs: Sequence[str]) -> np.ndarray:
    """A tensor whose legs are `legs`, in our order."""
    return tensor.transpose([legs.index(leg) for leg in LEGS])


def reorder_shape(shape: tuple[int, ...], legs: Sequence[str]) -> tuple[int, ...]:
    """The shape after `reorder`. One with the wrong number of legs is left to `check_shapes`."""
    return tuple(shape[legs.index(leg)] for leg in LEGS) if len(shape) == len(LEGS) else shape


def choose_pattern(contents: Contents, given: Any) -> Pattern:
    """The caller's pattern if the file allows it, or else the file's own."""
    if given is None:
        if contents.pattern is None:
            raise InputError(
                "the file leaves open how its tensors tile the plane: give a pattern, such as "
                "[[0, 1], [1, 0]] for a checkerboard of two tensors or [[0, 1]] for stripes"
                + (f"; it has {_listing(contents.places)}" if contents.places else "")
            )
        return contents.pattern

    pattern = as_pattern(given)
    pattern = as_pattern(pattern, len(contents.shapes or set().union(*pattern)))
    if contents.places:
        if not _contains(pattern, contents.places):
            raise InputError(
                f"the pattern contradicts the file, which has {_listing(contents.places)}"
            )
    elif contents.pattern is not None and not _same_tiling(pattern, contents.pattern):
        raise InputError(
            f"the pattern contradicts the file, which records {list(map(list, contents.pattern))}"
        )
    return pattern


def _listing(places: Places) -> str:
    shown = [f"tensor {index} at {place}" for place, index in list(places.items())[:8]]
    return ", ".join(shown) + (" and so on" if len(places) > len(shown) else "")


def _same_tiling(a: Pattern, b: Pattern) -> bool:
    cell = Cell(a)
    return cell == Cell(b) and all(entry(a, *at) == entry(b, *at) for at in cell.positions)


def _contains(pattern: Pattern, places: Places) -> bool:
    """Whether the tiling has these tensors at these places, for some choice of origin."""
    return any(
        all(entry(pattern, x + dx, y + dy) == index for (x, y), index in places.items())
        for dx, dy in Cell(pattern).positions
    )
