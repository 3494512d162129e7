"""The course of an optimisation: cheap stages first, and one step at a time."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tnexci.errors import ConvergenceError
from tnexci.ground import lbfgs
from tnexci.ground.meanfield import gaussian
from tnexci.ground.objective import Objective, Point, Step
from tnexci.ground.options import SearchOptions
from tnexci.ground.saddle import way_down
from tnexci.ground.space import Space

LAST_STAGE = 99  # stands for the last of any plan

_KICK = 0.1  # as a share of the tensors' norm
_PATIENCE = 10  # steps


class Stage(NamedTuple):
    chi: int
    tolerance: float
    most_steps: float = np.inf
    ends_with_kick: bool = False


def stages(options: SearchOptions, is_fresh: bool, is_guided: bool = False) -> list[Stage]:
    """A fresh start gets one kick early on, unless trial searches have already led it downhill."""
    bond, chi, last = options.D, options.chi, Stage(options.chi, options.tolerance)
    if not (is_fresh or is_guided) or bond == 1:
        return [last]
    coarse = min(chi, max(chi // 2, 2 * bond**2))
    first = [] if is_guided else [Stage(coarse, 3e-3, 30, ends_with_kick=True)]
    return [*first, Stage(coarse, 1e-4, 100), last]


@dataclass
class Search:
    """All that is needed to go on."""

    vector: np.ndarray
    stage: int = 0
    stage_steps: int = 0
    pairs: lbfgs.Pairs = field(default_factory=list)
    history: list[Step] = field(default_factory=list)
    converged: bool = False


def descend(
    search: Search, objective: Objective, plan: Sequence[Stage], max_steps: int, seed: int
) -> Iterator[Point]:
    """Yield each point reached, keeping `search` up to date. The last is at the full χ."""
    while search.stage < len(plan) - 1 and len(search.history) < max_steps:
        stage = plan[search.stage]
        try:
            yield from _run_stage(search, objective, stage, max_steps, seed)
        except ConvergenceError:
            pass  # the early stages only save time, and the next has another start or χ
        else:
            if len(search.history) >= max_steps:
                break
        if stage.ends_with_kick:
            search.vector, search.pairs = kicked(search.vector, objective.space, seed), []
        search.stage, search.stage_steps = search.stage + 1, 0
    search.converged = yield from _run_stage(search, objective, plan[-1], max_steps, seed)


def _run_stage(
    search: Search, objective: Objective, stage: Stage, max_steps: int, seed: int
) -> Generator[Point, None, bool]:
    """Returns whether it converged, which in the last stage includes finding no way down."""
    norm = search.history[-1].gradient if search.history else 1.0
    here = objective.at(search.vector, stage.chi, norm, None)
    if here.gradient_norm < 0.1 * norm:  # too small a gradient for the accuracy that it was given
        here = objective.at(search.vector, stage.chi, here.gradient_norm, here.env)
    yield here
    while True:
        is_spent = search.stage_steps >= stage.most_steps or len(search.history) >= max_steps
        there = None
        if not _has_converged(search, here, stage.tolerance):
            there = None if is_spent else lbfgs.advance(here, search.pairs)
            if there is None and (is_spent or here.gradient_norm >= here.floor):
                return False
        if there is None:
            if stage.most_steps < np.inf:  # only the last stage reports a minimum
                return True
            try:
                there = way_down(here, np.random.default_rng([seed, 2, len(search.history)]))
            except ConvergenceError:
                return False
            if there is None or is_spent:
                return there is None
            search.stage_steps, search.pairs = 0, []
        here, search.vector = there, there.vector
        search.stage_steps += 1
        search.history.append(here.as_step())
        yield here


def _has_converged(search: Search, here: Point, tolerance: float) -> bool:
    """The gradient is below the tolerance, or as low as this χ resolves and the energy still."""
    if here.gradient_norm <= tolerance:
        return True
    if here.gradient_norm >= here.floor or search.stage_steps <= _PATIENCE:
        return False
    energies = [step.energy for step in search.history[-_PATIENCE - 1 :]]
    return energies[0] - min(energies) < 1e-3 * here.floor * here.objective.model.scale


def kicked(vector: np.ndarray, space: Space, seed: int, size: float = _KICK) -> np.ndarray:
    random = np.random.default_rng([seed, 1])
    kick = space.vector(gaussian(random, space.allowed.shape, space.is_complex))
    return vector + kick * (size * np.linalg.norm(vector) / np.linalg.norm(kick))
