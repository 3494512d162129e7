"""The Brillouin zone, and the patch of it that each momentum stands for."""

import itertools
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from tnexci.crystals.crystal import Crystal
from tnexci.errors import InputError
from tnexci.system.lattice import Lattice
from tnexci.system.momenta import find_grid, format_triple, fractions_of, shortest_basis


class VoronoiCells(NamedTuple):
    cells: list[np.ndarray]  # polygons, which may reach past the outline
    points: np.ndarray  # the momentum in each
    owners: np.ndarray  # for each cell, the index of its momentum
    outline: np.ndarray  # the polygon that they fill


class Section(NamedTuple):
    """A plane of a crystal's (H, K, L), with perpendicular axes such as (H, H, 0), (0, 0, L)."""

    origin: np.ndarray
    axes: np.ndarray
    lengths: np.ndarray  # of those, in inverse ångströms
    coordinates: np.ndarray  # of the momenta

    @classmethod
    def through(cls, crystal: Crystal, momenta: np.ndarray) -> "Section":
        _, sizes, directions = np.linalg.svd(momenta - momenta[0], full_matrices=False)
        if np.count_nonzero(sizes > 1e-6 * sizes[0]) != 2:
            raise InputError("a map needs momenta that cover an area within one plane of (H, K, L)")
        rows, reciprocal = directions[:2], crystal.reciprocal_vectors
        pairs = map(list, itertools.combinations(range(3), 2))
        leading = next(pair for pair in pairs if abs(np.linalg.det(rows[:, pair])) > 1e-6)
        first, second = np.linalg.solve(rows[:, leading], rows)
        along = first @ reciprocal
        second = second - first * (second @ reciprocal @ along) / (along @ along)
        axes = np.array([first, second])
        steps = axes @ reciprocal
        lengths = np.linalg.norm(steps, axis=1)
        origin = momenta[0] - momenta[0, leading] @ np.linalg.solve(axes[:, leading], axes)
        return cls(origin, axes, lengths, (momenta - origin) @ reciprocal @ steps.T / lengths**2)

    @property
    def labels(self) -> list[str]:
        """The first has the offset of the plane, unless it goes through the origin."""
        letters = ["HKL"[np.argmax(np.abs(self.axes[0]) > 1e-6)]]
        letters += [x for x, n in zip("HKL", self.axes[1], strict=True) if abs(n - 1) < 1e-6]
        letters = [letters[0], next(x for x in letters[1:] if x != letters[0])]
        pairs = zip(self.axes, letters, strict=True)
        texts = [f"({', '.join(_multiple(x, letter) for x in axis)})" for axis, letter in pairs]
        offset = f" + {format_triple(self.origin)}" * bool(np.abs(self.origin).max() > 1e-6)
        return [texts[0] + offset, texts[1]]


def _multiple(factor: float, letter: str) -> str:
    top, bottom = Fraction(factor).limit_denominator(12).as_integer_ratio()
    if abs(factor - top / bottom) > 1e-6:
        return f"{factor:.3g}{letter}"
    text = {0: "0", 1: letter, -1: f"-{letter}"}.get(top, f"{top}{letter}")
    return text if bottom == 1 else f"{text}/{bottom}"


def boundary(lattice: Lattice) -> np.ndarray:
    """The corners of the first zone, in order."""
    return _nearest_regions(_neighbours(lattice), 1)[0]


def voronoi_cells(lattice: Lattice | None, momenta: np.ndarray) -> VoronoiCells:
    """Give each point to the nearest momentum: over the zone for a grid, or else between them.

    A grid has the momenta on the zone's edge on one side only. Their images fill the other.
    """
    from scipy.spatial import ConvexHull

    owners = np.sort(np.unique(momenta.round(9), axis=0, return_index=True)[1])
    points = momenta[owners]
    if len(points) < 3 or np.linalg.matrix_rank(points - points[0], tol=1e-7) < 2:
        raise InputError("a map needs momenta that cover an area, such as a grid, not a line")
    if lattice is None or (shape := _grid_shape(lattice, points)) is None:
        outline = points[ConvexHull(points).vertices]
        return VoronoiCells(_nearest_regions(points, len(points)), points, owners, outline)
    zone, shifts = boundary(lattice), _neighbours(lattice)
    # No point of the zone is further from a momentum than a step of the grid.
    step = np.linalg.norm(shifts, axis=1).max() / min(shape)
    points, owners = (shifts[:, None] + points).reshape(-1, 2), np.tile(owners, len(shifts))
    near = np.flatnonzero(_excess(points, shifts[1:]) <= step)
    cells = _nearest_regions(points[near], len(near))
    inside = [i for i, cell in enumerate(cells) if _overlaps(cell, zone)]
    return VoronoiCells(
        [cells[i] for i in inside], points[near[inside]], owners[near[inside]], zone
    )


def is_grid(lattice: Lattice, momenta: np.ndarray) -> bool:
    """Whether these are the momenta of `lattice.grid`, in any order."""
    return _grid_shape(lattice, momenta) is not None


def _grid_shape(lattice: Lattice, momenta: np.ndarray) -> tuple[int, int] | None:
    if (grid := find_grid(fractions_of(momenta, lattice.vectors))) is None:
        return None
    shape, distinct = grid
    inside = _excess(momenta, _neighbours(lattice)[1:]).max() < 1e-6
    return shape if inside and len(distinct) == len(momenta) else None


def _neighbours(lattice: Lattice) -> np.ndarray:
    """The origin, then the reciprocal vectors that can bound its zone."""
    steps = np.array(list(itertools.product((0, 1, -1), repeat=2)))
    return steps @ np.array(shortest_basis(lattice.reciprocal_vectors))


def _excess(points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """How far each point is beyond the furthest face of the zone."""
    lengths = np.linalg.norm(vectors, axis=1)
    return (points @ vectors.T / lengths - lengths / 2).max(axis=1)


def _overlaps(cell: np.ndarray, zone: np.ndarray) -> bool:
    """Whether two convex polygons share an area, which is so unless an edge separates them."""
    for polygon, other in ((zone, cell), (cell, zone)):
        dx, dy = (np.roll(polygon, -1, axis=0) - polygon).T
        outwards, lengths = np.array([dy, -dx]), np.hypot(dx, dy)
        gaps = (other @ outwards).min(axis=0) - np.sum(polygon.T * outwards, axis=0)
        if (gaps > -1e-9 * lengths)[lengths > 1e-9].any():
            return False
    return True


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
