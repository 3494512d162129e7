"""Spin rotations that leave a model alone: to conserve Sz, and to say where its order points."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from tnexci.ctm.environment import Environment
from tnexci.ctm.graph import toward
from tnexci.errors import InputError
from tnexci.ground.space import Space, owners
from tnexci.models.conservation import conserved_signs, conserves
from tnexci.models.model import Model
from tnexci.system.lattice import sz_levels
from tnexci.system.state import IPEPS, given_charges, spin_components


def default_charges(count: int) -> list[int]:
    """The bond's states in the order in which an ordered magnet needs them."""
    return [0, 1, 0, -1, *[1, -1, 0] * count][:count]


def charge_mask(
    state: IPEPS,
    model: Model,
    reference: np.ndarray,
    charges: Sequence[float],
    modulus: int = 0,
    reverse: tuple[int, int] | None = None,
) -> np.ndarray:
    """The elements that keep the total Sz of the product state `reference`.

    A bond in its state n has moved charges[n] from one end to the other, in the direction in which
    the Hamiltonian first moves it. Every tensor's spins make up for what its bonds have moved,
    exactly or else up to a multiple of `modulus`. The bond `reverse`, given as its site and 0 for
    east or 1 for south, moves them the other way.
    """
    signs = (1, 1) if modulus == 2 else next(conserved_signs(state, model), None)
    owner = owners(state)
    if signs is None:
        raise InputError(
            "the U(1) constraint needs a model that conserves Sz, in a frame that keeps the z axis "
            "or turns it over: none, 'neel' or a spiral about z"
        )
    sz = sz_levels(state.lattice, state.physical_dim)
    levels = sz[np.abs(reference).argmax(axis=1)]
    mask = np.ones((len(reference), len(sz), *[len(charges)] * 4), bool)
    flows = np.array([_flows(state, model, reference, sz, n) for n in range(state.cell.size)])
    if reverse is not None:
        flows[reverse] *= -1
    for site, (east, south) in enumerate(flows):
        north = -signs[1] * flows[state.cell.neighbour(site, toward(0))][1]
        west = -signs[0] * flows[state.cell.neighbour(site, toward(3))][0]
        moved = (sign * np.asarray(charges) for sign in (north, east, south, west))
        excess = np.round(sum(np.ix_(sz - levels[owner[site]], *moved)))
        mask[owner[site]] &= (excess % modulus if modulus else excess) == 0
    return mask


def with_definite_sz(state: IPEPS, rows: np.ndarray) -> np.ndarray | None:
    """The product state with a definite Sz on each tensor that these rows nearly are, if any."""
    sz = sz_levels(state.lattice, state.physical_dim)
    sharp = rows * np.isclose(sz, sz[np.abs(rows).argmax(axis=1), None])
    return sharp if np.allclose(sharp, rows, atol=0.03) else None


def possible_charges(state: IPEPS, index: int, modulus: int = 0) -> list[int]:
    """What one tensor's spins can give to state `index` of a bond; the usual choice is first."""
    if modulus == 2:
        return [index % 2, 1 - index % 2]
    most = round(np.ptp(sz_levels(state.lattice, state.physical_dim)))
    usual = default_charges(index + 1)[-1]
    return sorted(range(-most, most + 1), key=lambda x: (x != usual, abs(x), -x))


def fitted_charges(state: IPEPS, model: Model, tensors: np.ndarray, modulus: int = 0) -> list[int]:
    """The charges that keep most of these tensors, found for one state of the bonds at a time."""
    charges, reference = [0], tensors[:, :, 0, 0, 0, 0]
    for end in range(2, tensors.shape[-1] + 1):
        weights = np.abs(tensors[..., :end, :end, :end, :end]) ** 2
        kept = {
            x: round(
                weights[charge_mask(state, model, reference, [*charges, x], modulus)].sum(), 12
            )
            for x in possible_charges(state, end - 1, modulus)
        }
        charges.append(max(kept, key=kept.__getitem__))
    return charges


def _flows(
    state: IPEPS, model: Model, reference: np.ndarray, sz: np.ndarray, site: int
) -> tuple[int, ...]:
    """For the east and the south bond: 1 if its term mostly lowers this site's Sz, else −1."""
    terms, owner = {term.offsets: term for term in model.factored(state)[site]}, owners(state)
    here, flows = reference[owner[site]], []
    for step in ((1, 0), (0, 1)):
        there = reference[owner[state.cell.neighbour(site, step)]]
        image = np.outer(here, there)
        if term := terms.get(((0, 0), step)):
            image = (term.factors[0] @ here).T @ term.numbers @ (term.factors[1] @ there)
        weights = np.sum(np.abs(image / model.scale) ** 2, axis=1)
        flows.append(-1 if weights @ (sz - sz[np.abs(here).argmax()]) > 1e-9 else 1)
    return tuple(flows)


def can_turn(space: Space) -> bool:
    """Whether its states stay in it when all spins are rotated."""
    if (lattice := space.template.lattice).particles is None:
        return bool(space.allowed.all())
    before, after = (space.allowed[:, x] for x in np.nonzero(spin_components(space.template)[0]))
    return lattice.particles != "spinless" and np.array_equal(before, after)


def aligned(env: Environment, model: Model) -> IPEPS:
    """The state with its first spin turned towards +z, or else +x, as far as that costs nothing.

    The optimiser drifts along such rotations, and spin components would mean nothing afterwards.
    """
    state, d = env.state, env.state.physical_dim
    moment = np.array([env.expectation(matrix).real for matrix in spin_components(state, 0)])
    unitary = np.eye(d)
    is_complex = np.iscomplexobj(state.site_tensors[0])
    for axis, onto, away, sense in (("z", 0, 1, -1), ("y", 2, 0, -1), ("x", 2, 1, 1)):
        length = math.hypot(moment[onto], moment[away])
        if length > 1e-6 and (is_complex or axis == "y") and conserves(state, model, axis):
            angle = sense * math.atan2(moment[away], moment[onto])
            unitary = (
                scipy.linalg.expm(-1j * angle * state.lattice.operator("S" + axis, d)) @ unitary
            )
            moment[onto], moment[away] = length, 0.0
    unitary = unitary if is_complex else unitary.real
    # Summed term by term, so that elements that were equal stay equal to the last bit.
    turned = [sum(np.multiply.outer(unitary[:, p], x[p]) for p in range(d)) for x in state.tensors]
    return IPEPS(turned, state.pattern, state.rotation, state.lattice, given_charges(state))
