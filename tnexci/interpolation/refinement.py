"""Which of the listed momenta to solve: an even spread, and then more where the error is largest.

Nothing here depends on time or on the number of workers, so a resumed run chooses the same.
"""

import numpy as np

from tnexci.interpolation.interpolant import Interpolant
from tnexci.interpolation.nodes import Nodes
from tnexci.interpolation.region import Region

# Distances to the nearest node, over the region's shorter period, on a line and in the plane.
_FIRST = {1: 0.07, 2: 0.13}  # the largest after the first round
_USUAL = {1: 0.04, 2: 0.06}  # and in the end, for an error of 3% at the default width
_CLOSEST = {1: 0.024, 2: 0.044}  # and beside a zero mode
_MARGIN = {1: 0.8, 2: 1.0}  # of the target, to aim at: on a line the estimate can run low
_GROWTH = 0.25  # the most that a round adds to the solves, since each round is a guess
_FEWEST = 4


class Refinement:
    """Momenta are chosen by groups, each of which is one calculation."""

    def __init__(
        self, region: Region, momenta: np.ndarray, groups: np.ndarray, target: float
    ) -> None:
        """`groups` holds, for each momentum, the number of its group."""
        self.region, self.momenta, self.target, self._group_of = region, momenta, target, groups

    def first(self) -> np.ndarray:
        """A mask of the momenta."""
        return self._spread(_FIRST[self.region.axes])

    def expected(self, resolution: float) -> np.ndarray:
        """As many as the run is likely to choose, for this half width over the default one."""
        scale = (self.target / 0.03 * resolution) ** 0.4
        return self._spread(min(_USUAL[self.region.axes] * scale, _FIRST[self.region.axes]))

    def _spread(self, gap: float) -> np.ndarray:
        chosen = np.zeros(len(self.momenta), bool)
        is_corner = self._gaps(self.region.corners, True) < 1e-6
        for index in np.flatnonzero(is_corner).tolist() or [0]:
            chosen |= self._with(index)
        # At k = 0 a conserved operator creates nothing, so only the momenta near it tell of it.
        return self._graded(chosen, np.zeros((1, 2)), gap)

    def _graded(self, chosen: np.ndarray, centres: np.ndarray, gap: float) -> np.ndarray:
        """With no momentum further than `gap` from a chosen one, and less near the centres."""
        near = np.full(len(self.momenta), np.inf)
        for centre in centres:
            near = np.minimum(near, self.region.distances(self.momenta, centre))
        allowed = np.clip(0.6 * near, min(gap, _CLOSEST[self.region.axes]), gap)
        gaps = self._gaps(self.momenta[chosen], True) * ~chosen
        while (is_far := gaps > allowed).any():
            chosen = chosen | (added := self._with(_largest(gaps * is_far)))
            gaps = np.minimum(gaps, self._gaps(self.momenta[added], True)) * ~chosen
        return chosen

    def errors(self, interpolant: Interpolant) -> np.ndarray:
        """Around each momentum; inf where it lacks a node on one side."""
        errors, spots = np.full(len(self.momenta), np.inf), interpolant.nodes.locate(self.momenta)
        errors[spots.owners] = interpolant.errors(spots.coordinates)
        return errors

    def more(self, chosen: np.ndarray, interpolant: Interpolant) -> np.ndarray:
        """`chosen` with the next round, or as it is if that is enough."""
        errors, nodes = self.errors(interpolant), interpolant.nodes
        errors[chosen & np.isinf(errors)] = 0  # it failed
        errors, before = errors.clip(max=1e3), self._gaps(nodes.momenta, nodes.periodic)
        most = max(_FEWEST, 2 * round(_GROWTH / 2 * len(set(self._group_of[chosen]))))
        # A small error in E² is a large one in E near zero, which no node left out would show.
        graded = self._graded(chosen, interpolant.gapless, _FIRST[self.region.axes])
        if (graded != chosen).any():
            return graded
        gaps, hoped = before, errors
        for count in range(most):
            # An even number keeps two workers busy.
            if chosen.all() or (count % 2 == 0 and self._is_enough(hoped, chosen)):
                break
            gains = np.where(chosen, -1, hoped * gaps**self.region.axes)
            chosen = chosen | (added := self._with(_largest(gains)))
            gaps = np.minimum(gaps, self._gaps(self.momenta[added], nodes.periodic))
            hoped = errors * np.where(before > 1e-6, gaps / np.maximum(before, 1e-6), 1)
        return chosen

    def _is_enough(self, errors: np.ndarray, chosen: np.ndarray) -> bool:
        """Where every listed momentum is solved already, more solves elsewhere would not help."""
        left, aim = errors[~chosen].mean(), _MARGIN[self.region.axes] * self.target
        return bool(max(errors.mean(), left) <= aim or left <= self.target / 3)

    def _with(self, index: int) -> np.ndarray:
        return np.asarray(self._group_of == self._group_of[index])

    def _gaps(self, nodes: np.ndarray, periodic: bool) -> np.ndarray:
        """From each momentum to the nearest of these."""
        gaps, spots = np.zeros(len(self.momenta)), self.region.locate(self.momenta, periodic)
        distances, _ = Nodes(self.region, nodes, periodic).nearest(spots.coordinates, 1)
        gaps[spots.owners] = distances[:, 0]
        return gaps.clip(max=1e3)


def _largest(values: np.ndarray) -> int:
    """The first of those that tie but for rounding, which differs from machine to machine."""
    return int(np.argmax(values >= values.max() - 1e-4 * abs(values.max())))
