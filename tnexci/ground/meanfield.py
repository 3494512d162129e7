"""The best product states, from which a cold start sets out."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from tnexci.ctm.observables.products import Product, model_products
from tnexci.ground.space import owners
from tnexci.models.model import Model
from tnexci.system.grading import spin_basis
from tnexci.system.state import IPEPS

# Energies per spin, in units of the largest coupling.
SAME = 1e-5  # minima closer than this are taken to be one
EXACT = 1e-8  # what the energy of a polished minimum can be trusted to
SHARPER = 1e-4  # a contrast that is larger by this much belongs to another order

_RANDOM_STARTS = 8


class Minimum(NamedTuple):
    energy: float
    rows: np.ndarray
    angles: np.ndarray


class MeanField:
    """The energy of product states in the pattern and frame of `template`: one row per tensor.

    With `spin`, the matrix of one component, each state also has two angles by which it turns about
    that axis, per step east and south. Its energy is the mean over the phase of this spiral.
    """

    def __init__(self, template: IPEPS, model: Model, spin: np.ndarray | None = None) -> None:
        cell, owner, d = template.cell, owners(template), template.physical_dim
        self.shape, self._sites, self._spin = (len(template.tensors), d), cell.size, spin
        self._lattice = template.lattice
        self._spins = cell.size * template.lattice.spin_count
        products = [
            (site, weight, ops, turns)
            for site, on_site in enumerate(model_products(template, model))
            for product in on_site
            for (weight, ops), turns in _neutral(product, spin)
        ]
        # Each product is filled up with identities, so that all are handled in one array.
        factors, numbers, terms = [(0, np.eye(d))], dict[object, int](), dict[object, int]()
        longest = max((len(ops) for _, _, ops, _ in products), default=1)
        self._index, self._terms = np.zeros((len(products), longest), int), []
        for n, (site, _, ops, _) in enumerate(products):
            self._terms.append(terms.setdefault((site, *ops), len(terms)) if ops else -1)
            for slot, (offset, matrix) in enumerate(ops.items()):
                tensor = owner[cell.neighbour(site, offset)]
                key = tensor, (matrix.round(13) + 0j).tobytes()
                self._index[n, slot] = numbers.setdefault(key, len(factors))
                factors += [(tensor, matrix)] * (numbers[key] == len(factors))
        self._owners, self._matrices = map(np.array, zip(*factors, strict=True))
        self._weights = np.array([weight for _, weight, _, _ in products]) / model.scale
        self._turns = np.reshape([turns for *_, turns in products], (-1, 2))
        self._constant = self._weights[np.less(self._terms, 0)].sum().real
        self._weights[np.less(self._terms, 0)] = 0  # its rounding would hide the last digits

    def best(
        self, random: np.random.Generator, is_complex: bool, sharp: bool, axis: str = "z"
    ) -> Minimum:
        """The lowest minimum that is found; if `sharp`, from states of definite spin along `axis`.

        These keep their spin, or its parity, if the model conserves it.
        """
        (count, d), tries = self.shape, range(_RANDOM_STARTS)
        basis = spin_basis(axis, self._lattice, d).T.astype(complex if is_complex else float)
        # Basis states come first and win ties, so an order that can point anywhere points along z.
        starts = [basis[[index] * count] for index in range(d)]
        starts += [basis[random.integers(d, size=count)] for _ in [*tries] * 4 if count > 1]
        starts += [gaussian(random, self.shape, is_complex) for _ in tries if not sharp]
        return next(self.minima(np.array(starts)))

    def needs_complex(self) -> bool:
        """Whether some complex product state is lower than every real one."""
        real, other = (self.best(np.random.default_rng(0), x, False).energy for x in (False, True))
        return other < real - 1e-6

    def minima(
        self, starts: np.ndarray, angles: np.ndarray | None = None, by_contrast: bool = False
    ) -> Iterator[Minimum]:
        """The distinct minima below these starts, the lowest first. Given angles are optimised.

        Of those with one energy the first is taken, or `by_contrast` the sharpest.
        """
        is_free = angles is not None
        stack, angles = self.descend(starts, angles, is_free)
        energies, level = self.energies(stack, angles), -np.inf
        for energy in np.sort(energies):
            if energy > level + SAME:
                level, tied = energy, np.flatnonzero(abs(energies - energy) < EXACT)
                contrasts = np.array([self.contrast(stack[n]) if by_contrast else 0 for n in tied])
                first = tied[contrasts > contrasts.max() - SHARPER][:1]
                rows, turns = self.descend(stack[first], angles[first], is_free)
                yield Minimum(float(self.energies(rows, turns)[0]), rows[0], turns[0])

    def descend(
        self,
        starts: np.ndarray,
        angles: np.ndarray | None = None,
        is_free: bool = False,
        barrier: float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The minimum below each of a stack of states, and its angles, which move if `is_free`.

        A state that the turns leave alone feels no force on its angles. A `barrier` keeps clear of
        those, by taking that multiple of the logarithm of the spin's variance from the energy.
        """
        angles = np.zeros((len(starts), 2)) if angles is None else angles

        def parts(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            stack = vector[2 * len(starts) :].view(starts.dtype).reshape(starts.shape)
            return stack, vector[: 2 * len(starts)].reshape(-1, 2)

        def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
            stack, turns = parts(vector)
            norms = np.linalg.norm(stack, axis=-1, keepdims=True)
            energies, gradient, torques = self._energy(units := stack / norms, turns)
            if barrier and self._spin is not None:
                once = _across(units @ self._spin.T, units)
                means = np.sum(units.conj() * (units @ self._spin.T), axis=-1, keepdims=True)
                variances = np.sum(abs(once) ** 2, axis=(1, 2), keepdims=True)
                energies -= barrier * np.log(variances.ravel())
                gradient -= barrier * (once @ self._spin.T - means * once) / variances
            gradient = 2 * _across(gradient, units) / norms
            gradient = gradient if np.iscomplexobj(starts) else gradient.real
            return energies.sum(), np.append(is_free * torques, gradient.ravel().view(float))

        # Many states at once converge slowly, and the one that matters is polished alone.
        fine = {"gtol": 1e-9, "ftol": 1e-16}
        options = fine if len(starts) == 1 else {"gtol": 1e-6, "ftol": 1e-12, "maxiter": 300}
        x = np.append(angles, starts.ravel().view(float))
        result = scipy.optimize.minimize(objective, x, jac=True, method="L-BFGS-B", options=options)
        stack, angles = parts(result.x)
        return stack / np.linalg.norm(stack, axis=-1, keepdims=True), angles

    def energies(self, stack: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """The energy of each normalised state, per spin and over the largest coupling."""
        return (self._energy(stack, angles)[0] + self._constant) / self._spins

    def contrast(self, rows: np.ndarray) -> float:
        """The sum per site of the squares of the terms' gains in energy, to tell orders apart.

        Among states of one energy, fluctuations favour those where it is large: the more collinear.
        """
        products = self._weights * self._means(rows[None])[1][0].prod(axis=-1)
        energies = np.bincount(np.add(self._terms, 1).astype(int), products.real)
        return float(np.sum(np.minimum(energies, 0) ** 2)) / self._sites

    def _means(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each distinct factor's image of its tensor's state, and the means in each product."""
        rows = units.swapaxes(0, 1)[self._owners]
        images = rows @ self._matrices.swapaxes(1, 2)
        return images, np.sum(rows.conj() * images, axis=-1).T[:, self._index]

    def _energy(
        self, units: np.ndarray, angles: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The energy of each state, with its derivatives by the bras and by the angles."""
        images, means = self._means(units)
        weights = self._weights * np.exp(1j * angles @ self._turns.T)
        others = np.where(np.eye(means.shape[-1], dtype=bool), 1, means[..., None, :]).prod(axis=-1)
        placed = self._index.ravel() == np.arange(len(images))[:, None]
        fields = placed @ (weights[..., None] * others).reshape(len(units), -1).T
        owned = self._owners == np.arange(self.shape[0])[:, None]
        gradient = np.tensordot(owned, fields[..., None] * images, 1).swapaxes(0, 1)
        products = weights * means.prod(axis=-1)
        return products.real.sum(axis=1), gradient, -products.imag @ self._turns


def _across(vectors: np.ndarray, units: np.ndarray) -> np.ndarray:
    return np.asarray(vectors - units * np.sum(units.conj() * vectors, axis=-1, keepdims=True))


def _neutral(product: Product, spin: np.ndarray | None) -> Iterator[tuple[Product, np.ndarray]]:
    """A product's parts that conserve this spin component, each with its phase per angle."""
    if spin is None:
        yield product, np.zeros(2)
        return
    (weight, factors), (levels, basis), choices = product, np.linalg.eigh(spin), []
    raised = np.round(levels[:, None] - levels)
    for matrix in factors.values():
        elements = basis.conj().T @ matrix @ basis
        steps = np.unique(raised[abs(elements) > 1e-12])
        choices.append([(n, basis @ (elements * (raised == n)) @ basis.conj().T) for n in steps])
    for choice in itertools.product(*choices):
        if not sum(steps := np.array([n for n, _ in choice])):
            parts = dict(zip(factors, (part for _, part in choice), strict=True))
            yield (weight, parts), steps @ np.reshape(list(factors), (-1, 2))


def gaussian(random: np.random.Generator, shape: Sequence[int], is_complex: bool) -> np.ndarray:
    if not is_complex:
        return random.standard_normal(shape)
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / math.sqrt(2)
