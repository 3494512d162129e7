"""One step of preconditioned L-BFGS.

SciPy's takes no preconditioner, cannot be saved and resumed, and has no way to hear that a trial
point could not be evaluated or that the energy is only known to within a truncation error.
"""

import numpy as np

from tnexci.errors import ConvergenceError
from tnexci.ground.objective import Point

Pairs = list[tuple[np.ndarray, np.ndarray]]
"""Recent steps, each with the change of the gradient over it; the latest is last."""

MEMORY = 50
_LONGEST = 0.3  # step, as a share of the tensors' norm
_FIRST = 0.05  # the same, for a step with no curvature to go by
_TRIALS = 5


def advance(here: Point, pairs: Pairs) -> Point | None:
    """A lower point, or None if there is none to be found. Updates `pairs`."""
    there = _line_search(here, here.without_gauge(_direction(here, pairs)))
    if there is None and pairs:
        pairs.clear()
        return advance(here, pairs)
    if there is not None:
        step, change = there.vector - here.vector, there.gradient - here.gradient
        if step @ change > 1e-8 * np.linalg.norm(step) * np.linalg.norm(change):
            pairs[:] = [*pairs, (step, change)][-MEMORY:]
    return there


def _direction(here: Point, pairs: Pairs) -> np.ndarray:
    """The two-loop recursion, with the preconditioner as the first guess of the inverse Hessian."""
    direction, shares = -here.gradient, []
    for step, change in reversed(pairs):
        shares.append(step @ direction / (step @ change))
        direction = direction - shares[-1] * change
    direction = here.precondition(direction)
    if not pairs:
        return _at_most(_FIRST, direction, here)
    step, change = pairs[-1]
    direction *= step @ change / (change @ here.precondition(change))
    for (step, change), share in zip(pairs, reversed(shares), strict=True):
        direction += (share - change @ direction / (step @ change)) * step
    return _at_most(_LONGEST, direction, here)


def _at_most(share: float, direction: np.ndarray, here: Point) -> np.ndarray:
    limit = share * np.linalg.norm(here.vector)
    return direction * (limit / max(limit, np.linalg.norm(direction)))


def _line_search(here: Point, direction: np.ndarray) -> Point | None:
    """Wolfe's conditions. Where the energy changes by less than its noise, the gradient decides."""
    derivative = here.gradient @ direction
    if not derivative < 0:
        return None
    longest = _LONGEST * np.linalg.norm(here.vector) / np.linalg.norm(direction)
    length, best = 1.0, None
    for _ in range(_TRIALS):
        shrink = 0.3
        try:
            trial = here.moved(length * direction)
            rise, expected = trial.energy - here.energy, length * derivative
            falls = rise <= 1e-4 * expected
            if best is not None and trial.energy > best.energy + here.noise:
                break
            if falls or rise < here.noise:
                flattening = trial.gradient @ direction / derivative
                if flattening > 0.9 and (falls or -expected < here.noise):
                    if length >= longest:
                        return trial
                    best, length = trial, min(3 * length, longest)
                    continue
                if falls or abs(flattening) <= 0.9:
                    return trial
            shrink = min(max(0.5 * expected / (expected - rise), 0.1), 0.5)
        except ConvergenceError:
            pass  # the CTM fails on states with two fixed points; a shorter step stays clear
        if best is not None:
            break
        length *= shrink
        longest = length
    return best
