"""States, models and comparisons that the tests of the core share. None reads a file."""

import itertools
import math

import numpy as np

import tnexci as tn
from tnexci.spectra.matrices.sums import LatticeSums, SumOptions

SX, SY, SZ = tn.spin_matrices()
DOT = sum(np.kron(s, s) for s in (SX, SY, SZ)).real
DM = np.kron(SX, SY) - np.kron(SY, SX)
EAST, SOUTH, HERE = ((0, 0), (1, 0)), ((0, 0), (0, 1)), ((0, 0),)
UP = np.array([1.0, 0.0]).reshape(2, 1, 1, 1, 1)
CHECKERBOARD = [[0, 1], [1, 0]]
GENERIC = (0.3 * np.pi, 0.45 * np.pi)


def noise(shape, seed, dtype=complex):
    parts = np.random.default_rng(seed).standard_normal((2, *shape))
    return parts[0] + 1j * parts[1] if dtype is complex else parts[0]


def hermitian(size, seed, dtype=complex):
    matrix = noise((size, size), seed, dtype)
    matrix = matrix + matrix.conj().T
    return matrix / np.linalg.norm(matrix, 2)


def unitary(size, seed):
    return np.linalg.qr(noise((size, size), seed))[0]


def neel(flip=0.36):
    """Néel order with flipped pairs, in the Néel frame: D = 2, real, with C4v and U(1)."""
    tensor = np.zeros((2, 2, 2, 2, 2))
    tensor[0, 0, 0, 0, 0] = 1
    for legs in np.eye(4, dtype=int):
        tensor[(1, *legs)] = flip
    return tensor


def skewed(seed=0, dtype=complex, size=0.04, flip=0.36):
    """Close to `neel`, with no symmetry."""
    return neel(flip) + size * noise((2,) * 5, seed, dtype)


def symmetrised(tensor, *generators):
    """The average over the group that these permutations of north, east, south, west generate."""
    group = {(0, 1, 2, 3)}
    for _ in range(4):
        group |= {tuple(g[i] for i in h) for g in group for h in generators}
    return np.mean([tensor.transpose(0, *np.add(g, 1)) for g in sorted(group)], axis=0)


QUARTER_TURN, HALF_TURN = (1, 2, 3, 0), (2, 3, 0, 1)
MIRROR, DIAGONAL = (0, 3, 2, 1), (3, 2, 1, 0)


def near_product(shape, seed, dtype=complex, size=0.1):
    """A random tensor whose correlations decay within a site or two."""
    tensor = size * noise(shape, seed, dtype)
    tensor[0, 0, 0, 0, 0] = 1
    return tensor


def on_leg(matrix, tensor, leg):
    return np.moveaxis(np.tensordot(matrix, tensor, axes=(1, leg)), 0, leg)


def regauged(tensor, pattern, gauge):
    """The one-site state on a cell, with `gauge(n)` and its inverse put on the nth bond."""
    grid = np.array(pattern)
    tensors, seeds = [tensor] * (grid.max() + 1), itertools.count()
    for site in range(len(tensors)):
        y, x = np.argwhere(grid == site)[0]
        for (dx, dy), near, far in (((1, 0), 2, 4), ((0, 1), 3, 1)):
            other, matrix = np.roll(grid, (-dy, -dx), (0, 1))[y, x], gauge(next(seeds))
            tensors[site] = on_leg(matrix, tensors[site], near)
            tensors[other] = on_leg(np.linalg.inv(matrix).T, tensors[other], far)
    return tensors


def padded(tensor, size):
    return np.pad(tensor, [(0, 0)] + [(0, size - n) for n in tensor.shape[1:]])


def vertical_singlets():
    upper = np.eye(2).reshape(2, 1, 1, 2, 1)
    lower = np.array([[0.0, -1.0], [1.0, 0.0]]).reshape(2, 2, 1, 1, 1)
    return tn.IPEPS([upper, lower], [[0], [1]])


def aklt_tensor(legs=(2, 2, 2, 2)):
    """The projector of one spin ½ per leg of size 2 on their largest total spin. Néel frame."""
    count = legs.count(2)
    tensor = np.zeros((count + 1, *legs))
    for downs in np.ndindex(legs):
        tensor[(sum(downs), *downs)] = math.comb(count, sum(downs)) ** -0.5
    return tensor


def ising_tensor(coupling, field=0.0):
    """The amplitudes are the square roots of the classical Ising model's Boltzmann weights."""
    even, odd = np.emath.sqrt([np.cosh(coupling / 2), np.sinh(coupling / 2)])
    half = np.array([[even, odd], [even, -odd]])
    return np.einsum("p,pn,pe,ps,pw->pnesw", np.exp([field / 2, -field / 2]), *[half] * 4)


def ferromagnet(d=0.3, h=0.7):
    return tn.Model({EAST: -DOT + d * DM, SOUTH: -DOT, HERE: -h * SZ})


def heisenberg(j2=0.0, factor=1.0, constant=0.0):
    couplings = {EAST: 1, SOUTH: 1} | ({((0, 0), (1, 1)): j2, ((1, 0), (0, 1)): j2} if j2 else {})
    return tn.Model({at: factor * j * DOT + constant * np.eye(4) for at, j in couplings.items()})


def bright_poles(spectrum, operator, least=1e-9):
    """Rows of energy and weight for the poles above this weight, with degenerate ones merged."""
    energies, weights = spectrum.energies, spectrum.weights(operator)
    starts = np.flatnonzero(np.diff(energies, prepend=-np.inf) > 1e-6 * abs(energies).max())
    table = np.column_stack([energies[starts], np.add.reduceat(weights, starts)])
    return table[table[:, 1] > least]


def assert_same_poles(found, expected, operator, tolerance):
    """The same lowest pole, and the same S(k, ω) relative to its peak."""
    np.testing.assert_allclose(
        found.lowest_pole(operator), expected.lowest_pole(operator), rtol=0, atol=tolerance
    )
    omega = np.linspace(-2, 10, 300)
    curve, reference = (s.broadened(operator, omega, eta=0.2) for s in (found, expected))
    np.testing.assert_allclose(curve, reference, rtol=0, atol=5 * tolerance * reference.max())


def double_commutator(env, model, k):
    """⟨[O_k†, [H, O_k]]⟩ per spin for O = Sy, in a uniform state with terms on edges only."""
    d = env.state.physical_dim
    sy, total = tn.spin_matrices((d - 1) / 2)[1], 0
    for offsets, h in model.frame_terms(tn.IPEPS(np.ones((d, 1, 1, 1, 1))))[0]:
        o = np.kron(sy, np.eye(d)) + np.exp(1j * np.dot(k, offsets[1])) * np.kron(np.eye(d), sy)
        inner = h @ o - o @ h
        total += env.expectation(o.conj().T @ inner - inner @ o.conj().T, offsets).real
    return total


def lattice_sums(env, model, tolerance, memory=None, **options):
    return LatticeSums.of(env, model, SumOptions(tolerance, **options), memory)
