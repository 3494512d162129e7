"""Choosing χ: raise it until little enough is discarded."""

import math
from collections.abc import Callable

from tnexci.ctm.fixed_point import FixedPoint
from tnexci.errors import ConvergenceError, InputError

_ROUGH = 1e-5  # a change per step at which the truncation error is known well enough
_LEAST, _MOST = 1.15, 1.5  # factors by which χ grows
_FAILURES = 2  # in a row; after one, a larger χ is itself a remedy

Attempt = Callable[[int, float, FixedPoint | None], FixedPoint]  # from χ, tolerance and start


def least_chi(bond: int) -> int:
    return max(8, 2 * bond**2)


def first_adequate(
    attempt: Attempt,
    bond: int,
    affordable: int,
    goal: float,
    tolerance: float,
    start: FixedPoint | None,
) -> FixedPoint:
    """The fixed point at the first χ whose truncation error is at most `goal`."""
    ceiling = max(64, 16 * bond**2)
    limit = max(1, min(ceiling, affordable))
    chi, steps, failures = min(least_chi(bond), limit), 0, 0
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
