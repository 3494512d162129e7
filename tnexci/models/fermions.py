"""Hamiltonians of fermions, written with creation and annihilation operators."""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.models.bonds.neighbours import by_shell
from tnexci.models.model import Model, Products
from tnexci.models.terms import as_spins, check_reach, check_size, term_name
from tnexci.support.checks import Offset, as_array, is_integer, within
from tnexci.system.cell import Cell, entry
from tnexci.system.lattice import Lattice, as_lattice, with_particles
from tnexci.system.orbitals import STATES, on_site, orbital_operator

_CONJUGATE = re.compile(r"(?i)\+\s*h\.?\s?c\.?\s*$")


def fermion_model(
    terms: Mapping[Any, Any] | Sequence[Mapping[Any, Any]],
    particles: str = "electrons",
    lattice: Lattice | str | None = None,
    *,
    pattern: Sequence[Sequence[int]] | None = None,
    filling: float | None = None,
) -> Model:
    """A Hamiltonian of fermions: the sum of its terms over every position.

    Args:
        terms: Maps a tuple of sites, as for `Model`, to the products on them with their
            coefficients. A product names one operator for each site, and may end in "+ h.c.", as
            in `{((0, 0), (1, 0)): {"cdag_up c_up + h.c.": -1}}`. A site may appear twice. In place
            of the sites, 0 stands for every site, 1 for every pair of nearest neighbours, and so
            on. For terms that vary within a cell, give a list of such mappings and a pattern.
        particles: "electrons", with the operators c_up, c_down, cdag_up, cdag_down, n, n_up,
            n_down, double and those of the spin; "t-j" for electrons that never share a site; or
            "spinless", with c, cdag and n. The operator "one" gives a constant.
        lattice: A `Lattice` or the name of one; square by default.
        pattern: As for `Model`.
        filling: The fermions per site that the optimiser must keep. By default the terms decide.
    """
    lattice = with_particles(as_lattice(lattice), particles)
    tables = list(terms) if isinstance(terms, list | tuple) else [terms]
    if lattice.pattern is not None:
        raise InputError(f"fermions need a lattice whose tensors are alike, not {lattice.name}")
    written = [_written(table, lattice) for table in tables]
    model = Model([_matrices(each, lattice) for each in written], lattice, pattern=pattern)
    layout = model.pattern if model.pattern and written[1:] else ((0,),)
    vars(model)["products"] = tuple(
        (tuple((x + dx, y + dy, j) for dx, dy, j in sites), products)
        for x, y in model.cell.positions
        for sites, products in written[entry(layout, x, y)]
    )
    return with_filling(model, filling)


def with_filling(model: Model, filling: object) -> Model:
    if filling is not None:
        number = as_array(filling, "filling")
        most = orbital_operator("n", str(model.lattice.particles)).real.max()
        if number.shape or np.iscomplexobj(number) or not 0 <= number <= most:
            raise InputError(f"filling must be a number from 0 to {most:g}, not {filling!r}")
        vars(model).update(filling=float(number), beyond=(float(number),))
    return model


def _written(table: object, lattice: Lattice) -> list[Products]:
    """With each shell written out, and without the products whose coefficient is zero."""
    if not isinstance(table, Mapping) or not all(isinstance(x, Mapping) for x in table.values()):
        raise InputError('terms must map sites to products, as in {1: {"cdag c + h.c.": -1}}')
    written = []
    for where, given in table.items():
        numbers = {str(x): as_array(given[x], f"the coefficient of {x!r}") for x in given}
        if products := {text: number for text, number in numbers.items() if number.any()}:
            written += [(tuple(sites), products) for sites in _placements(where, lattice)]
    return written


def _matrices(written: list[Products], lattice: Lattice) -> dict[tuple[Offset, ...], np.ndarray]:
    """The terms as matrices on whole tensors, in their standard order."""
    count, matrices = lattice.spin_count, dict[tuple[Offset, ...], np.ndarray]()
    for sites, products in written:
        tensors = tuple(sorted({(x, y) for x, y, _ in sites}))
        check_reach(tensors, name := term_name(tuple(x[: 2 + (count > 1)] for x in sites)))
        check_size(len(tensors), STATES[str(lattice.particles)] ** count, name)
        slots = [tensors.index((x, y)) * count + j for x, y, j in sites]
        for text, number in products.items():
            with within(name):
                matrix = _product(text, number, slots, len(tensors) * count, str(lattice.particles))
            matrices[tensors] = matrix + matrices.get(tensors, 0 * matrix)
    return matrices or {((0, 0),): np.zeros([STATES[str(lattice.particles)] ** count] * 2)}


def _placements(where: Any, lattice: Lattice) -> list[Sequence[tuple[int, int, int]]]:
    if not is_integer(where):
        sites = where if isinstance(where, tuple) and where else [where]
        spins = [as_spins((site,), lattice.spin_count) for site in sites]
        if any(len(each) > 1 for each in spins):
            raise InputError(f"{term_name(where)}: on this lattice a site is (x, y, which site)")
        return [[spin for (spin,) in spins]]
    if where == 0:
        return [[(0, 0, j)] for j in range(lattice.spin_count)]
    return list(by_shell(where, lattice, Cell()))


def _product(
    text: str, number: np.ndarray, slots: list[int], count: int, particles: str
) -> np.ndarray:
    names = _CONJUGATE.sub("", text).split()
    if number.shape or len(slots) not in (1, len(names)) or not names:
        raise InputError(f"{text!r} must name an operator for each site, and have one coefficient")
    pairs = zip(names, slots * len(names), strict=False)
    factors = (on_site(orbital_operator(x, particles), n, count, particles) for x, n in pairs)
    matrix = number * functools.reduce(np.matmul, factors)
    return matrix + matrix.conj().T if _CONJUGATE.search(text) else matrix
