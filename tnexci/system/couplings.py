"""Spin Hamiltonians from exchange constants, fields and single-ion terms."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from reprlib import repr as brief
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.support.checks import Offset, as_array, as_offset, is_integer
from tnexci.system.cell import Cell, as_pattern, entry, overlay
from tnexci.system.frame import Spiral
from tnexci.system.lattice import Lattice, as_lattice
from tnexci.system.model import Model
from tnexci.system.spins import multiplicity, spin_matrices
from tnexci.system.terms import Spin, as_spins, check_reach

Bond = tuple[Spin, Spin]

_MAX_SHELL = 30
_MAX_CANDIDATES = 20_000


def spin_model(
    exchange: Mapping[Any, Any] | None = None,
    *,
    field: Any = None,
    single_ion: Any = None,
    spin: float | None = None,
    lattice: Lattice | str | None = None,
    cell: Sequence[Sequence[int]] | None = None,
    pattern: Sequence[Sequence[int]] | None = None,
    rotation: Spiral | str | None = None,
) -> Model:
    """H = Σ_bonds S_i·J·S_j + Σ_i S_i·A·S_i − Σ_i h·S_i, with each bond counted once.

    Args:
        exchange: Maps bonds to J, which is a number, (Jx, Jy, Jz) or a 3 × 3 matrix. A key is n,
            for all n-th neighbours; a step (dx, dy) from every site; or a pair of sites, each
            (x, y) or (x, y, j), which repeats with the cell. Keys of different kinds add up.
        field: h, as a number for a field along z or as (hx, hy, hz). It acts on every spin, or may
            map the sites of one cell to such values.
        single_ion: A, as a number for A Sz², (Ax, Ay, Az) or a symmetric 3 × 3 matrix; or a
            mapping, as for `field`.
        spin: The size of every spin; by default the lattice's, or else ½.
        lattice: A `Lattice` or the name of one; square by default.
        cell: A pattern with whose translations the couplings repeat; by default the lattice's own.
        pattern, rotation: What the optimiser starts from. They do not change the Hamiltonian.
    """
    lattice = as_lattice(lattice)
    spins = [np.array(spin_matrices(size)) for size in _spin_sizes(lattice, spin)]
    layout = overlay(as_pattern([[0]] if cell is None else cell), lattice.pattern or ((0,),))
    sites = Cell(layout)
    terms: list[tuple[tuple[Spin, ...], np.ndarray]] = []
    for (first, second), j in _exchanges({} if exchange is None else exchange, lattice, sites):
        matrix = np.einsum("ab,aij,bkl->ikjl", j, spins[first[2]], spins[second[2]])
        terms.append(((first, second), matrix.reshape(math.prod(matrix.shape[:2]), -1)))
    for one, value in _on_spins(field, "the field", lattice, sites):
        terms.append(((one,), -np.tensordot(_as_field(value), spins[one[2]], axes=1)))
    for one, value in _on_spins(single_ion, "the single-ion term", lattice, sites):
        s = spins[one[2]]
        terms.append(((one,), np.einsum("ab,aij,bjk->ik", _as_anisotropy(value), s, s)))

    tables: list[dict[Any, np.ndarray]] = [{} for _ in range(sites.size)]
    # A coupling of zero is left out, so that it costs the contraction nothing.
    nonzero = [term for term in terms if term[1].any()] or [(((0, 0, 0),), 0 * spins[0][2])]
    for where, matrix in nonzero:
        x0, y0, _ = where[0]
        table, key = tables[sites.site(x0, y0)], tuple((x - x0, y - y0, j) for x, y, j in where)
        table[key] = table.get(key, 0) + matrix
    if sites.size == 1:
        return Model(tables[0], lattice, pattern=pattern, rotation=rotation)
    layout = overlay(sites.pattern, as_pattern([[0]] if pattern is None else pattern))
    placed = {entry(layout, *at): tables[sites.site(*at)] for at in Cell(layout).positions}
    return Model([placed[i] for i in sorted(placed)], lattice, pattern=layout, rotation=rotation)


def _spin_sizes(lattice: Lattice, spin: float | None) -> tuple[float, ...]:
    if spin is None:
        return lattice.spins or (0.5,) * lattice.spin_count
    sizes = ((multiplicity(spin) - 1) / 2,) * lattice.spin_count
    if lattice.spins not in (None, sizes):
        raise InputError(f"spin={spin} contradicts the lattice, whose spins are {lattice.spins}")
    return sizes


def _exchanges(exchange: object, lattice: Lattice, cell: Cell) -> Iterator[tuple[Bond, np.ndarray]]:
    """Each bond of one cell, with its 3 × 3 exchange."""
    if not isinstance(exchange, Mapping):
        raise InputError("exchange must map bonds to couplings, as in {1: 1.0} or {(1, 0): 1.0}")
    seen: dict[Any, Any] = {}
    for key, value in exchange.items():
        name = f"the exchange {brief(key)}"
        j = _as_tensor(value, name, np.ones(3))
        if is_integer(key) and not _is_symmetric(j):
            raise InputError(
                f"{name} has an antisymmetric part, whose sign depends on the direction of the "
                "bond; give each bond as a step or as a pair of sites"
            )
        kind, bonds = _bonds(key, name, lattice, cell)
        for bond in bonds:
            if seen.setdefault((kind, _standard(bond, cell)), key) != key:
                raise InputError(
                    f"{brief(seen[kind, _standard(bond, cell)])} and {brief(key)} are the same "
                    "bond; list each bond once, or give the cell over which the couplings vary"
                )
            if j.any():
                check_reach([spin[:2] for spin in bond], name)
                yield bond, j


def _bonds(key: Any, name: str, lattice: Lattice, cell: Cell) -> tuple[str, list[Bond]]:
    if is_integer(key):
        return "shell", _shell(key, lattice, cell)
    if not isinstance(key, tuple) or len(key) != 2:
        raise InputError(f"{name}: a key is a neighbour number, a step or a pair of sites")
    is_step = not isinstance(key[0], tuple)
    step = as_offset(key, "a bond's step") if is_step else None
    pairs = [((x, y), (x + step[0], y + step[1])) for x, y in cell.positions] if step else [key]
    bonds = [as_spins(pair, lattice.spin_count) for pair in pairs]
    if len(bonds[0]) != 2:
        raise InputError(
            f"{name} does not say which spins it joins: each tensor of the {lattice.name} lattice "
            f"holds {lattice.spin_count}, so give a neighbour number or two sites (x, y, spin)"
        )
    return "step" if is_step else "pair", [(first, second) for first, second in bonds]


def _standard(bond: Bond, cell: Cell) -> tuple[int, ...]:
    """The same for a bond, its reverse, and their translates by the cell's periods."""
    (x0, y0, i), (x1, y1, j) = sorted(bond)
    return cell.site(x0, y0), i, x1 - x0, y1 - y0, j


def _shell(n: int, lattice: Lattice, cell: Cell) -> list[Bond]:
    """The bonds of one cell that have the n-th smallest length."""
    if not 1 <= n <= _MAX_SHELL:
        raise InputError(f"neighbours are numbered from 1, the nearest, to {_MAX_SHELL}; not {n}")
    vectors = np.array(lattice.vectors)
    # The multiples of one primitive vector already give n different lengths.
    radius = n * np.linalg.norm(vectors, axis=1).min()
    radius += 2 * np.linalg.norm(lattice.positions, axis=-1).max()
    reach = np.ceil(radius * np.linalg.norm(lattice.reciprocal_vectors, axis=1) / math.tau)
    if np.prod(2 * reach + 1) > _MAX_CANDIDATES:
        raise InputError("this lattice is too oblique to number its neighbours; list the bonds")
    steps = list(product(*(range(-int(most), int(most) + 1) for most in reach)))

    def places(at: Offset) -> list[tuple[Spin, np.ndarray]]:
        points = np.dot(at, vectors) + lattice.positions_at(at)
        return [((*at, j), point) for j, point in enumerate(points)]

    lengths = {
        (first, second): math.dist(here, there)
        for x, y in cell.positions
        for first, here in places((x, y))
        for dx, dy in steps
        for second, there in places((x + dx, y + dy))
        if first < second
    }
    # Vectors typed with a few digits, such as (0.5, 0.866), must not split a shell.
    ordered = np.unique(list(lengths.values()))
    starts = ordered[np.append(True, np.diff(ordered) > 1e-3 * ordered[1:])]
    end = starts[n] if n < len(starts) else math.inf
    return [bond for bond, length in lengths.items() if starts[n - 1] <= length < end]


def _on_spins(given: object, what: str, lattice: Lattice, cell: Cell) -> Iterator[tuple[Spin, Any]]:
    """The spins of one cell that a one-spin term acts on, each with its value."""
    if given is None:
        return
    values = given if isinstance(given, Mapping) else dict.fromkeys(cell.positions, given)
    seen: dict[tuple[int, int], Any] = {}
    for site, value in values.items():
        if not isinstance(site, tuple):
            raise InputError(f"{what} must map sites (x, y) or (x, y, spin), not {brief(site)}")
        for x, y, j in as_spins((site,), lattice.spin_count):
            if (first := seen.setdefault((cell.site(x, y), j), site)) != site:
                raise InputError(
                    f"{what} is given twice for one spin, at {first} and at {site}; "
                    "give the cell over which it varies"
                )
            yield (x, y, j), value


def _as_tensor(value: object, what: str, diagonal: np.ndarray) -> np.ndarray:
    """A 3 × 3 matrix from itself, from its diagonal, or from a number that scales `diagonal`."""
    array = as_array(value, what)
    if np.iscomplexobj(array) or array.shape not in ((), (3,), (3, 3)):
        raise InputError(f"{what} must be one, three or 3 × 3 real numbers, not {brief(value)}")
    return array if array.ndim == 2 else np.diag(array if array.ndim else array * diagonal)


def _as_field(value: object) -> np.ndarray:
    array = as_array(value, "the field")
    if np.iscomplexobj(array) or array.shape not in ((), (3,)):
        raise InputError(f"the field must be one or three real numbers, not {brief(value)}")
    return array if array.ndim else np.array([0, 0, array])


def _as_anisotropy(value: object) -> np.ndarray:
    matrix = _as_tensor(value, "the single-ion term", np.array([0, 0, 1]))
    if not _is_symmetric(matrix):
        raise InputError("the single-ion term must be a symmetric matrix")
    return matrix


def _is_symmetric(matrix: np.ndarray) -> bool:
    return bool(abs(matrix - matrix.T).max() <= 1e-12 * abs(matrix).max())
