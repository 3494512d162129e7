"""Which frame momenta hold the same states, and how those at one become those at another."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tnexci.derivatives.shift import Momentum
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.symmetry.detection import Charges
from tnexci.spectra.symmetry.operations import Operation
from tnexci.system.cell import Cell
from tnexci.system.state import IPEPS


def label(cell: Cell, k: Momentum) -> Momentum:
    """The same for momenta that differ by a reciprocal vector of the cell."""
    first, second = (round((k[0] * x + k[1] * y) / math.tau % 1, 12) % 1 for x, y in cell.periods)
    return first, second


class Route(NamedTuple):
    """A way to the states at one momentum from those at another."""

    operation: Operation
    flips: bool  # whether it reverses the conserved charge
    exchanges: bool  # whether X and Y of the RPA trade places first, which reverses k too

    def origin(self, k: Momentum) -> Momentum:
        x, y = self.operation.origin(k)
        return (-x, -y) if self.exchanges else (x, y)

    def seeds(self, state: IPEPS, seeds: np.ndarray, k: Momentum, source: Momentum) -> np.ndarray:
        """A channel's seeds at k, taken back to the `source` that has its origin's label."""
        operation, phases = self.operation, self._phases(state, k, source)
        # Y's row is the conjugate of a B at −k.
        halves = [rows.T * phases.conj() for rows in seeds]
        halves = [
            operation.undone(halves[0]),
            *(operation.undone(y.conj()).conj() for y in halves[1:]),
        ]
        found = np.array([rows.T.conj() if operation.conjugates else rows.T for rows in halves])
        return found[::-1].conj() if self.exchanges else found

    def block(self, state: IPEPS, block: Block, k: Momentum) -> Block:
        """The same states at k."""
        operation, charge = self.operation, block.charge
        phases = self._phases(state, k, block.momentum)
        if self.exchanges:
            block = block.reversed(False)
        if operation.conjugates:
            block = block.reversed(True)
        block = block.moved(k, operation.on_vectors, operation.on_images, phases)
        return replace(block, charge=-charge if charge and self.flips else charge)

    def _phases(self, state: IPEPS, k: Momentum, source: Momentum) -> np.ndarray:
        """What each element of B gains when a reciprocal vector of the cell is added to reach k."""
        sign = -1 if self.exchanges else 1
        excess = k - sign * self.operation.on_momenta @ source
        phases = np.real_if_close(np.exp(-1j * np.dot(state.cell.positions, excess)))
        return np.repeat(phases, [tensor.size for tensor in state.site_tensors])


def routes(
    operations: Iterable[Operation], charges: Charges | None, exchange: bool
) -> Iterator[Route]:
    """Those along which each sector of these charges stays a sector."""
    for operation in operations:
        flips = False if charges is None else _flips(operation, charges.labels)
        if flips is not None:
            yield Route(operation, flips, False)
            if exchange:
                is_signed = charges is not None and charges.opposite(1) != 1
                yield Route(operation, flips != is_signed, True)


def _flips(operation: Operation, labels: np.ndarray) -> bool | None:
    """Whether it reverses the labels of the elements; None if it mixes them."""
    row = np.random.default_rng(0).normal(size=len(labels))
    plain, weighted = operation.on_vectors(np.array([row, labels * row]))
    for flips in (False, True):
        if np.abs(weighted - (-labels if flips else labels) * plain).max() < 1e-10:
            return flips
    return None
