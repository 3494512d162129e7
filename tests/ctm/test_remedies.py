"""A contraction that sticks: what is tried, and that what comes of it is a true fixed point."""

import pickle

import numpy as np
import pytest

import tnexci as tn
from tests.support.samples import (
    CHECKERBOARD,
    GENERIC,
    MIRROR,
    QUARTER_TURN,
    UP,
    ferromagnet,
    heisenberg,
    ising_tensor,
    neel,
    noise,
    regauged,
    skewed,
    symmetrised,
    unitary,
)
from tnexci.ctm import truncation
from tnexci.ctm.contract import converge
from tnexci.ctm.convergence import remedies
from tnexci.ctm.convergence.fit import fitted_turns
from tnexci.ctm.convergence.iteration import Variant
from tnexci.ctm.graph import Key, Layout
from tnexci.ctm.step import renewed
from tnexci.derivatives.response import Response
from tnexci.derivatives.schemes import Svd
from tnexci.engine import get_engine
from tnexci.system.cell import Cell

pytestmark = pytest.mark.filterwarnings("ignore:The state is far from")
MODEL = heisenberg()


def random_c4v(seed):
    return tn.IPEPS(symmetrised(noise((2,) * 5, seed, float), QUARTER_TURN, MIRROR))


def assert_fixed_point(env, tolerance=1e-8):
    """Of the step that is differentiated."""
    with env.fixed_point.engine.scope():
        response = Response(env.fixed_point)
        for key in response.boundary:
            moved = response.values[renewed(key)] - response.values[key]
            assert np.linalg.norm(env.fixed_point.engine.to_numpy(moved)) < tolerance


def test_a_gauge_that_flips_in_every_step_is_fitted():
    # Which of these flip depends on the signs that LAPACK gives its singular vectors.
    envs = [tn.contract(random_c4v(seed), 8) for seed in (1, 17, 32, 59)]
    assert {env.remedies for env in envs} - {()} == {("gauge fitting",)}
    for env in envs:
        assert_fixed_point(env)
        assert env.steps < 100 and tn.contract(env.state, 8, start=env).steps == 1


def test_the_fit_finds_the_unitaries_on_a_row_of_three(backend):
    engine, layout = get_engine(backend), Layout(Cell([[0, 1, 2]]), period=1)
    turns, old = [unitary(4, a) for a in range(3)], [noise((4, 2, 2, 4), a) for a in range(3)]
    new = [np.einsum("ba,bsSc,cd->asSd", turns[a - 1].conj(), old[a], turns[a]) for a in range(3)]
    with engine.scope():
        edges = [{Key("T", 0, a): engine.asarray(x[a]) for a in range(3)} for x in (new, old)]
        found = fitted_turns(engine, layout, *edges, 1e-13)
    for a, turn in enumerate(turns):  # up to a phase
        assert abs(np.vdot(turn, engine.to_numpy(found[0, a]))) == pytest.approx(4, abs=1e-10)


def test_an_oscillation_is_damped():
    env = tn.contract(tn.IPEPS(noise((2,) * 5, 18, float)), 6)
    assert "damping" in env.remedies and "damping" in str(env)
    assert_fixed_point(env)


def test_random_tensors_reach_a_fixed_point():
    for seed in range(20):
        assert_fixed_point(tn.contract(random_c4v(seed), 8), 1e-6)


def test_slow_progress_is_not_taken_for_a_stall():
    env = tn.contract(tn.IPEPS(ising_tensor(0.435)), 4)
    assert env.steps > 150 and env.remedies == ()


def test_a_contraction_that_fails_says_what_was_tried(monkeypatch):
    monkeypatch.setattr(remedies.Watch, "is_stuck", lambda *_: True)
    monkeypatch.setattr(remedies.Iterate, "converged", lambda *_: False)
    with pytest.raises(tn.ConvergenceError, match=r"damping; another cut; two-corner.*larger"):
        tn.contract(tn.IPEPS(skewed()), 4, max_steps=12)


def test_a_trial_step_of_the_optimiser_stops_when_stuck():
    state, engine = tn.IPEPS(noise((2,) * 5, 18, float)), get_engine("numpy")
    with pytest.raises(tn.ConvergenceError, match=r"after \d\d steps"):
        converge(state, 6, engine, 1e-10, 1000, None, 1e9, persist=False)


def cyclic(period):
    """Rows that repeat after this many steps, on a cell of one site."""
    tensor = np.zeros((2, period, 1, period, 1))
    for n in range(period):
        tensor[n % 2, n, 0, (n + 1) % period, 0] = 1 + 0.3 * n
    return tn.IPEPS(tensor)


@pytest.mark.parametrize("steps", [1, 3, 8, 12])
@pytest.mark.parametrize(
    "call",
    [
        lambda state, steps: tn.contract(state, 16, max_steps=steps),
        lambda state, steps: tn.contract(state, "auto", max_steps=(steps + 1) // 2),
        lambda state, steps: tn.scan_chi(state, MODEL, [16, 20], max_steps=steps),
    ],
    ids=["contract", "auto", "scan"],
)
def test_too_few_steps_are_called_that(call, steps):
    with pytest.raises(tn.ConvergenceError, match="raise max_steps") as caught:
        call(tn.example_state(2), steps)
    assert not any(wrong in str(caught.value) for wrong in ("inf", "cycle", "pattern"))


def test_a_multiplet_is_blamed_only_if_more_steps_leave_it_cut(monkeypatch):
    cat = np.zeros((2,) * 5)
    cat[(0,) * 5] = cat[(1,) * 5] = 1
    with pytest.raises(tn.ConvergenceError, match="raise max_steps"):
        tn.contract(tn.IPEPS(cat), 1, max_steps=1)
    assert tn.contract(tn.IPEPS(cat), 1).steps == 2
    monkeypatch.setattr(truncation, "size_at_gap", lambda *_: 0)
    with pytest.raises(tn.ConvergenceError, match="splits the leading multiplet"):
        tn.contract(tn.IPEPS(cat), 1)


@pytest.mark.parametrize("short", [1, 15])
def test_steps_that_run_out_before_or_during_a_remedy_are_called_that(short):
    enough = tn.contract(cyclic(2), 4)
    assert enough.remedies == ("damping",)
    with pytest.raises(tn.ConvergenceError, match="remedies for a cycle did: raise max_steps"):
        tn.contract(cyclic(2), 4, max_steps=enough.steps - short)


@pytest.mark.parametrize("period", [2, 3])
def test_a_cycle_that_no_remedy_breaks_is_named(monkeypatch, period):
    monkeypatch.setattr(remedies, "Variant", lambda *_, **__: Variant())
    with pytest.raises(tn.ConvergenceError, match=r"going round a cycle.*larger pattern") as caught:
        tn.contract(cyclic(period), 4)
    assert "max_steps" not in str(caught.value)


def test_a_chi_at_which_the_environment_vanishes_is_refused():
    tensor = np.zeros((2, 3, 3, 3, 3))
    for n in range(3):
        tensor[n % 2, n, n, (n + 1) % 3, (n + 1) % 3] = 1 + 0.3 * n
    with pytest.raises(tn.ConvergenceError, match="chi = 1 is too small"):
        tn.contract(tn.IPEPS(tensor), 1)


@pytest.mark.parametrize(
    "method",
    [Variant(damping=0.4), Variant(widest_gap=True), Variant(two_corners=True)],
    ids=["damping", "another cut", "two corners"],
)
def test_each_remedy_gives_the_plain_result(monkeypatch, method):
    # A period of three, with which a far corner from the wrong site would show.
    state = tn.IPEPS([skewed(seed, float) for seed in range(3)], [[0, 1, 2]], rotation="neel")
    plain = tn.contract(state, 8)
    monkeypatch.setattr(remedies, "PLAIN", method)
    env = tn.contract(state, 8, start=tn.contract(state, 4))
    assert_fixed_point(env, 1e-6 if method.two_corners else 1e-8)  # four corners round worse
    assert env.truncation_error < 10 * plain.truncation_error
    factors = [tn.static_structure_factor(e, GENERIC, "Sy") for e in (env, plain)]
    assert factors[0] == pytest.approx(factors[1], abs=1e-6)


def test_two_corner_projectors_keep_h_accurate(monkeypatch):
    state = tn.IPEPS(skewed(0, float), rotation="neel")
    plain = tn.excitations(tn.contract(state, 6), MODEL, GENERIC, "Sy")
    monkeypatch.setattr(remedies, "PLAIN", Variant(two_corners=True))
    env = tn.contract(state, 6)
    found = tn.excitations(env, MODEL, GENERIC, "Sy")
    assert found.report.gauge_error < 2 * plain.report.gauge_error
    assert found.report.hermiticity_error < 1e-7
    np.testing.assert_allclose(found.lowest_pole("Sy"), plain.lowest_pole("Sy"), atol=1e-5)
    env.fixed_point.remedies = (remedies.Remedy.TWO_CORNERS,)
    with pytest.raises(tn.InputError, match="one-corner projectors"):
        Response(env.fixed_point, scheme=Svd())


def stretch(factor):
    return lambda n: unitary(2, n) @ np.diag([1, factor]) @ unitary(2, n + 9)


def test_a_bad_gauge_costs_no_accuracy():
    good, bad = (
        tn.contract(tn.IPEPS(tensor, rotation="neel"), 6)
        for tensor in (skewed(), regauged(skewed(), [[0]], stretch(100)))
    )
    assert (good.remedies, bad.remedies) == ((), ("balanced bonds",))
    bad = pickle.loads(pickle.dumps(bad))
    assert bad.energy(MODEL) == pytest.approx(good.energy(MODEL), abs=1e-8)
    results = []
    for env in (good, bad):
        spectrum = tn.excitations(env, MODEL, GENERIC, "Sy")
        assert spectrum.state is env.state
        mode = tn.single_mode(env, MODEL, GENERIC, "Sy")
        results.append([*spectrum.lowest_pole("Sy"), spectrum.structure_factor("Sy"), *mode])
    np.testing.assert_allclose(*results, rtol=0, atol=1e-5)


def test_results_come_back_in_the_gauge_that_was_given():
    state = tn.IPEPS(regauged(skewed(), [[0]], stretch(4)), rotation="neel")
    env, own = (
        tn.contract(state, 8),
        tn.Environment(state, converge(state, 12, get_engine("numpy"), 1e-10, 99, None, 1e9)),
    )
    assert (env.remedies, own.remedies) == (("balanced bonds",), ())
    h, n = tn.effective_matrices(own, MODEL, GENERIC)
    for found, expected in zip(tn.effective_matrices(env, MODEL, GENERIC), (h, n), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4 * np.abs(expected).max())
    spectrum = tn.excitations(env, MODEL, GENERIC, "Sy")
    b = spectrum.tensors[0][0].ravel()
    assert np.vdot(b, n @ b) == pytest.approx(1, abs=1e-4)
    assert np.vdot(b, h @ b) == pytest.approx(spectrum.energies[0], abs=1e-4)


def test_a_bad_gauge_on_a_cell_keeps_its_charge_sectors():
    gauged = regauged(neel(), CHECKERBOARD, lambda n: np.diag([1.0, 10.0 + n]))
    found, expected = (
        tn.excitations(tn.contract(state, 4), MODEL, GENERIC, "S+", sector=1)
        for state in (tn.IPEPS(gauged, CHECKERBOARD, "neel"), tn.IPEPS(neel(), rotation="neel"))
    )
    np.testing.assert_allclose(found.lowest_pole("S+"), expected.lowest_pole("S+"), atol=1e-5)
    assert found.structure_factor("S+") == pytest.approx(expected.structure_factor("S+"), abs=1e-5)


def test_bond_states_used_from_one_end_only_do_no_harm():
    tensor = np.zeros((2,) * 5)
    tensor[0, 0, 0, 0, 0] = 1.0
    tensor[1, 0, 1, 0, 0] = tensor[1, 0, 0, 1, 0] = tensor[1, 0, 1, 1, 0] = 0.5
    found, exact = (
        tn.excitations(tn.contract(tn.IPEPS(x), 8), ferromagnet(), GENERIC, "Sx").lowest_pole("Sx")
        for x in (tensor, UP)
    )
    np.testing.assert_allclose(found, exact, atol=1e-8)
