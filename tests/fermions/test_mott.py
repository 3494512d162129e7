"""Mott insulators: their magnons are those of the Heisenberg model, and one hole needs no signs."""

import functools

import numpy as np
import pytest

import tnexci as tn
from tests.support.paths import ROOT
from tnexci.support.diagnostics import collected

J = 0.4
T_J = tn.models.t_j(t=1, j=J)
STRONG = tn.models.hubbard(u=40)
REMOVAL = np.outer(np.eye(3)[0], np.eye(3)[1])  # from the states empty, up and down


@functools.cache
def padded(lattice=None):
    """The included Heisenberg state, with room for a hole on each site."""
    neel = tn.example_state(2).unfolded()
    tensors = [np.concatenate([0 * x[:1], x]) for x in neel.tensors]
    return tn.contract(tn.IPEPS(tensors, neel.pattern, lattice=lattice), 8)


def bosonic_t_j():
    """A hole that goes round a loop permutes an odd number of electrons, which gives no sign."""
    spins = [np.pad(x, (1, 0)) for x in tn.spin_matrices(0.5)]
    n = np.diag([0.0, 1, 1])
    hop = sum(np.kron(c.T, c) for c in (REMOVAL, REMOVAL[:, [0, 2, 1]]))
    bond = J * (sum(np.kron(x, x) for x in spins).real - np.kron(n, n) / 4) + hop + hop.T
    return tn.Model({((0, 0), (1, 0)): bond, ((0, 0), (0, 1)): bond})


@pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")
def test_one_hole_is_as_in_the_calculation_without_signs():
    k = 0.9, 0.4
    with_signs = tn.excitations(padded(T_J.lattice), T_J, k, "c_up", "full")
    without = tn.excitations(padded(), bosonic_t_j(), k, REMOVAL, "full")
    pole = tuple(without.lowest_pole(REMOVAL))
    assert tuple(with_signs.lowest_pole("c_up")) == pytest.approx(pole, abs=1e-4)
    omega = np.linspace(-4, 4, 81)
    curve = without.broadened(REMOVAL, omega, 0.4)
    assert np.abs(with_signs.broadened("c_up", omega, 0.4) - curve).sum() < 0.03 * curve.sum()


def test_a_hole_is_lowest_at_half_pi_and_its_negative_energy_is_no_fault():
    env, others = padded(T_J.lattice), ["X", "G", (np.pi / 2, 0), (1.3, 1.3)]
    with collected() as warnings:
        spectra = [tn.excitations(env, T_J, k, "c_up") for k in ["S", *others]]
        adaptive = tn.excitations(env, T_J, "S", "c_up", "adaptive")
        omega = np.linspace(-5, 5, 101)
        curve, exact = (x.broadened("c_up", omega, 0.2) for x in (adaptive, spectra[0]))
    assert not warnings
    assert np.argmin([x.energies[0] for x in spectra]) == 0
    assert spectra[0].lowest_pole("c_up").energy == pytest.approx(-1.083, abs=2e-3)
    assert np.abs(curve - exact).sum() < 0.04 * exact.sum()


def test_a_negative_hole_energy_is_a_fault_of_a_given_chemical_potential():
    with collected() as warnings:
        tn.excitations(padded(T_J.lattice), tn.models.t_j(j=J, mu=0), "S", "c_up")
    assert any("another number of fermions" in line for line in warnings)


def test_the_default_resolution_follows_what_the_operator_creates():
    env = tn.contract(tn.optimize(STRONG, D=1, chi=1).state, 1)
    spin, hole = (tn.excitations(env, STRONG, "X", x, "adaptive").goal for x in ("Sx", "c_up"))
    assert spin.eta == pytest.approx(0.1 * 4 / 40, rel=0.02)
    assert hole.window[0] < -24 and hole.window[1] > 24  # U/2 and half the band's width
    for name, goal in ("Sx", spin), ("c_up", hole):
        matrix = STRONG.lattice.operator(name, 4)
        assert tn.excitations(env, STRONG, "X", matrix, "adaptive").goal == goal


@pytest.mark.slow
def test_at_large_u_the_rpa_has_the_spin_waves_of_the_superexchange():
    """Three bond states hold the hopping but no flipped spins, which leaves linear spin waves."""
    ground = tn.optimize(STRONG, D=3, chi=12, symmetry="u1", tolerance=1e-6)
    env, exchange = tn.contract(ground.state, 12), 4 / 40
    assert ground.energy == pytest.approx(-exchange, rel=0.01)
    assert ground.occupations["double occupancy"] == pytest.approx(4 / 40**2, rel=0.02)
    for k in (np.pi, 0), (2.8, 3.1):
        magnon = tn.excitations(env, STRONG, k, "Sx", method="rpa").lowest_pole("Sx")
        waves = 2 * exchange * np.sqrt(1 - np.mean(np.cos(k)) ** 2)
        assert magnon.energy == pytest.approx(waves, rel=0.01)
    goldstone = tn.excitations(env, STRONG, "M", "Sx", method="rpa")
    assert goldstone.lowest_pole("Sx") == (0, np.inf)
    # The f-sum rule, for which the kinetic energy is twice the total.
    density = tn.excitations(env, STRONG, "X", "n", method="rpa")
    assert density.first_moments("n").sum() == pytest.approx(-2 * ground.energy, rel=0.01)


@pytest.mark.slow
def test_the_gallery_s_hubbard_state_is_just_above_monte_carlo():
    """Qin, Shi and Zhang, Phys. Rev. B 94, 085103."""
    env = tn.contract(tn.load_state(ROOT / "tests" / "data" / "hubbard_D4.h5"), 32)
    assert -0.5243 < env.energy(tn.models.hubbard(u=8)) < -0.517
    assert env.occupations()["density"] == pytest.approx(1, abs=1e-4)
    assert env.occupations()["double occupancy"] == pytest.approx(0.0540, rel=0.03)
