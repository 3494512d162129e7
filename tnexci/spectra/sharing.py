"""Each frame momentum is solved once, for all the momenta and operators that need it.

Channels are first asked for, and only then solved. Those at equivalent momenta thus come to share
one problem, which has the seeds of them all. The environment remembers the latest solutions.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tnexci.derivatives.shift import Momentum
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.plan import Channel, Plan
from tnexci.spectra.symmetry.equivalent import Route, label, origin
from tnexci.spectra.symmetry.sectors import Sector

_KEPT_BYTES = 2**25
_BLOCK_BYTES = 2**11  # of a block's small arrays and Python objects
_SAME = 1e-9  # the distance at which two unit seeds count as one
_CANCELLING = 2.0  # how far the weights of some seeds may add up to more than their combination's

Solver = Callable[[Channel, list[Sector]], list[Block]]


@dataclass(eq=False)
class Problem:
    """One frame momentum with the seeds of all its users, and once it is solved, its blocks."""

    plan: Plan | None  # of its first user, until it is solved
    channel: Channel
    blocks: dict[Hashable, Block] | None = None  # by sector

    @property
    def size(self) -> int:
        blocks = (self.blocks or {}).values()
        return sum(3 * block.vectors.nbytes + _BLOCK_BYTES for block in blocks)


class _Share(NamedTuple):
    """How a problem serves a channel."""

    problem: Problem
    route: Route
    wanted: Channel  # the channel, taken to the problem's momentum
    missing: list[int]  # which of those seeds the problem lacks


class SolvedBlocks:
    """The problems of one environment: those that are expected, and the latest that were solved."""

    def __init__(self) -> None:
        self._problems: OrderedDict[Hashable, list[Problem]] = OrderedDict()
        self._expected: dict[Momentum, Plan] = {}
        self._notes: dict[Hashable, Any] = {}

    def blocks(self, plan: Plan, solve: Solver) -> list[list[Block]]:
        """The blocks of each channel of the plan. `solve` gives a block for each sector."""
        try:
            shares = [self._ask(plan, channel) for channel in plan.channels]
            return [
                _handed_out(plan, share, channel.momentum, solve)
                for share, channel in zip(shares, plan.channels, strict=True)
            ]
        finally:
            if not self._expected:
                self._trim()

    def plan(self, sums: LatticeSums, k: Momentum, options: SpectrumOptions) -> Plan:
        """The plan for k. If k was expected, the sources of its probes are not solved for again."""
        known = self._expected[k].channels if k in self._expected else None
        return Plan(sums, k, options, probing=True, channels=known)

    def problems(self, plans: Iterable[Plan]) -> list[Problem]:
        """Ask for every channel of these plans. Each problem that serves one is listed once."""
        shares = (self._ask(plan, channel) for plan in plans for channel in plan.channels)
        return list(dict.fromkeys(share.problem for share in shares))

    @contextmanager
    def expecting(
        self, sums: LatticeSums, momenta: Sequence[Momentum], options: SpectrumOptions
    ) -> Iterator[None]:
        """For calls at these momenta, with these options. Nothing earlier or later has a part."""
        self._problems.clear()
        try:
            if len(momenta) > 1:
                self._expected = {k: Plan(sums, k, options, probing=True) for k in momenta}
                self.problems(self._expected.values())
            yield
        finally:
            self._expected, self._notes = {}, {}
            self._problems.clear()

    def while_expecting(self) -> dict[Hashable, Any]:
        """A place for what the expected calls share. At any other time it is not kept."""
        return self._notes if self._expected else {}

    def _ask(self, plan: Plan, channel: Channel) -> _Share:
        def problems(k: Momentum) -> list[Problem]:
            return self._problems.get(_key(plan, k), [])

        shares = (
            _share(plan, problem, route, channel)
            for route in plan.routes.to(channel.momentum, lambda k: bool(problems(k)))
            for problem in problems(origin(route.on_momenta, channel.momentum))
        )
        usable = (share for share in shares if share.problem.blocks is None or not share.missing)
        share = min(usable, key=lambda share: len(share.missing), default=None)
        if share is None:
            share = _first_share(plan, channel)
            key = _key(plan, share.wanted.momentum)
            self._problems.setdefault(key, []).append(share.problem)
        elif share.missing:
            share.problem.channel = _joined(share.problem.channel, share.wanted, share.missing)
        self._problems.move_to_end(_key(plan, share.problem.channel.momentum))
        return share

    def _trim(self) -> None:
        """Forget what an error left unsolved, and the oldest of what is too much."""
        total = 0
        for key, problems in reversed(list(self._problems.items())):
            problems[:] = [problem for problem in problems if problem.blocks is not None]
            size = sum(problem.size for problem in problems)
            if not problems or 0 < total > _KEPT_BYTES - size:
                del self._problems[key]
            total += size


def _key(plan: Plan, k: Momentum) -> Hashable:
    sums = plan.sums
    return sums.identity, sums.phases, plan.goal, plan.charge, label(sums.state.cell, k)


def _name(sector: Sector) -> Hashable:
    return sector.charge, sector.parities


def _taken_back(plan: Plan, route: Route, channel: Channel, source: Momentum) -> Channel:
    if channel.seeds is None:
        return Channel(source, None)
    seeds = route.seeds(plan.sums.state, channel.seeds, channel.is_source, channel.momentum, source)
    return Channel(source, seeds, channel.is_source)


def _first_share(plan: Plan, channel: Channel) -> _Share:
    """A new problem, at the same momentum whichever of the equivalent ones is asked for first."""
    cell, k = plan.sums.state.cell, channel.momentum
    route = min(plan.routes.plain, key=lambda route: label(cell, origin(route.on_momenta, k)))
    wanted = _taken_back(plan, route, channel, origin(route.on_momenta, k))
    return _Share(Problem(plan, wanted), route, wanted, [])


def _share(plan: Plan, problem: Problem, route: Route, channel: Channel) -> _Share:
    posed = problem.channel
    wanted = _taken_back(plan, route, channel, posed.momentum)
    seeds = wanted.seeds
    if problem.blocks is not None and plan.goal is None:
        is_held = all(_name(sector) in problem.blocks for sector in plan.reached(wanted))
        return _Share(problem, route, wanted, [] if is_held else [0])
    if seeds is None or posed.seeds is None:
        return _Share(problem, route, wanted, [])
    missing = [
        n
        for n, is_source in enumerate(wanted.is_source)
        if not _has_seed(problem, seeds[..., n], is_source, plan.sums.tolerance)
    ]
    return _Share(problem, route, wanted, missing)


def _has_seed(problem: Problem, seed: np.ndarray, is_source: bool, tolerance: float) -> bool:
    """Whether converging the problem's seeds converges this one too."""
    assert problem.channel.seeds is not None
    alike = problem.channel.seeds[..., np.equal(problem.channel.is_source, is_source)]
    known, row = alike.reshape(seed.size, -1), seed.ravel()
    # A probe's source is only as exact as the solve that gave it.
    least = max(_SAME, 30 * tolerance * is_source) * np.linalg.norm(row)
    along = known * (row @ known.conj()) / np.sum(np.abs(known) ** 2, axis=0)
    if (np.linalg.norm(along - row[:, None], axis=0) < least).any():
        return True
    if problem.blocks is None or is_source or not known.size:
        return False
    factors = np.linalg.lstsq(known, row, rcond=1e-10)[0]
    if np.linalg.norm(known @ factors - row) > least:
        return False
    # Each seed has converged relative to its own weight, which says little of a faint difference.
    parts, sizes = np.moveaxis(alike * factors, -1, 0), np.zeros(len(factors) + 1)
    for block in problem.blocks.values():
        rank = block.rank_at(block.cut)
        overlaps = block.overlaps(np.concatenate([parts, seed[None]]))[:rank]
        sizes += (1 / block.norms[:rank]) @ np.abs(overlaps) ** 2
    return bool(sizes[:-1].sum() <= _CANCELLING * sizes[-1])


def _joined(channel: Channel, other: Channel, chosen: list[int]) -> Channel:
    assert channel.seeds is not None and other.seeds is not None
    seeds = np.concatenate([channel.seeds, other.seeds[..., chosen]], axis=-1)
    is_source = channel.is_source + tuple(other.is_source[n] for n in chosen)
    return Channel(channel.momentum, seeds, is_source)


def _handed_out(plan: Plan, share: _Share, k: Momentum, solve: Solver) -> list[Block]:
    """Only the blocks that the channel itself reaches, as if it had been solved alone."""
    problem = share.problem
    if problem.blocks is None:
        sectors = plan.reached(problem.channel)
        solved = zip(map(_name, sectors), solve(problem.channel, sectors), strict=True)
        problem.plan, problem.blocks = None, dict(solved)
    names = set(map(_name, plan.reached(share.wanted)))
    blocks = [block for name, block in problem.blocks.items() if name in names]
    return [share.route.block(plan.sums.state, block, k) for block in blocks]
