"""Which frame momenta hold the same states, and how those at one become those at another."""

import functools
import itertools
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tnexci.derivatives.shift import Momentum
from tnexci.models.conservation import POINT_GROUP
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.matrices.rpa_block import RpaBlock
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.solvers.adaptive import Goal
from tnexci.spectra.symmetry.detection import Symmetries
from tnexci.spectra.symmetry.operations import Operation
from tnexci.spectra.symmetry.search import MirrorSearch, is_searchable
from tnexci.system.cell import Cell
from tnexci.system.state import IPEPS

_EXACT = 1e-7  # a deviation that a converged environment does not resolve


def allowed_deviation(goal: Goal | None, coupling: float) -> float:
    """How far a state may be from its image, for the image's spectrum to stand in for its own.

    A deviation δ has changed S(k, ω) by up to 0.65·δ·J/η in L1: at most a third of the tolerance.
    """
    return (
        _EXACT if goal is None else max(_EXACT, goal.tolerance * min(goal.eta / coupling, 0.1) / 2)
    )


def label(cell: Cell, k: Momentum) -> Momentum:
    """The same for momenta that differ by a reciprocal vector of the cell."""
    first, second = (round((k[0] * x + k[1] * y) / math.tau % 1, 12) % 1 for x, y in cell.periods)
    return first, second


def origin(on_momenta: np.ndarray, k: Momentum) -> Momentum:
    """The momentum that this rotation or mirror takes to k."""
    x, y = k @ on_momenta
    return float(x), float(y)


class Route(NamedTuple):
    """A way to the states at one momentum from those at another."""

    operation: Operation
    flips: bool  # whether it reverses the conserved charge
    exchanges: bool  # whether X and Y of the RPA trade places first, which reverses k too

    @property
    def on_momenta(self) -> np.ndarray:
        return -self.operation.on_momenta if self.exchanges else self.operation.on_momenta

    def seeds(
        self,
        state: IPEPS,
        seeds: np.ndarray,
        is_source: Sequence[bool],
        k: Momentum,
        source: Momentum,
    ) -> np.ndarray:
        """A channel's seeds at k, taken back to the `source` that has its origin's label."""
        operation, phases = self.operation, self._phases(state, k, source)
        x, *rest = (rows.T * phases.conj() for rows in seeds)
        # Y's row is the conjugate of a B at −k.
        halves = [operation.undone(x, is_source)]
        halves += [operation.undone(y.conj(), is_source).conj() for y in rest]
        columns = np.array([rows.T.conj() if operation.conjugates else rows.T for rows in halves])
        return columns[::-1].conj() if self.exchanges else columns

    def block(self, state: IPEPS, block: Block, k: Momentum) -> Block:
        """The same states at k."""
        operation, charge = self.operation, block.charge
        phases = self._phases(state, k, block.momentum)
        if self.exchanges:
            assert isinstance(block, RpaBlock)
            block = block.exchanged()
        if operation.conjugates:
            block = block.conjugated()
        block = block.moved(k, operation.on_vectors, operation.on_images, phases)
        # This N is that of the state's image, so it fails on the state's null vectors by as much.
        error = max(block.norm_error, operation.deviation)
        return replace(block, charge=-charge if charge and self.flips else charge, norm_error=error)

    def _phases(self, state: IPEPS, k: Momentum, source: Momentum) -> np.ndarray:
        """What each element of B gains when a reciprocal vector of the cell is added to reach k."""
        excess = k - self.on_momenta @ source
        phases = np.real_if_close(np.exp(-1j * np.dot(state.cell.positions, excess)))
        return np.repeat(phases, [tensor.size for tensor in state.site_tensors])


class Routes:
    """The routes of one environment and model along which each sector stays a sector.

    The `plain` ones only permute elements. Others are sought when a momentum could first use them,
    and are taken if the state's deviation from its image is within the `limit`.
    """

    def __init__(
        self, sums: LatticeSums, symmetries: Symmetries, exchange: bool, flips: bool, limit: float
    ) -> None:
        assert sums.model is not None
        # The environment keeps this object, and must still be freed as soon as it is dropped.
        self._search = functools.cache(
            functools.partial(MirrorSearch, weakref.proxy(sums.env), sums.model)
        )
        self._charges, self._exchange, self._flips = symmetries.charges, exchange, flips
        self._limit, self._sought = limit, dict[int, list[Route]]()
        moves = [(np.eye(2, dtype=int), np.arange(sums.length)), *symmetries.moves]
        kinds = (False, True) if sums.is_real else (False,)
        operations = (Operation(*move, conjugates) for conjugates in kinds for move in moves)
        self.plain = [route for operation in operations for route in self._along(operation)]
        group = POINT_GROUP if is_searchable(sums.state, sums.model) else ()
        self._others = [
            matrix
            for matrix in map(np.array, group)
            if not any(np.array_equal(matrix, route.on_momenta) for route in self.plain)
        ]

    def to(self, k: Momentum, is_useful: Callable[[Momentum], bool]) -> Iterator[Route]:
        """The routes to k from a useful origin."""
        yield from (route for route in self.plain if is_useful(origin(route.on_momenta, k)))
        for n, matrix in enumerate(self._others):
            if is_useful(origin(matrix, k)):
                if n not in self._sought:
                    self._sought[n] = list(itertools.islice(self._searched(matrix), 1))
                yield from self._sought[n]

    def _searched(self, matrix: np.ndarray) -> Iterator[Route]:
        for sign in (1, -1) if self._exchange else (1,):
            for operation in self._search().operations(sign * matrix):
                if operation.deviation <= self._limit:
                    yield from (r for r in self._along(operation) if r.exchanges == (sign < 0))

    def _along(self, operation: Operation) -> Iterator[Route]:
        charges = self._charges
        flips = False if charges is None else _flips(operation, charges.labels)
        if flips is not None:
            is_signed = charges is not None and charges.opposite(1) != 1
            both = Route(operation, flips, False), Route(operation, flips != is_signed, True)
            yield from (r for r in both[: 1 + self._exchange] if self._flips or not r.flips)


def _flips(operation: Operation, labels: np.ndarray) -> bool | None:
    """Whether it reverses the labels of the elements; None if it mixes them."""
    row = np.random.default_rng(0).normal(size=len(labels))
    plain, weighted = operation.on_vectors(np.array([row, labels * row]))
    for flips in (False, True):
        if np.abs(weighted - (-labels if flips else labels) * plain).max() < 1e-10:
            return flips
    return None
