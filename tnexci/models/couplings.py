"""Spin Hamiltonians from exchange constants, fields and single-ion terms."""

import copy
import functools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from reprlib import repr as brief
from typing import Any

import numpy as np

from tnexci.crystals.crystal import Crystal
from tnexci.errors import InputError
from tnexci.models.bonds.listing import COUPLINGS, from_list, from_mapping
from tnexci.models.bonds.neighbours import PLAQUETTE
from tnexci.models.bulk.crystal_terms import on_crystal
from tnexci.models.bulk.model import beyond_network
from tnexci.models.model import Model
from tnexci.models.terms import Coupling, Spin, as_spins, check_size
from tnexci.support.checks import as_flag, as_real, is_integer, nearest_name, within
from tnexci.support.expressions import Names, parameter_values, parse_numbers
from tnexci.system.cell import Cell, as_pattern, entry, overlay
from tnexci.system.frame import Spiral
from tnexci.system.lattice import Lattice, as_lattice, common_pattern, is_stacked, refuse_fermions
from tnexci.system.spins import (
    BOHR_MAGNETON,
    MAX_PHYSICAL_DIM,
    RING,
    as_anisotropy,
    as_direction,
    as_g_tensors,
    check_per_spin,
    component_products,
    components,
    multiplicity,
    ring_exchange,
)
from tnexci.system.stevens import crystal_field, is_crystal_field

_OF_ONE_SPIN = ("field", "tesla", "g", "single_ion", "stevens")


def spin_model(
    exchange: Mapping[Any, Any] | None = None,
    *,
    bonds: Sequence[Mapping[str, Any]] | None = None,
    ring: float | str | None = None,
    field: Any = None,
    tesla: Any = None,
    g: Any = None,
    single_ion: Any = None,
    stevens: Mapping[Any, Any] | None = None,
    dipoles: bool = False,
    parameters: Mapping[str, float | str] | None = None,
    spin: float | Sequence[float] | None = None,
    lattice: Lattice | Crystal | Mapping[str, Any] | str | None = None,
    cell: Sequence[Sequence[int]] | None = None,
    pattern: Sequence[Sequence[int]] | None = None,
    rotation: Spiral | str | None = None,
    order: Any = None,
    layer: Mapping[str, Any] | None = None,
) -> Model:
    """H = Σ_bonds S_i·J·S_j + Σ_i S_i·A·S_i − Σ_i h·S_i, with each bond counted once.

    Args:
        exchange: Maps bonds to J, which is a number, (Jx, Jy, Jz) or a 3 × 3 matrix. A key is n,
            for all n-th neighbours; a step (dx, dy) from every site; or a pair of sites, each
            (x, y) or (x, y, j), which repeats with the cell. Keys of different kinds add up.
        bonds: In place of `exchange`, a list of mappings, as in a model file. Each has a `shell`,
            `step` or `sites`, and any of `exchange`, `dm` for D·(S_i × S_j), and `biquadratic`,
            `bicubic` and `biquartic` for the powers of S_i·S_j. On a crystal, `distance` and
            `between` replace `sites`. With `outside`, a field and the RPA treat the bond, as they
            do any that the network cannot reach.
        ring: Multiplies (S_i·S_j)(S_k·S_l) + (S_i·S_l)(S_j·S_k) − (S_i·S_k)(S_j·S_l), for the
            spins i, j, k, l around each plaquette of a square lattice.
        field: h, as a number for a field along z or as (hx, hy, hz). It acts on every spin, or may
            map the sites of one cell, or the numbers of a tensor's spins, to such values.
        tesla: A field B, written like `field`, that adds −μB B·g·S. The couplings are then in meV.
        g: The g factor that `tesla` needs: a number, (gx, gy, gz) or a 3 × 3 matrix; or a mapping
            from the numbers of a tensor's spins to those.
        single_ion: A, as a number for A Sz², (Ax, Ay, Az) or a symmetric 3 × 3 matrix; or a
            mapping, as for `field`.
        stevens: Coefficients of Stevens operators, such as {"B20": 0.1, "B4-3": 0.01}; or a
            mapping, as for `field`.
        dipoles: On a crystal, add the dipolar forces. The couplings are then in meV.
        parameters: Named numbers. Any coupling may be text that uses them, such as "0.1 * J".
        spin: The size of every spin, or of each in a tensor; by default the lattice's, or else ½.
        lattice: A `Lattice`, its name or a mapping of its arguments; square by default. Or a
            `Crystal`, whose symmetry spreads each term, and whose labels name its sites.
        cell: A pattern with whose translations the couplings repeat; by default the lattice's own.
        pattern, rotation: What the optimiser starts from. They do not change the Hamiltonian.
        order: The propagation vector of the order, for spin waves and for stacking the layers. By
            default the best is searched for.
        layer: On a crystal, the Miller indices of the layers' `plane`, or the number of
            `spins_per_tensor`. By default the couplings decide both.
    """
    given = locals().copy()
    names = parameter_values({} if parameters is None else parameters)
    if exchange is not None and bonds is not None:
        raise InputError("give the bonds either as `exchange` or as `bonds`, not as both")
    as_flag("dipoles", dipoles)
    terms = {key: _evaluated(key, given[key], names) for key in ("exchange", "ring", *_OF_ONE_SPIN)}
    listed = [bonds] if isinstance(bonds, Mapping) else bonds
    if isinstance(listed, list | tuple):
        terms["bonds"] = [_bond(entry, number, names) for number, entry in enumerate(listed, 1)]
    if isinstance(lattice, Crystal):
        model: Model = on_crystal(lattice, given | terms)
    elif dipoles or layer is not None:
        raise InputError(f"{'dipoles' if dipoles else 'layer'} goes only with a crystal")
    else:
        model = _on_lattice(given | terms)
    if parameters:  # with a copy of the arguments, which their owner may go on to change
        kept = copy.deepcopy(given | {"lattice": None}) | {"lattice": lattice}
        model.parametrise(functools.partial(_with_parameters, kept), parameters)
    return model


def _with_parameters(arguments: dict[str, Any], parameters: Any) -> Model:
    return spin_model(**dict(arguments, parameters=parameters))


def _evaluated(key: str, value: Any, names: Names) -> Any:
    """Text is taken as an expression only where there are parameters."""
    with within(key):
        return parse_numbers(value, names=names) if names else value


def _bond(entry: Any, number: int, names: Names) -> Any:
    if not isinstance(entry, Mapping):
        return entry
    with within(f"bond {number}"):
        return {
            key: _evaluated(key, x, names) if nearest_name(str(key), COUPLINGS, 1.0) else x
            for key, x in entry.items()
        }


def _on_lattice(given: Mapping[str, Any]) -> Model:
    exchange, bonds, pattern = given["exchange"], given["bonds"], given["pattern"]
    lattice, dims = _with_spins(as_lattice(given["lattice"]), given["spin"])
    layout = common_pattern(as_pattern([[0]] if given["cell"] is None else given["cell"]), lattice)
    sites = Cell(layout)
    listed = [*from_mapping({} if exchange is None else exchange, lattice, sites)]
    listed += from_list([] if bonds is None else bonds, lattice, sites)
    couplings: list[Coupling] = []
    outside: list[Coupling] = []
    for pair, interaction in listed:
        (outside if interaction.outside else couplings).extend(interaction.couplings(pair, dims))
    couplings += _rings(given["ring"], dims, lattice, sites)
    for one, h in _fields(given["field"], given["tesla"], given["g"], lattice, sites):
        couplings.append(Coupling("field", (one,), -h, (components(dims[one[2]]),)))
    for one, value in _on_spins(given["single_ion"], "the single-ion term", lattice, sites):
        couplings.append(_single_ion(one, value, dims[one[2]]))
    if (fields := given["stevens"]) is not None and is_crystal_field(fields):
        fields = dict.fromkeys(sites.positions, fields)
    for one, table in _on_spins(fields, "stevens", lattice, sites):
        matrix = crystal_field(table, dims[one[2]])
        couplings.append(Coupling("stevens", (one,), np.ones(1), (matrix[None],), matrix))

    tables: list[list[Coupling]] = [[] for _ in range(sites.size)]
    for coupling in _nonzero(couplings) or [Coupling.nothing(dims)]:
        x, y, _ = coupling.spins[0]
        tables[sites.site(x, y)].append(coupling.seen_from((x, y)))
    if sites.size > 1:
        pattern = layout = overlay(sites.pattern, as_pattern([[0]] if pattern is None else pattern))
        placed = {entry(layout, *at): tables[sites.site(*at)] for at in Cell(layout).positions}
        tables = [placed[i] for i in sorted(placed)]
    model = Model.from_couplings(tables, dims, layout, lattice, pattern, given["rotation"])
    with within("order"):
        vars(model)["order"] = None if given["order"] is None else lattice.momentum(given["order"])
    if (outside := _nonzero(outside)) or model.physical_dim > MAX_PHYSICAL_DIM:
        return beyond_network(model, sites, outside)
    return model


def _nonzero(couplings: list[Coupling]) -> list[Coupling]:
    """A coupling of zero is left out, so that it costs the contraction nothing."""
    return [x for x in couplings if (x.numbers if x.written is None else x.written).any()]


def _with_spins(lattice: Lattice, spin: object) -> tuple[Lattice, tuple[int, ...]]:
    """The number of states of each spin, and a lattice that records them if they differ."""
    refuse_fermions(lattice, "spin_model")
    if spin is None:
        return lattice, tuple(map(multiplicity, lattice.spins or (0.5,) * lattice.spin_count))
    sized = Lattice(
        lattice.vectors,
        lattice.positions,
        spin,
        points=lattice.points,
        pattern=lattice.pattern,
        name=lattice.name,
    )
    if lattice.spins not in (None, sized.spins):
        raise InputError(f"spin={spin} contradicts the lattice, whose spins are {lattice.spins}")
    dims = tuple(map(multiplicity, sized.spins or ()))
    return lattice if len(set(dims)) == 1 else sized, dims


def _rings(ring: object, dims: tuple[int, ...], lattice: Lattice, cell: Cell) -> Iterator[Coupling]:
    if ring is None or not (strength := as_real(ring, "ring")):
        return
    east, south = np.array(lattice.vectors)
    if not is_stacked(lattice) or abs(east @ south) > 1e-3 * (east @ east):
        raise InputError(
            "ring is the four-spin exchange of a square lattice with one spin per tensor and "
            f"layer, which the {lattice.name} lattice is not; give such terms to tnexci.Model"
        )
    check_size(4, math.prod(dims), "ring")
    for j, dim in enumerate(dims):
        factors, matrix = (components(dim),) * 4, strength * ring_exchange(dim)
        for x, y in cell.positions:
            corners = tuple((x + dx, y + dy, j) for dx, dy in PLAQUETTE)
            yield Coupling("ring", corners, strength * RING, factors, matrix)


def _fields(
    field: object, tesla: object, g: object, lattice: Lattice, cell: Cell
) -> Iterator[tuple[Spin, np.ndarray]]:
    """Each spin of one cell that is in a field, with the h of −h·S."""
    for one, value in _on_spins(field, "the field", lattice, cell):
        yield one, as_direction(value, "the field")
    if g is None:
        if tesla is not None:
            raise InputError("a field in tesla needs the g factor beside it, such as g = 2")
        return
    check_per_spin(tensors := as_g_tensors(g), lattice.spin_count, "g")
    for one, value in _on_spins(tesla, "tesla", lattice, cell):
        yield one, BOHR_MAGNETON * as_direction(value, "tesla") @ tensors[one[2] % len(tensors)]


def _on_spins(given: object, what: str, lattice: Lattice, cell: Cell) -> Iterator[tuple[Spin, Any]]:
    """The spins of one cell that a one-spin term acts on, each with its value."""
    if given is None:
        return
    values = given if isinstance(given, Mapping) else dict.fromkeys(cell.positions, given)
    seen: dict[tuple[int, int], object] = {}
    for key, value in values.items():
        for x, y, j in as_spins(_sites(key, what, cell), lattice.spin_count):
            if (first := seen.setdefault((cell.site(x, y), j), key)) != key:
                raise InputError(
                    f"{what} is given twice for one spin, at {first} and at {key}; "
                    "give the cell over which it varies"
                )
            yield (x, y, j), value


def _sites(key: object, what: str, cell: Cell) -> list[tuple[object, ...]]:
    """From a site, or the number of a spin in every tensor. A file has to write either as text."""
    site = (key,) if is_integer(key) else key
    if isinstance(key, str):
        words = re.split(r"\s*,\s*|\s+", key.strip(" ()[]"))
        if all(re.fullmatch("[-+]?[0-9]{1,6}", word) for word in words):
            site = tuple(map(int, words))
    if not isinstance(site, tuple):
        raise InputError(
            f"{what} must map sites (x, y) or (x, y, spin), or the numbers of spins, "
            f"not {brief(key)}"
        )
    return [(*at, *site) for at in cell.positions] if len(site) == 1 else [site]


def _single_ion(spin: Spin, value: object, dim: int) -> Coupling:
    anisotropy = as_anisotropy(value)
    matrix = np.einsum("ab,aij,bjk->ik", anisotropy, components(dim), components(dim))
    return Coupling(
        "single_ion", (spin,), anisotropy.ravel(), (component_products(dim, 2),), matrix
    )
