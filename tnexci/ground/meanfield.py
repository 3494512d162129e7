"""The best product state, from which a cold start sets out."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from tnexci.ctm.products import model_products
from tnexci.ground.space import owners
from tnexci.system.model import Model
from tnexci.system.state import IPEPS

_RANDOM_STARTS = 8


class MeanField:
    """The energy of product states in the pattern and frame of `template`: one row per tensor."""

    def __init__(self, template: IPEPS, model: Model) -> None:
        cell, owner = template.cell, owners(template)
        self.shape = len(template.tensors), template.physical_dim
        self.products = [
            (weight / model.scale, [(owner[cell.neighbour(site, r)], x) for r, x in ops.items()])
            for site, own in enumerate(model_products(template, model))
            for weight, ops in own
            if ops
        ]

    def best(self, random: np.random.Generator, is_complex: bool, sharp: bool) -> np.ndarray:
        """The lowest minimum that is found; if `sharp`, the lowest with a definite Sz."""
        (count, d), tries = self.shape, range(_RANDOM_STARTS)
        basis: np.ndarray = np.eye(d, dtype=complex if is_complex else float)
        # Basis states come first and win ties, so an order that can point anywhere points along z.
        starts = [basis[[index] * count] for index in range(d)]
        starts += [basis[random.integers(d, size=count)] for _ in [*tries] * 4 if count > 1]
        starts += [gaussian(random, self.shape, is_complex) for _ in tries if not sharp]
        found = [self._descend(start) for start in starts]
        lowest = min(energy for energy, _ in found)
        return next(rows for energy, rows in found if energy < lowest + 1e-7)

    def needs_complex(self) -> bool:
        """Whether some complex product state is lower than every real one."""
        real, other = (self.best(np.random.default_rng(0), x, False) for x in (False, True))
        return self._energy(other)[0] < self._energy(real)[0] - 1e-6

    def _descend(self, start: np.ndarray) -> tuple[float, np.ndarray]:
        def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
            energy, gradient = self._energy(vector.view(start.dtype).reshape(self.shape))
            gradient = gradient if np.iscomplexobj(start) else gradient.real
            return energy, gradient.ravel().view(float)

        options = {"gtol": 1e-7, "ftol": 1e-13}
        x = start.ravel().view(float)
        result = scipy.optimize.minimize(objective, x, jac=True, method="L-BFGS-B", options=options)
        rows = result.x.view(start.dtype).reshape(self.shape)
        return float(result.fun), rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def _energy(self, rows: np.ndarray) -> tuple[float, np.ndarray]:
        norms = np.linalg.norm(rows, axis=1, keepdims=True)
        rows = rows / norms
        energy, gradient = 0j, np.zeros(self.shape, complex)
        for weight, factors in self.products:
            images = [matrix @ rows[owner] for owner, matrix in factors]
            means = [np.vdot(rows[owner], x) for (owner, _), x in zip(factors, images, strict=True)]
            energy += weight * math.prod(means)
            for j, (owner, _) in enumerate(factors):
                others = math.prod(means[:j] + means[j + 1 :])
                gradient[owner] += weight * others * (images[j] - means[j] * rows[owner])
        return energy.real, 2 * gradient / norms


def gaussian(random: np.random.Generator, shape: Sequence[int], is_complex: bool) -> np.ndarray:
    if not is_complex:
        return random.standard_normal(shape)
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / math.sqrt(2)
