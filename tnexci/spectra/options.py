"""Lists of operators, solvers and windows of energy, as users give them."""

from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.support.checks import as_matrix, as_vector, one_of


def as_operators(given: Any) -> tuple[Any, ...] | None:
    """One operator or several, told apart by how deeply their numbers are nested."""
    if given is None:
        return None
    depth, first = 0, given
    while isinstance(first, list | tuple | np.ndarray) and (
        first.ndim and first.size if isinstance(first, np.ndarray) else first
    ):
        depth, first = depth + 1, first[0]
    several = depth == (1 if isinstance(first, str) else 3)
    if isinstance(given, list | tuple) and not given:
        raise InputError("the list of operators is empty; pass None for every state")
    return tuple(
        op if isinstance(op, str) else as_matrix(op, "the operator")
        for op in (given if several else [given])
    )


def as_solver(name: Any, operators: Any) -> str:
    solver = one_of("solver", name, ("auto", "full", "adaptive"))
    if solver == "adaptive" and operators is None:
        raise InputError("the adaptive solver needs the operators whose S(k, ω) it should converge")
    return solver


def as_window(window: Any) -> tuple[float, float]:
    low, high = as_vector(window, "the window")
    if low >= high:
        raise InputError(f"the window must run from a lower to a higher energy, not {window!r}")
    return low, high
