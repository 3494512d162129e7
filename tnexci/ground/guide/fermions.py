"""Where a search for fermions starts: the best arrangement of particles, and its bonds' charges."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from tnexci.errors import InputError
from tnexci.ground.options import SearchOptions
from tnexci.ground.space import owners
from tnexci.models.conservation import conserved
from tnexci.models.model import Model, smallest_pattern
from tnexci.system.cell import as_pattern, overlay
from tnexci.system.grading import Charge, ChargeGroup, Grading, fermion_charges
from tnexci.system.state import BONDS, IPEPS

_MOST_ARRANGEMENTS = 2**20
_TIE = 1e-6  # of the largest coupling: enough to rank equal energies by what hopping can gain


def for_fermions(model: Model, options: SearchOptions) -> SearchOptions:
    """The options with the pattern named, so that no order of spins is tried."""
    if options.charges is not None or "c4v" in options.symmetry:
        raise InputError(
            "charges and symmetry='c4v' are for spins only, and this model has fermions"
        )
    pattern = None if isinstance(options.pattern, str) else options.pattern
    if pattern is None and options.start is None:
        pattern = overlay(model.pattern or ((0,),), smallest_pattern(model))
    return replace(options, pattern=pattern and as_pattern(pattern))


def best_arrangement(template: IPEPS, model: Model) -> list[int]:
    """For each tensor, the basis state that gives the lowest energy at the model's filling."""
    d, count, owner = template.physical_dim, len(template.tensors), owners(template)
    if d**count > _MOST_ARRANGEMENTS:
        raise InputError(f"{count} tensors of fermions are too many to arrange; give a start")
    states, energies = np.indices([d] * count, sparse=True), np.zeros([d] * count)
    for site, terms in enumerate(model.frame_terms(template)):
        for offsets, matrix in terms:
            diagonal, h = matrix.diagonal().real / model.scale, matrix / model.scale
            each = diagonal - _TIE * (np.sum(np.abs(h) ** 2, axis=0) - diagonal**2)
            on = tuple(states[owner[template.cell.neighbour(site, at)]] for at in offsets)
            energies = energies + each.reshape([d] * len(offsets))[on]
    if model.filling is not None:
        numbers = fermion_charges(model.lattice, d)["n"]
        wanted = model.filling * len(owner) * model.lattice.spin_count
        fits = np.isclose(sum(numbers[states[n]] for n in owner), wanted)
        if not fits.any():
            raise InputError(f"this pattern cannot hold a filling of {model.filling:g}")
        energies = np.where(fits, energies, np.inf)
    return list(map(int, np.unravel_index(np.round(energies, 10).argmin(), energies.shape)))


def widened_charges(
    template: IPEPS, model: Model, cores: Sequence[np.ndarray], options: SearchOptions
) -> Grading:
    """The bonds' charges: first any of the start, then those that the terms move most."""
    d, given, cell = template.physical_dim, options.start, template.cell
    numbers = list(fermion_charges(model.lattice, d).values())
    terms, noise = model.factored(template), 1e-10 * model.scale
    # As for spins, a small D does better without Sz: by 0.7% for the Hubbard model at D = 4.
    wanted = numbers[: 2 if "u1" in options.symmetry else "z2" not in options.symmetry]
    kept = [x for x in wanted if len(conserved(terms, np.diag(x)[None], noise))]
    columns = list(range(1 + len(kept)))
    if start := given and given.charges:  # it may have fewer symmetries, or more
        held = np.transpose(start.physical).tolist()
        kept = [x for x in kept if x.tolist() in held[1:]]
        columns = [0, *(held.index(x.tolist(), 1) for x in kept)]
    group = ChargeGroup((2, *[0] * len(kept)), ((1, 1),) * len(columns), is_fermionic=True)
    physical = tuple(map(group.reduced, zip(numbers[0], *kept, strict=True)))
    leading = [np.linalg.norm(x.reshape(d, -1), axis=1).argmax() for x in cores]
    matrices, owner, bonds = model.frame_terms(template), owners(template), []
    for site, at in enumerate(cell.positions):
        for n, (step, _, _) in enumerate(BONDS):
            pair = leading[owner[site]], leading[owner[cell.neighbour(site, step)]]
            term = dict(matrices[site]).get(((0, 0), step), np.zeros((d * d, d * d)))
            moved = _moved(term / model.scale, pair, physical, group)
            usual = itertools.cycle([group.zero, *moved, group.zero, *map(group.minus, moved)])
            old = start.bonds[given.cell.site(*at)][n] if given and start else ()
            charges = [tuple(x[i] for i in columns) for x in old]
            bonds.append((*charges, *itertools.islice(usual, len(old), options.D)))
    return Grading(group, physical, tuple(zip(bonds[::2], bonds[1::2], strict=True)))


def graded(template: IPEPS, tensors: np.ndarray, charges: Grading) -> tuple[IPEPS, np.ndarray]:
    """The template with these charges, and the elements that have the total of these tensors."""
    cell, owner, allowed = template.cell, owners(template), np.ones(tensors.shape, bool)
    totals = charges.site_totals([tensors[n] for n in owner], cell, template.lattice)
    for site, total in enumerate(totals):
        allowed[owner[site]] &= (charges.totals(cell, site) == total).all(axis=-1)
    return IPEPS(list(1.0 * allowed), template.pattern, None, template.lattice, charges), allowed


def _moved(
    term: np.ndarray, pair: tuple[int, int], physical: Sequence[Charge], group: ChargeGroup
) -> list[Charge]:
    """What a little imaginary time takes from the first site along the bond, the most first."""
    d, ranked = len(physical), []
    evolved = scipy.linalg.expm(-term / 2)[:, pair[0] * d + pair[1]].reshape(d, d)
    for charge in dict.fromkeys(physical):
        weights = np.linalg.svd(evolved[[x == charge for x in physical]], compute_uv=False)
        taken = group.difference(physical[pair[0]], charge)
        ranked += [(-round(x, 10), taken) for x in weights[taken == group.zero :] if x > 1e-9]
    return [charge for _, charge in sorted(ranked)]
