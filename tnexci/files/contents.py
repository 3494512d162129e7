"""What a reader finds in a file, and the tiling that follows from it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tnexci.errors import InputError
from tnexci.support import signals
from tnexci.support.checks import Vector
from tnexci.support.diagnostics import Diagnostic
from tnexci.system.cell import MAX_SIDE, Cell, Pattern, as_pattern, bricks, entry
from tnexci.system.frame import Spiral
from tnexci.system.grading import Grading
from tnexci.system.lattice import Lattice
from tnexci.system.state_file import LEGS

Places = dict[tuple[int, int], int]


class Placement(NamedTuple):
    """The tensor at each (x, y) that a file names, in a cell of the size that it declares."""

    places: Places
    columns: int
    rows: int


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
    #: What any other tiling must agree with. If it is None, the file allows `pattern` alone.
    placement: Placement | None = None
    lattice: Lattice | None = None
    #: Only our own format records a rotation. There, None means that the state has none.
    rotation: Spiral | None = None
    #: Only our own format records charges.
    charges: Grading | None = None
    #: A spiral's turn about y for a step east and for a step south, whatever the lattice.
    angles: Vector | None = None
    #: Why the caller must give the rotation, if the file shows a spiral without defining it.
    open_spiral: str | None = None
    #: What had to be assumed in reading it, which the user should check.
    doubts: tuple[Diagnostic, ...] = ()

    @classmethod
    def of(cls, format: str, arrays: list[np.ndarray], **more: Any) -> "Contents":
        """For tensors that do not depend on the pattern."""
        dtype = np.result_type(*{array.dtype for array in arrays})
        return cls(format, lambda _: arrays, dtype, [array.shape for array in arrays], **more)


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


def choose_pattern(contents: Contents, given: Sequence[Sequence[int]] | None) -> Pattern:
    """The caller's pattern if the file allows it, or else the file's own."""
    places = contents.placement.places if contents.placement else {}
    if given is None:
        if contents.pattern is None:
            raise InputError(
                f"the file leaves open how its tensors tile the plane: {_advice(places)}"
            )
        return contents.pattern

    pattern = as_pattern(given)
    pattern = as_pattern(pattern, len(contents.shapes or set().union(*pattern)))
    if places:
        if not _contains(pattern, places):
            raise InputError(f"the pattern contradicts the file, which has {_listing(places)}")
    elif contents.pattern is not None and not _same_tiling(pattern, contents.pattern):
        raise InputError(
            f"the pattern contradicts the file, which records {list(map(list, contents.pattern))}"
        )
    return pattern


def tilings(places: Places) -> list[Pattern]:
    """Each tiling with these tensors at these places, and a site of its cell for each tensor."""
    count, patterns = len(set(places.values())), []
    for width in (width for width in range(count, 0, -1) if count % width == 0):
        for shift in range(width):
            sites = bricks(np.arange(count).reshape(-1, width), shift)
            pairs = {(entry(sites, *place), index) for place, index in places.items()}
            tensor_at = dict(pairs)
            if len(pairs) == len(tensor_at) == count and max(np.shape(sites)) <= MAX_SIDE:
                patterns.append(tuple(tuple(tensor_at[site] for site in row) for row in sites))
    return patterns


def _advice(places: Places) -> str:
    short = [str(list(map(list, tiling))) for tiling in tilings(places) if np.size(tiling) <= 16]
    examples = " or ".join(short[:4]) or (
        "[[0, 1], [1, 0]] for a checkerboard of two tensors or [[0, 1]] for stripes"
    )
    listing = f"; it has {_listing(places)}" if places else ""
    return f"give a pattern, such as {examples}{listing}"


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
