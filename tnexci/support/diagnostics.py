"""What a calculation has noticed, as data, and the one place where that becomes a warning."""

import warnings
from collections.abc import Iterable
from inspect import currentframe
from traceback import walk_stack
from typing import NamedTuple

from tnexci.errors import PhysicsWarning


class Diagnostic(NamedTuple):
    code: str  # what code and tests go by, so that the wording is free to change
    message: str
    category: type[Warning] = PhysicsWarning


def warn(diagnostics: Iterable[Diagnostic]) -> None:
    """Each as a warning, which points at the line that called into tnexci."""
    for _, message, category in diagnostics:
        stack = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(currentframe()))
        ours = [n for n, name in enumerate(stack, 1) if name.partition(".")[0] == "tnexci"]
        warnings.warn(message, category, stacklevel=ours[-1] + 1)
