"""Where spectra are interpolated: along the legs of a path, or over the whole zone."""

import itertools
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from tnexci.system.lattice import Lattice
from tnexci.system.momenta import MomentumPath, find_grid, fractions_of, shortest_basis

_ON_PATH = 5e-4  # momenta as they are printed, to four digits, must be found
_APART = 1e4  # between the coordinates of two legs


class Spots(NamedTuple):
    """Momenta in a region's own coordinates. One momentum can lie at several spots, or at none."""

    coordinates: np.ndarray
    owners: np.ndarray  # the number of the momentum at each

    def only(self, index: np.ndarray) -> "Spots":
        return Spots(self.coordinates[index], self.owners[index])


class Region(ABC):
    """With `periodic`, a momentum stands for its images in every zone.

    Lengths are not Cartesian: the two steps of a grid count as equally long. Otherwise the close
    nodes of one row would predict each other, and hide the error between the rows.
    """

    axes: int
    neighbours: int  # that a stencil takes
    reach: float  # spots further apart than this know nothing of each other
    corners: np.ndarray  # the momenta to solve first

    def __init__(self, lattice: Lattice, shape: tuple[int, int] = (1, 1)) -> None:
        """`shape` is the number of steps along each reciprocal vector."""
        self.lattice, reciprocal = lattice, lattice.reciprocal_vectors
        self.basis = np.array(shortest_basis(reciprocal))
        # A sharper angle than the triangular lattice's would make rows again, along a diagonal.
        cosine = np.clip(np.dot(*reciprocal) / np.linalg.norm(reciprocal, axis=1).prod(), -0.5, 0.5)
        sides = np.diag(shape) @ [(1, 0), (cosine, np.sqrt(1 - cosine**2))]
        self.step = 1 / min(shape)
        self._periods = sides * self.step  # the shorter one has unit length
        self._metric = np.linalg.solve(reciprocal, self._periods)

    def distances(self, momenta: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """From each momentum to the image of `centre` whose zone it is in."""
        return np.asarray(np.linalg.norm(self._folded(momenta - centre), axis=1))

    def _folded(self, momenta: np.ndarray) -> np.ndarray:
        turns = fractions_of(momenta, self.lattice.vectors)
        return np.asarray((turns - turns.round()) @ self._periods)

    @abstractmethod
    def spots(self, momenta: np.ndarray, periodic: bool) -> Spots:
        """Every spot at which these serve as nodes."""

    @abstractmethod
    def locate(self, momenta: np.ndarray, periodic: bool) -> Spots:
        """One spot for each momentum that is in the region."""


class Legs(Region):
    """Straight lines, each interpolated on its own. A spot is a distance along one of them."""

    axes, neighbours, reach = 1, 14, _APART / 2

    def __init__(self, lattice: Lattice, path: MomentumPath, turns: np.ndarray | None) -> None:
        """`turns` are the path's images that count too, as [momentum, image, component]."""
        super().__init__(lattice)
        at = np.abs(np.subtract.outer(path.ticks, path.distances)).argmin(axis=1)
        images = [path.momenta[at], *(() if turns is None else np.swapaxes(turns[at], 0, 1))]
        self.corners = np.concatenate(images)
        legs = [pair for corners in images for pair in itertools.pairwise(corners)]
        # Where legs overlap the longest serves, since it has nodes on both sides.
        self._ends = sorted(legs, key=lambda ends: -round(np.linalg.norm(ends[1] - ends[0]), 9))

    def spots(self, momenta: np.ndarray, periodic: bool) -> Spots:
        return self._spots(momenta, periodic, 1e-8)[0]

    def locate(self, momenta: np.ndarray, periodic: bool) -> Spots:
        spots, off = self._spots(momenta, periodic, _ON_PATH)
        order = np.lexsort((off.round(8), spots.owners))
        return spots.only(order[np.unique(spots.owners[order], return_index=True)[1]])

    def _spots(self, momenta: np.ndarray, periodic: bool, most: float) -> tuple[Spots, np.ndarray]:
        """Those that are at `most` this far off a leg, and how far."""
        parts, vectors = [], self.lattice.vectors
        for leg, (start, end) in enumerate(self._ends):
            length = np.linalg.norm(end - start)
            unit = (end - start) / length
            stretch = np.linalg.norm(unit @ self._metric)
            nearest = periodic * np.round(fractions_of(momenta - (start + end) / 2, vectors))
            rings = periodic * np.floor(np.abs(fractions_of(end - start, vectors)) / 2 + 0.501)
            for step in itertools.product(*(range(-int(n), int(n) + 1) for n in rings)):
                moved = momenta - (nearest + step) @ self.lattice.reciprocal_vectors - start
                along = np.clip(moved @ unit, 0, length)
                off = np.linalg.norm(moved - np.outer(along, unit), axis=1)
                on = np.flatnonzero(off <= most)
                parts.append((stretch * along[on, None] + leg * _APART, on, off[on]))
        coordinates, owners, off = map(np.concatenate, zip(*parts, strict=True))
        return Spots(coordinates, owners), off


class Zone(Region):
    """The plane, from a grid that covers one zone. A spot is a momentum, stretched."""

    axes, neighbours, reach = 2, 40, np.inf

    def __init__(self, lattice: Lattice, grid: np.ndarray, shape: tuple[int, int]) -> None:
        from scipy.spatial import KDTree

        super().__init__(lattice, shape)
        self.corners = np.array([(0.0, 0.0), *lattice.points.values()])
        self._grid = KDTree(grid @ self._metric)

    def spots(self, momenta: np.ndarray, periodic: bool) -> Spots:
        if not periodic:
            return Spots(momenta @ self._metric, np.arange(len(momenta)))
        # As many zones as the disc around a stencil's nodes reaches into.
        area = np.linalg.det(self._periods)
        radius = np.sqrt(self.neighbours * area / (np.pi * max(len(momenta), 1)))
        rings = np.ceil(radius * np.linalg.norm(self._periods, axis=1)[::-1] / area).astype(int)
        shifts = (np.array(list(np.ndindex(*(2 * rings + 1)))) - rings) @ self._periods
        images = (self._folded(momenta)[:, None] + shifts).reshape(-1, 2)
        return Spots(images, np.repeat(np.arange(len(momenta)), len(shifts)))

    def locate(self, momenta: np.ndarray, periodic: bool) -> Spots:
        if periodic:
            return Spots(self._folded(momenta), np.arange(len(momenta)))
        every = self.spots(momenta, periodic)
        return every.only(self._grid.query(every.coordinates)[0] <= 1.2 * self.step)


def region_of(lattice: Lattice, momenta: object, turns: np.ndarray | None = None) -> Region | None:
    """For the momenta of a run. A plain list of them covers nothing."""
    if isinstance(momenta, MomentumPath):
        return Legs(lattice, momenta, turns)
    if not isinstance(momenta, np.ndarray):
        return None
    grid = find_grid(fractions_of(momenta - momenta[0], lattice.vectors))
    return None if grid is None else Zone(lattice, momenta, grid[0])
