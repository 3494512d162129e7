"""Ready-made probes on several spins, each a `tnexci.Probe` on the lattice of a model."""

from collections.abc import Iterable
from reprlib import repr as brief
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.models.bonds.decomposition import bonds_of, cell_of
from tnexci.models.bonds.listing import from_list
from tnexci.models.bonds.neighbours import Pair
from tnexci.models.model import Model
from tnexci.probes.probe import Probe
from tnexci.support.checks import as_array, instance

_ROUNDING = 1e-12


def raman(model: Model, incoming: Any, outgoing: Any, *, name: str = "raman") -> Probe:
    """The Fleury-Loudon operator: each bond's term of the model, times (e_in·d)(e_out*·d).

    Here d is the vector along the bond. Fields, single-ion terms and ring exchange are left out.
    Light carries almost no momentum, so take the spectrum at "G".

    Args:
        model: The Hamiltonian whose bonds scatter.
        incoming, outgoing: The Cartesian polarisations, (x, y) or (x, y, z), and complex for
            circular light. They are not normalised: doubling one gives four times the weight.
        name: What results, tables and plots call it.
    """
    first, second = _polarisation(incoming, "incoming"), _polarisation(outgoing, "outgoing").conj()
    least, terms = _ROUNDING * np.linalg.norm(first) * np.linalg.norm(second), []
    instance("model", model, Model).refuse_fermions("a probe")
    for bond in bonds_of(model):
        factor = (first @ bond.displacement) * (second @ bond.displacement)
        if abs(factor) > least * bond.length**2:
            terms.append((bond.sites, factor * bond.matrix))
    if not terms:
        raise InputError(
            "no bond of this model scatters between these polarisations: each is at right angles "
            "to the incoming or to the outgoing one"
        )
    return _on_pairs(model, terms, name)


def dimer(
    model: Model, *, shell: Any = None, step: Any = None, sites: Any = None, name: str = "dimer"
) -> Probe:
    """S·S on some bonds, whose spectrum shows singlet excitations and a tendency to form dimers.

    Args:
        model: Gives the lattice and the spins. Its couplings do not enter.
        shell, step, sites: One of these chooses the bonds, as in a model file: `shell=2`,
            `step=(1, 0)` or `sites=((0, 0, 1), (1, 0, 0))`. By default, all nearest neighbours.
        name: What results, tables and plots call it.
    """
    given = {"shell": shell, "step": step, "sites": sites}
    chosen = {key: value for key, value in given.items() if value is not None} or {"shell": 1}
    return from_bonds(instance("model", model, Model), chosen | {"exchange": 1}, name)


def from_bonds(model: Model, bonds: object, name: str | None) -> Probe:
    """From a list of bonds with their couplings, written as for a model."""
    model.refuse_fermions("a probe")
    listed = from_list(bonds, model.lattice, cell_of(model))
    terms = [(pair, interaction.matrix(pair, model.dims)) for pair, interaction in listed]
    return _on_pairs(model, terms, name)


def _on_pairs(model: Model, terms: Iterable[tuple[Pair, np.ndarray]], name: str | None) -> Probe:
    cell = cell_of(model)
    tables: list[dict[Pair, np.ndarray]] = [{} for _ in range(cell.size)]
    for ((x, y, i), (far_x, far_y, j)), matrix in terms:
        table, sites = tables[cell.site(x, y)], ((0, 0, i), (far_x - x, far_y - y, j))
        table[sites] = table.get(sites, 0) + matrix
    return Probe(tables, name, pattern=cell.pattern)


def _polarisation(given: object, what: str) -> np.ndarray:
    vector = as_array(given, what)
    if vector.shape not in ((2,), (3,)) or not vector.any():
        raise InputError(f"{what} is a direction (x, y) or (x, y, z), not {brief(given)}")
    return np.append(vector, 0)[:3]
