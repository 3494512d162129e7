"""Warnings as lines of text, so that they can be stored and can cross between processes."""

import builtins
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from tnexci.errors import PhysicsWarning
from tnexci.support.diagnostics import Diagnostic

# Python's warning state is shared by all threads, so they must share one diversion of it too.
_lock, _diversion = threading.Lock(), ExitStack()
_listening: dict[int, list[str]] = {}


class _WhileListening(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return threading.get_ident() in _listening and issubclass(category, PhysicsWarning)


class _Collected(Warning, metaclass=_WhileListening):
    """PhysicsWarning in a thread that collects, so that the others keep their filters."""


@contextmanager
def collected() -> Iterator[list[str]]:
    """The warnings that this thread raises meanwhile, each as "Category: message"."""
    lines: list[str] = []
    with _lock:
        if not _listening:
            _divert()
        _listening[threading.get_ident()] = lines
    try:
        yield lines
    finally:
        with _lock:
            del _listening[threading.get_ident()]
            if not _listening:
                _diversion.close()


def _divert() -> None:
    _diversion.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always", _Collected)
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        lines = _listening.get(threading.get_ident())
        if lines is None:
            usual(message, category, *where, **more)
        elif (line := f"{category.__name__}: {message}") not in lines:
            lines.append(line)

    warnings.showwarning = show


def as_diagnostic(line: str) -> Diagnostic:
    name, _, message = line.partition(": ")
    kind = PhysicsWarning if name == "PhysicsWarning" else getattr(builtins, name, None)
    is_known = isinstance(kind, type) and issubclass(kind, Warning)
    return Diagnostic("recorded", message, kind if kind and is_known else UserWarning)
