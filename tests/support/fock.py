"""Fermions by brute force: sparse matrices in Fock space, with no tensor contracted."""

import functools
import itertools

import numpy as np
import scipy
from scipy.sparse import csr_array

import tnexci as tn
from tnexci.system.grading import ChargeGroup, Grading
from tnexci.system.lattice import with_particles

OCCUPIED = {"spinless": [(0,), (1,)], "electrons": [(0, 0), (1, 0), (0, 1), (1, 1)]}


def annihilators(count):
    lower, parity = np.array([[0, 1.0], [0, 0]]), np.diag([1.0, -1])
    words = ([parity] * n + [lower] + [np.eye(2)] * (count - n - 1) for n in range(count))
    return [functools.reduce(scipy.sparse.kron, map(csr_array, word)).tocsr() for word in words]


class Cluster:
    """A random state of width × height sites, and the iPEPS that tiles the plane with it.

    Each bond is one more fermion mode, which its north-west end fills and its other end empties.
    """

    def __init__(self, width, height, particles, odd_sites=(), seed=0):
        random, states = np.random.default_rng(seed), OCCUPIED[particles]
        self.sites = [(x, y) for y in range(height) for x in range(width)]
        bonds = [(a, b) for a, b in itertools.combinations(self.sites, 2) if _apart(a, b) == 1]
        each = len(states[0])
        modes = annihilators(each * len(self.sites) + len(bonds))
        self.c = {at: modes[each * n : each * (n + 1)] for n, at in enumerate(self.sites)}
        virtual = dict(zip(bonds, modes[each * len(self.sites) :], strict=True))
        vector, tensors = np.eye(1, modes[0].shape[0], dtype=complex)[0], []
        for x, y in self.sites:
            at = x, y
            ends = ((x, y - 1), at), (at, (x + 1, y)), (at, (x, y + 1)), ((x - 1, y), at)
            on_legs = [virtual.get(bond) for bond in ends]
            on_legs[1:3] = [None if mode is None else mode.T for mode in on_legs[1:3]]
            tensor = np.zeros((len(states), *(1 + (x is not None) for x in on_legs)), complex)
            before, vector = vector, 0 * vector
            for p, *filled in np.ndindex(tensor.shape):
                if (sum(states[p]) + sum(filled)) % 2 == (at in odd_sites):
                    tensor[p, *filled] = complex(*random.normal(size=2))
                    word = [c.T for c, n in zip(self.c[at], states[p], strict=True) if n]
                    word += [mode for mode, n in zip(on_legs, filled, strict=True) if n]
                    vector += tensor[p, *filled] * applied(word, before)
            tensors.append(tensor)
        vector *= np.arange(len(vector)) % 2 ** len(bonds) == 0  # every bond is empty again
        self.vector = vector / np.linalg.norm(vector)
        pattern = np.arange(len(tensors)).reshape(height, width).tolist()
        lattice = with_particles(tn.Lattice.named("square"), particles)
        blank = tn.IPEPS([np.ones((2, 1, 1, 1, 1))] * len(tensors), pattern)
        shapes = [tensors[pattern[y][x]].shape for x, y in blank.cell.positions]
        parities = tuple(tuple(((0,), (1,))[:size] for size in shape[2:4]) for shape in shapes)
        physical = tuple((sum(state) % 2,) for state in states)
        charges = Grading(ChargeGroup((2,), ((1, 1),), True), physical, parities)
        self.state = tn.IPEPS(tensors, pattern, None, lattice, charges)

    def operator(self, name, at):
        spin = int(name.endswith("down"))
        c = self.c[at][spin]
        return c.T if name.startswith("cdag") else c.T @ c if name.startswith("n") else c

    def mean(self, text, sites):
        word = [self.operator(*pair) for pair in zip(text.split(), sites, strict=True)]
        return np.vdot(self.vector, applied(word, self.vector))


def applied(word, vector):
    for factor in reversed(word):
        vector = factor @ vector
    return vector


def _apart(a, b):
    return abs(a[0] - b[0]) + abs(a[1] - b[1])
