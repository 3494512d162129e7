"""Turning what users pass into plain numbers and arrays, or saying why that cannot be done."""

import itertools
import math
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from numbers import Integral, Real
from reprlib import repr as brief
from typing import Any, TypeVar

import numpy as np

from tnexci.errors import InputError

Offset = tuple[int, int]
Vector = tuple[float, float]
T = TypeVar("T")

# Any physical unit fits between these, and a product of six such numbers is still a double.
SMALLEST, LARGEST = 1e-50, 1e50
_MOST_ITEMS = 2**20  # in a list, so that a range that was mistyped is never written out


@contextmanager
def within(where: object) -> Iterator[None]:
    """Say where in the input an error arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from error.__cause__


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def as_list(values: Any, what: str) -> list[Any]:
    """The items of an ordered collection."""
    if not isinstance(values, str | bytes | Mapping | Set):
        with suppress(TypeError):
            if len(items := list(itertools.islice(values, _MOST_ITEMS + 1))) > _MOST_ITEMS:
                raise InputError(f"{what} must have at most {_MOST_ITEMS} items")
            return items
    raise InputError(f"{what} must be a list, not {brief(values)}")


def as_array(value: Any, what: str, largest: float = LARGEST) -> np.ndarray:
    """A finite copy in double precision, real unless it has an imaginary part."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{what} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{what} must be numeric, not {brief(value)}")
    if array.dtype.kind == "c" and array.imag.any():
        array = np.array(array, dtype=np.complex128, order="C")
    else:
        array = np.array(array.real, dtype=np.float64, order="C")
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite, but contains NaN or infinity")
    if max(np.abs(part).max(initial=0) for part in (array.real, array.imag)) > largest:
        raise InputError(f"{what} must be at most {largest:g} in size")
    return array


def as_real(value: Any, what: str) -> float:
    array = as_array(value, what)
    if array.ndim or np.iscomplexobj(array):
        raise InputError(f"{what} must be a real number, not {brief(value)}")
    return float(array)


def as_vector(value: Any, what: str) -> Vector:
    array = as_array(value, what)
    if array.shape != (2,) or np.iscomplexobj(array):
        raise InputError(f"{what} must be two real numbers, not {brief(value)}")
    return float(array[0]), float(array[1])


def as_offset(value: Any, what: str) -> Offset:
    items = as_list(value, what)
    if len(items) != 2 or not all(map(is_integer, items)):
        raise InputError(f"{what} must be two integers (x, y), not {brief(value)}")
    return int(items[0]), int(items[1])


def as_matrix(value: Any, what: str) -> np.ndarray:
    matrix = as_array(value, what)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{what} must be a square matrix, but has shape {matrix.shape}")
    return matrix


def as_path(value: object, what: str) -> str | os.PathLike[str]:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{what} is named by a path, not by a {type(value).__name__}")
    return value


def read_only(array: np.ndarray) -> np.ndarray:
    array.setflags(write=False)
    return array


def known_name(name: Any, names: Iterable[str], what: str) -> str:
    """The one of `names` that is meant, whatever the letter case and word separator."""
    names, hint = list(names), ""
    if isinstance(name, str):
        if (meant := nearest_name(name, names, 1.0)) is not None:
            return meant
        if (meant := nearest_name(name, names)) is not None:
            hint = f" Did you mean {meant!r}?"
    raise InputError(f"unknown {what} {brief(name)}.{hint} Known: {', '.join(names)}")


def recognised(table: Mapping[Any, T], known: Iterable[str], what: str) -> dict[str, T]:
    """A table with each key spelled as it is among the `known`."""
    spelled = {}
    for key, value in table.items():
        if (name := known_name(key, known, what)) in spelled:
            raise InputError(f"the {what} {name} is given twice")
        spelled[name] = value
    return spelled


def nearest_name(name: str, names: Iterable[str], likeness: float = 0.5) -> str | None:
    """The one of `names` that is most like `name`, if any is this much alike, from 0 to 1."""

    def plain(text: str) -> str:
        text = text.replace("\ufeff", "").strip().casefold()
        return text.replace("_", "-").replace(" ", "-").replace("−", "-")

    spellings = {plain(known): known for known in names}
    if plain(name) in spellings:
        return spellings[plain(name)]
    matches = get_close_matches(plain(name)[:100], spellings, n=1, cutoff=likeness)
    return spellings[matches[0]] if matches else None


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if not is_integer(value) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if value > LARGEST:
        raise InputError(f"{name} must be at most {LARGEST:g}")
    return int(value)


def positive_number(name: str, value: object, below: float = math.inf) -> float:
    """With `below` it is a tolerance, which may be as small as it likes. Otherwise it is a size."""
    if isinstance(value, bool) or not isinstance(value, Real) or value <= 0 or not value < below:
        bound = "" if below == math.inf else f" below {below:g}"
        raise InputError(f"{name} must be a positive number{bound}, not {value!r}")
    if below == math.inf and (value < SMALLEST or not value <= LARGEST):
        raise InputError(f"{name} must be from {SMALLEST:g} to {LARGEST:g}, not {brief(value)}")
    return float(value)


def one_of(name: str, value: object, known: Collection[str]) -> str:
    return known_name(str(value), known, name)


def one_among(table: Mapping[str, Any], keys: Sequence[str]) -> str:
    """Which of these keys the table has."""
    if len(given := [key for key in keys if key in table]) != 1:
        both = f", not {' and '.join(given)}" if given else ""
        raise InputError(f"give one of {', '.join(keys[:-1])} or {keys[-1]}{both}")
    return given[0]


def as_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {brief(value)}")
    return value


def instance(name: str, value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a tnexci.{kind.__name__}, not {type(value).__name__}")
    return value
