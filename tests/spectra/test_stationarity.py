"""A state that does not belong to the model gets a warning, which names what would mend it."""

import pickle
import re
import warnings

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import tnexci as tn
from tests.support.published import J1J2, state_file
from tests.support.samples import (
    CHECKERBOARD,
    DOT,
    EAST,
    GENERIC,
    SOUTH,
    UP,
    aklt_tensor,
    ferromagnet,
    heisenberg,
    lattice_sums,
    neel,
    noise,
    regauged,
    skewed,
    vertical_singlets,
)
from tnexci import cli
from tnexci.derivatives.response import Response
from tnexci.models import j1j2
from tnexci.spectra.checks.stationarity import checked_energy
from tnexci.spectra.checks.variance import GradientMeasure
from tnexci.spectra.matrices.sums import LatticeSums

pytestmark = pytest.mark.filterwarnings("error:The state is far from:tnexci.PhysicsWarning")

STATE = tn.example_state()
BARE = tn.IPEPS(STATE.tensors)


def complaint(call, *arguments):
    """The one warning of this kind that a call gives, or an empty string."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    found = [w for w in caught if re.match("The state is far from|It could not", str(w.message))]
    assert len(found) <= 1
    assert all(w.category is tn.PhysicsWarning for w in found)
    return "".join(str(w.message) for w in found)


def verdict(state, model, chi=6):
    return complaint(checked_energy, tn.contract(state, chi), model)


def fitted(message, name):
    return float(re.search(rf"{name} (-?\d+\.?\d*)", message)[1])


def variance(state, model, chi=8):
    problem = lattice_sums(tn.contract(state, chi), model, 1e-8)
    return GradientMeasure(problem.env, model.scale).variance(problem.gradient(4))


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] if x[-1] > "4" else []) for x in J1J2]
)
def test_published_states_warn_only_when_loaded_wrongly(name):
    path = state_file(f"j1j2/{name}.json")
    j2, bond = float(name.split("-")[1].split("_")[0]), int(name[-1])
    env = tn.contract(tn.load_state(path, rotation="neel"), 2 * bond, tolerance=1e-6)
    assert not complaint(checked_energy, env, j1j2(j2=j2))
    for error in (-0.3, 0.3):
        message = complaint(checked_energy, env, j1j2(j2=j2 + error))
        assert "far from stationary" in message
        assert fitted(message, "j2 =") == pytest.approx(j2, abs=0.1)
    bare = tn.contract(tn.load_state(path), 2 * bond, tolerance=1e-6)
    assert 'rotation="neel"' in complaint(checked_energy, bare, j1j2(j2=j2))
    assert 'rotation="neel"' in complaint(bare.energy, j1j2(j2=j2))


@pytest.mark.parametrize(
    ("name", "j2", "right", "wrong"),
    [
        ("ad-peps/heisenberg_D2_X40.npz", 0.0, CHECKERBOARD, [[0], [1]]),
        ("peps-torch/stripes_j2-0.55_D2.json", 0.55, [[0, 1]], CHECKERBOARD),
    ],
)
def test_the_pattern_of_a_published_state_is_found(name, j2, right, wrong):
    good, bad = (tn.load_state(state_file(name), pattern) for pattern in (right, wrong))
    assert not verdict(good, j1j2(j2=j2), 8)
    assert f"pattern={right}" in verdict(bad, j1j2(j2=j2), 8)


@pytest.mark.parametrize(
    ("state", "model"),
    [
        (STATE, j1j2()),
        (STATE, heisenberg(factor=1e-6, constant=3e-6)),
        (STATE.unfolded(), j1j2()),
        (tn.example_state(D=3), j1j2()),
        (tn.IPEPS(UP), ferromagnet()),
        (tn.IPEPS(UP), tn.models.j1j2j3(h=5)),
        (vertical_singlets(), j1j2()),
        (tn.IPEPS(aklt_tensor(), rotation="neel"), tn.models.aklt()),
    ],
)
def test_ground_states_pass(state, model):
    env = tn.contract(state, 7)
    assert not complaint(checked_energy, env, model)
    assert not complaint(env.energy, model)


def test_an_optimised_state_passes_and_gives_its_coupling_away():
    state = tn.optimize(j1j2(j2=0.4), 2, 8, symmetry="c4v").state
    assert not verdict(state, j1j2(j2=0.4))
    assert fitted(verdict(state, j1j2()), "j2 =") == pytest.approx(0.4, abs=0.02)
    assert fitted(verdict(state, j1j2(50, 35)), "j2 =") == pytest.approx(20, abs=1)
    assert fitted(verdict(state, heisenberg(0.8)), "multiplied by") == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("model", "advice"),
    [(tn.models.xxz(jz=1.5), "with jz = 1."), (tn.models.j1j2j3(j3=0.3), "with j3 = 0.")],
)
def test_the_coupling_at_fault_is_named(model, advice):
    assert advice in verdict(STATE, model)


@pytest.mark.parametrize(
    ("state", "model", "advice"),
    [
        (BARE, j1j2(), 'missing: with rotation="neel"'),
        (BARE, heisenberg(), 'missing: with rotation="neel"'),
        (tn.IPEPS(STATE.tensors, rotation=tn.Spiral((np.pi, 0))), j1j2(), 'rotation="neel"'),
        (tn.IPEPS(STATE.unfolded().tensors, CHECKERBOARD, "neel"), j1j2(), "rotation=None"),
        (tn.IPEPS(aklt_tensor()), tn.models.aklt(), 'rotation="neel"'),
        # The rest are stationary, and the last is even below the mean energy.
        (tn.IPEPS(UP), j1j2(), "falls from 0.5 to -0.5"),
        (tn.IPEPS(UP), j1j2(j2=1), 'rotation=Spiral((π, 0), "y")'),
        (tn.IPEPS([UP, UP[::-1]], [[0, 1]]), j1j2(), "pattern=[[0, 1], [1, 0]]"),
        (tn.IPEPS(UP), j1j2(j2=-2), "falls from -0.5 to -1.5"),
    ],
)
def test_the_frame_or_pattern_that_lowers_the_energy_is_named(state, model, advice):
    assert advice in verdict(state, model, 7)


def test_with_no_cause_in_sight_the_gain_is_estimated():
    state = tn.IPEPS(skewed(flip=0.3), rotation="neel")
    gain = tn.contract(state, 8).energy(j1j2()) - tn.contract(STATE, 8).energy(j1j2())
    assert 0.5 < fitted(verdict(state, j1j2(), 8), "roughly") / gain < 2


def test_a_state_with_no_moment_to_change_is_judged_by_its_bonds():
    def dimers(x):
        """(1 + x σ·σ) on each bond between singlets in a row. SU(2) fixes each density matrix."""
        paulis = np.array([np.eye(2), *(2 * np.sqrt(x + 0j) * s for s in tn.spin_matrices())])
        left = np.einsum("wpe->pew", paulis)[:, None, :, None, :]
        right = np.einsum("epq,qw->pew", paulis, [[0, 1], [-1, 0]])[:, None, :, None, :]
        return tn.IPEPS([left, right], [[0, 1]])

    model = tn.Model([{EAST: DOT}, {EAST: 0.5 * DOT}], pattern=[[0, 1]])
    best = minimize_scalar(lambda x: tn.contract(dimers(x), 2).energy(model), bounds=(-0.3, 0))
    assert not verdict(dimers(best.x), model)
    assert "far from stationary" in verdict(dimers(-best.x), model)


def test_the_variance_is_exact_for_a_product_state():
    angle, sx = 0.4, tn.spin_matrices()[0]
    state = tn.IPEPS(np.reshape([np.cos(angle / 2), np.sin(angle / 2)], UP.shape))
    model = tn.Model({((0, 0),): 7 * sx})
    assert variance(state, model) == pytest.approx(np.cos(angle) ** 2 / 4, rel=2e-3)


def test_the_variance_depends_on_no_gauge_cell_or_unit():
    def gauge(seed):
        return np.eye(2) + 0.3 * noise((2, 2), seed)

    plain = variance(tn.IPEPS(neel(), rotation="neel"), j1j2())
    other = tn.IPEPS(regauged(neel(), CHECKERBOARD, gauge), CHECKERBOARD, "neel")
    assert variance(other, heisenberg(factor=1e4, constant=5e4)) == pytest.approx(plain, rel=0.02)


CALLS = {
    "excitations": lambda env, model: tn.excitations(env, model, "X", "Sy"),
    "single_mode": lambda env, model: tn.single_mode(env, model, GENERIC, "Sy"),
    "frozen": lambda env, model: tn.single_mode(env, model, "X", "Sy", scheme="frozen"),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_sums_warn_at_the_callers_line(call):
    env = tn.contract(STATE, 4)
    assert not complaint(call, env, j1j2())
    with pytest.warns(tn.PhysicsWarning, match="far from stationary") as caught:
        call(env, j1j2(j2=0.3))
    assert caught[0].filename == __file__


def test_every_engine_finds_the_coupling(backend):
    env = tn.contract(tn.IPEPS(np.reshape([0.8, 0.6], UP.shape)), 1, backend)
    # The tilt of a classical spin in a transverse field h is sin θ = h / 4j.
    message = complaint(checked_energy, env, tn.models.transverse_ising(h=1))
    assert fitted(message, "h =") == pytest.approx(4 * 0.96, abs=0.05)


@pytest.mark.parametrize("k", ["X", GENERIC])
def test_the_check_adds_no_set_up_and_no_solve_to_a_spectrum(monkeypatch, k):
    calls = []
    for name in ("__init__", "_solve"):
        method = getattr(Response, name)
        monkeypatch.setattr(Response, name, lambda *a, m=method: calls.append(m) or m(*a))

    def cost(model, env):
        calls.clear()
        tn.excitations(env, model, k, "Sy")
        return list(calls)

    checked, model = cost(j1j2(), tn.contract(STATE, 4)), j1j2()
    env = tn.contract(STATE, 4)
    monkeypatch.setattr("tnexci.spectra.excitations.check_stationarity", lambda *_: [])
    assert cost(model, env) == checked


def test_a_verdict_is_reached_once_and_repeated(monkeypatch):
    env, model = tn.contract(STATE, 4), j1j2(j2=0.3)
    first = complaint(checked_energy, env, model)
    monkeypatch.delattr(LatticeSums, "gradient")
    assert complaint(CALLS["single_mode"], env, model) == first != ""


def test_a_model_keeps_its_parameters_through_a_pickle():
    assert "j2 = 0." in verdict(STATE, pickle.loads(pickle.dumps(j1j2(j2=0.3))))


def test_energy_warns_of_a_missing_rotation_but_not_of_an_observable():
    env = tn.contract(BARE, 6)
    assert 'rotation="neel"' in complaint(env.energy, j1j2())
    assert not complaint(env.energy, tn.spin_model({2: 1.0}))
    assert not complaint(env.energy, tn.Model({EAST: -DOT, SOUTH: -DOT}))
    for state in (STATE, STATE.unfolded()):
        assert not complaint(tn.contract(state, 6).energy, j1j2(j1=0, j2=1))


def test_a_term_that_has_no_gradient_is_not_blamed():
    env = tn.contract(tn.IPEPS(np.reshape([0.8, 0.6], UP.shape)), 1)
    sx, sy, sz = tn.spin_matrices()
    # The spin points along (0.96, 0, 0.28), and so must the sum of the fields on it.
    terms = {EAST: -8 * np.kron(sz, sz), ((0, 0),): -sx, ((0, 0), (1, 1)): np.kron(sy, sy)}
    message = complaint(checked_energy, env, tn.Model(terms))
    assert fitted(message, r"\(\(0, 0\),\) multiplied by") == pytest.approx(8 * 0.96, abs=0.4)


def test_the_energy_command_warns_once_and_still_answers(tmp_path, capsys):
    np.save(path := tmp_path / "a.npy", STATE.tensors[0])
    for options, advice in [("", 'rotation="neel"'), ("--rotation neel --set j2=0.3", "j2 = 0.")]:
        with warnings.catch_warnings(action="always"):
            assert cli.main(["energy", str(path), "--chi", "6", "--quiet", *options.split()]) == 0
        out, err = capsys.readouterr()
        assert "energy per spin" in out
        assert advice in err
        assert err.count("\n") == 1


def test_an_energy_stands_when_the_check_does_not_fit_in_memory():
    env = tn.contract(STATE, 6)
    with pytest.warns(tn.PhysicsWarning, match="could not be checked"):
        assert checked_energy(env, j1j2(), memory=1e-6) == env.energy(j1j2())
