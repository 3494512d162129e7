"""Neutron intensities of product states, against single excitations of a torus in real space."""

import functools

import numpy as np
import pytest
from scipy.linalg import expm, null_space

import tnexci as tn
from tests.support.samples import CHECKERBOARD, noise

pytestmark = pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")  # any state will do

SIDE, LENGTH, UNIT, FWHM = 6, 3.1, 2.5, 1.7
OMEGA = np.linspace(-12, 12, 49)
G = np.array([[2.1, 0.3, 0], [-0.2, 2.5, 0.1], [0.4, 0, 1.2]])
TURN = expm(np.cross(np.eye(3), [0.3, -0.8, 0.5]))  # from the model's spin axes to the crystal's
ABOUT_Z = np.array([[1, 0.4, 0], [-0.4, 1, 0], [0, 0, 0.7]])
ABOUT_Y = np.array([[1, 0, 0.3], [0, 0.6, 0], [-0.3, 0, 1]])
EAST, SOUTH, INSIDE = ((0, 0, 0), (1, 0, 0)), ((0, 0, 0), (0, 1, 0)), ((0, 0, 0), (0, 0, 1))

# The lattice, the spins, the pattern, the spiral's turns per step and axis, and the exchange.
CASES = {
    "spiral": ("triangular", [0.5], [[0]], (1 / 3, 1 / 6), "y", {EAST: ABOUT_Y, SOUTH: -ABOUT_Y}),
    "spin 1": ("square", [1], [[0]], (1 / 6, 1 / 2), "z", {EAST: ABOUT_Z, SOUTH: ABOUT_Z.T / 2}),
    "two sites": ("square", [1], CHECKERBOARD, (0, 0), "z", {EAST: G / 2, SOUTH: -ABOUT_Y}),
    "two spins": (
        tn.Lattice([(1, 0), (0.3, 1)], [(0.1, 0), (0.4, 0.3)], [1, 0.5]),
        [1, 0.5],
        [[0, 1]],
        (1 / 3, 1 / 6),
        "z",
        {((0, 0, 1), (1, 0, 0)): ABOUT_Z, SOUTH: -ABOUT_Z, INSIDE: ABOUT_Z.T},
    ),
}


def torus(lattice, sizes, kets, pattern, q, axis, exchange):
    """The energies with one tensor excited, each spin's ⟨λ|S|0⟩, and where the spins are."""
    ones = [np.eye(round(2 * size + 1)) for size in sizes]
    matrices = [
        [functools.reduce(np.kron, [*ones[:j], s, *ones[j + 1 :]]) for s in tn.spin_matrices(size)]
        for j, size in enumerate(sizes)
    ]
    matrices, count = np.array(matrices), len(kets[0]) - 1
    rows = np.eye(SIDE**2 * count).reshape(SIDE, SIDE, count, -1)
    places, spins, flips = [], {}, {}
    for x, y in np.ndindex(SIDE, SIDE):
        point, own = np.dot((x, y), lattice.vectors), kets[np.tile(pattern, (SIDE, SIDE))[y, x]]
        ket = expm(-1j * (q @ point) * matrices[:, "xyz".index(axis)].sum(axis=0)) @ own
        basis = np.column_stack([ket / np.linalg.norm(ket), null_space(ket.conj()[None])])
        for j, s in enumerate(basis.conj().T @ matrices @ basis):
            spins[x, y, j], flips[x, y, j] = s, rows[x, y].T @ s[:, 1:, 0].T
            places.append(point + lattice.positions[j])

    def on_tensor(at, matrix):
        return rows[at[:2]].T @ (matrix[1:, 1:] - matrix[0, 0] * np.eye(count)) @ rows[at[:2]]

    h = 0
    for x, y in np.ndindex(SIDE, SIDE):
        for bond, coupling in exchange.items():
            one, two = (((x + dx) % SIDE, (y + dy) % SIDE, j) for dx, dy, j in bond)
            if bond == INSIDE:
                h += on_tensor(one, np.einsum("ab,aij,bjk->ik", coupling, spins[one], spins[two]))
                continue
            for a, b, j in (one, two, coupling), (two, one, coupling.T):
                field = np.tensordot(j @ spins[b][:, 0, 0], spins[a], 1)
                h += on_tensor(a, field) + flips[a] @ j @ flips[b].conj().T
    energies, states = np.linalg.eigh(h)
    return energies, states.conj().T @ np.array([*flips.values()]), np.array(places)


def system(case):
    """The environment, the model, and the arguments of `torus`."""
    lattice, sizes, pattern, turns, axis, exchange = CASES[case]
    lattice = tn.Lattice.named(lattice) if isinstance(lattice, str) else lattice
    d, q = round(np.prod(2 * np.array(sizes) + 1)), turns @ lattice.reciprocal_vectors
    kets = [noise((d,), seed) for seed in range(np.max(pattern) + 1)]
    tensors = [ket.reshape(d, 1, 1, 1, 1) for ket in kets]
    env = tn.contract(tn.IPEPS(tensors, pattern, tn.Spiral(q, axis), lattice), 1)
    model = tn.spin_model(exchange, spin=None if lattice.spins else sizes[0], lattice=lattice)
    return env, model, (lattice, sizes, kets, pattern, q, axis, exchange)


@pytest.mark.parametrize("case", CASES)
def test_intensity_is_the_cross_section_of_a_torus(case):
    env, model, arguments = system(case)
    b = model.lattice.reciprocal_vectors
    k = np.array([1, 2]) @ b / SIDE
    spectrum = tn.excitations(env, model, k)
    energies, flips, places = torus(*arguments)
    curves = np.exp(-4 * np.log(2) * (np.subtract.outer(OMEGA, UNIT * energies) / FWHM) ** 2)
    curves *= np.sqrt(4 * np.log(2) / np.pi) / FWHM

    experiment = tn.neutron.Experiment(
        length=LENGTH, energy=UNIT, fwhm=FWHM, g=G, spin_axes=TURN.T, ion=lambda q: 1 / (1 + q)
    )
    for zone in (0, 0), (-2, 1):
        q = np.append((k + zone @ b) / LENGTH, 0.7)
        phases = np.exp(1j * LENGTH * places @ q[:2]) / np.sqrt(len(places))
        spin = np.tensordot(phases, flips, 1) @ TURN.T
        tensor = np.einsum("wn,na,nb->wab", curves, spin.conj(), spin)
        np.testing.assert_allclose(experiment.tensor(spectrum, OMEGA, q), tensor, atol=1e-9)
        size = np.linalg.norm(q)
        seen = np.linalg.norm(np.cross(q / size, spin @ G.T), axis=1) / (1 + size)
        assert (curves @ seen**2).max() > 1e-3
        found = experiment.intensity(spectrum, OMEGA, q)
        np.testing.assert_allclose(found, curves @ seen**2, atol=1e-9)


@pytest.mark.parametrize(("case", "square"), [("spiral", 0.75), ("spin 1", 2), ("two sites", 2)])
def test_inelastic_and_elastic_weights_add_up_to_the_length_of_the_spin(case, square):
    env, model, _ = system(case)
    experiment = tn.neutron.Experiment(length=LENGTH, energy=UNIT, spin_axes=TURN.T, domains=3)
    local = experiment.zone_average([tn.excitations(env, model, k) for k in model.lattice.grid(2)])
    peaks = tn.neutron.Experiment(length=LENGTH, energy=UNIT).bragg(env, 15 / LENGTH)
    fractions = LENGTH * peaks.Q[:, :2] @ np.transpose(model.lattice.vectors) / (2 * np.pi)
    elastic = peaks.tensors[(np.floor(fractions + 0.01) == 0).all(axis=1)].sum(axis=0)
    assert np.trace(local + elastic) == pytest.approx(square, abs=1e-10)
