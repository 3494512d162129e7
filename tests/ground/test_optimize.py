"""The optimiser's machinery, on problems that take a second or two."""

import itertools
import json
import warnings

import h5py
import numpy as np
import pytest

import tnexci as tn
from tnexci import cli
from tnexci.ctm.contract import rotation_period
from tnexci.ground import objective
from tnexci.ground.options import SearchOptions
from tnexci.ground.start import prepare
from tnexci.spectra.symmetry.detection import detect

HEISENBERG = tn.models.j1j2()
C4V_D2 = -0.66023109  # of the published state, SciPost Phys. 10, 012 (2021)
CHECKERBOARD = [[0, 1], [1, 0]]
C4V = {"symmetry": "c4v"}

pytestmark = pytest.mark.filterwarnings("error::tnexci.PhysicsWarning")


def cold_start(model, **options):
    return prepare(model, SearchOptions(2, 8, **options))[:2]


@pytest.fixture(scope="module")
def optimum():
    return tn.optimize(HEISENBERG, 2, 8, **C4V)


def test_heisenberg_reaches_the_published_energy_with_its_order_along_z(optimum):
    env = tn.contract(optimum.state, 8)
    assert optimum.converged and optimum.gradient <= 1e-5
    assert optimum.energy == pytest.approx(env.energy(HEISENBERG), abs=1e-8)
    assert optimum.check_chi > 8 and optimum.check_energy == pytest.approx(C4V_D2, abs=1e-6)
    assert optimum.history[0].energy > optimum.history[-1].energy == pytest.approx(C4V_D2, abs=1e-5)
    assert env.expectation("Sz") > 0.39 and abs(env.expectation("Sx")) < 1e-5
    assert len(detect(env.fixed_point, HEISENBERG).moves) == 7


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (tn.models.j1j2(j2=0.3), {"symmetry": "c4v"}),
        (tn.models.j1j2(j1=1e3), {}),
        (tn.models.xxz(jz=2, h=1), {"pattern": [[0, 0, 1]], "dtype": float}),
        (tn.spin_model({1: -1}, field=(0.5, 1, 0)), {"dtype": float}),
    ],
    ids=["c4v", "complex", "shared tensor", "real tensors in a complex model"],
)
def test_gradient_matches_a_finite_difference(model, options):
    space, vector = cold_start(model, **options)
    vector = 1.7 * vector
    function = objective.Objective(space, model, "numpy", None)
    step = 1e-5 * space.vector(space.tensors(np.random.default_rng(1).normal(size=len(vector))))
    below, here, above = (function.at(vector + n * step, 12, 1e-6, None) for n in (-1, 0, 1))
    assert here.gradient @ step == pytest.approx((above.energy - below.energy) / 2, rel=1e-5)


def test_local_metric_gives_one_site_expectation_values():
    space, vector = cold_start(HEISENBERG)
    env = tn.contract(space.state(vector), 8)
    tensor = env.state.site_tensors[0].reshape(2, -1)
    density = tensor @ env.fixed_point.local_metric(0).T @ tensor.conj().T
    for name, matrix in zip(("Sx", "Sy", "Sz"), tn.spin_matrices(), strict=True):
        assert np.trace(density @ matrix) == pytest.approx(env.expectation(name), abs=1e-6)


@pytest.mark.parametrize(
    ("model", "energy"),
    [
        (HEISENBERG, -0.5),
        (tn.models.j1j2(j1=-1), -0.5),
        (tn.models.triangular_j1j2(), -3 / 8),
        (tn.models.heisenberg_kitaev(), -7 / 16),  # the two spins of a tensor are entangled
        (tn.models.j1j2j3(h=2), -0.5 - 2**2 / 16),
        (tn.models.transverse_ising(h=2), -2 - 2**2 / 8),
        (tn.models.shastry_sutherland(), -3 / 8),
    ],
    ids=["neel", "ferro", "triangular", "honeycomb", "canted", "ising", "dimers"],
)
def test_product_states_have_the_classical_energy(model, energy):
    result = tn.optimize(model, 1, 1)
    assert result.converged and result.energy == pytest.approx(energy, abs=1e-9)


def test_a_pattern_replaces_the_suggested_frame():
    state = tn.optimize(HEISENBERG, 1, 1, pattern=CHECKERBOARD).state
    env = tn.contract(state, 1)
    assert state.rotation is None
    assert [env.expectation("Sz", (x, 0)) for x in (0, 1)] == pytest.approx([0.5, -0.5])


def test_a_seed_gives_the_same_state_again(optimum):
    again, other = (tn.optimize(HEISENBERG, 2, 8, seed=seed, **C4V) for seed in (0, 1))
    assert np.array_equal(again.state.tensors[0], optimum.state.tensors[0])
    assert again.history == optimum.history != other.history


def test_the_unit_of_energy_changes_nothing(optimum):
    result = tn.optimize(tn.models.j1j2(j1=1e-3), 2, 8, **C4V)
    assert result.energy == pytest.approx(1e-3 * optimum.energy, rel=1e-8)
    assert len(result.history) == len(optimum.history)


@pytest.mark.parametrize("layout", [{}, {"pattern": CHECKERBOARD}], ids=["neel", "checkerboard"])
def test_u1_conserves_the_magnetisation(layout):
    result = tn.optimize(HEISENBERG, 2, 8, symmetry="u1", **layout)
    assert result.energy == pytest.approx(C4V_D2, abs=1e-5)
    assert detect(tn.contract(result.state, 8).fixed_point, HEISENBERG).charges is not None


def test_u1_follows_the_order_within_a_tensor():
    model = tn.models.heisenberg_kitaev()
    result = tn.optimize(model, 2, 8, symmetry="u1")
    assert result.energy < -0.53  # with the charges the wrong way round, the bonds stay idle
    assert detect(tn.contract(result.state, 8).fixed_point, model).charges is not None


def test_starts_from_a_product_state_and_from_a_file(tmp_path, optimum):
    up = tn.IPEPS(np.array([1.0, 0.0]).reshape(2, 1, 1, 1, 1), rotation="neel")
    assert tn.optimize(HEISENBERG, 2, 8, start=up, **C4V).energy == pytest.approx(C4V_D2, 1e-5)
    optimum.state.save(tmp_path / "state.h5")
    again = tn.optimize(HEISENBERG, 2, 8, start=tmp_path / "state.h5", tolerance=1e-4)
    assert again.converged and again.history == ()
    assert again.energy == pytest.approx(optimum.energy, abs=1e-8)


def test_a_larger_bond_lowers_the_energy(optimum):
    with pytest.warns(tn.PhysicsWarning):
        result = tn.optimize(HEISENBERG, 3, 12, start=optimum.state, max_steps=10, **C4V)
    assert result.state.tensors[0].shape == (2, 3, 3, 3, 3)
    assert result.energy < optimum.energy - 1e-3


def test_resumes_where_it_stopped(tmp_path, optimum):
    path = tmp_path / "search.h5"
    with pytest.warns(tn.PhysicsWarning, match="not converged.*max_steps"):
        early = tn.optimize(HEISENBERG, 2, 8, max_steps=3, checkpoint=path, **C4V)
    assert not early.converged and len(early.history) == 3
    energy = tn.contract(tn.load_state(path), 8).energy(HEISENBERG)
    assert energy == pytest.approx(early.energy, abs=1e-8)
    resumed = tn.optimize(HEISENBERG, 2, 8, checkpoint=path, **C4V)
    assert resumed.converged and resumed.history[:3] == early.history
    assert np.allclose(resumed.history[3], optimum.history[3], atol=1e-3)
    assert resumed.energy == pytest.approx(optimum.energy, abs=1e-8)
    assert tn.optimize(HEISENBERG, 2, 8, checkpoint=path, **C4V).history == resumed.history
    assert [file.name for file in tmp_path.iterdir()] == ["search.h5"]


def test_a_foreign_checkpoint_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "search.h5"
    tn.optimize(HEISENBERG, 1, 1, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(tn.InputError, match="another model"):
        tn.optimize(tn.models.j1j2(j2=0.1), 1, 1, checkpoint=path)
    assert path.read_bytes() == before
    with h5py.File(path, "r+") as file:
        file["search"].attrs["version"] = 2
    with pytest.raises(tn.InputError, match="version 2"):
        tn.optimize(HEISENBERG, 1, 1, checkpoint=path)
    path.write_bytes(before[:500])
    with pytest.raises(tn.InputError, match="damaged"):
        tn.optimize(HEISENBERG, 1, 1, checkpoint=path)


def fail_trials(monkeypatch, failing):
    moved, count = objective.Point.moved, itertools.count()

    def unreliable(point, step):
        if failing(next(count)):
            raise tn.ConvergenceError("the CTM did not converge")
        return moved(point, step)

    monkeypatch.setattr(objective.Point, "moved", unreliable)


def test_recovers_when_trial_points_fail(monkeypatch):
    fail_trials(monkeypatch, lambda trial: trial % 3 == 0)
    assert tn.optimize(HEISENBERG, 2, 8, **C4V).energy == pytest.approx(C4V_D2, abs=1e-5)


def test_a_stalled_search_is_not_called_converged(monkeypatch):
    fail_trials(monkeypatch, lambda trial: trial > 2)
    with pytest.warns(tn.PhysicsWarning, match="not converged.*No step"):
        assert not tn.optimize(HEISENBERG, 2, 8, **C4V).converged


def test_too_small_a_chi_is_noticed():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = tn.optimize(HEISENBERG, 2, 1, max_steps=15, **C4V)
    assert any("exploited too small a chi" in str(warning.message) for warning in caught)
    assert abs(result.energy - result.check_energy) > 1e-4


@pytest.mark.parametrize(
    "backend", ["torch", pytest.param("jax", marks=pytest.mark.slow)], indirect=True
)
def test_engines_find_the_same_state(backend):
    options = {"start": tn.example_state(), "symmetry": ["c4v", "u1"], "dtype": complex}
    model = tn.models.xxz(jz=2)
    ours, theirs = (
        tn.optimize(model, 2, 6, backend=name, **options) for name in ("numpy", backend)
    )
    assert len(theirs.history) == len(ours.history) > 2
    assert theirs.energy == pytest.approx(ours.energy, abs=1e-8)
    assert np.allclose(theirs.state.tensors[0], ours.state.tensors[0], atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model": "j1j2"}, "model must be"),
        ({"D": 0}, "D must be"),
        ({"D": 17}, "limit"),
        ({"seed": -1}, "seed"),
        ({"tolerance": 0}, "tolerance"),
        ({"symmetry": "su2"}, "unknown symmetry"),
        ({"dtype": np.float32}, "unknown dtype"),
        ({"pattern": [[0, 2]]}, "never uses"),
        ({"symmetry": "c4v", "pattern": CHECKERBOARD}, "single site"),
        ({"symmetry": "u1", "model": tn.models.transverse_ising()}, "conserves Sz"),
        ({"charges": [0, 1]}, "symmetry='u1'"),
        ({"symmetry": "u1", "charges": [0, 1, 2]}, "2 whole numbers"),
        ({"rotation": "neel", "model": tn.models.xxz(h=1)}, "another rotation"),
        ({"pattern": "atuo"}, "Did you mean 'auto'"),
        ({"pattern": "auto", "rotation": "neel"}, "leave rotation out"),
        ({"start": 3}, "start must be"),
        ({"start": tn.example_state(3)}, "more than D"),
        ({"start": tn.example_state(), "rotation": tn.Spiral((0, 1))}, "leave rotation out"),
        ({"start": tn.example_state().unfolded(), "pattern": [[0]]}, "cannot hold"),
        ({"start": tn.example_state(), "model": tn.models.aklt()}, "physical dimension"),
        ({"start": tn.example_state(), "symmetry": "u1", "charges": [0, 2]}, "far from"),
        ({"checkpoint": True}, "name of a file"),
        ({"checkpoint": "no/such/folder.h5"}, "cannot be written"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    with pytest.raises(tn.InputError, match=cause):
        tn.optimize(**{"model": HEISENBERG, "D": 2, "chi": 4} | changes)


def test_example_states_are_symmetric_to_the_last_bit():
    for D in (2, 3, 4):
        (tensor,) = (state := tn.example_state(D)).tensors
        assert tensor.shape == (2, D, D, D, D) and rotation_period(state) == 1
        assert np.array_equal(tensor, tensor.transpose(0, 1, 4, 3, 2))
    assert tn.contract(tn.example_state(), 16).energy(HEISENBERG) == pytest.approx(C4V_D2, abs=1e-8)
    with pytest.raises(tn.InputError, match="2, 3 or 4"):
        tn.example_state(5)


def test_command_saves_the_state_and_reports_failure(tmp_path, capsys):
    path = tmp_path / "state.h5"
    words = ["optimize", "--chi", "8", "--symmetry", "c4v,u1", "--output", str(path), "--json"]
    assert cli.main(words) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["converged"] and printed["history"][-1]["gradient"] == printed["gradient"]
    energy = tn.contract(tn.load_state(path), 8).energy(HEISENBERG)
    assert energy == pytest.approx(printed["energy"]) == pytest.approx(C4V_D2, abs=1e-5)
    warnings.simplefilter("default")
    assert cli.main([*words, "--max-steps", "1"]) == 1
    out, err = capsys.readouterr()
    assert not json.loads(out)["converged"] and "not converged" in err
    assert cli.main([*words, "--checkpoint", str(path)]) == 2
