"""Bond states that the ground state does not use: clear them, and fill them for its excitations.

The energy says nothing about such states, so a search leaves noise in them. An excitation reaches
its neighbours through them, so that noise would decide the spectrum.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy

from tnexci.bonds.demand import Demand, Leg, demands
from tnexci.bonds.diagnosis import WEAK
from tnexci.bonds.measure import Bonds, End, OpenBond, measured
from tnexci.bonds.symmetry import unbroken_axes
from tnexci.ctm.convergence.balance import on_leg
from tnexci.ctm.environment import Environment
from tnexci.errors import ConvergenceError
from tnexci.ground.meanfield import MeanField
from tnexci.ground.space import Space
from tnexci.models.conservation import principal_axes
from tnexci.models.model import Model
from tnexci.system.spins import without_dust
from tnexci.system.state import IPEPS, spin_components
from tnexci.tensor.memory import bond_dimension

# The energy rises by about 4ε⁴, and ε⁴ is also the least norm that an excitation needs: it must
# stay well above the cut of 1e-8.
_EPSILON = 0.02
_NOISE = (1e-2, 1e-3, 1e-4)  # weights on a bond below which it is tried to do without
_NEARLY_PURE = 0.95  # the weight of each site's leading state from which a product is tried
_FREE, _CHEAP = 1e-8, 1e-6  # rises of the energy, in units of the largest coupling
_UNUSED = 1e-12  # the norm of a slice that is only rounding
_WANTED = 1e-4  # the least demand that is met
_ALIKE = 0.9  # states whose demands are closer than this ratio are taken together or not at all
_ELSEWHERE = 0.01  # the weight of what a site's other legs are asked for


class Settled(NamedTuple):
    env: Environment
    is_exact: bool  # it is a product state that the Hamiltonian leaves as it is


def settled(
    env: Environment,
    energy: float,
    model: Model,
    space: Space,
    contract: Callable[[IPEPS], Environment],
) -> Settled | None:
    """The same state with no noise on its bonds, or None if it has none.

    Bond states count as unused if the state without them is as low as `energy`.
    """
    if bond_dimension(env.state) == 1 or model.lattice.particles:
        return None
    for state, is_product in _cleared(measured(env.fixed_point), model, space):
        with suppress(ConvergenceError):
            bare = contract(space.with_charges(state))
            rise = (bare.fixed_point.energy(model) - energy) / model.scale
            bonds = measured(bare.fixed_point)
            if rise > _CHEAP or (is_product and not is_eigenstate(bonds, model)):
                continue
            # States that are used a little give way only if the excitations need their room.
            if (full := filled(bonds, model)) or rise < _FREE:
                return Settled(contract(space.with_charges(full)) if full else bare, is_product)
    return None


def is_eigenstate(bonds: Bonds, model: Model) -> bool:
    """For a stationary product state: whether H creates no pairs of excitations from it."""
    pairs = (Leg(bonds, end).created(x.on_ground) for end, x in demands(bonds, model).items())
    return all(np.linalg.norm(rows) ** 2 < _CHEAP for rows in pairs)


def _cleared(bonds: Bonds, model: Model, space: Space) -> Iterator[tuple[IPEPS, bool]]:
    """The state with fewer bond states in use, the fewest first, and whether it is a product."""
    state, tried = bonds.state, [[len(bond.weights) for bond in bonds.each]]
    rows = [bonds.leading(site, _NEARLY_PURE) for site in range(state.cell.size)]
    if all(row is not None for row in rows):
        yield _product(state, np.array(rows), model), True
    for noise in _NOISE:
        ranks = [int(np.count_nonzero(bond.weights > noise)) for bond in bonds.each]
        if ranks not in tried:
            tried.append(ranks)
            tensors = list(state.site_tensors)
            for bond, rank in zip(bonds.each, ranks, strict=True):
                for (site, i), matrix in zip(bond.ends, _truncation(bond, rank), strict=True):
                    tensors[site] = on_leg(matrix.T, tensors[site], i)
            if space.c4v:  # to the last bit
                free = Space(space.template, np.ones_like(space.allowed), True, space.is_complex)
                tensors = list(free.tensors(free.vector(tensors)))
            yield _like(state, tensors), False


def _product(state: IPEPS, rows: np.ndarray, model: Model) -> IPEPS:
    tensors = np.zeros_like(state.site_tensors)
    (rows,), _ = MeanField(_like(state, list(state.site_tensors)), model).descend(rows[None])
    for tensor, row in zip(tensors, rows, strict=True):
        # With no phase and no leftovers, a real state is real and a conserved Sz is sharp.
        largest = row[np.abs(row).round(4).argmax()]
        tensor[:, 0, 0, 0, 0] = without_dust(row * abs(largest) / largest, 3e6)
    return _like(state, list(tensors))


def _truncation(bond: OpenBond, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """A matrix for each end. The states that are kept keep their places, and so their charges."""
    near, far = (states[:, :rank] for states in bond.states)
    projector = near @ np.linalg.solve(far.T @ near, far.T)
    q, r, places = scipy.linalg.qr(projector, pivoting=True)
    basis = np.zeros_like(q)
    basis[:, places[:rank]] = (q * np.sign(r.diagonal().real))[:, :rank]
    return basis, projector.T @ basis.conj()


def filled(bonds: Bonds, model: Model) -> IPEPS | None:
    """With what H couples to in the empty states of weak bonds. None if nothing is put there."""
    state, wanted = bonds.state, demands(bonds, model)
    # Any link will do where there is no symmetry to keep, and an uneven one joins parallel spins.
    # It follows the model's own axes, so that the choice of x, y and z changes nothing.
    axes, is_even = principal_axes(model), len(unbroken_axes(bonds, model)) > 0
    exchange = np.eye(3) if is_even else axes.T * [1.0, 2.0, 4.5] @ axes
    # H may create complex states from a real one, as a Dzyaloshinskii-Moriya vector does.
    additions = [np.zeros(tensor.shape, complex) for tensor in state.site_tensors]
    for bond in bonds.each:
        legs = [Leg(bonds, end) for end in bond.ends]
        empty = np.flatnonzero(sum(np.abs(leg.slices).sum(axis=1) for leg in legs) == 0)
        asked = zip(legs, (wanted[end].operators for end in bond.ends), strict=True)
        lacking = max(leg.lacking(leg.created(operators), _UNUSED) for leg, operators in asked)
        if bond.entanglement < WEAK and lacking > _WANTED:
            channels = _channels(bonds, bond, legs, wanted, len(empty), exchange)
            for (site, i), rows in zip(bond.ends, channels, strict=True):
                slices = np.moveaxis(additions[site], 1 + i, 0)
                slices[empty[: len(rows)]] = _EPSILON * rows.reshape(-1, *slices.shape[1:])
    if not any(addition.any() for addition in additions):
        return None
    return _like(state, [x + y for x, y in zip(state.site_tensors, additions, strict=True)])


def _channels(
    bonds: Bonds,
    bond: OpenBond,
    legs: list[Leg],
    wanted: dict[End, Demand],
    room: int,
    exchange: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A slice for each end of each new bond state: whole multiplets, in order of their demand."""
    taken, offers = [leg.slices[:0] for leg in legs], []
    for n, (leg, (site, i)) in enumerate(zip(legs, bond.ends, strict=True)):
        # What H creates next, once the other end is excited, is asked of this site's other legs.
        scales = [1.0 if j == i else _ELSEWHERE**0.5 for j in range(4)]
        operators = np.concatenate([x * wanted[site, j].operators for j, x in enumerate(scales)])
        weights, rows = leg.principal(
            leg.beyond(leg.created(operators), _UNUSED), _WANTED * _ELSEWHERE
        )
        starts = np.flatnonzero(weights[1:] < _ALIKE * weights[:-1]) + 1
        offers += [
            (w[0], n, x)
            for w, x in zip(np.split(weights, starts), np.split(rows, starts), strict=True)
            if len(w)
        ]
    channels = taken[0], taken[1]
    for _, n, rows in sorted(offers, key=lambda offer: -round(np.log(offer[0]), 3)):
        trial = [np.concatenate([x, rows]) if m == n else x for m, x in enumerate(taken)]
        if len((paired := _paired(bonds, bond, legs, trial, exchange))[0]) <= room:
            taken, channels = trial, paired
    return channels


def _paired(
    bonds: Bonds, bond: OpenBond, legs: list[Leg], rows: list[np.ndarray], exchange: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Two ends share a bond state where an exchange of their spins links them.

    The other states have a bond state to themselves, and leave the ground state exactly as it is.
    """
    state, count, overlaps = bonds.state, bonds.state.lattice.spin_count, []
    for leg, slices, at in zip(legs, rows, bond.places, strict=True):
        spins = leg.created(np.array([state.to_frame(x, at) for x in spin_components(state)]))
        overlaps.append(
            (leg.weighted(slices).conj() @ leg.weighted(spins).T).reshape(len(slices), count, 3)
        )
    # Unequal couplings between the spins of the two tensors, so that no sum over them cancels.
    link = np.einsum(
        "apx,pq,bqx->ab", overlaps[0] @ exchange, scipy.linalg.hilbert(count), overlaps[1]
    )
    u, s, vh = np.linalg.svd(np.real_if_close(link, 1e-12))
    shared = int(np.count_nonzero(s > 1e-3))
    near, far = u.T @ rows[0], vh @ rows[1]
    turn = _plainest(near[:shared])
    alone = [_plainest(x[shared:]) @ x[shared:] for x in (near, far)]
    blank = [np.zeros((len(x), y.shape[1])) for x, y in zip(alone[::-1], alone, strict=True)]
    return (
        np.concatenate([turn @ near[:shared], alone[0], blank[0]]),
        np.concatenate([-turn.conj() @ far[:shared], blank[1], alone[1]]),
    )


def _plainest(rows: np.ndarray) -> np.ndarray:
    """The unitary that gives each row a definite charge, if their span conserves one."""
    return np.asarray(scipy.linalg.qr(rows, pivoting=True)[0].conj().T)


def _like(state: IPEPS, tensors: list[np.ndarray]) -> IPEPS:
    cleaned = [without_dust(tensor, 1.0) for tensor in tensors]
    return IPEPS(cleaned, state.cell.pattern, state.rotation, state.lattice)
