"""Bringing the terms of a Hamiltonian, however they were written, into one standard form."""

import math
from collections.abc import Mapping, Sequence
from reprlib import repr as brief
from typing import Any, NamedTuple

import numpy as np

from tnexci.errors import InputError
from tnexci.support.checks import Offset, as_array, as_list, as_matrix, is_integer, read_only
from tnexci.system.cell import Cell, Pattern, entry
from tnexci.system.lattice import Lattice
from tnexci.system.spins import MAX_PHYSICAL_DIM, coupling_size, embed, multiplicity

MAX_TERM_SIZE = 4096

Spin = tuple[int, int, int]  # the tensor's x and y, and which of its spins


class Term(NamedTuple):
    """A matrix on the tensors at `offsets`, the first being its slowest index.

    The offsets are distinct and sorted, and the smallest dx and the smallest dy are 0.
    """

    offsets: tuple[Offset, ...]
    matrix: np.ndarray


class _Written(NamedTuple):
    name: str
    spins: list[Spin]
    matrix: np.ndarray


def standard_terms(
    tables: Sequence[Any], pattern: Pattern, lattice: Lattice
) -> tuple[tuple[tuple[Term, ...], ...], int]:
    """The merged, Hermitian terms at each site of the pattern, and the physical dimension."""
    written = [_read(table, lattice.spin_count) for table in tables]
    dims = _spin_dims([term for table in written for term in table], lattice)
    placed = [[_on_tensors(term, dims) for term in table] for table in written]
    cell = Cell(pattern)
    merged: list[dict[tuple[Offset, ...], np.ndarray]] = [{} for _ in range(cell.size)]
    for site, at in enumerate(cell.positions):
        for corner, (offsets, matrix) in placed[entry(pattern, *at)]:
            owner = merged[cell.neighbour(site, corner)]
            owner[offsets] = owner.get(offsets, 0) + matrix
    terms = tuple(
        tuple(Term(offsets, _hermitian(site[offsets], offsets)) for offsets in sorted(site))
        for site in merged
    )
    return terms, math.prod(dims)


def tolerance(matrix: np.ndarray) -> float:
    """The largest change of an element that can be put down to rounding."""
    return float(1e-10 * coupling_size(matrix) + 1e-14 * abs(matrix).max())


def as_spins(sites: object, count: int) -> list[Spin]:
    """The spins meant by a tuple of sites: (x, y) for a whole tensor, (x, y, j) for its spin j."""
    name = f"the term on {brief(sites)}"
    sites = as_list(sites, "the sites of a term")
    if not sites or not all(isinstance(site, tuple) for site in sites):
        raise InputError(f"{name} needs a tuple of sites, such as ((0, 0),) or ((0, 0), (1, 0))")
    spins = []
    for site in sites:
        if len(site) not in (2, 3) or not all(map(is_integer, site)):
            raise InputError(f"{name}: a site is the integers (x, y), or (x, y, spin)")
        if len(site) == 3 and not 0 <= site[2] < count:
            raise InputError(f"{name}: the spins of a tensor are numbered from 0 to {count - 1}")
        spins += [(int(site[0]), int(site[1]), int(j)) for j in site[2:] or range(count)]
    if len(set(spins)) < len(spins):
        raise InputError(f"{name} names a site twice")
    return spins


def check_reach(positions: Sequence[Offset], name: str) -> None:
    width, height = (max(values) - min(values) + 1 for values in zip(*positions, strict=True))
    if max(width, height) > 3 or min(width, height) > 2:
        raise InputError(
            f"{name} reaches too far: it spans {width} × {height} tensors, "
            "and a term must fit within 3 × 2 or 2 × 3"
        )


def on_tensors(sites: object, matrix: np.ndarray, dims: tuple[int, ...]) -> tuple[Offset, Term]:
    """One term as it was written, on whole tensors whose spins have these numbers of states."""
    name = f"the term on {brief(sites)}"
    return _on_tensors(_Written(name, as_spins(sites, len(dims)), matrix), dims)


def _read(table: object, count: int) -> list[_Written]:
    if not isinstance(table, Mapping):
        raise InputError("terms must map tuples of sites to matrices, as in {((0, 0), (1, 0)): h}")
    terms = []
    for sites, matrix in table.items():
        name = f"the term on {brief(sites)}"
        terms.append(_Written(name, as_spins(sites, count), as_matrix(matrix, name)))
    return terms


def _spin_dims(terms: list[_Written], lattice: Lattice) -> tuple[int, ...]:
    if not terms:
        raise InputError("a model needs at least one term")
    if lattice.spins is not None:
        return tuple(map(multiplicity, lattice.spins))
    name, spins, matrix = terms[0]
    dim = round(len(matrix) ** (1 / len(spins)))
    if dim < 2 or dim ** len(spins) != len(matrix):
        raise InputError(
            f"{name} is {len(matrix)} × {len(matrix)}, which does not fit {len(spins)} equal spins"
        )
    if dim**lattice.spin_count > MAX_PHYSICAL_DIM:
        raise InputError(
            f"{name} implies physical dimension {dim**lattice.spin_count}; "
            f"the limit is {MAX_PHYSICAL_DIM}"
        )
    return (dim,) * lattice.spin_count


def _on_tensors(term: _Written, dims: tuple[int, ...]) -> tuple[Offset, Term]:
    """The north-west corner of the term's box, and the term as seen from there."""
    name, spins, matrix = term
    if len(matrix) != (size := math.prod(dims[j] for _, _, j in spins)):
        raise InputError(
            f"{name} is {len(matrix)} × {len(matrix)}, but must be {size} × {size} "
            f"in a model of physical dimension {math.prod(dims)}"
        )
    tensors = sorted({(x, y) for x, y, _ in spins})
    left, top = map(min, zip(*tensors, strict=True))
    offsets = tuple((x - left, y - top) for x, y in tensors)
    check_reach(offsets, name)
    if (size := math.prod(dims) ** len(tensors)) > MAX_TERM_SIZE:
        raise InputError(f"{name} acts on {size} states; the limit is {MAX_TERM_SIZE}")
    slots = [tensors.index((x, y)) * len(dims) + j for x, y, j in spins]
    return (left, top), Term(offsets, embed(matrix, slots, dims * len(tensors)))


def _hermitian(matrix: np.ndarray, offsets: tuple[Offset, ...]) -> np.ndarray:
    adjoint = matrix.conj().T
    if (error := abs(matrix - adjoint).max()) > tolerance(matrix):
        raise InputError(
            f"the model is not Hermitian: its term on {offsets} differs from its adjoint by "
            f"up to {error:.3g}; is a conjugate term missing?"
        )
    return read_only(as_array(matrix / 2 + adjoint / 2, f"the term on {offsets}"))
