"""A crystal: its cell, its space group, and the spins on its sites."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from reprlib import repr as brief
from typing import Any, NamedTuple

import numpy as np

from tnexci.crystals.groups import Group, as_cell, as_group, fitted_cell, primitive_cell
from tnexci.errors import InputError
from tnexci.support.checks import as_array, as_list, read_only, recognised, within
from tnexci.support.expressions import parse_components, parse_number, parse_numbers
from tnexci.system.momenta import MomentumPath, format_triple, path_through
from tnexci.system.spins import as_g_tensors, multiplicity

MAX_SPINS = 256  # in the primitive cell
ROUNDED = 2.5e-3  # fractional coordinates this close are one, as 0.333 and 1/3 are
_APART = 0.03  # in the shortest side of the cell, below which two spins cannot be different ones


class SpinSite(NamedTuple):
    """One entry of `spins`, which stands for all its images."""

    label: str
    position: np.ndarray
    spin: float
    ion: str | None
    g: np.ndarray | None


class CrystalOperation(NamedTuple):
    """What an operation of the space group does, in the primitive cell."""

    turn: np.ndarray  # the cell n goes to n @ turn
    spins: np.ndarray  # the spin i of cell 0 goes to spins[i] of cells[i]
    cells: np.ndarray
    rotation: np.ndarray  # of a spin, which inversion leaves alone


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Crystal:
    """A crystal in three dimensions, on which every momentum is (H, K, L) of the cell as given.

    Args:
        cell: [a, b, c, α, β, γ] in Å and degrees, with a along x and b in the xy plane; or the
            three Cartesian vectors.
        spins: A mapping for each inequivalent site, with its fractional `position` and its
            `spin`, and perhaps a `label`, an `ion` such as "Cu2+" and a `g`. The space group gives
            the other sites, and turns g with them.
        space_group: Its Hermann-Mauguin symbol, its number, or all its operations, as "-y,x,z".

    Attributes:
        vectors: The rows a, b and c, in Å.
        space_group: The symbol, with its setting.
        positions: The fractional coordinates of every spin of one primitive cell.
    """

    vectors: np.ndarray
    space_group: str
    positions: np.ndarray
    group: Group
    sites: tuple[SpinSite, ...]
    kinds: np.ndarray  # the site of each spin
    rotations: np.ndarray  # that take a site's own spin to each of its images
    primitive: np.ndarray
    operations: tuple[CrystalOperation, ...]

    def __init__(self, cell: Any, spins: Sequence[Mapping[str, Any]], space_group: Any = 1) -> None:
        group = as_group(space_group, given := as_cell(cell))
        vectors = fitted_cell(given, group)
        primitive = primitive_cell(vectors, group)
        self.__dict__.update(
            vectors=read_only(vectors), space_group=group.name, group=group, primitive=primitive
        )
        distinct = np.sort(np.unique(group.turns, axis=0, return_index=True)[1])
        turns, shifts = group.turns[distinct], group.shifts[distinct]
        cartesian = (np.linalg.inv(vectors) @ turns @ vectors).swapaxes(1, 2)
        rotations = np.linalg.det(cartesian)[:, None, None] * cartesian
        sites, images = [], list[tuple[int, np.ndarray, np.ndarray]]()
        for kind, entry in enumerate(spin_entries(spins)):
            with within(f"spin {kind + 1}"):
                site = _as_site(entry, kind)
                sites.append(site := site._replace(position=self._symmetric(site.position)))
                orbit = site.position @ turns + shifts
                first = np.unique((self._gaps(orbit, orbit) < 1e-6).argmax(axis=1))
                places = [site.position, *(orbit[first[1:]].round(12) % 1)]
                images += zip([kind] * len(first), places, rotations[first], strict=True)
                if len(images) > MAX_SPINS:
                    raise InputError(f"the primitive cell has more than {MAX_SPINS} spins")
        kinds, positions, turned = map(np.array, zip(*images, strict=True))
        self.__dict__.update(
            sites=tuple(sites), kinds=kinds, positions=read_only(positions), rotations=turned
        )
        self._check_apart()
        to_cells = vectors @ np.linalg.inv(primitive)
        steps = np.rint(np.linalg.inv(to_cells) @ turns @ to_cells).astype(int)
        self.__dict__["operations"] = tuple(
            CrystalOperation(step, *self.locate(positions @ turn + shift), rotation)
            for step, turn, shift, rotation in zip(steps, turns, shifts, rotations, strict=True)
        )

    def __repr__(self) -> str:
        return f"<Crystal {self.space_group}, {len(self.kinds)} spin(s) in its primitive cell>"

    @property
    def reciprocal_vectors(self) -> np.ndarray:
        """The rows a*, b* and c*, in inverse Å, with 2π: Q = (H, K, L) @ reciprocal_vectors."""
        return math.tau * np.linalg.inv(self.vectors).T

    def as_table(self) -> dict[str, Any]:
        """A [crystal] section that needs no other file."""
        sites = (site._asdict().items() for site in self.sites)
        spins = [
            {key: np.asarray(x).tolist() for key, x in site if x is not None} for site in sites
        ]
        return {
            "cell": self.vectors.tolist(),
            "space_group": [*self.group.triplets],
            "spins": spins,
        }

    def momentum(self, k: Any) -> tuple[float, float, float]:
        """(H, K, L), from three numbers, from text such as "1/3, 1/3, 0", or from "G"."""
        if isinstance(k, str):
            is_origin = k.strip().casefold() in ("g", "γ", "gamma")
            k = (0, 0, 0) if is_origin else parse_components(k, 3)
        h, k, l = as_triple(k, "a momentum (H, K, L) of a crystal").tolist()  # noqa: E741
        return h, k, l

    def path(self, corners: Sequence[Any], points: int) -> MomentumPath:
        """`points` momenta (H, K, L) through the corners, with distances in inverse Å."""
        ends = [self.momentum(k) for k in as_list(corners, "the corners of a path")]
        labels = [f"({', '.join(map(_short, k))})" for k in ends]
        return path_through(ends, labels, points, self.reciprocal_vectors)

    @property
    def places(self) -> np.ndarray:
        """The Cartesian position of each spin."""
        return np.asarray(self.positions @ self.vectors)

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(multiplicity(self.sites[kind].spin) for kind in self.kinds)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The spin at each of these fractional positions, or −1, and its primitive cell."""
        to_cells = self.vectors @ np.linalg.inv(self.primitive)
        steps = (points[:, None] - self.positions) @ to_cells
        misses = np.abs((steps - np.rint(steps)) @ np.linalg.inv(to_cells)).max(axis=-1)
        spins = misses.argmin(axis=1)
        cells = np.rint(steps[np.arange(len(points)), spins]).astype(int)
        return np.where(misses.min(axis=1) <= ROUNDED, spins, -1), cells

    def _gaps(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The distances between points that are close, up to a translation."""
        steps = (first[:, None] - second) @ self.vectors @ np.linalg.inv(self.primitive)
        return np.asarray(np.linalg.norm((steps - np.rint(steps)) @ self.primitive, axis=-1))

    def _symmetric(self, position: np.ndarray) -> np.ndarray:
        """The special position that a rounded one stands for."""
        moves = position @ self.group.turns + self.group.shifts - position
        moves -= np.rint(moves)
        return np.asarray(position + moves[np.abs(moves).max(axis=1) <= ROUNDED].mean(axis=0))

    def _check_apart(self) -> None:
        gaps = self._gaps(self.positions, self.positions) + np.diag([np.inf] * len(self.kinds))
        i, j = np.unravel_index(gaps.argmin(), gaps.shape)
        if gaps[i, j] > min(_APART * np.linalg.norm(self.vectors, axis=1).min(), 0.5):
            return
        first, second = (self.sites[self.kinds[n]] for n in (i, j))
        if first is second:
            raise InputError(
                f"the spin at {format_triple(first.position)} is only {gaps[i, j]:.2g} Å from its "
                "own image; if it is meant for a special position, give more digits, or a "
                'fraction such as "1/3"'
            )
        raise InputError(
            f"the spins at {format_triple(first.position)} and {format_triple(second.position)} "
            f"are on one site of {self.space_group}; list each inequivalent site once"
        )


def _short(index: float) -> str:
    """An index as text: a fraction if that is shorter, as 1/3 is."""
    fraction, decimal = Fraction(index).limit_denominator(12), f"{round(index, 6) + 0.0:.5g}"
    return min(decimal, str(fraction), key=len) if abs(fraction - index) < 1e-9 else decimal


def spin_entries(spins: object) -> list[dict[str, Any]]:
    entries = [spins] if isinstance(spins, Mapping) else as_list(spins, "spins")
    if not entries or not all(isinstance(entry, Mapping) for entry in entries):
        raise InputError("spins lists a table for each site, as {position = [0, 0, 0], spin = 0.5}")
    with within("spins"):
        return [recognised(entry, SpinSite._fields, "key") for entry in entries]


def _as_site(entry: Mapping[str, Any], kind: int) -> SpinSite:
    for key in ("position", "spin"):
        if key not in entry:
            raise InputError(f"give its {key}; a label stands for a position only with a CIF file")
    spin, ion, g = entry["spin"], entry.get("ion"), entry.get("g")
    if ion is not None and not isinstance(ion, str):
        raise InputError(f'an ion is a name such as "Cu2+", not {brief(ion)}')
    return SpinSite(
        str(entry.get("label", kind)),
        as_triple(entry["position"], "a position"),
        (multiplicity(parse_number(spin) if isinstance(spin, str) else spin) - 1) / 2,
        ion,
        None if g is None else as_g_tensors(parse_numbers(g))[0],
    )


def as_triple(value: object, what: str) -> np.ndarray:
    """Three numbers, any of which may be text such as "1/3"."""
    if isinstance(value, list | tuple):
        value = [parse_number(part) if isinstance(part, str) else part for part in value]
    array = as_array(value, what)
    if array.shape != (3,) or np.iscomplexobj(array) or np.abs(array).max() > 1e4:
        raise InputError(f"{what} must be three real numbers, below 10000; not {brief(value)}")
    return array
