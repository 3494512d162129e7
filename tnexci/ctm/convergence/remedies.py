"""Noticing that the iteration is stuck, and what to try then."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from tnexci.ctm.convergence.iteration import PLAIN, Iterate, Variant, distance
from tnexci.ctm.graph import Values
from tnexci.engine import Engine
from tnexci.errors import ConvergenceError


class Remedy(StrEnum):
    """What a contraction can resort to. Result files store these values."""

    BALANCED = "balanced bonds"
    FITTED = "gauge fitting"
    DAMPING = "damping"
    WIDEST_GAP = "another cut"  # stored environments have this wording
    TWO_CORNERS = "two-corner projectors"
    ALL_TOGETHER = "two-corner projectors, damped and at the widest gap"
    MORE_STEPS = "more plain steps"


_INTERVAL = 12  # steps between verdicts
_PROGRESS = 0.7  # the factor by which the change must fall in that time
_STRAIGHT = 0.6  # or else the net distance moved, as a share of the path

Run = Iterator[Iterate]
Launch = Callable[[int, Values, Variant], Run]  # from a χ, a boundary and a variant


@dataclass
class Watch:
    """Tells a cycle or a stall from slow progress, which moves steadily one way."""

    engine: Engine
    _changes: list[float] = field(default_factory=list)
    _anchor: Iterate | None = None
    _best: float = math.inf
    _largest: int = 0
    _strikes: int = 0

    def is_stuck(self, last: Iterate) -> bool:
        if len(self._changes) == _INTERVAL:
            self._strikes = 0 if self._advanced(last) else self._strikes + 1
            self._best = min(self._best, *self._changes)
            self._largest = max(self._largest, last.chi)
            self._changes = []
        if not self._changes:
            self._anchor = last
        self._changes.append(last.change)
        return self._strikes >= 2

    def _advanced(self, last: Iterate) -> bool:
        if min(self._changes) < _PROGRESS * self._best or last.chi > self._largest:
            return True
        path = sum(self._changes)
        return (
            self._anchor is not None
            and path < math.inf
            and distance(self.engine, self._anchor.values, last.values) > _STRAIGHT * path
        )


@dataclass
class Attempts:
    """The steps of one contraction, which share one budget whatever is tried."""

    engine: Engine
    launch: Launch
    max_steps: int
    on_step: Callable[[Iterate], None]
    steps: int = 0
    remedies: list[Remedy] = field(default_factory=list)
    _stuck: bool = False

    def follow(self, run: Run, tolerance: float, watched: bool = True) -> Iterate:
        """Take at least one step, and go on until converged, stuck or out of steps."""
        watch = Watch(self.engine)
        while True:
            last = next(run)
            self.steps += 1
            self.on_step(last)
            if last.fitted and Remedy.FITTED not in self.remedies:
                self.remedies.append(Remedy.FITTED)
            if last.converged(tolerance):
                return last
            self._stuck = watch.is_stuck(last)
            if self.steps >= self.max_steps or (watched and self._stuck):
                return last

    def converge(self, chi: int, boundary: Values, tolerance: float, persist: bool) -> Iterate:
        """The fixed point, by the first variant that finds it; unless `persist`, the plain one."""
        plain = self.launch(chi, boundary, PLAIN)
        last = first = self.follow(plain, tolerance)
        # Early on, the elements of any iteration can lag behind its singular values.
        cycles = self._stuck and first.cycles
        untried = list(_ladder(chi, first.chi)) if persist else []
        while untried and not last.converged(tolerance) and self.steps < self.max_steps:
            name, size, variant = untried.pop(0)
            self.remedies.append(name)
            last = self.follow(self.launch(size, last.values, variant), tolerance)
        if persist and not (last.converged(tolerance) or cycles) and self.steps < self.max_steps:
            self.remedies.append(Remedy.MORE_STEPS)
            last = self.follow(plain, tolerance, watched=False)
        is_unfinished = not last.converged(tolerance) and (bool(untried) or not self._stuck)
        if not (last.at_gap or is_unfinished):
            raise ConvergenceError(
                f"chi = {last.chi} splits the leading multiplet of this state; raise chi"
            )
        if not last.converged(tolerance):
            moving = f"changes by {last.change:.1e} per step"
            moving = moving if last.change < math.inf else "changes the size of its bonds"
            tried = f" It was tried with {'; '.join(self.remedies)}." if self.remedies else ""
            raise ConvergenceError(
                f"the CTM still {moving} after {self.steps} steps at chi = {first.chi} "
                f"(tolerance {tolerance:.0e}).{tried} {_advice(cycles, is_unfinished)}"
            )
        return last


def _advice(cycles: bool, is_unfinished: bool) -> str:
    """`is_unfinished` says that the steps ran out before every variant had got stuck."""
    period = "the state may have an order with a longer period than its cell"
    if is_unfinished and cycles:
        return (
            "The steps ran out before the remedies for a cycle did: raise max_steps. If that does "
            f"not help, {period}; write it on a larger pattern."
        )
    if is_unfinished:
        return (
            "The steps ran out: raise max_steps. If it takes many hundreds, the state may be "
            "nearly critical, or close to a superposition of ordered states; try another chi."
        )
    if cycles:
        return (
            f"Its singular values stand still, so it is going round a cycle: {period}. "
            "Write it on a larger pattern."
        )
    return (
        f"It does not settle: chi may be far too small for this state, or {period}. "
        "Try a larger chi or pattern."
    )


def has_two_corners(remedies: Sequence[Remedy]) -> bool:
    """Whether the environment that these remedies led to has two-corner projectors."""
    return Remedy.MORE_STEPS not in remedies and Remedy.TWO_CORNERS in remedies


def _ladder(asked: int, reached: int) -> Iterator[tuple[Remedy, int, Variant]]:
    """Damping comes first because it leaves the fixed point where it is."""
    yield Remedy.DAMPING, asked, Variant(damping=0.4)
    if reached > 2:
        yield Remedy.WIDEST_GAP, reached - 1, Variant(widest_gap=True)
    yield Remedy.TWO_CORNERS, asked, Variant(two_corners=True)
    yield Remedy.ALL_TOGETHER, asked, Variant(0.4, True, True)
