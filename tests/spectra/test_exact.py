"""Spectra that are known in closed form, on states built here."""

import functools

import numpy as np
import pytest

import tnexci as tn
from tests.support.samples import (
    CHECKERBOARD,
    DM,
    DOT,
    EAST,
    GENERIC,
    HERE,
    SOUTH,
    SX,
    SZ,
    UP,
    aklt_tensor,
    bright_poles,
    double_commutator,
    ferromagnet,
    heisenberg,
    noise,
    padded,
    regauged,
    vertical_singlets,
)

MOMENTA = [GENERIC, (-GENERIC[0], GENERIC[1]), (0, 0), (np.pi, 0), (-7.0, 11.0)]


def magnon(k, d=0.3, h=0.7):
    return h + 2 - np.cos(k[0]) - np.cos(k[1]) + d * np.sin(k[0])


def assert_poles(spectrum, operator, expected, tolerance=1e-10):
    np.testing.assert_allclose(bright_poles(spectrum, operator), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("k", MOMENTA)
@pytest.mark.parametrize("solver", ["full", "adaptive"])
def test_ferromagnet_fixes_the_sign_of_k(k, solver):
    env = tn.contract(tn.IPEPS(UP), 8)
    assert env.energy(ferromagnet()) == pytest.approx(-0.85, abs=1e-13)
    assert_poles(tn.excitations(env, ferromagnet(), k, "S-", solver), "S-", [[magnon(k), 1]])
    assert tn.single_mode(env, ferromagnet(), k, "S-") == pytest.approx((magnon(k), 1), abs=1e-10)


ALL_UP = {
    "period three": tn.IPEPS([UP, -3 * UP], [[0, 0, 1]]),
    "skewed cell": tn.IPEPS([UP, 1j * UP, UP], [[0, 1, 2], [1, 2, 0], [2, 0, 1]]),
    "spiral about z": tn.IPEPS(UP, rotation=tn.Spiral((0.7, -1.9), "z")),
    "padded with zeros": tn.IPEPS(padded(UP, 2)),
    "padded on one bond": tn.IPEPS(np.pad(UP, [(0, 0), (0, 0), (0, 2), (0, 0), (0, 2)])),
    "rank deficient": tn.IPEPS(regauged(padded(UP, 2), [[0]], lambda n: noise((2, 2), n))),
    "idle virtual lines": tn.IPEPS(
        np.einsum("p,nw,es->pnesw", [1, 0], np.diag([1, 0.5]), np.diag([1, 0.5]))
    ),
}


@pytest.mark.parametrize("state", ALL_UP.values(), ids=ALL_UP)
@pytest.mark.parametrize("operators", [None, "S-"])
def test_ferromagnet_however_it_is_written(state, operators):
    spectrum = tn.excitations(tn.contract(state, 16), ferromagnet(), GENERIC, operators)
    assert_poles(spectrum, "S-", [[magnon(GENERIC), 1]], 1e-9)
    assert spectrum.energies.min() > 0.6  # no null vector has become a spurious mode


@pytest.mark.parametrize("solver", ["full", "adaptive"])
@pytest.mark.parametrize("operator", ["Sz", "S+", np.eye(2), np.zeros((2, 2))])
def test_an_operator_that_creates_nothing_has_no_weight(operator, solver):
    env = tn.contract(tn.IPEPS(UP), 2)
    spectrum = tn.excitations(env, ferromagnet(), (0, 0), operator, solver)
    assert tn.static_structure_factor(env, (0, 0), operator) == pytest.approx(0, abs=1e-13)
    np.testing.assert_allclose(spectrum.broadened(operator, [0.0, 0.7], eta=0.2), 0, atol=1e-13)


def test_ferromagnet_with_further_neighbours():
    couplings = {(1, 0): 1, (0, 1): 0.8, (1, -1): 0.3, (2, 0): 0.2, (0, 2): 0.15, (2, 1): 0.1}
    couplings |= {(-1, 2): 0.05}
    model = tn.Model({((0, 0), r): -j * (DOT - 0.2 * DM) for r, j in couplings.items()})
    angles = np.dot(list(couplings), GENERIC)
    exact = np.dot(list(couplings.values()), 1 - np.cos(angles) + 0.2 * np.sin(angles))
    spectrum = tn.excitations(tn.contract(ALL_UP["period three"], 2), model, GENERIC, "S-")
    assert_poles(spectrum, "S-", [[exact, 1]])


@pytest.mark.parametrize("k", ["K", "G", "M", "G'", (0.4, 0.9), (5.1, -3.3)])
def test_honeycomb_ferromagnet_has_two_bands(k):
    model = tn.spin_model({1: -1.0}, field=0.5, lattice="honeycomb")
    env = tn.contract(tn.IPEPS(np.eye(4)[0].reshape(4, 1, 1, 1, 1), lattice="honeycomb"), 2)
    assert env.energy(model) == pytest.approx(-3 / 8 - 1 / 4, abs=1e-13)
    bonds = [(np.sqrt(3) / 2, 0.5), (-np.sqrt(3) / 2, 0.5), (0, -1)]
    gamma = np.exp(1j * np.dot(bonds, model.lattice.momentum(k))).sum()
    signs = np.array([-1, 1])
    bands = 2 + signs * abs(gamma) / 2
    spectrum = tn.excitations(env, model, k, "S-", "full")
    np.testing.assert_allclose(spectrum.energies, bands, rtol=0, atol=1e-10)
    if k == "K":  # the Dirac point
        assert_poles(spectrum, "S-", [[2, 1]])
    else:
        weights = (1 - signs * np.cos(np.angle(gamma))) / 2
        np.testing.assert_allclose(spectrum.weights("S-"), weights, rtol=0, atol=1e-10)


@pytest.mark.parametrize("k", [GENERIC, (np.pi, np.pi), (-2.0, 4.0)])
@pytest.mark.parametrize("size", [None, 2])
def test_vertical_singlets_have_one_triplon(k, size):
    state = vertical_singlets()
    if size:
        state = tn.IPEPS([padded(tensor, size) for tensor in state.tensors], state.pattern)
    env, weight = tn.contract(state, 32), (1 - np.cos(k[1])) / 4
    assert env.energy(heisenberg()) == pytest.approx(-0.375, abs=1e-12)
    spectrum = tn.excitations(env, heisenberg(), k)
    for operator in ("Sx", "Sy", "Sz"):
        assert tn.static_structure_factor(env, k, operator) == pytest.approx(weight, abs=1e-10)
        assert_poles(spectrum, operator, [[1 + np.cos(k[0]) - np.cos(2 * k[1]) / 2, weight]])


@pytest.mark.parametrize("j", [0.0, 0.63])
def test_shastry_sutherland_dimers_are_exact(j):
    singlet = np.array([0.0, 1, -1, 0]).reshape(4, 1, 1, 1, 1)
    env = tn.contract(tn.IPEPS(singlet, lattice="shastry-sutherland"), 4)
    model = tn.models.shastry_sutherland(j, jd=1.3)
    assert env.energy(model) == pytest.approx(-3 / 8 * 1.3, abs=1e-12)
    weight = (2 - np.cos(GENERIC[0] + GENERIC[1]) - np.cos(GENERIC[0] - GENERIC[1])) / 8
    assert_poles(tn.excitations(env, model, GENERIC, "Sz"), "Sz", [[1.3, weight]])


@pytest.mark.parametrize("tall", [False, True])
def test_coupled_cluster_chains_have_the_ferromagnets_magnon(tall):
    # Controlled-Z gates along the chains entangle a ferromagnet polarised along x. They commute
    # with Sz, so it creates the same magnon as before, now under terms of three and six sites.
    gates = np.diag([(-1.0) ** (b * (a + c)) for a, b, c in np.ndindex(2, 2, 2)])
    stabiliser = gates @ functools.reduce(np.kron, [np.eye(2), SX, np.eye(2)]) @ gates
    middle = [np.kron(np.kron(np.eye(2), s), np.eye(2)) for s in tn.spin_matrices()]
    x, y, z = (gates @ s @ gates for s in middle)
    hopping = -sum(np.kron(s, s) for s in (x, y, z)) + 0.3 * (np.kron(y, z) - np.kron(z, y))
    tensor = np.einsum("pe,pw->pew", np.eye(2), [[1, 1], [1, -1]])[:, None, :, None, :]
    sites, k = [(x, y) for y in range(2) for x in range(3)], GENERIC
    if tall:
        tensor, sites, k = tensor.transpose(0, 4, 3, 2, 1), [r[::-1] for r in sites], k[::-1]
    model = tn.Model({tuple(sites[:3]): -0.7 * stabiliser, tuple(sites): hopping})
    env = tn.contract(tn.IPEPS(tensor), 8)
    assert env.energy(model) == pytest.approx(-0.35 - 0.25, abs=1e-12)
    assert_poles(tn.excitations(env, model, k, "Sz"), "Sz", [[magnon((GENERIC[1], 0)), 0.25]], 1e-9)


@pytest.mark.parametrize("k", [np.pi, 0.35 * np.pi])
def test_aklt_chain_has_its_known_single_mode(k):
    # Arovas, Auerbach and Haldane, Phys. Rev. Lett. 60, 531 (1988).
    dot = sum(np.kron(s, s) for s in tn.spin_matrices(1)).real
    model = tn.Model({EAST: dot / 2 + dot @ dot / 6 + np.eye(9) / 3})
    env = tn.contract(tn.IPEPS(aklt_tensor((1, 2, 1, 2)), rotation="neel"), 8)
    exact = 5 / 27 * (5 + 3 * np.cos(k)), 2 * (1 - np.cos(k)) / (5 + 3 * np.cos(k))
    for operator in ("Sx", "Sy", "Sz"):
        assert tn.single_mode(env, model, (k, 0.3), operator) == pytest.approx(exact, abs=1e-9)


def test_aklt_chain_has_the_known_gap_as_a_triplet():
    # Haegeman et al., Phys. Rev. B 85, 100408 (2012): with one tensor changed, the gap is 10/27.
    dot = sum(np.kron(s, s) for s in tn.spin_matrices(1)).real
    model = tn.Model({EAST: dot / 2 + dot @ dot / 6})
    state = tn.IPEPS(aklt_tensor((1, 2, 1, 2)), rotation="neel").unfolded()
    energies = tn.excitations(tn.contract(state, 4), model, (np.pi, np.pi)).energies
    np.testing.assert_allclose(energies[:3], 10 / 27, rtol=0, atol=1e-9)
    assert energies[3] > 0.5


def test_square_aklt_moment_is_half_the_double_commutator():
    env, model = tn.contract(tn.IPEPS(aklt_tensor(), rotation="neel"), 16), tn.models.aklt()
    assert env.energy(model) == pytest.approx(0, abs=1e-12)
    modes = [tn.single_mode(env, model, GENERIC, operator) for operator in ("Sy", "Sz")]
    assert modes[0] == pytest.approx(modes[1], abs=1e-7)
    exact = double_commutator(env, model, GENERIC) / 2
    assert modes[0].energy * modes[0].norm == pytest.approx(exact, abs=1e-3)


def test_a_field_alone_gives_a_flat_band():
    state = tn.IPEPS([UP, UP[::-1]], CHECKERBOARD)
    model = tn.Model([{HERE: -2 * SZ}, {HERE: 3 * SZ, SOUTH: 0 * DOT}], pattern=CHECKERBOARD)
    spectrum = tn.excitations(tn.contract(state, 2), model, GENERIC)
    assert_poles(spectrum, "Sx", [[2, 1 / 8], [3, 1 / 8]])
