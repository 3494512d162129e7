"""What a calculation has noticed, as data, and the one place where that becomes a warning."""

import builtins
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import currentframe
from traceback import walk_stack
from typing import NamedTuple

from tnexci.errors import PhysicsWarning

_lines: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class Diagnostic(NamedTuple):
    code: str  # what code and tests go by, so that the wording is free to change
    message: str
    category: type[Warning] = PhysicsWarning


def warn(diagnostics: Iterable[Diagnostic]) -> None:
    """Each as a warning, which points at the line that called into tnexci."""
    for code, message, category in diagnostics:
        if (lines := _lines.get()) is not None:
            line = f"{category.__name__}: {message} (code: {code})"
            lines += [] if line in lines else [line]
            continue
        stack = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(currentframe()))
        ours = [n for n, name in enumerate(stack, 1) if name.partition(".")[0] == "tnexci"]
        warnings.warn(message, category, stacklevel=ours[-1] + 1)


@contextmanager
def collected() -> Iterator[list[str]]:
    """In place of this thread's warnings, lines of "Category: message (code: …)" to store."""
    lines: list[str] = []
    token = _lines.set(lines)
    try:
        yield lines
    finally:
        _lines.reset(token)


def recorded(line: str) -> Diagnostic:
    """What such a line stands for."""
    name, _, rest = line.partition(": ")
    message, _, code = rest.partition(" (code: ")  # which results of version 1 lack
    kind = PhysicsWarning if name == "PhysicsWarning" else getattr(builtins, name, None)
    is_known = isinstance(kind, type) and issubclass(kind, Warning)
    return Diagnostic(code.rstrip(")"), message, kind if kind and is_known else UserWarning)
