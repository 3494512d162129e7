"""Momenta: as people type them, along paths, and on grids over the Brillouin zone."""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from reprlib import repr as brief

import numpy as np
from numpy.typing import ArrayLike

from tnexci.errors import InputError
from tnexci.support.checks import Vector, as_offset, is_integer, read_only
from tnexci.support.expressions import parse_components

MAX_MOMENTA = 100_000
SAME_FRACTION = 1e-6  # momenta this close, in units of the reciprocal vectors, are one


@dataclass(frozen=True, eq=False)
class MomentumPath:
    """Momenta along a path, with what a plot needs. Made by `Lattice.path` or `Crystal.path`.

    Iterating gives each momentum, and `len` their number.

    Attributes:
        momenta: One to a row: Cartesian (kx, ky), or (H, K, L) on a crystal.
        distances: Of each momentum from the start, along the path.
        ticks: The distances of the corners.
        labels: The names of the corners.
    """

    momenta: np.ndarray
    distances: np.ndarray
    ticks: tuple[float, ...]
    labels: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.momenta)

    def __iter__(self) -> Iterator[Vector]:
        return iter(map(tuple, self.momenta.tolist()))


def path_through(
    corners: Sequence[Sequence[float]],
    labels: Sequence[str],
    points: int,
    basis: np.ndarray | None = None,
) -> MomentumPath:
    """Share the points among the legs so that the widest step is as small as it can be.

    The corners are Cartesian, or else in units of the rows of `basis`.
    """
    if len(corners) < 2:
        raise InputError("a path needs at least two corners")
    if not is_integer(points) or not len(corners) <= points <= MAX_MOMENTA:
        raise InputError(
            f"a path with {len(corners)} corners needs a whole number of points from "
            f"{len(corners)} to {MAX_MOMENTA}, not {brief(points)}"
        )
    lengths = np.linalg.norm(np.diff(corners if basis is None else corners @ basis, axis=0), axis=1)
    if lengths.min() < 1e-12:
        raise InputError(f"the path has the corner {labels[int(lengths.argmin())]} twice in a row")
    steps = [1] * len(lengths)
    widest = sorted((-length, leg) for leg, length in enumerate(lengths))
    for _ in range(points - len(corners)):
        leg = widest[0][1]
        steps[leg] += 1
        heapq.heapreplace(widest, (-lengths[leg] / steps[leg], leg))

    def sample(ends: Sequence[Sequence[float]] | Sequence[float]) -> np.ndarray:
        legs = [np.linspace(ends[i], ends[i + 1], n, endpoint=False) for i, n in enumerate(steps)]
        return read_only(np.concatenate([*legs, [ends[-1]]]))

    ticks = (0.0, *np.cumsum(lengths).tolist())
    return MomentumPath(sample(corners), sample(ticks), ticks, tuple(labels))


def zone_grid(reciprocal: np.ndarray, shape: int | tuple[int, int]) -> np.ndarray:
    """A regular grid on the reciprocal cell, each point moved to its image nearest to G."""
    n1, n2 = as_offset((shape, shape) if is_integer(shape) else shape, "the grid's shape")
    if min(n1, n2) < 1 or n1 * n2 > MAX_MOMENTA:
        raise InputError(f"a grid must have 1 to {MAX_MOMENTA} points, not {n1} × {n2}")
    first, second = ((np.arange(n) - (n - 1) // 2) / n for n in (n1, n2))
    momenta = np.stack(np.meshgrid(first, second), axis=-1).reshape(-1, 2) @ reciprocal
    # Only with the two shortest vectors are these four sure to include every face of the zone.
    short, long = shortest_basis(reciprocal)
    faces, moved = (short, long, short + long, short - long), True
    while moved:
        moved = False
        for face in faces:
            # A point on the boundary stays where it is, whichever way it was rounded.
            turns = np.round((1 - 1e-9) * (momenta @ face) / (face @ face))
            momenta -= np.outer(turns, face)
            moved |= bool(turns.any())
    return momenta


def fractions_of(momenta: np.ndarray, vectors: tuple[Vector, Vector]) -> np.ndarray:
    """Cartesian momenta in units of the reciprocals of these primitive vectors."""
    return np.asarray(momenta @ np.transpose(vectors) / math.tau)


def find_grid(fractions: np.ndarray) -> tuple[tuple[int, int], np.ndarray] | None:
    """The grid of at least 2 × 2 that these fill, modulo 1, if they are (m1 / n1, m2 / n2).

    Returns (n1, n2), and the first row that lies on each point, with m2 running fastest.
    """
    ordered = np.sort(fractions % 1, axis=0)
    gaps = np.diff(ordered, axis=0, append=ordered[:1] + 1)
    n1, n2 = np.count_nonzero(gaps > 2 * SAME_FRACTION, axis=0).tolist()
    if min(n1, n2) < 2:
        return None
    steps = np.round(fractions * (n1, n2)).astype(int)
    points, first = np.unique(steps[:, 0] % n1 * n2 + steps[:, 1] % n2, return_index=True)
    regular = np.abs(steps / (n1, n2) - fractions).max() < SAME_FRACTION
    return ((n1, n2), first) if regular and len(points) == n1 * n2 else None


def shortest_basis(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two shortest vectors that span the same lattice."""
    short, long = vectors
    while True:
        long = long - round(long @ short / (short @ short)) * short
        if long @ long >= short @ short:
            return short, long
        short, long = long, short


def format_triple(numbers: ArrayLike) -> str:
    return "(" + ", ".join(f"{x:.5g}" for x in np.round(np.asarray(numbers), 6) + 0.0) + ")"


def format_momentum(k: Sequence[float]) -> str:
    """A short label, such as `(π/2, 0)` or `(0.4π, 0.3π)`, or a crystal's `(0.5, 0, 1)`."""
    if len(k) == 3:
        return format_triple(k)
    return f"({format_component(k[0])}, {format_component(k[1])})"


def format_component(value: float) -> str:
    multiple = value / math.pi
    top, bottom = Fraction(multiple).limit_denominator(4).as_integer_ratio()
    if abs(multiple - top / bottom) > 1e-9:
        return f"{multiple:.4g}π"
    text = {0: "0", 1: "π", -1: "-π"}.get(top, f"{top}π")
    return text if bottom == 1 else f"{text}/{bottom}"


def parse_momentum(text: str) -> Vector:
    """The two components in text such as `pi,0`, `(0.4π, 0.3π)` or `pi/2 pi/2`."""
    kx, ky = parse_components(text)
    return kx, ky
