"""Where the spins are: the true geometry behind the square network of tensors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from reprlib import repr as brief
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.support.checks import (
    Offset,
    Vector,
    as_array,
    as_list,
    as_matrix,
    as_offset,
    as_vector,
    known_name,
    one_of,
    positive_number,
    recognised,
)
from tnexci.support.expressions import parse_number
from tnexci.system.cell import Pattern, as_pattern, entry, overlay
from tnexci.system.momenta import (
    MomentumPath,
    format_momentum,
    parse_momentum,
    path_through,
    zone_grid,
)
from tnexci.system.orbitals import STATES, names_on, on_site, orbital_operator, parities
from tnexci.system.spins import COMPONENTS, components, embed, multiplicity, spin_operator

_MOST_SPINS = 64  # for spin waves; a tensor holds far fewer
_MOST_ZONES = 10**6  # beyond which rounding shifts a phase by more than 1e-9
_MOST_ZONES_ON_PATH = 50  # since interpolation visits each, and a form factor ends far sooner


@dataclass(frozen=True, init=False, repr=False)
class Lattice:
    """A lattice in the plane, with one tensor at each point x·a1 + y·a2.

    Args:
        vectors: a1 and a2, the Cartesian displacements of a step east and of a step south.
        positions: Where each spin of a tensor is, from its lattice point: (x, y), or (x, y, z)
            with z out of the plane. The first spin is the slowest part of the physical index.
            With a `pattern`, a list of such lists.
        spins: The size S of each spin, or one size for all. By default they are all alike, and of
            the size that fits the physical dimension.
        points: Cartesian momenta by name. G, the origin, is always known.
        pattern: For tensors whose spins are not all placed alike, `pattern[y][x]` indexes
            `positions`.
        name: A label for messages and files. Lattices that differ only in it are equal.
        particles: "electrons", "t-j" or "spinless", for sites that hold fermions in place of spins.

    Attributes:
        vectors, positions, pattern, name, particles: As given, with tuples for lists. The
            positions have a z only if some spin is out of the plane.
        spins: The size of each spin, or None if the physical dimension decides.
    """

    vectors: tuple[Vector, Vector]
    positions: tuple[Any, ...]
    spins: tuple[float, ...] | None
    pattern: Pattern | None
    _points: tuple[tuple[str, Vector], ...] = field(compare=False)
    name: str = field(compare=False)
    particles: str | None = None

    def __init__(
        self,
        vectors: Any,
        positions: Any = ((0.0, 0.0),),
        spins: Any = None,
        *,
        points: Mapping[str, Any] | None = None,
        pattern: Sequence[Sequence[int]] | None = None,
        name: str = "custom",
        particles: str | None = None,
    ) -> None:
        if particles is not None and spins is not None:
            raise InputError("a lattice's sites hold either spins or particles; give only one")
        layouts = _as_layouts(positions, pattern is not None)
        if pattern is not None:
            pattern = as_pattern(pattern, len(layouts), "list of positions")
        fields = {
            "vectors": _as_vectors(vectors),
            "positions": layouts[0] if pattern is None else layouts,
            "spins": _as_spins(spins, len(layouts[0])),
            "pattern": pattern,
            "_points": _as_points({} if points is None else points),
            "name": str(name),
            "particles": None if particles is None else one_of("particles", particles, STATES),
        }
        self.__dict__.update(fields)

    @staticmethod
    def named(name: str) -> "Lattice":
        """The square, triangular, honeycomb, kagome, shastry-sutherland or bilayer lattice."""
        return LATTICES[known_name(name, LATTICES, "lattice")]

    def __repr__(self) -> str:
        spins = "" if self.spins is None else f", spins {self.spins}"
        held = f"{self.particles} site(s)" if self.particles else "spin(s)"
        return f"<Lattice {self.name}, {self.spin_count} {held} per tensor{spins}>"

    @property
    def points(self) -> dict[str, Vector]:
        """The named momenta."""
        return dict(self._points)

    @property
    def spin_count(self) -> int:
        """Spins per tensor."""
        return len(self.positions_at((0, 0)))

    @property
    def reciprocal_vectors(self) -> np.ndarray:
        """Rows b1 and b2, with b_i·a_j = 2π δ_ij."""
        return math.tau * np.linalg.inv(self.vectors).T

    def positions_at(self, at: Offset) -> tuple[Vector, ...]:
        """Where the spins of the tensor at (x, y) are within the plane, from its lattice point."""
        return tuple(position[:2] for position in _layout(self, at))

    def spin_dims(self, d: int) -> tuple[int, ...]:
        """The number of states of each spin in a tensor of physical dimension d."""
        if self.particles is not None:
            dims = (STATES[self.particles],) * self.spin_count
            held = f"{self.spin_count} {self.particles} site(s)"
        elif self.spins is None:
            dims = (round(d ** (1 / self.spin_count)),) * self.spin_count
            held = f"{self.spin_count} equal spins"
        else:
            dims = tuple(map(multiplicity, self.spins))
            held = f"the spins {self.spins}"
        if math.prod(dims) != d:
            raise InputError(
                f"physical dimension {d} does not fit the {self.name} lattice, "
                f"where each tensor holds {held}"
            )
        return dims

    def reduced(self, k: Any) -> Vector:
        """The phases (k·a1, k·a2) per step east and south, of a Cartesian k."""
        kx, ky = as_vector(k, "the momentum")
        east, south = (kx * x + ky * y for x, y in self.vectors)
        _check_zones((east, south), _MOST_ZONES, "a momentum")
        return east, south

    def momentum(self, k: Any) -> Vector:
        """A Cartesian momentum, from a pair, a named point, or text such as "pi/2, 0"."""
        if isinstance(k, list | tuple):
            k = [parse_number(part) if isinstance(part, str) else part for part in k]
        if isinstance(k, str):
            name = self._point_name(k)
            k = parse_momentum(k) if name is None else self.points[name]
        self.reduced(k)  # which refuses one that is too far out
        return as_vector(k, "the momentum")

    def path(self, corners: Sequence[Any], points: int) -> MomentumPath:
        """`points` momenta in all, along straight lines through the corners and including each."""
        corners = as_list(corners, "the corners of a path")
        momenta = [self.momentum(k) for k in corners]
        for k in momenta:
            _check_zones(self.reduced(k), _MOST_ZONES_ON_PATH, "the corner of a path")
        return path_through(momenta, [label_of(self, k) for k in corners], points)

    def grid(self, shape: int | tuple[int, int]) -> np.ndarray:
        """Evenly spaced momenta in the first Brillouin zone, G among them, one to a row.

        `shape` is the number along each reciprocal vector; the first runs fastest.
        """
        return zone_grid(self.reciprocal_vectors, shape)

    def _point_name(self, text: str) -> str | None:
        """The point that text names, or None if it is written in components."""
        word = text.replace("\ufeff", "").strip().replace("′", "'").replace("’", "'").casefold()
        names = {name.casefold(): name for name in self.points}
        for spelling in (word, word.replace("gamma", "g").replace("γ", "g")):
            if spelling in names:
                return names[spelling]
        if word.rstrip("'0123456789").isalpha() and word not in ("pi", "π"):
            return known_name(text.strip(), self.points, f"point of the {self.name} lattice")
        return None

    def operator(
        self, op: Any, d: int, k: Any = (0.0, 0.0), at: Offset | None = None
    ) -> np.ndarray:
        """Σ_j e^{ik·δ_j} O_j over the spins of one tensor, as a d × d matrix, for a Cartesian k.

        `op` is a name or a one-spin matrix. A d × d matrix for several spins is taken as it is.
        On a lattice with a pattern, the phases depend on the tensor's position `at`.
        """
        k, dims = as_vector(k, "the momentum"), self.spin_dims(d)
        if isinstance(op, str) and self.particles:
            matrices = [orbital_operator(op, self.particles)] * len(dims)
        elif isinstance(op, str):
            matrices = [spin_operator(op, dim) for dim in dims]
        else:
            matrix = as_matrix(op, "the operator")
            if len(matrix) == d and len(dims) > 1:
                return matrix
            if set(dims) != {len(matrix)}:
                sizes = {d, dims[0]} if len(set(dims)) == 1 else {d}
                raise InputError(
                    f"the operator is {len(matrix)} × {len(matrix)}, but must be "
                    + " or ".join(f"{size} × {size}" for size in sorted(sizes))
                )
            matrices = [matrix] * len(dims)
        if at is None and self.pattern is not None and any(k):
            raise InputError(
                f"the tensors of the {self.name} lattice place their spins differently, "
                "so an operator at k ≠ 0 needs the tensor's position"
            )
        positions = self.positions_at((0, 0) if at is None else as_offset(at, "the position"))
        phases = np.exp(1j * np.dot(positions, k))
        total = sum(phases[j] * on_one(self, matrix, j, d) for j, matrix in enumerate(matrices))
        return as_array(total, "the operator")


def on_one(lattice: Lattice, matrix: np.ndarray, spin: int, d: int) -> np.ndarray:
    """An operator on one spin or site of a tensor, as a matrix on all its d states."""
    if lattice.particles is None:
        return embed(matrix, [spin], lattice.spin_dims(d))
    return on_site(matrix, spin, lattice.spin_count, lattice.particles)


def spin_vectors(lattice: Lattice, d: int) -> np.ndarray:
    """Sx, Sy and Sz of each spin of a tensor, as [spin, component, d, d]; zero if it has none."""
    each = [components(size) for size in lattice.spin_dims(d)]
    if particles := lattice.particles:
        held = [orbital_operator(x, particles) for x in COMPONENTS if x in names_on(particles)]
        each = [np.array(held or 0 * each[0])] * len(each)
    return np.array([[on_one(lattice, x, j, d) for x in spin] for j, spin in enumerate(each)])


def total_spin(lattice: Lattice, d: int) -> np.ndarray:
    """Sx, Sy and Sz, each summed over the spins of a tensor."""
    return np.array([lattice.operator(name, d) for name in COMPONENTS])


def sz_levels(lattice: Lattice, d: int) -> np.ndarray:
    """The total Sz of each of a tensor's d states."""
    return np.asarray(lattice.operator("Sz", d).diagonal().real)


def odd_states(lattice: Lattice) -> np.ndarray | None:
    """Which physical states have an odd number of fermions; None for spins."""
    return parities(lattice.particles, lattice.spin_count) if lattice.particles else None


def refuse_fermions(lattice: Lattice, what: str) -> None:
    if lattice.particles is not None:
        raise InputError(f"{what} is for spins only, and this model or state holds fermions")


def with_particles(lattice: Lattice, particles: str) -> Lattice:
    rest: dict[str, Any] = {x: getattr(lattice, x) for x in ("spins", "points", "pattern", "name")}
    return Lattice(lattice.vectors, lattice.positions, particles=particles, **rest)


def _layout(lattice: Lattice, at: Offset) -> tuple[Any, ...]:
    positions, pattern = lattice.positions, lattice.pattern
    return positions if pattern is None else positions[entry(pattern, *at)]


def offsets_at(lattice: Lattice, at: Offset) -> np.ndarray:
    """The (x, y, z) of each spin of a tensor, from its lattice point."""
    return np.array([(*position, 0.0)[:3] for position in _layout(lattice, at)])


def places_at(lattice: Lattice, at: Offset) -> np.ndarray:
    """The (x, y, z) of each spin of a tensor, from the origin."""
    return offsets_at(lattice, at) + np.append(np.dot(at, lattice.vectors), 0.0)


def common_pattern(pattern: Pattern, lattice: Lattice) -> Pattern:
    """The pattern with only those translations that also keep every spin on the lattice."""
    return overlay(pattern, lattice.pattern or ((0,),))


def has_depth(lattice: Lattice) -> bool:
    return np.shape(lattice.positions)[-1] == 3


def is_stacked(lattice: Lattice) -> bool:
    """Whether it is one or more layers, directly above each other, with one spin in each tensor."""
    return lattice.pattern is None and len(set(lattice.positions_at((0, 0)))) == 1


def label_of(lattice: Lattice, k: Any) -> str:
    """How a momentum is shown: by its name if it was given by one, and else by its components."""
    name = lattice._point_name(k) if isinstance(k, str) else None
    if name is None:
        return format_momentum(lattice.momentum(k))
    return name.replace("G", "Γ") if name.rstrip("'") == "G" else name


def same_lattice(first: Lattice, second: Lattice, d: int) -> bool:
    """Whether two lattices put the same spins in the same places, up to rounding."""
    if first.particles != second.particles or first.spin_dims(d) != second.spin_dims(d):
        return False
    grid = np.shape(common_pattern(first.pattern or ((0,),), second))
    pairs: list[Any] = [(first.vectors, second.vectors)]
    pairs += [(offsets_at(first, (x, y)), offsets_at(second, (x, y))) for y, x in np.ndindex(grid)]
    return all(np.allclose(a, b, rtol=1e-10, atol=1e-10) for a, b in pairs)


def _check_zones(phases: Vector, most: int, what: str) -> None:
    if (zones := max(map(abs, phases)) / math.tau) > most:
        raise InputError(
            f"{what} must lie within {most} Brillouin zones of G, not {zones:.3g}; momenta are in "
            "the inverse of the lattice's unit of length"
        )


def _as_vectors(vectors: object) -> tuple[Vector, Vector]:
    array = as_array(vectors, "the primitive vectors")
    if array.shape != (2, 2):
        raise InputError(f"a lattice needs two primitive vectors (x, y), not {brief(vectors)}")
    east, south = (as_vector(vector, "a primitive vector") for vector in array)
    if np.linalg.cond(array) > 1e8:
        raise InputError(f"the primitive vectors {east} and {south} do not span the plane")
    positive_number("the length of a primitive vector", math.hypot(*east))
    return east, south


def _as_layouts(positions: object, several: bool) -> tuple[tuple[tuple[float, ...], ...], ...]:
    array = as_array(_with_heights(positions), "the spins' positions")
    layouts = array if several else array[None]
    if layouts.ndim != 3 or not layouts.size or layouts.shape[2] != 3 or np.iscomplexobj(array):
        raise InputError(
            "positions must list one real (x, y) or (x, y, z) for each spin of a tensor; "
            "with a pattern, and only then, give a list of such lists"
        )
    if layouts.shape[1] > _MOST_SPINS:
        raise InputError(
            f"{layouts.shape[1]} spins in one cell are past the limit of {_MOST_SPINS}"
        )
    layouts = layouts if layouts[..., 2].any() else layouts[..., :2]
    return tuple(tuple(map(tuple, layout)) for layout in layouts.tolist())


def _with_heights(given: object, depth: int = 3) -> object:
    """Nested lists of positions, with z = 0 wherever it is left out."""
    given = np.asarray(given).tolist() if hasattr(given, "shape") else given
    if not isinstance(given, list | tuple) or not depth:
        return given
    items = [_with_heights(item, depth - 1) for item in given]
    is_point = len(items) == 2 and not any(isinstance(item, list | tuple) for item in items)
    return [*items, 0.0] if is_point else items


def _as_spins(spins: object, count: int) -> tuple[float, ...] | None:
    if spins is None:
        return None
    sizes = as_list(spins, "spins") if as_array(spins, "spins").ndim else [spins] * count
    if len(sizes) != count:
        raise InputError(f"there are {len(sizes)} spin sizes for {count} positions")
    return tuple((multiplicity(size) - 1) / 2 for size in sizes)


def _as_points(points: object) -> tuple[tuple[str, Vector], ...]:
    if not isinstance(points, Mapping) or not all(isinstance(name, str) for name in points):
        raise InputError("points must map names to momenta, as in {'X': (3.14, 0)}")
    named = {"G": (0.0, 0.0)} | {name: as_vector(k, f"point {name}") for name, k in points.items()}
    if len({name.casefold() for name in named}) < len(named):
        raise InputError(f"the names of points must differ by more than case: {', '.join(named)}")
    return tuple(named.items())


def _hexagonal_points(k: float) -> dict[str, Vector]:
    """The corners of a hexagonal zone, at distance k, and the middle of the edge between them."""
    return {"K": (k, 0), "M": (3 * k / 4, _ROOT3 * k / 4), "K'": (k / 2, _ROOT3 * k / 2)}


_ROOT3 = math.sqrt(3)
_SQUARE_POINTS = {
    "X": (math.pi, 0),
    "Y": (0, math.pi),
    "M": (math.pi, math.pi),
    "S": (math.pi / 2, math.pi / 2),
}

# Nearest neighbours are one unit apart on each of these.
LATTICES = {
    lattice.name: lattice
    for lattice in (
        Lattice([(1, 0), (0, 1)], points=_SQUARE_POINTS, name="square"),
        Lattice(
            [(1, 0), (0.5, _ROOT3 / 2)],
            points=_hexagonal_points(4 * math.pi / 3),
            name="triangular",
        ),
        # Each tensor holds one bond. The other two run along the network's east and south legs.
        Lattice(
            [(_ROOT3, 0), (_ROOT3 / 2, 1.5)],
            [(-_ROOT3 / 4, -0.25), (_ROOT3 / 4, 0.25)],
            points=_hexagonal_points(4 * math.pi / (3 * _ROOT3))
            | {"G'": (math.tau / _ROOT3, math.tau / 3)},
            name="honeycomb",
        ),
        # Each tensor holds a triangle: the corner, the spin to its south and the one to its east.
        Lattice(
            [(2, 0), (1, _ROOT3)],
            [(0, 0), (0.5, _ROOT3 / 2), (1, 0)],
            points=_hexagonal_points(2 * math.pi / 3) | {"G'": (math.pi, math.pi / _ROOT3)},
            name="kagome",
        ),
        # The spins form a square lattice. Each tensor is a dimer, on one diagonal or the other.
        Lattice(
            [(1, 1), (-1, 1)],
            [[(-0.5, -0.5), (0.5, 0.5)], [(0.5, -0.5), (-0.5, 0.5)]],
            points=_SQUARE_POINTS,
            pattern=[[0, 1], [1, 0]],
            name="shastry-sutherland",
        ),
        Lattice(
            [(1, 0), (0, 1)], [(0, 0, -0.5), (0, 0, 0.5)], points=_SQUARE_POINTS, name="bilayer"
        ),
    )
}


def as_lattice(lattice: Lattice | Mapping[str, Any] | str | None) -> Lattice:
    """From itself, its name, or a table of its arguments."""
    if isinstance(lattice, Lattice):
        return lattice
    if isinstance(lattice, Mapping):
        table = recognised(
            lattice,
            ("vectors", "positions", "spins", "points", "pattern", "name", "particles"),
            "key",
        )
        if "vectors" not in table:
            raise InputError("give its two primitive vectors, as in vectors = [[1, 0], [0, 1]]")
        return Lattice(**table)
    return Lattice.named("square" if lattice is None else lattice)
