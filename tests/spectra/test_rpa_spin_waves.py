"""At D = 1 the RPA is linear spin-wave theory, whose closed forms are known."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.samples import CHECKERBOARD, DM, DOT, EAST, SOUTH, SZ, ferromagnet, noise

MOMENTA = [(0.9, 0.4), (-2.3, 1.1), (np.pi, 0.0), (3.1, 3.12)]
PI = np.pi
EASY_PLANE = DOT - 0.5 * np.kron(SZ, SZ)


def product(*vectors, **layout):
    return tn.IPEPS([np.reshape(vector, (-1, 1, 1, 1, 1)) for vector in vectors], **layout)


def up(spin):
    return np.eye(round(2 * spin + 1))[0]


def rpa(state, model, k, operators=None, backend="numpy", **options):
    env = tn.contract(state, 1, backend)
    return tn.excitations(env, model, k, operators, method="rpa", **options)


def assert_one_pole(spectrum, operator, energy, weight):
    assert spectrum.lowest_pole(operator) == pytest.approx((energy, weight), abs=1e-8)
    assert spectrum.weights(operator).sum() == pytest.approx(weight, abs=1e-8)
    assert spectrum.first_moments(operator).sum() == pytest.approx(energy * weight, abs=1e-8)
    assert not len(spectrum.instabilities)


def square(k):
    return (np.cos(k[0]) + np.cos(k[1])) / 2


@pytest.mark.parametrize("solver", ["full", "adaptive"])
@pytest.mark.parametrize("spin", [0.5, 1.5])
@pytest.mark.parametrize("k", MOMENTA)
def test_neel_state_on_the_square_lattice(k, spin, solver):
    state, g = product(up(spin), rotation="neel"), square(k)
    energy, weight = 4 * spin * np.sqrt(1 - g**2), spin / 2 * np.sqrt((1 - g) / (1 + g))
    for each in (state, state.unfolded()):
        spectrum = rpa(each, tn.models.j1j2j3(spin=spin), k, ["Sx", "Sy"], solver=solver)
        for operator in ("Sx", "Sy"):
            assert_one_pole(spectrum, operator, energy, weight)
            assert spectrum.susceptibility(operator) == pytest.approx(1 / (4 + 4 * g), rel=1e-8)


@pytest.mark.parametrize("k", MOMENTA)
def test_neel_state_on_the_honeycomb_lattice(k):
    model, lattice = tn.models.heisenberg_kitaev(), tn.Lattice.named("honeycomb")
    bond = np.subtract(*lattice.positions[::-1])
    g = np.mean(np.exp(1j * np.array([bond, *(bond - lattice.vectors)]) @ k))
    root = np.sqrt(1 - abs(g) ** 2)
    spectrum = rpa(product([0, 1.0, 0, 0], lattice=lattice), model, k, "Sy")
    assert_one_pole(spectrum, "Sy", 1.5 * root, (1 - g.real) / root / 4)


@pytest.mark.parametrize("k", MOMENTA)
def test_canted_state_in_a_field(k):
    h, g = 1.4, square(k)
    polar = np.arccos(h / 4)
    state = product([np.cos(polar / 2), np.sin(polar / 2)], rotation=tn.Spiral((PI, PI), "z"))
    soft, stiff = 1 - g, 1 - np.cos(2 * polar) * g
    spectrum = rpa(state, tn.models.xxz(h=h), k, "Sz")
    weight = np.sin(polar) ** 2 / 4 * np.sqrt(soft / stiff)
    assert_one_pole(spectrum, "Sz", 2 * np.sqrt(soft * stiff), weight)


@pytest.mark.parametrize("k", MOMENTA)
def test_120_degree_state(k, backend):
    model = tn.models.triangular_j1j2()
    a, b = np.array(model.lattice.vectors)
    g = np.mean(np.cos(np.array([a, b, a - b]) @ k))
    state = product(up(0.5), rotation=model.rotation, lattice=model.lattice)
    energy, weight = 1.5 * np.sqrt((1 - g) * (1 + 2 * g)), np.sqrt((1 - g) / (1 + 2 * g)) / 4
    assert_one_pole(rpa(state, model, k, "Sy", backend), "Sy", energy, weight)


@pytest.mark.parametrize("options", [{}, {"solver": "adaptive"}, {"symmetry": False}])
@pytest.mark.parametrize("k", [*MOMENTA, (-0.9, -0.4)])
def test_dzyaloshinskii_moriya_term_makes_k_and_minus_k_differ(k, options):
    d, jz = 0.3, 1.2
    bond = DOT + (jz - 1) * np.kron(SZ, SZ)
    model = tn.Model({EAST: bond + d * DM, SOUTH: bond})
    state = product([1.0, 0], [0, 1.0], pattern=CHECKERBOARD)
    spectrum = rpa(state, model, k, ["S-", "S+"], **options)
    for operator, sign in (("S-", 1), ("S+", -1)):
        g = square(k) + sign * d * np.sin(k[0]) / 2
        root = np.sqrt(jz**2 - g**2)
        assert_one_pole(spectrum, operator, 2 * root, (jz - g) / root / 2)
        assert spectrum.susceptibility(operator) == pytest.approx(1 / (jz + g) / 2, rel=1e-8)


@pytest.mark.parametrize("k", [(0.9, 0.4), (-0.9, -0.4)])
def test_a_ferromagnet_has_the_same_magnon_as_with_the_variational_method(k):
    for operators in (None, "S-"):
        spectrum = rpa(product(up(0.5)), ferromagnet(), k, operators)
        assert_one_pole(spectrum, "S-", 0.7 + 2 - 2 * square(k) + 0.3 * np.sin(k[0]), 1)


def test_single_ion_term_gives_the_flavour_waves_of_a_quantum_paramagnet():
    sz, k = tn.spin_matrices(1)[2], (0.9, 0.4)
    dot = sum(np.kron(s, s) for s in tn.spin_matrices(1)).real
    model = tn.Model({EAST: dot, SOUTH: dot, ((0, 0),): 20 * sz @ sz})
    energy = np.sqrt(20 * (20 + 8 * square(k)))
    assert_one_pole(rpa(product([0, 1.0, 0]), model, k, "Sx"), "Sx", energy, 20 / energy)


def test_goldstone_mode_is_exactly_zero_with_a_finite_first_moment():
    state, model = product(up(0.5), rotation="neel"), tn.models.j1j2()
    at_m, near = (rpa(state, model, (PI - q, PI)) for q in (0, 1e-3))
    assert at_m.energies.tolist() == [0.0, 0.0]
    assert at_m.lowest_pole("Sy") == (0.0, np.inf) and at_m.susceptibility("Sy") == np.inf
    assert sorted(at_m.weights("Sy")) == [0.0, np.inf] and not at_m.weights("Sz").any()
    assert at_m.first_moments("Sy").sum() == pytest.approx(1, abs=1e-10)
    omega = np.linspace(0, 2, 41)
    np.testing.assert_allclose(at_m.broadened("Sy", omega), near.broadened("Sy", omega), rtol=1e-3)
    at_g = rpa(state, model, "G")
    assert not at_g.weights("Sy").any()
    assert at_g.susceptibility("Sy") == pytest.approx(1 / 8, abs=1e-10)


def test_zero_mode_of_a_ferromagnet_keeps_its_finite_weight():
    spectrum = rpa(product(up(0.5)), ferromagnet(0, 0), "G")
    assert spectrum.energies.tolist() == [0.0]
    assert spectrum.weights("S-") == pytest.approx([1]) and spectrum.susceptibility("Sx") == np.inf


def test_accidental_zero_modes_are_not_lost():
    """At J2 = J1/2 the Néel state is soft along whole lines, for which no symmetry accounts."""
    spectrum = rpa(product(up(0.5), rotation="neel"), tn.models.j1j2(j2=0.5), (PI, 0.7))
    assert spectrum.energies.tolist() == [0.0, 0.0] and not len(spectrum.instabilities)


def test_unstable_modes_are_listed_apart_with_the_remedy():
    j2, k = 0.8, (PI, 0.7)
    a, b = 1 - j2 * (1 - np.cos(k[0]) * np.cos(k[1])), square(k)
    state, model = product(up(0.5), rotation="neel"), tn.models.j1j2(j2=j2)
    with pytest.warns(tn.PhysicsWarning, match=r"negative"):
        assert rpa(state, model, k, "Sy").energies == pytest.approx([-2 * np.sqrt(a**2 - b**2)])
    # With more exchange across the moments than along them, the order wants to turn over.
    with pytest.warns(tn.PhysicsWarning, match=r"unstable.*100%.*larger cell.*0\.9549π"):
        spectrum = rpa(state, tn.Model({EAST: EASY_PLANE, SOUTH: EASY_PLANE}), (3, 3), "Sy")
    assert not spectrum.rank and spectrum.report.weight_share == 0
    assert spectrum.instabilities == pytest.approx([2 * np.sqrt(np.cos(3) ** 2 - 0.25)])


def test_velocity_is_that_of_spin_wave_theory():
    env = tn.contract(product(up(0.5), rotation="neel"), 1)
    for k, direction in (("M", (1, 0)), ("G", (1, 2))):
        velocity = tn.goldstone_velocity(env, tn.models.j1j2(), k, "Sy", direction)
        assert velocity == pytest.approx(np.sqrt(2), rel=1e-4)
    with pytest.raises(tn.InputError, match="no linear mode"):
        tn.goldstone_velocity(env, tn.models.xxz(jz=1.1), "M")
    with pytest.raises(tn.InputError, match="no linear mode"):
        tn.goldstone_velocity(tn.contract(product(up(0.5)), 1), ferromagnet(0, 0), "G")


@pytest.mark.parametrize(("jz", "k"), [(1.00002, "M"), (1, (3.14, PI))])
def test_a_small_gap_or_a_rounded_momentum_gives_no_false_velocity(jz, k):
    env, model = tn.contract(product(up(0.5), rotation="neel"), 1), tn.models.xxz(jz=jz)
    with pytest.raises(tn.InputError, match="no linear mode"):
        tn.goldstone_velocity(env, model, k)


def test_a_state_just_off_its_minimum_gives_no_false_velocity():
    model, k = tn.spin_model({1: 1}, lattice="triangular"), "K"

    def velocity(tilt):
        angles = np.arange(3) * PI / 3 + (tilt, 0, 0)
        pattern = [[0, 1, 2], [2, 0, 1], [1, 2, 0]]
        vectors = np.transpose([np.cos(angles), np.sin(angles)])
        state = product(*vectors, pattern=pattern, lattice="triangular")
        return tn.goldstone_velocity(tn.contract(state, 1), model, k)

    assert velocity(0) == pytest.approx(np.sqrt(27 / 32), rel=5e-3)
    with pytest.raises(tn.InputError, match="no linear mode"):
        velocity(1e-5)


def test_error_bars_cover_what_a_leftover_gradient_does_to_soft_modes():
    model, angles = tn.models.triangular_j1j2(), 2 * PI / 3 * np.arange(3)
    exact = np.column_stack([np.cos(angles / 2), np.sin(angles / 2)])
    cell = {"pattern": [[0, 1, 2], [2, 0, 1], [1, 2, 0]], "lattice": model.lattice}
    for q in (0.01, 0.02, 0.1):
        true, found = (
            rpa(product(*(exact + size * noise((3, 2), 0)), **cell), model, (4 * PI / 3 + q, 0))
            for size in (0, 1e-5)
        )
        assert np.abs(found.energies - true.energies).max() > 1e-5
        assert (np.abs(found.energies - true.energies) < 2 * found.numerical_errors).all()
        assert true.numerical_errors.max() < 1e-7
