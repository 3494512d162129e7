"""Small oscillations of a product of single spins.

A spin in the state 0 that gains the amplitude b_n of its n-th other state changes the mean of an
operator by v†·x, with x = (b, b̄) and v = (⟨n|O|0⟩, ⟨0|O|n⟩). The energy then rises by ½ x†·K·x:

    K(k) = diag(ω, ω) + Σ v_a J_ab(k) v_b†

Here ω are the spin's levels in its mean field. This is the RPA with every bond outside.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from tnexci.waves.energy import ProductEnergy

_POLISHING_STEPS = 30


@dataclass(frozen=True, eq=False)
class ClassicalOrder:
    """A product state on the cell of `product.magnet`, in a spiral if that has an axis."""

    product: ProductEnergy
    state: np.ndarray
    q: np.ndarray
    energy: float  # per spin


class Oscillations:
    """K for an order. Only the transitions that some coupled multipole drives take part in it."""

    def __init__(self, order: ClassicalOrder) -> None:
        product, magnet = order.product, order.product.magnet
        self.order, (fields,) = order, product.slope(order.state[None], order.q[None]).fields
        levels, targets, owners, pulls = [], [], [], []
        for spin, (dim, field, state) in enumerate(
            zip(magnet.dims, fields, order.state, strict=True)
        ):
            others = np.zeros((len(state), dim - 1), complex)
            others[:dim] = scipy.linalg.null_space(state[None, :dim].conj())
            values, turn = np.linalg.eigh(others.conj().T @ field @ others)
            levels += [*values - np.vdot(state, field @ state).real]
            targets += [*(others @ turn).T]
            pulls += [*(others @ turn).conj().T @ field @ state]
            owners += [spin] * (dim - 1)
        self._levels, self._targets, self._owners = map(np.array, (levels, targets, owners))
        self._pulls = np.array(pulls)
        states, basis = order.state[self._owners], product.basis[self._owners]
        elements = np.einsum("ni,ncij,nj->nc", self._targets.conj(), basis, states)
        self._active = np.abs(elements).max(axis=1) > 1e-7
        self.dark_levels = self._levels[~self._active]
        self.signs = np.repeat([1, -1], np.count_nonzero(self._active))
        self.spins = np.tile(self._owners[self._active], 2)
        self.v = np.vstack([elements[self._active], elements[self._active].conj()])
        self._steps, self._blocks = self._couplings()

    @property
    def gradient(self) -> float:
        return float(np.abs(self._pulls).max())

    def matrices(self, k: np.ndarray) -> np.ndarray:
        """K at each row of k, in units of the reciprocal vectors of the order's own cell."""
        matrices = np.tensordot(np.exp(1j * math.tau * k @ self._steps.T), self._blocks, axes=1)
        magnet, spin = self.order.product.magnet, self.v[:, :3]
        if magnet.dipoles is not None:
            for matrix, q in zip(matrices, math.tau * k @ np.linalg.inv(magnet.vectors).T):  # noqa: B905
                forces = magnet.dipoles.at(q)[self.spins][:, :, self.spins]
                matrix += np.einsum("ma,manb,nb->mn", spin, forces, spin.conj())
        return matrices

    def _couplings(self) -> tuple[np.ndarray, np.ndarray]:
        """The part of K for each step between cells."""
        product, size = self.order.product, len(self.v)
        count, width = product.basis.shape[:2]
        pairs = list(product.curvature(self.order.state, self.order.q))
        every = np.vstack([np.zeros((1, 3), int), *(steps for _, _, steps, _ in pairs)])
        steps, which = np.unique(every, axis=0, return_inverse=True)
        which, blocks = which.ravel(), np.zeros((len(steps), count, width, count, width))
        if pairs:
            first, second, _, matrices = map(np.concatenate, zip(*pairs, strict=True))
            np.add.at(blocks.swapaxes(2, 3), (which[1:], first, second), matrices)
        v = (np.eye(count)[self.spins, :, None] * self.v[:, None]).reshape(size, -1)
        blocks = v @ blocks.reshape(len(steps), count * width, -1) @ v.conj().T
        blocks[which[0]] += np.diag(np.tile(self._levels[self._active], 2))
        return steps, blocks

    def improved(self) -> ClassicalOrder:
        """The order after one Newton step, which is damped along nearly flat directions."""
        order, pulls = self.order, self._pulls[self._active]
        damping = self.gradient**2 + 1e-300  # which keeps every step below half a radian
        values, vectors = np.linalg.eigh(self.matrices(np.zeros((1, 3)))[0])
        along = vectors.conj().T @ np.append(pulls, pulls.conj())
        moves = -self._pulls * self._levels / (self._levels**2 + damping)
        newton = -vectors @ (along * np.abs(values) / (values**2 + damping))
        moves[self._active] = newton[: len(pulls)]
        state = order.state.copy()
        np.add.at(state, self._owners, moves[:, None] * self._targets)
        state /= np.linalg.norm(state, axis=1, keepdims=True)
        energy = order.product.slope(state[None], order.q[None]).energy[0]
        return replace(order, state=state, energy=float(energy) / len(state))


def polished(order: ClassicalOrder) -> Oscillations:
    """A Goldstone mode's energy goes as the root of the gradient, so that must reach rounding."""
    best = latest = Oscillations(order)
    for _ in range(_POLISHING_STEPS):
        if best.gradient < 1e-14 * order.product.magnet.size * max(order.product.magnet.dims):
            break
        latest = Oscillations(latest.improved())
        best = min(best, latest, key=lambda each: each.gradient)
    return best
