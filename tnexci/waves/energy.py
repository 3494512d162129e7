"""The energy of a product of one-spin states, each any of its 2S + 1 states' superpositions.

In a spiral, the states of the cell n are turned about an axis by the angle 2π q·n.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from tnexci.models.bulk.magnet import Magnet
from tnexci.system.stevens import generators, multipoles


class ProductSlope(NamedTuple):
    """The energy and its derivatives, each with a first axis for the states of a batch."""

    energy: np.ndarray  # per cell
    fields: np.ndarray  # the Hamiltonian that each spin feels
    by_q: np.ndarray


class ProductEnergy:
    """States are [batch, spin, m], and those of smaller spins are padded with zeros."""

    def __init__(self, magnet: Magnet, axis: np.ndarray | None = None) -> None:
        self.magnet, self.axis, dim = magnet, axis, max(magnet.dims)

        def padded(matrices: np.ndarray) -> np.ndarray:
            extra = [(0, dim - matrices.shape[-1])] * 2
            return np.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + extra)

        self.exists = np.arange(dim) < np.array(magnet.dims)[:, None]
        self.basis = np.array([padded(multipoles(d, magnet.rank)[1:]) for d in magnet.dims])
        self._single = np.array(list(map(padded, magnet.single)))
        self._dipoles = None if magnet.dipoles is None else magnet.dipoles.at(np.zeros(3)).real
        direction = np.zeros(3) if axis is None else axis
        self._generator = np.tensordot(direction, generators(magnet.rank), axes=1)[1:, 1:]
        self.harmonics, self.eigenvectors = np.linalg.eigh(-1j * self._generator)
        self._owners = [np.eye(len(magnet.dims))[group.spins] for group in magnet.interactions]

    def means(self, states: np.ndarray) -> np.ndarray:
        """The mean multipoles, as [batch, spin, multipole]. The first three are the spin."""
        density = states.conj()[..., :, None] * states[..., None, :]
        flat = self.basis.reshape(*self.basis.shape[:2], -1)
        return np.asarray((flat @ density.reshape(*states.shape[:2], -1, 1))[..., 0].real)

    def slope(self, states: np.ndarray, q: np.ndarray) -> ProductSlope:
        """The energy and its derivatives, for normalised states."""
        means = self.means(states)
        energy = np.einsum("bsi,sij,bsj->b", states.conj(), self._single, states).real
        by_means, by_q = np.zeros(means.shape), np.zeros(q.shape)
        for (spins, cells, numbers, _), owners in zip(
            self.magnet.interactions, self._owners, strict=True
        ):
            angles = math.tau * np.moveaxis(cells @ q.T, -1, 0)
            seen = self._turned(means[:, spins], angles)
            pulls = np.stack([_contracted(numbers, seen, (n,)) for n in range(spins.shape[1])], 2)
            energy += np.sum(pulls[:, :, 0] * seen[:, :, 0], axis=(1, 2))
            by_means += np.tensordot(self._turned(pulls, -angles), owners, ((1, 2), (0, 1))).mT
            if self.axis is not None:
                torques = np.sum(pulls * (seen @ self._generator.T), axis=-1)
                by_q += math.tau * np.tensordot(torques, cells, axes=2)
        if self._dipoles is not None:
            field = np.tensordot(means[..., :3], self._dipoles, axes=2)
            energy += np.sum(field * means[..., :3], axis=(1, 2)) / 2
            by_means[..., :3] += field
        fields = by_means[:, :, None] @ self.basis.reshape(*self.basis.shape[:2], -1)
        return ProductSlope(energy, self._single + fields.reshape(-1, *self._single.shape), by_q)

    def curvature(self, state: np.ndarray, q: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Second derivatives by the means of two spins: their numbers, the step, and the matrix.

        Each pair comes in both orders. Dipolar forces are left out.
        """
        means = self.means(state[None])
        for spins, cells, numbers, _ in self.magnet.interactions:
            angles = math.tau * cells @ q
            seen = self._turned(means[:, spins], angles[None])
            for i, j in itertools.permutations(range(spins.shape[1]), 2):
                matrices = _contracted(numbers, seen, (i, j))[0]
                matrices = self._turned(matrices, -angles[:, j, None])
                matrices = self._turned(matrices.mT, -angles[:, i, None]).mT
                yield spins[:, i], spins[:, j], cells[:, j] - cells[:, i], matrices

    def descend(
        self, states: np.ndarray, q: np.ndarray, free: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, ...]:
        """The energy, state and q of the minimum below each start. `free` masks the parts of q."""
        unit = self.magnet.size * max(self.magnet.dims)
        # A whole turn of the pitch is far stiffer than one of a spin.
        stride = free / (math.tau * math.sqrt(len(self.magnet.dims)))

        def unpacked(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            rows = x[q.size :].view(complex).reshape(states.shape)
            norms = np.linalg.norm(rows, axis=-1, keepdims=True)
            return rows / norms, q + stride * x[: q.size].reshape(q.shape), norms

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            rows, pitch, norms = unpacked(x)
            energy, fields, by_q = self.slope(rows, pitch)
            images = (fields @ rows[..., None])[..., 0]
            images -= rows * np.sum(rows.conj() * images, axis=-1, keepdims=True)
            gradient = np.append(stride * by_q, (2 * images / norms).ravel().view(float))
            return energy.sum() / unit, gradient / unit

        start = np.append(0 * q, np.ravel(states * self.exists).view(float))
        options = {"gtol": tolerance, "ftol": 1e-15, "maxiter": 1000}
        x = scipy.optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", options=options
        ).x
        rows, pitch, _ = unpacked(x)
        return self.slope(rows, pitch).energy, rows, pitch

    def _turned(self, means: np.ndarray, angles: np.ndarray) -> np.ndarray:
        if self.axis is None:
            return means
        phases = np.exp(1j * angles[..., None] * self.harmonics)
        return np.asarray(((means @ self.eigenvectors.conj() * phases) @ self.eigenvectors.T).real)


def _contracted(numbers: np.ndarray, seen: np.ndarray, slots: tuple[int, ...]) -> np.ndarray:
    """With the means [batch, term, slot] of all but these slots, as [batch, term, these]."""
    others = [n for n in range(numbers.ndim - 1) if n not in slots]
    result = numbers.transpose(0, *(1 + n for n in (*slots, *others)))[None]
    for n in reversed(others):
        rows = result.reshape(*result.shape[:2], -1, result.shape[-1])
        result = (rows @ seen[:, :, n, :, None]).reshape(*seen.shape[:2], *result.shape[2:-1])
    return result
