"""The states that the Hamiltonian creates at the end of a bond, and those that the bond reaches.

An excitation B changes a neighbour only by putting their bond into another state. So the slices of
the neighbour's tensor along that leg are all that B can do to it, while H would apply the operators
of the terms that the two share.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tnexci.bonds.measure import Bonds, End, root
from tnexci.ctm.graph import Offset, toward
from tnexci.ctm.observables.products import model_products
from tnexci.models.model import Model
from tnexci.system.state import spin_components

_UNREACHED = 0.25


class Leg:
    """The slices of a tensor along one leg, as rows, with the metric of its other three legs.

    `lead` is the slice that the state uses most, and every row is relative to its norm.
    """

    def __init__(self, bonds: Bonds, end: End) -> None:
        site, direction = end
        beyond, leads = {}, {}
        for bond in bonds.each:
            for n, each in enumerate(bond.ends):
                beyond[each], leads[each] = bond.roots[1 - n], bond.states[n][:, 0]
        tensor = np.moveaxis(bonds.state.site_tensors[site], 1 + direction, 0)
        self._metric = functools.reduce(
            np.kron, [beyond[site, i] for i in range(4) if i != direction]
        )
        self.slices = tensor.reshape(len(tensor), -1)
        self.lead = leads[end] @ self.slices / np.linalg.norm(leads[end])
        self._metric = self._metric / np.linalg.norm(self.weighted(self.lead))

    def weighted(self, rows: np.ndarray) -> np.ndarray:
        """Rows whose plain overlaps are those of the states."""
        return np.asarray(rows.reshape(-1, len(self._metric)) @ self._metric).reshape(rows.shape)

    def created(self, operators: np.ndarray) -> np.ndarray:
        images = operators @ self.lead.reshape(operators.shape[-1], -1)
        return np.asarray(images.reshape(len(operators), len(self.lead)))

    def principal(self, rows: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
        """The squared singular values of some states, down to `least`, and their unit vectors."""
        u, s, _ = np.linalg.svd(self.weighted(rows), full_matrices=False)
        kept = s**2 > least
        return s[kept] ** 2, (u[:, kept] / s[kept]).conj().T @ rows

    def beyond(self, rows: np.ndarray, least: float) -> np.ndarray:
        """What is left of these states beyond the lead and the slices of a norm above `least`."""
        lead = self.lead[None]
        reached = self.principal(self._without(self.slices, lead), least)[1]
        return self._without(rows, np.concatenate([lead, reached]))

    def weight(self, rows: np.ndarray) -> float:
        return float(np.linalg.norm(self.weighted(rows)) ** 2)

    def lacking(self, rows: np.ndarray, least: float) -> float:
        """The weight `beyond`, unless it is so small a share that the slices stand in well."""
        left = self.weight(self.beyond(rows, least))
        return left if left > _UNREACHED * self.weight(rows) else 0.0

    def _without(self, rows: np.ndarray, units: np.ndarray) -> np.ndarray:
        return np.asarray(rows - self.weighted(rows) @ self.weighted(units).conj().T @ units)


class Demand(NamedTuple):
    """Operators that H applies at one end of a bond while it leaves the other end excited.

    They are in units of the largest coupling. So the squared norm of what they create estimates
    the energy at stake, in that unit, by second-order perturbation theory.
    """

    on_ground: np.ndarray
    on_excited: np.ndarray  # averaged over the states that a spin operator makes of the other end

    @property
    def operators(self) -> np.ndarray:
        return np.concatenate(self)


def demands(bonds: Bonds, model: Model) -> dict[End, Demand]:
    """A coupling that is not along a row or column counts for both legs that lead towards it."""
    state, by_end = bonds.state, defaultdict[End, list[list[np.ndarray]]](list)
    for (site, step), products in _pairs(bonds, model).items():
        theirs, ours = map(np.array, zip(*products, strict=True))
        density = bonds.densities[state.cell.neighbour(site, step)]
        if (leading := bonds.leading(site)) is not None:
            # Only new states of the spins count, and not changes to the site's own fluctuations.
            kept = np.outer(leading, leading.conj())
            ours = (ours - kept @ ours) @ kept
        legs = [i for i in range(4) if np.dot(toward(i), step) > 0]
        parts = [
            np.tensordot(np.linalg.qr(table, mode="r"), ours, 1) / math.sqrt(len(legs))
            for table in _excited_by(theirs, density, spin_components(state))
        ]
        for i in legs:
            by_end[site, i].append(parts)
    nothing = [np.zeros((0, state.physical_dim, state.physical_dim))] * 2
    return {
        end: Demand(*map(np.concatenate, zip(nothing, *by_end[end], strict=True)))
        for bond in bonds.each
        for end in bond.ends
    }


def _pairs(bonds: Bonds, model: Model) -> dict[tuple[int, Offset], list[list[np.ndarray]]]:
    """For a site and a step from it, products of the fluctuations there and here."""
    cell, pairs = bonds.state.cell, defaultdict(list)
    for origin, products in enumerate(model_products(bonds.state, model)):
        for coefficient, factors in products:
            sites = {r: cell.neighbour(origin, r) for r in factors}
            means = {r: np.trace(x @ bonds.densities[sites[r]]) for r, x in factors.items()}
            for here, there in itertools.permutations(factors, 2):
                rest = math.prod(mean for r, mean in means.items() if r not in (here, there))
                theirs, ours = (
                    factors[r] - means[r] * np.eye(len(factors[r])) for r in (there, here)
                )
                step = there[0] - here[0], there[1] - here[1]
                pairs[sites[here], step].append([coefficient * rest / model.scale * theirs, ours])
    return pairs


def _excited_by(
    operators: np.ndarray, density: np.ndarray, spins: np.ndarray
) -> Iterator[np.ndarray]:
    """A column for each operator: the excited part of its image of the ground, then the excited."""
    ground = root(density)

    def excited(states: np.ndarray) -> np.ndarray:
        return np.asarray(states - np.multiply.outer(np.tensordot(states, ground.conj()), ground))

    yield excited(operators @ ground).reshape(len(operators), -1).T
    made = excited(spins @ ground).reshape(len(spins), -1)
    if not np.iscomplexobj(density):
        made = made.real + made.imag  # each is one or the other
    _, sizes, states = np.linalg.svd(made, full_matrices=False)
    # A faint state is mostly the ground state's own fluctuation, so each counts by its weight.
    states = (states * (sizes / np.linalg.norm(sizes))[:, None]).reshape(-1, *ground.shape)
    yield excited(operators[:, None] @ states).reshape(len(operators), -1).T
