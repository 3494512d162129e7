"""The RPA beyond product states: exact identities, and each shortcut against the plain way."""

import functools

import numpy as np
import pytest

import tnexci as tn
from tests.support.paths import ROOT
from tests.support.published import state_file
from tests.support.samples import (
    CHECKERBOARD,
    DM,
    DOT,
    EAST,
    GENERIC,
    SOUTH,
    SZ,
    assert_same_poles,
    double_commutator,
    noise,
    on_leg,
    regauged,
)
from tnexci.spectra.matrices.sums import LatticeSums

PI, MODEL, STATE = np.pi, tn.models.j1j2(), tn.example_state(2)
(TENSOR,) = STATE.tensors
rpa = functools.partial(tn.excitations, method="rpa")


@pytest.fixture(scope="module")
def env():
    return tn.contract(STATE, 12)


def assert_goldstone(env, model, k, operator, direction=(-1, 0), step=0.02):
    """At zero, and on a straight line beside it. Returns the slope."""
    at, near, far = (
        rpa(env, model, k + q * np.array(direction), operator) for q in (0, step, 3 * step)
    )
    assert at.lowest_pole(operator) == (0.0, np.inf)
    slopes = near.lowest_pole(operator).energy / step, far.lowest_pole(operator).energy / (3 * step)
    assert slopes[0] == pytest.approx(slopes[1], rel=0.02) and slopes[0] > 0.5
    moments = (each.first_moments(operator).sum() for each in (at, near))
    assert next(moments) == pytest.approx(next(moments), rel=0.01)
    return slopes[0]


@pytest.mark.parametrize("chi", [3, 4, 12])
def test_goldstone_mode_has_no_gap_at_any_chi(chi):
    assert assert_goldstone(tn.contract(STATE, chi), MODEL, (PI, PI), "Sy") == pytest.approx(
        1.6588, rel=0.02
    )


@pytest.mark.parametrize("size", [2e-3, 2e-4])
def test_a_leftover_gradient_opens_no_gap(size):
    state = tn.IPEPS(STATE.site_tensors[0] + size * noise((2,) * 5, 1), rotation="neel")
    env = tn.contract(state, 6)
    at, near = (rpa(env, MODEL, (PI - q, PI)) for q in (0, 0.1))
    total = double_commutator(env, MODEL, (PI, PI)) / 2
    for operator in ("Sx", "Sy"):
        assert at.lowest_pole(operator) == (0.0, np.inf)
        assert at.first_moments(operator).sum() == pytest.approx(total, rel=0.01)
        assert near.lowest_pole(operator).energy == pytest.approx(0.1 * 1.6588, rel=0.02)


@pytest.mark.parametrize("k", [GENERIC, (PI, 0), (PI, PI), (0.1, 0)])
def test_first_moment_is_half_the_double_commutator(env, k):
    moment = rpa(env, MODEL, k, "Sy").first_moments("Sy").sum()
    assert moment == pytest.approx(double_commutator(env, MODEL, k) / 2, abs=1e-6)


def test_conserved_spin_has_no_inelastic_weight_but_a_susceptibility(env):
    spectrum = rpa(env, MODEL, "G")
    for operator in ("Sx", "Sy", "Sz"):
        assert spectrum.weights(operator).sum() < 1e-14
    near = rpa(env, MODEL, (0.01, 0), "Sy")
    assert near.susceptibility("Sy") == pytest.approx(
        np.sum(2 * near.weights("Sy") / near.energies), rel=1e-8
    )
    assert spectrum.susceptibility("Sy") == pytest.approx(near.susceptibility("Sy"), rel=1e-4)


def test_susceptibility_is_the_response_of_the_optimised_state():
    """Of a paramagnet, where a field needs no other cell or frame."""
    bond, sx = -0.25 * np.kron(SZ, SZ), tn.spin_matrices()[0]

    def ground(field):
        model = tn.Model({EAST: bond, SOUTH: bond, ((0, 0),): -sx - field * SZ}, pattern=[[0]])
        state = tn.optimize(model, 2, 6, symmetry="c4v", tolerance=1e-7).state
        return tn.contract(state, 8), model

    response = ground(2e-3)[0].expectation("Sz") / 2e-3
    assert rpa(*ground(0), "G", "Sz").susceptibility("Sz") == pytest.approx(response, rel=2e-3)


def test_larmor_mode_is_at_the_field():
    model = tn.models.xxz(h=2)
    env = tn.contract(tn.optimize(model, 2, 8).state, 8)
    spectrum = rpa(env, model, "G", ["S-", "Sz"])
    assert spectrum.lowest_pole("S-") == pytest.approx((2, 2 * env.expectation("Sz")), abs=1e-5)
    assert spectrum.weights("Sz").sum() < 1e-10


def turned(tensor):
    """The same state with complex tensors and no visible symmetry."""
    unitary = np.array([[0.8, 0.6j], [0.6j, 0.8]])
    return on_leg(unitary.conj(), on_leg(unitary, tensor, 2), 4)


WRITINGS = {
    "no symmetry used": (STATE, {"symmetry": False}),
    "two sites": (STATE.unfolded(), {}),
    "complex": (tn.IPEPS(turned(TENSOR), rotation="neel"), {}),
    "bad gauge": (
        tn.IPEPS(regauged(turned(TENSOR), [[0]], lambda _: np.diag([1, 30.0])), rotation="neel"),
        {},
    ),
}


@pytest.mark.parametrize("solver", ["full", "adaptive"])
@pytest.mark.parametrize("name", WRITINGS)
def test_the_same_state_written_another_way_has_the_same_spectrum(env, name, solver):
    state, options = WRITINGS[name]
    other = tn.contract(state, 8)
    for k in (np.negative(GENERIC), (PI, PI)):
        found, expected = rpa(other, MODEL, k, "Sy", solver, **options), rpa(env, MODEL, k, "Sy")
        assert_same_poles(found, expected, "Sy", 2e-4 if solver == "full" else 2e-3)
        assert found.structure_factor("Sy") == pytest.approx(
            tn.static_structure_factor(env, k, "Sy"), abs=1e-4
        )


@pytest.mark.parametrize("state", [STATE, STATE.unfolded()], ids=["Néel frame", "two sites"])
@pytest.mark.parametrize(("sector", "operator"), [(1, "S+"), (-1, "S-"), (0, "Sz")])
def test_a_sector_holds_the_poles_of_its_operator(env, state, sector, operator):
    found = rpa(tn.contract(state, 8), MODEL, GENERIC, operator, sector=sector)
    assert set(found.sectors) == {sector}
    assert_same_poles(found, rpa(env, MODEL, GENERIC), operator, 2e-4)


@pytest.mark.filterwarnings("ignore:chi = 4 is too small")
def test_for_a_complex_state_the_solves_at_k_serve_minus_k(monkeypatch):
    bond = DOT + 0.3 * np.kron(SZ, SZ)
    model = tn.Model({EAST: bond + 0.02 * DM, SOUTH: bond}, pattern=CHECKERBOARD)
    env, back = tn.contract(STATE.unfolded(), 4), np.negative(GENERIC)
    expected = rpa(env, model, back, symmetry=False)
    there = rpa(env, model, GENERIC)
    monkeypatch.setattr(LatticeSums, "apply", None)
    found = rpa(env, model, back)
    assert abs(found.lowest_pole("S+").energy - there.lowest_pole("S+").energy) > 5e-3
    for operator, charge in (("S+", 1), ("S-", -1)):
        assert_same_poles(found, expected, operator, 1e-4)
        assert set(found.sectors[found.weights(operator) > 1e-8]) == {charge}


def test_a_smaller_rank_keeps_the_generators(env):
    spectrum = rpa(env, MODEL, "M", "Sy")
    assert 1 <= spectrum.with_rank(1).rank < spectrum.rank
    assert spectrum.with_rank(1).lowest_pole("Sy") == (0.0, np.inf)


def test_there_are_no_wave_functions(env):
    with pytest.raises(tn.InputError, match="not excited wave functions"):
        rpa(env, MODEL, "X").tensors  # noqa: B018
    with pytest.raises(tn.InputError, match=r"method 'tdvp'.*variational, rpa"):
        tn.excitations(env, MODEL, "X", method="tdvp")


def test_a_state_far_from_stationary_is_not_passed_in_silence(env):
    with pytest.warns(tn.PhysicsWarning) as caught:
        rpa(env, tn.models.j1j2(j2=0.5), GENERIC, "Sy")
    assert any("far from stationary" in str(warning.message) for warning in caught)


def test_variational_spectra_have_moments_and_a_susceptibility(env):
    spectrum = tn.excitations(env, MODEL, "X", "Sy")
    assert (spectrum.method, len(spectrum.instabilities)) == ("variational", 0)
    mode = tn.single_mode(env, MODEL, "X", "Sy")
    assert spectrum.first_moments("Sy").sum() == pytest.approx(mode.energy * mode.norm, abs=1e-5)
    expected = rpa(env, MODEL, "X", "Sy").susceptibility("Sy")
    assert spectrum.susceptibility("Sy") == pytest.approx(expected, rel=0.01)


def test_summary_tells_matrix_operators_apart(env):
    text = str(tn.excitations(env, MODEL, "X", [SZ, tn.spin_matrices()[1]]))
    assert "0.0000 in operator0" in text and "in operator1" in text


def published_env(name, chi):
    return tn.contract(tn.load_state(state_file(f"j1j2/{name}.json"), rotation="neel"), chi)


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["Sx", "Sy"])
def test_goldstone_mode_where_the_generators_are_below_the_cut(operator):
    env = published_env("c4v_j2-0.0_D3", 18)
    assert assert_goldstone(env, MODEL, (PI, PI), operator) == pytest.approx(1.6588, rel=0.03)


@pytest.mark.slow
def test_velocity_at_d_4_is_that_of_quantum_monte_carlo():
    """1.65880, from Sandvik, arXiv:2601.20189, as quoted by another project."""
    env = published_env("c4v_j2-0.0_D4", 24)
    assert rpa(env, MODEL, "M", "Sy").lowest_pole("Sy") == (0.0, np.inf)
    assert tn.goldstone_velocity(env, MODEL, "M") == pytest.approx(1.6588, rel=5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::tnexci.PhysicsWarning")
def test_a_saddle_gives_a_smooth_magnon_with_both_solvers():
    env, path = (
        published_env("u1_j2-0.0_D3", 18),
        MODEL.lattice.path([(3, 3), "X", "S", (0.1, 0.1)], 14),
    )
    full, adaptive = ([rpa(env, MODEL, k, "Sy", s) for k in path] for s in ("full", "adaptive"))
    assert all(len(spectrum.instabilities) for spectrum in full)
    g = np.cos(path.momenta).mean(axis=1)
    poles = np.array([[s.lowest_pole("Sy").energy for s in own] for own in (full, adaptive)])
    np.testing.assert_allclose(*poles, rtol=5e-3)
    # Over the spin waves' dispersion, it varies by only the few per cent of the dip at X.
    assert np.ptp(poles / np.sqrt(1 - g**2) / 2) < 0.08


@pytest.mark.parametrize("solver", ["adaptive", pytest.param("full", marks=pytest.mark.slow)])
def test_a_faint_instability_does_not_split_the_magnon(solver):
    """The state is from a default search. Left alone, its magnon splits into 1.89 and 2.09."""
    env = tn.contract(tn.load_state(ROOT / "tests/data/easy_axis_D3.h5"), 18)
    model, k = tn.spin_model({1: (1, 1, 1.08), 2: 0.2}), (0.969, 1.326)
    spectrum = rpa(env, model, k, "Sy", solver)
    assert len(spectrum.instabilities)
    # So far above the gap, the two methods differ little.
    energy, weight = tn.excitations(env, model, k, "Sy").lowest_pole("Sy")
    assert spectrum.lowest_pole("Sy").energy == pytest.approx(energy, rel=0.01)
    assert spectrum.lowest_pole("Sy").weight == pytest.approx(weight, rel=0.05)


@pytest.mark.slow
def test_a_nearly_unstable_direction_does_not_shift_the_magnon():
    """A false mode near the magnon would move with the subspace, and so part the two solvers."""
    env = tn.contract(tn.load_state(ROOT / "tests/data/easy_axis_D3.h5"), 18)
    model, k = tn.spin_model({1: (1, 1, 1.08), 2: 0.2}), (0.882, 1.947)
    full, adaptive = (rpa(env, model, k, "Sy", s).lowest_pole("Sy") for s in ("full", "adaptive"))
    assert adaptive.energy == pytest.approx(full.energy, rel=2.5e-3)


THREE_SITES = [[0, 1, 2], [2, 0, 1], [1, 2, 0]]
EASY_PLANE = tn.spin_model({1: 1.0}, spin=1, single_ion=0.3, rotation=tn.Spiral((PI, PI), "z"))
SUPERSOLID = tn.spin_model({1: (1, 1, 1.68)}, lattice="triangular", pattern=THREE_SITES)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "k"),
    [
        (tn.models.heisenberg_kitaev(), tn.Lattice.named("honeycomb").reciprocal_vectors[0]),
        (tn.models.xxz(h=2), (PI, PI)),
        (EASY_PLANE, (PI, PI)),
        (SUPERSOLID, (4 * PI / 3, 0)),
    ],
    ids=["honeycomb", "canted", "easy plane", "supersolid"],
)
def test_goldstone_modes_of_optimised_states(model, k):
    env = tn.contract(tn.optimize(model, 2, 12).state, 8)
    # The supersolid has a second mode at 0.12, which bends the line sooner.
    assert_goldstone(env, model, k, "Sy", step=0.01 if model is SUPERSOLID else 0.02)
    assert rpa(env, model, "G", "Sz").weights("Sz").sum() < 1e-6


@pytest.mark.slow
def test_a_spiral_is_linear_in_every_direction_once_its_pitch_is_stationary():
    """The square grid of tensors treats the bonds of a triangle differently, and so prefers a
    pitch slightly off 120°. Until it has that, a spin current bends the mode."""
    model, k = tn.models.triangular_j1j2(), np.array([4 * PI / 3, 0])
    sx, _, sz = tn.spin_matrices()
    twist, steps = np.kron(sz, sx) - np.kron(sx, sz), ((1, 0), (0, 1), (1, -1))

    def relaxed(shift, start=None):
        spiral = tn.Spiral(-(k + shift))
        start = start and tn.IPEPS(start.tensors, None, spiral, model.lattice)
        env = tn.contract(tn.optimize(model, 2, 10, spiral, start=start).state, 10)
        currents = [env.expectation(twist, [(0, 0), step]) for step in steps]
        return env, np.dot(currents, steps) @ model.lattice.vectors

    env, current = relaxed(shift := np.zeros(2))
    stiffness = [(relaxed(step, env.state)[1] - current) / 0.02 for step in 0.02 * np.eye(2)]
    for _ in range(3):
        shift = shift - current @ np.linalg.inv(stiffness)
        env, current = relaxed(shift, env.state)
    assert 0.005 < np.linalg.norm(shift) < 0.1
    for direction in ((1, 0), (-1, 0), (0, 1), (0, -1)):
        assert_goldstone(env, model, k + shift, "Sy", direction)
