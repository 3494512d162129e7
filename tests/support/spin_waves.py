"""Linear spin-wave theory of a product state, written without any of the package's algorithms.

Each tensor's states other than the occupied one are Holstein-Primakoff bosons. For a spin ½, or
for bilinear couplings, the magnons are those of the usual theory.
"""

import itertools

import numpy as np
import scipy


class SpinWaves:
    """`terms` maps tuples of (x, y) to matrices. `vectors[y][x]` is the state of each tensor."""

    def __init__(self, terms, vectors, lattice):
        self.terms, self.lattice = terms, lattice
        self.height, self.width, self.d = np.shape(vectors)
        self.sites = list(itertools.product(range(self.width), range(self.height)))
        self.bases = [_basis(vectors[y][x]) for x, y in self.sites]

    def _site(self, x, y):
        return self.sites.index((x % self.width, y % self.height))

    def _hopping_and_pairing(self, k):
        count, d = len(self.sites), self.d
        hopping, pairing = np.zeros((2, count, d - 1, count, d - 1), complex)
        for (x, y), (offsets, matrix) in itertools.product(self.sites, self.terms):
            own = [self._site(x + dx, y + dy) for dx, dy in offsets]
            turn = np.ones((1, 1))
            for site in own:
                turn = np.kron(turn, self.bases[site])
            h = turn.conj().T @ matrix @ turn
            flips = [np.arange(1, d) * d**n for n in reversed(range(len(own)))]
            phases = np.exp(1j * np.array(offsets) @ self.lattice.vectors @ k)
            for a, b in np.ndindex(len(own), len(own)):
                phase, block = phases[b] / phases[a], (own[a], slice(None), own[b])
                hopping[block] += phase * h[np.ix_(flips[a], flips[b])]
                if a == b:
                    hopping[block] -= h[0, 0] * np.eye(d - 1)
                else:
                    pairing[block] += phase * h[np.add.outer(flips[a], flips[b]), 0]
        return hopping.reshape(count * (d - 1), -1), pairing.reshape(count * (d - 1), -1)

    def matrix(self, k):
        """The bosons' Hamiltonian, and the signs of their commutators."""
        (a, b), (back, _) = (self._hopping_and_pairing(sign * np.array(k)) for sign in (1, -1))
        return np.block([[a, b], [b.conj().T, back.conj()]]), np.repeat([1, -1], len(a))

    def source(self, k, matrix):
        """The part of Σ e^{ik·R} O_R, per spin, that is linear in the bosons."""
        own = [basis.conj().T @ matrix @ basis for basis in self.bases]
        parts = np.concatenate([o[1:, 0] for o in own] + [o[0, 1:] for o in own])
        return parts / np.sqrt(len(own) * self.lattice.spin_count)

    def poles(self, k, matrix):
        """Energies and weights, by Colpa's method. There must be no zero mode at this k."""
        h, signs = self.matrix(k)
        root = scipy.linalg.cholesky(h)
        energies, u = np.linalg.eigh(root * signs @ root.conj().T)
        modes = np.linalg.solve(root, u * np.sqrt(np.abs(energies)))
        weights = np.abs(modes.conj().T @ self.source(k, matrix)) ** 2
        return energies[energies > 0], weights[energies > 0]

    def susceptibility(self, k, matrix):
        source = self.source(k, matrix)
        return np.vdot(source, np.linalg.solve(self.matrix(k)[0], source)).real


def _basis(vector):
    vector = np.asarray(vector) / np.linalg.norm(vector)
    return np.column_stack([vector, scipy.linalg.null_space(vector.conj()[None])])
