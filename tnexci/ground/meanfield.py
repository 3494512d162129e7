"""The best product state, from which a cold start sets out."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from tnexci.ctm.products import model_products
from tnexci.ground.space import owners
from tnexci.models.model import Model
from tnexci.system.state import IPEPS

_RANDOM_STARTS = 8


class MeanField:
    """The energy of product states in the pattern and frame of `template`: one row per tensor."""

    def __init__(self, template: IPEPS, model: Model) -> None:
        cell, owner, d = template.cell, owners(template), template.physical_dim
        self.shape, self._sites = (len(template.tensors), d), cell.size
        own = model_products(template, model)
        products = [(site, *x) for site in range(cell.size) for x in own[site] if x[1]]
        # Each product is filled up with identities, so that all are handled in one array.
        shape = len(products), max((len(ops) for *_, ops in products), default=1)
        self._matrices = np.tile(np.eye(d, dtype=complex), (*shape, 1, 1))
        self._owners, terms = np.zeros(shape, int), dict[object, int]()
        self._terms = np.zeros((len(products),) * 2)
        for n, (site, _, ops) in enumerate(products):
            self._matrices[n, : len(ops)] = list(ops.values())
            self._owners[n, : len(ops)] = [owner[cell.neighbour(site, r)] for r in ops]
            self._terms[n, terms.setdefault((site, *ops), len(terms))] = 1
        self._weights = np.array([weight for _, weight, _ in products]) / model.scale
        self._constant = sum(x.real for site in own for x, ops in site if not ops) / model.scale

    def best(self, random: np.random.Generator, is_complex: bool, sharp: bool) -> np.ndarray:
        """The lowest minimum that is found; if `sharp`, the lowest with a definite Sz."""
        (count, d), tries = self.shape, range(_RANDOM_STARTS)
        basis: np.ndarray = np.eye(d, dtype=complex if is_complex else float)
        # Basis states come first and win ties, so an order that can point anywhere points along z.
        starts = [basis[[index] * count] for index in range(d)]
        starts += [basis[random.integers(d, size=count)] for _ in [*tries] * 4 if count > 1]
        starts += [gaussian(random, self.shape, is_complex) for _ in tries if not sharp]
        found = np.concatenate([self.descend(start[None]) for start in starts])
        energies = self._energy(found)[0]
        return np.asarray(found[np.argmax(energies < energies.min() + 1e-7)])

    def needs_complex(self) -> bool:
        """Whether some complex product state is lower than every real one."""
        found = [self.best(np.random.default_rng(0), x, False) for x in (False, True)]
        real, other = self.energies(np.array(found))
        return bool(other < real - 1e-6)

    def descend(self, starts: np.ndarray) -> np.ndarray:
        """The minimum below each of a stack of product states."""

        def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
            energies, gradient = self._energy(vector.view(starts.dtype).reshape(starts.shape))
            gradient = gradient if np.iscomplexobj(starts) else gradient.real
            return energies.sum(), gradient.ravel().view(float)

        options = {"gtol": 1e-7, "ftol": 1e-13}
        x = starts.ravel().view(float)
        result = scipy.optimize.minimize(objective, x, jac=True, method="L-BFGS-B", options=options)
        rows = result.x.view(starts.dtype).reshape(starts.shape)
        return np.asarray(rows / np.linalg.norm(rows, axis=-1, keepdims=True))

    def energies(self, stack: np.ndarray) -> np.ndarray:
        """Of each product state, per site and in units of the largest coupling."""
        return (self._energy(stack)[0] + self._constant) / self._sites

    def contrast(self, rows: np.ndarray) -> float:
        """The sum per site of the squares of the terms' gains in energy, to tell orders apart."""
        means = self._means(rows[None])[2][0]
        energies = (self._weights * means.prod(axis=-1)).real @ self._terms
        return float(np.sum(np.minimum(energies, 0) ** 2)) / self._sites

    def _means(self, stack: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each factor of each product: its site's state, its image and its mean."""
        rows = (stack / np.linalg.norm(stack, axis=-1, keepdims=True))[:, self._owners]
        images = np.einsum("pnij,bpnj->bpni", self._matrices, rows)
        return rows, images, np.sum(rows.conj() * images, axis=-1)

    def _energy(self, stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, images, means = self._means(stack)
        others = np.where(np.eye(means.shape[-1], dtype=bool), 1, means[..., None, :]).prod(axis=-1)
        parts = (self._weights[:, None] * others)[..., None] * (images - means[..., None] * rows)
        placed = self._owners.ravel() == np.arange(self.shape[0])[:, None]
        gradient = placed @ parts.reshape(len(stack), -1, self.shape[1])
        norms = np.linalg.norm(stack, axis=-1, keepdims=True)
        return (means.prod(axis=-1) @ self._weights).real, 2 * gradient / norms


def gaussian(random: np.random.Generator, shape: Sequence[int], is_complex: bool) -> np.ndarray:
    if not is_complex:
        return random.standard_normal(shape)
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / math.sqrt(2)
