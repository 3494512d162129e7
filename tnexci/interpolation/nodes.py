"""The solved momenta as they lie in a region, and their shares in the value at any other spot."""

from typing import Any

import numpy as np
import scipy

from tnexci.interpolation import stencil
from tnexci.interpolation.region import Region, Spots

_SAME = 1e-6
_TWIN = 0.25  # of the distance to the third neighbour: a node this close is left out too


class Nodes:
    def __init__(self, region: Region, momenta: np.ndarray, periodic: bool) -> None:
        from scipy.spatial import KDTree

        self.region, self.momenta, self.periodic = region, momenta, periodic
        spots = region.spots(momenta, periodic)
        twins = KDTree(spots.coordinates).query_pairs(_SAME, output_type="ndarray").max(axis=1)
        self.spots = spots.only(np.setdiff1d(np.arange(len(spots.owners)), twins))
        self._tree = KDTree(self.spots.coordinates)

    def locate(self, momenta: np.ndarray) -> Spots:
        """One spot for each momentum that needs no extrapolation along a leg."""
        spots = self.region.locate(momenta, self.periodic)
        return spots.only(self.encloses(spots.coordinates, _SAME))

    def encloses(self, at: np.ndarray, slack: float) -> np.ndarray:
        """Whether there are nodes on both sides, which over the zone is taken for granted."""
        if self.region.axes > 1:
            return np.ones(len(at), bool)
        line, x = np.sort(np.append(self.spots.coordinates, [-np.inf, np.inf])), at[:, 0]
        below, above = line[line.searchsorted(x + slack) - 1], line[line.searchsorted(x - slack)]
        return np.asarray(np.maximum(x - below, above - x) < self.region.reach)

    def nearest(self, at: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """[point, count]: the distances to the nearest spots, inf if none, and their numbers."""
        ranks = list(range(1, count + 1))
        distances, nearest = self._tree.query(at, ranks, distance_upper_bound=self.region.reach)
        return distances, np.where(np.isfinite(distances), nearest, 0)

    def untested_gaps(self) -> np.ndarray:
        """For each spot, the gap beside it if too few nodes lie across that to show a curve; or 0.

        The three points of a cosine at 0, π/2 and π are in line, and so predict each other.
        """
        if self.region.axes > 1:  # the rows repeat, so three of them do show it
            return np.full(len(self.spots.owners), self.region.step * (self.region.step > 0.4))
        distances, _ = self.nearest(self.spots.coordinates, 4)
        return np.where(np.isinf(distances[:, 3]), distances[:, 1], 0.0)

    def shares(self, at: np.ndarray, without: np.ndarray | None = None) -> Any:
        """A sparse matrix [point, node]. Each point may go `without` one node."""
        distances, nearest = self.nearest(at, self.region.neighbours)
        owners, used = self.spots.owners[nearest], np.isfinite(distances)
        if without is not None:
            used &= owners != without[:, None]
            # Where legs overlap, two nodes can all but coincide, and would vouch for each other.
            used &= distances >= _TWIN * np.nan_to_num(distances[:, 3:4], posinf=0)
        values = stencil.shares(self.spots.coordinates[nearest] - at[:, None], used)
        rows = np.repeat(np.arange(len(at)), owners.shape[1])
        shape = len(at), len(self.momenta)
        return scipy.sparse.csr_array((values.ravel(), (rows, owners.ravel())), shape)

    def filled(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """With rows for the nodes that are not `known`, from those that are."""
        if known.all() or not known.any():
            return values
        values, others = values.copy(), Nodes(self.region, self.momenta[known], self.periodic)
        values[~known] = values[known].mean(axis=0)
        if known.mean() > 0.7:  # with fewer, the spline would have to reach too far
            spots = self.region.locate(self.momenta[~known], self.periodic)
            spots = spots.only(np.isfinite(others.nearest(spots.coordinates, 1)[0][:, 0]))
            rows = np.flatnonzero(~known)[spots.owners]
            values[rows] = others.shares(spots.coordinates) @ values[known]
        return values
