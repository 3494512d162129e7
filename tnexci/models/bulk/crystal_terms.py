"""The terms of a crystal, from one bond or site of each kind."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from reprlib import repr as brief
from typing import Any

import numpy as np
import scipy

from tnexci.crystals.bonds import (
    MAX_SHELL,
    CrystalBond,
    allowed,
    form,
    is_forbidden,
    shells,
    spread,
)
from tnexci.crystals.cif import element_of
from tnexci.crystals.crystal import Crystal, as_triple
from tnexci.errors import InputError
from tnexci.models.bonds.listing import COUPLINGS, Interaction, entries
from tnexci.models.bulk.magnet import Magnet, Written
from tnexci.models.bulk.model import BulkModel
from tnexci.support.checks import (
    as_list,
    as_real,
    is_integer,
    positive_number,
    recognised,
    whole_number,
    within,
)
from tnexci.system.momenta import format_triple
from tnexci.system.spins import (
    BOHR_MAGNETON,
    RING,
    as_anisotropy,
    as_direction,
    as_g_tensors,
    components,
    is_symmetric,
    turning,
)
from tnexci.system.stevens import crystal_field, is_crystal_field, stevens

SELECTORS = ("shell", "distance", "step", "between")
_NEAR = 0.02  # how far a distance may be from the length of its shell


def on_crystal(crystal: Crystal, given: Mapping[str, Any]) -> BulkModel:
    """The model on a crystal, from the keywords of `spin_model`."""
    for key in ("exchange", "spin", "cell", "pattern", "rotation"):
        if given[key] is not None:
            instead = {"exchange": "list its bonds", "spin": "give each site its spin"}.get(
                key, "name its `order`, or give a pattern or a rotation to the search"
            )
            raise InputError(f"a model on a crystal takes no {key}; {instead}")
    magnet, g = _magnet(crystal, given)
    with within("order"):
        order = None if given["order"] is None else crystal.momentum(given["order"])
    with within("layer"):
        wishes = _wishes(crystal, {} if given["layer"] is None else given["layer"])
    return BulkModel(magnet, crystal=crystal, g=g, order=order, wishes=wishes)


def _wishes(crystal: Crystal, given: object) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"it is a table such as {{plane = [0, 0, 1]}}, not {brief(given)}")
    wishes = recognised(given, ("plane", "spins_per_tensor"), "key")
    if "spins_per_tensor" in wishes:
        whole_number("spins_per_tensor", wishes["spins_per_tensor"])
    if "plane" in wishes:
        normal = as_triple(wishes.pop("plane"), "a plane") @ crystal.reciprocal_vectors
        if not normal.any():
            raise InputError("the Miller indices of a plane cannot all be zero")
        wishes["normal"] = normal / np.linalg.norm(normal)
    return wishes


def _magnet(crystal: Crystal, given: Mapping[str, Any]) -> tuple[Magnet, np.ndarray]:
    """The magnet, and the g of each spin, which is 2 unless it is given."""
    dims, terms = crystal.dims, list(_bonds(crystal, given["bonds"] or []))
    if given["ring"] is not None:
        terms += _rings(crystal, as_real(given["ring"], "ring"))
    if given["g"] is not None and any(site.g is not None for site in crystal.sites):
        raise InputError("g is given with the crystal's spins and with the model; give it once")
    g_of = _by_site(crystal, given["g"], "g")
    g_of |= {kind: site.g for kind, site in enumerate(crystal.sites) if site.g is not None}
    if given["tesla"] is not None and len(g_of) < len(crystal.sites):
        raise InputError("a field in tesla needs the g factor of every spin, such as g = 2")
    g = np.zeros((len(dims), 3, 3))
    for kind in range(len(crystal.sites)):
        for spin, turned in _on_orbit(crystal, kind, as_g_tensors(g_of.get(kind, 2))[0], "g"):
            g[spin] = turned
    single = [np.zeros((dim, dim), complex) for dim in dims]
    for key in ("field", "tesla"):
        for kind, value in _by_site(crystal, given[key], key).items():
            for spin in np.flatnonzero(crystal.kinds == kind).tolist():
                h = as_direction(value, key)
                h = h if key == "field" else BOHR_MAGNETON * h @ g[spin]
                single[spin] -= np.tensordot(h, components(dims[spin]), axes=1)
    for kind, value in _by_site(crystal, given["single_ion"], "single_ion").items():
        for spin, matrix in _on_orbit(crystal, kind, as_anisotropy(value), "single_ion"):
            single[spin] += np.einsum("ab,aij,bjk->ik", matrix, *[components(dims[spin])] * 2)
    tables = given["stevens"]
    for kind, table in _by_site(crystal, tables, "stevens", is_crystal_field(tables)).items():
        operator = crystal_field(table, round(2 * crystal.sites[kind].spin + 1))
        for spin, matrix in _on_orbit(crystal, kind, operator, "stevens"):
            single[spin] += matrix
    terms += [Written([(0, 0, 0, n)], np.ones(1), [x[None]]) for n, x in enumerate(single)]
    magnet = Magnet.of(crystal.primitive, crystal.places, dims, terms)
    return replace(magnet, g=g if given["dipoles"] else None), g


def _bonds(crystal: Crystal, bonds: object) -> Iterator[Written]:
    seen: dict[tuple[str, CrystalBond], int] = {}
    for number, kind, entry, interaction in entries(bonds, SELECTORS):
        with within(f"bond {number}"):
            spreads = [
                _spread(crystal, kind, choice, interaction)
                for choice in _choices(kind, entry[kind])
            ]
        for bond, exchange in (item for each in spreads for item in each.items()):
            for key in (key for key in COUPLINGS if key in entry):
                if first := seen.get((key, bond)):
                    both = f"bond {first} and bond {number} give" if first < number else "it gives"
                    raise InputError(
                        f"{both} the {key} of the same bond twice: the one between "
                        f"{bond.written(crystal)}. Give one bond of each kind, and the space group "
                        "gives the others"
                    )
                seen[key, bond] = number
            places = (0, 0, 0, bond.first), (*bond.cell, bond.second)
            pair = (0, 0, bond.first), (0, 0, bond.second)
            for x in interaction._replace(exchange=exchange).couplings(pair, crystal.dims):
                yield Written(places, x.numbers, x.factors, interaction.outside)


def _rings(crystal: Crystal, strength: float) -> Iterator[Written]:
    """Ring exchange on every square of shortest bonds, which may be a little skew."""
    bonds, squares = shells(crystal)[0][1], {}
    leaving: dict[int, list[tuple[CrystalBond, np.ndarray]]] = {}
    for bond in (*bonds, *(bond.reversed for bond in bonds)):
        start, end = bond.ends(crystal) @ crystal.vectors
        leaving.setdefault(bond.first, []).append((bond, end - start))
    paths = [[side] for sides in leaving.values() for side in sides]
    for _ in range(3):
        paths = [
            [*path, (bond, step)]
            for path in paths
            for bond, step in leaving[path[-1][0].second]
            if abs(step @ path[-1][1]) < 0.05 * (step @ step)
        ]
    for path in paths:
        corners = np.column_stack(
            [np.cumsum([bond.cell for bond, _ in path], axis=0), [bond.second for bond, _ in path]]
        )
        if corners[-1].tolist() == [0, 0, 0, path[0][0].first]:
            corners[:, :3] -= min(corners.tolist())[:3]
            places = list(map(tuple, corners.tolist()))
            squares[frozenset(places)] = places
    if not squares:
        raise InputError("ring needs squares of nearest neighbours, and this crystal has none")
    for places in squares.values():
        yield Written(places, strength * RING, [components(crystal.dims[n]) for *_, n in places])


def _choices(kind: str, given: Any) -> list[Any]:
    """One selection, or a list of them."""
    depth, first = 0, given
    while isinstance(first, list | tuple | np.ndarray) and len(first):
        depth, first = depth + 1, first[0]
    return list(given) if depth > {"step": 1, "between": 2}.get(kind, 0) else [given]


def _spread(
    crystal: Crystal, kind: str, choice: Any, interaction: Interaction
) -> dict[CrystalBond, np.ndarray]:
    if kind in ("step", "between"):
        return spread(crystal, _by_ends(crystal, kind, choice), interaction.exchange)
    if kind == "distance":
        bonds = _by_distance(crystal, positive_number("distance", choice))
    elif is_integer(choice) and 1 <= choice <= MAX_SHELL:
        bonds = shells(crystal, choice)[choice - 1][1]
    else:
        raise InputError(f"shells are numbered from 1 to {MAX_SHELL}; not {brief(choice)}")
    if not is_symmetric(interaction.exchange):
        raise InputError(
            "the sign of a Dzyaloshinskii-Moriya vector depends on the direction of the bond, so "
            f"name one bond by its ends. For between = {bonds[0].written(crystal)}, the space "
            f"group allows {allowed(crystal, bonds[0])}"
        )
    return spread(crystal, bonds, interaction.exchange)


def _by_distance(crystal: Crystal, distance: float) -> list[CrystalBond]:
    with within(f"distance = {distance:g}"):
        near = shells(crystal, 2, 1.1 * distance)
    (length, bonds), (other, _) = sorted(near, key=lambda shell: abs(shell[0] - distance))[:2]
    if abs(length - distance) > min(_NEAR * distance, abs(other - distance) / 3):
        raise InputError(
            f"the distance {distance:g} names no one shell; the nearest are at "
            f"{min(length, other):.4f} and {max(length, other):.4f} Å"
        )
    return bonds


def _by_ends(crystal: Crystal, kind: str, choice: Any) -> list[CrystalBond]:
    if kind == "step":
        starts = crystal.positions
        ends = starts + as_triple(choice, "a step in a crystal")
    elif len(points := as_list(choice, "between")) == 2:
        starts, ends = (as_triple(point, "each end of a bond")[None] for point in points)
    else:
        raise InputError("between takes the fractional positions of two spins")
    (first, here), (second, there) = crystal.locate(starts), crystal.locate(ends)
    bonds = [
        CrystalBond(int(i), int(j), tuple(step.tolist()))
        for i, j, step in zip(first, second, there - here, strict=True)
        if min(i, j) >= 0
    ]
    if not bonds:
        known = ", ".join(map(format_triple, crystal.positions[:12]))
        raise InputError(
            f"there is no spin at {format_triple((starts if first[0] < 0 else ends)[0])}; they "
            f"are at {known}, and at the lattice's translations from there"
        )
    if bonds[0] == bonds[0].reversed:
        raise InputError("it joins a spin to itself")
    return bonds


def _by_site(crystal: Crystal, given: Any, what: str, is_one: bool = False) -> dict[int, Any]:
    """One value for all sites, or a mapping from their labels, elements or numbers."""
    if is_one or not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(range(len(crystal.sites)), given)
    labels, values = [site.label for site in crystal.sites], dict[int, Any]()
    for key, value in given.items():
        namings = (
            labels,
            [element_of(x) if x[:1].isalpha() else x for x in labels],
            list(map(str, range(len(labels)))),
        )
        names = next((names for names in namings if str(key) in names), [])
        kinds = [n for n, name in enumerate(names) if name == str(key)]
        if not kinds or set(kinds) & set(values):
            raise InputError(
                f"{what} must name each site at most once, by its number or its label "
                f"({', '.join(labels)}); not by {brief(key)}"
            )
        values |= dict.fromkeys(kinds, value)
    return values


def _on_orbit(
    crystal: Crystal, kind: int, value: np.ndarray, what: str
) -> Iterator[tuple[int, np.ndarray]]:
    """Each spin of a site with its own image of the value, which the site's symmetry must keep."""
    mean = _symmetric(crystal, kind, value, what)
    if is_forbidden(value, mean):
        raise InputError(
            f"the space group {crystal.space_group} forbids this {what}; it allows "
            f"{allowed_on_site(crystal, kind, what)} for the spin at "
            f"{format_triple(crystal.sites[kind].position)}"
        )
    for spin in np.flatnonzero(crystal.kinds == kind).tolist():
        yield spin, _turned(mean, crystal.rotations[spin], what)


def _turned(matrices: np.ndarray, rotation: np.ndarray, what: str) -> np.ndarray:
    """A crystal field is an operator on the spin, and the others are Cartesian tensors."""
    if what != "stevens":
        return np.asarray(rotation @ matrices @ rotation.T)
    return turning(matrices, scipy.spatial.transform.Rotation.from_matrix(rotation).as_rotvec())


def _symmetric(crystal: Crystal, kind: int, matrices: np.ndarray, what: str) -> np.ndarray:
    spin = np.argmax(crystal.kinds == kind)
    keeping = (x.rotation for x in crystal.operations if x.spins[spin] == spin)
    return np.asarray(np.mean([_turned(matrices, rotation, what) for rotation in keeping], axis=0))


def allowed_on_site(crystal: Crystal, kind: int, what: str) -> str:
    """The form of `g`, `single_ion` or `stevens` at a site's position, with letters for numbers."""
    letters = iter("ACDEFGHIJKLMNPQRSTUVWXYZabc" if what == "stevens" else "ABCDEFGHI")
    if what != "stevens":
        units = np.eye(9).reshape(9, 3, 3)
        return form(_symmetric(crystal, kind, units + units.swapaxes(1, 2), what), letters)
    dim, terms = round(2 * crystal.sites[kind].spin + 1), []
    for k in range(2, min(dim, 7), 2):
        orders = sorted(range(-k, k + 1), key=lambda q: (abs(q), -q))
        basis = np.array([stevens(k, q, dim) for q in orders])
        parts = np.einsum("nij,mji->nm", _symmetric(crystal, kind, basis, what), basis).real
        elements = form(parts / np.sum(np.abs(basis) ** 2, axis=(1, 2)), letters)
        pairs = zip(orders, elements.strip("[]").split(", "), strict=True)
        terms += [f"B{k}{q} = {element}" for q, element in pairs if element != "0"]
    return ", ".join(terms) or "none"
