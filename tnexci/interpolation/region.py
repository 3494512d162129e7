"""Where spectra are interpolated: along the legs of a path, or over the whole zone."""

import itertools
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from tnexci.system.lattice import Lattice
from tnexci.system.momenta import MomentumPath, fractions_of, shortest_basis

_ON_PATH = 5e-4  # momenta as they are printed, to four digits, must be found
_APART = 1e4  # between the coordinates of two legs


class Spots(NamedTuple):
    """Momenta in a region's own coordinates. One momentum can lie at several spots, or at none."""

    coordinates: np.ndarray
    owners: np.ndarray  # the number of the momentum at each

    def only(self, index: np.ndarray) -> "Spots":
        return Spots(self.coordinates[index], self.owners[index])


class Region(ABC):
    """With `periodic`, a momentum stands for its images in every zone."""

    axes: int
    neighbours: int  # that a stencil takes
    reach: float  # spots further apart than this know nothing of each other
    corners: np.ndarray  # the momenta to solve first

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self.basis = np.array(shortest_basis(lattice.reciprocal_vectors))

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
        legs = [pair for own in images for pair in itertools.pairwise(own)]
        # Where legs overlap the longest serves, since it has nodes on both sides.
        self._ends = sorted(legs, key=lambda ends: -round(np.linalg.norm(ends[1] - ends[0]), 9))

    def spots(self, momenta: np.ndarray, periodic: bool) -> Spots:
        return self._spots(momenta, periodic, 1e-8)[0]

    def locate(self, momenta: np.ndarray, periodic: bool) -> Spots:
        found, off = self._spots(momenta, periodic, _ON_PATH)
        order = np.lexsort((off.round(8), found.owners))
        return found.only(order[np.unique(found.owners[order], return_index=True)[1]])

    def _spots(self, momenta: np.ndarray, periodic: bool, most: float) -> tuple[Spots, np.ndarray]:
        """Those that are at `most` this far off a leg, and how far."""
        parts, vectors = [], self.lattice.vectors
        for leg, (start, end) in enumerate(self._ends):
            length = np.linalg.norm(end - start)
            unit = (end - start) / length
            nearest = periodic * np.round(fractions_of(momenta - (start + end) / 2, vectors))
            rings = periodic * np.floor(np.abs(fractions_of(end - start, vectors)) / 2 + 0.501)
            for step in itertools.product(*(range(-int(n), int(n) + 1) for n in rings)):
                moved = momenta - (nearest + step) @ self.lattice.reciprocal_vectors - start
                along = np.clip(moved @ unit, 0, length)
                off = np.linalg.norm(moved - np.outer(along, unit), axis=1)
                on = np.flatnonzero(off <= most)
                parts.append((along[on, None] + leg * _APART, on, off[on]))
        coordinates, owners, off = map(np.concatenate, zip(*parts, strict=True))
        return Spots(coordinates, owners), off


class Zone(Region):
    """The plane, from a grid that covers one zone. A spot is a momentum."""

    axes, neighbours, reach = 2, 40, np.inf

    def __init__(self, lattice: Lattice, grid: np.ndarray) -> None:
        from scipy.spatial import KDTree

        super().__init__(lattice)
        self.corners, self._grid = np.array([(0.0, 0.0), *lattice.points.values()]), KDTree(grid)
        self._step = np.sqrt(abs(np.linalg.det(self.basis)) / len(grid))

    def spots(self, momenta: np.ndarray, periodic: bool) -> Spots:
        if not periodic:
            return Spots(momenta, np.arange(len(momenta)))
        rings = 1 if len(momenta) > 12 else 3
        shifts = np.array(list(itertools.product(range(-rings, rings + 1), repeat=2))) @ self.basis
        images = (self._folded(momenta)[:, None] + shifts).reshape(-1, 2)
        return Spots(images, np.repeat(np.arange(len(momenta)), len(shifts)))

    def locate(self, momenta: np.ndarray, periodic: bool) -> Spots:
        every = Spots(self._folded(momenta) if periodic else momenta, np.arange(len(momenta)))
        return every if periodic else every.only(self._grid.query(momenta)[0] <= 1.2 * self._step)

    def _folded(self, momenta: np.ndarray) -> np.ndarray:
        return np.asarray(momenta - np.round(momenta @ np.linalg.inv(self.basis)) @ self.basis)


def region_of(lattice: Lattice, momenta: object, turns: np.ndarray | None = None) -> Region | None:
    """For the momenta of a run. A plain list of them covers nothing."""
    if isinstance(momenta, MomentumPath):
        return Legs(lattice, momenta, turns)
    is_area = (
        isinstance(momenta, np.ndarray) and np.linalg.matrix_rank(momenta - momenta[0], 1e-9) > 1
    )
    return Zone(lattice, np.asarray(momenta)) if is_area else None
