"""Choosing χ: raise it until little enough is discarded."""

import math
from collections.abc import Callable

from tnexci.ctm.environment import Environment
from tnexci.errors import ConvergenceError, InputError
from tnexci.support.checks import positive_number, whole_number

CHI_TOLERANCE = 2e-4  # docs/chi.md relates it to the error of a spectrum

_ROUGH = 1e-5  # a change per step at which the truncation error is known well enough
_LEAST, _MOST = 1.15, 1.5  # factors by which χ grows
_FAILURES = 2  # in a row; after one, a larger χ is itself a remedy

Attempt = Callable[[int, float, Environment | None], Environment]  # from χ, tolerance and start


def as_chi(chi: object, chi_tolerance: object) -> tuple[int | None, float]:
    """The χ asked for, or None for "auto", and the truncation error that "auto" must reach."""
    is_automatic = isinstance(chi, str) and chi.strip().lower() == "auto"
    if isinstance(chi, str) and not is_automatic:
        raise InputError(f"chi must be a whole number or 'auto', not {chi!r}")
    if chi_tolerance is not None and not is_automatic:
        raise InputError(f"chi_tolerance goes only with chi='auto', not with chi = {chi!r}")
    goal = CHI_TOLERANCE if chi_tolerance is None else chi_tolerance
    size = None if is_automatic else whole_number("chi", chi)
    return size, positive_number("chi_tolerance", goal, below=1)


def first_adequate(
    attempt: Attempt,
    bond: int,
    affordable: int,
    goal: float,
    tolerance: float,
    start: Environment | None,
) -> Environment:
    """The environment at the first χ whose truncation error is at most `goal`."""
    ceiling = max(64, 16 * bond**2)
    limit = max(1, min(ceiling, affordable))
    chi, steps, failures = min(max(8, 2 * bond**2), limit), 0, 0
    errors: dict[int, float] = {}
    while True:
        try:
            for precision in sorted({max(_ROUGH, tolerance), tolerance}, reverse=True):
                start = attempt(chi, precision, start)
                steps += start.steps
                if start.truncation_error > goal:
                    errors[chi], failures = start.truncation_error, 0
                    break
            else:
                assert start is not None
                start.steps = steps
                return start
        except ConvergenceError:
            failures += 1
            if failures == _FAILURES or chi == limit:
                raise
        if chi == limit:
            break
        chi = min(math.ceil(chi * _growth(errors, goal)), limit)
    reached = (
        f"chi='auto' reached a truncation error of {errors[chi]:.1e}, not {goal:.1e}, at {chi}"
    )
    if limit < ceiling:
        raise InputError(
            f"{reached}, the largest chi that fits in memory. Raise chi_tolerance or memory."
        )
    raise ConvergenceError(
        f"{reached}, its ceiling for D = {bond}. The state may be critical. Raise chi_tolerance, "
        "or give chi as a number."
    )


def _growth(errors: dict[int, float], goal: float) -> float:
    """Just past where a power law through the last two errors meets the goal."""
    if len(errors) < 2:
        return _MOST
    (small, before), (large, last) = list(errors.items())[-2:]
    power = max(1.0, math.log(before / last) / math.log(large / small))
    return float(min(max(1.05 * (last / goal) ** (1 / power), _LEAST), _MOST))
