"""Checks for the plain arguments that several calls share."""

import difflib
import math
import numbers
from collections.abc import Collection
from typing import TypeVar

from tnexci.errors import InputError

T = TypeVar("T")


def whole_number(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def positive_number(name: str, value: object, below: float = math.inf) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < below
    ):
        bound = "" if below == math.inf else f" below {below:g}"
        raise InputError(f"{name} must be a positive number{bound}, not {value!r}")
    return float(value)


def one_of(name: str, value: object, known: Collection[str]) -> str:
    text = str(value).strip().lower()
    if text not in known:
        hint = "".join(f" Did you mean {n!r}?" for n in difflib.get_close_matches(text, known, 1))
        raise InputError(f"unknown {name} {value!r}; known are {', '.join(known)}.{hint}")
    return text


def instance(name: str, value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a tnexci.{kind.__name__}, not {type(value).__name__}")
    return value
