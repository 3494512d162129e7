"""The Brillouin zone, and the patch of it that each momentum stands for."""

import itertools
from typing import NamedTuple

import numpy as np

from tnexci.errors import InputError
from tnexci.system.lattice import Lattice
from tnexci.system.momenta import MAX_MOMENTA, shortest_basis


class Tiling(NamedTuple):
    cells: list[np.ndarray]  # polygons, which may reach past the outline
    owners: np.ndarray  # for each cell, the index of its momentum
    outline: np.ndarray  # the polygon that they fill


def boundary(lattice: Lattice) -> np.ndarray:
    """The corners of the first zone, in order."""
    return _nearest_regions(_neighbours(lattice), 1)[0]


def tiling(lattice: Lattice, momenta: np.ndarray, periodic: bool) -> Tiling:
    """Give each point to the nearest momentum: over the zone for a grid, or else between them.

    A grid has the momenta on the zone's edge on one side only. Where the quantity is `periodic`,
    their images fill the other side.
    """
    from scipy.spatial import ConvexHull

    owners = np.sort(np.unique(momenta.round(9), axis=0, return_index=True)[1])
    points = momenta[owners]
    if len(points) < 3 or np.linalg.matrix_rank(points - points[0], tol=1e-7) < 2:
        raise InputError("a map needs momenta that cover an area, such as a grid, not a line")
    zone, shifts = boundary(lattice), _neighbours(lattice)
    if not is_grid(lattice, points):
        outline = points[ConvexHull(points).vertices]
        return Tiling(_nearest_regions(points, len(points)), owners, outline)
    if periodic:
        points, owners = (shifts[:, None] + points).reshape(-1, 2), np.tile(owners, len(shifts))
        # No point of the zone is further from a momentum than a step of the grid.
        step = np.linalg.norm(shifts, axis=1).max() / min(_shape(lattice, momenta))
        near = _excess(points, shifts[1:]) <= step
        points, owners = points[near], owners[near]
    return Tiling(_nearest_regions(points, len(points)), owners, zone)


def is_grid(lattice: Lattice, momenta: np.ndarray) -> bool:
    """Whether these are the momenta of `lattice.grid`, in any order."""
    shape = _shape(lattice, momenta)
    if min(shape) < 2 or not np.prod(shape) == len(momenta) <= MAX_MOMENTA:
        return False
    steps = momenta @ np.transpose(lattice.vectors) / (2 * np.pi) * shape
    whole = np.round(steps)
    return bool(
        np.abs(steps - whole).max() < 1e-6
        and len(np.unique(whole % shape, axis=0)) == len(momenta)
        and _excess(momenta, _neighbours(lattice)[1:]).max() < 1e-6
    )


def _shape(lattice: Lattice, momenta: np.ndarray) -> tuple[int, int]:
    """How many different fractions of each reciprocal vector occur."""
    fractions = momenta @ np.transpose(lattice.vectors) / (2 * np.pi)
    ordered = np.sort(fractions % 1, axis=0)
    first, second = (np.diff(ordered, axis=0, append=ordered[:1] + 1) > 1e-7).sum(axis=0)
    return int(first), int(second)


def _neighbours(lattice: Lattice) -> np.ndarray:
    """The origin, then the reciprocal vectors that can bound its zone."""
    steps = np.array(list(itertools.product((0, 1, -1), repeat=2)))
    return steps @ np.array(shortest_basis(lattice.reciprocal_vectors))


def _excess(points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """How far each point is beyond the furthest face of the zone."""
    lengths = np.linalg.norm(vectors, axis=1)
    return (points @ vectors.T / lengths - lengths / 2).max(axis=1)


def _nearest_regions(points: np.ndarray, count: int) -> list[np.ndarray]:
    """The Voronoi cells of the first `count` points. Distant extra ones make them all finite."""
    from scipy.spatial import Voronoi

    square = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
    far = points.mean(axis=0) + 4 * np.ptp(points, axis=0).max() * square
    diagram = Voronoi(np.concatenate([points, far]))
    cells = []
    for point, region in zip(points[:count], diagram.point_region, strict=False):
        corners = diagram.vertices[diagram.regions[region]]
        x, y = (corners - point).T
        cells.append(corners[np.argsort(np.arctan2(y, x))])
    return cells
