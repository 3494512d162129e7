"""Checks for the plain arguments that several calls share."""

import math
import numbers
from collections.abc import Collection
from typing import TypeVar

from tnexci.errors import InputError
from tnexci.system.checks import known_name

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
    return known_name(str(value), known, name)


def instance(name: str, value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a tnexci.{kind.__name__}, not {type(value).__name__}")
    return value
