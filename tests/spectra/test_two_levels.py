"""What a sizeable job does to save time: N from a small χ, loose solves and shared spaces.

The thresholds are lowered, so that a state with D = 2 takes the same path.
"""

import numpy as np
import pytest

import tnexci as tn
from tests.support.paths import ROOT
from tests.support.policy import replace_policy
from tnexci.derivatives.energy import EnergyDerivatives
from tnexci.errors import ConvergenceError
from tnexci.policy import Policy
from tnexci.spectra.matrices.batches import Batches
from tnexci.spectra.matrices.sums import _Latest
from tnexci.spectra.solvers import metric

OMEGA, K, CHI = np.linspace(0, 10, 500), (1.9, 0.7), 8
MODEL = tn.models.triangular_j1j2()


def contracted():
    return tn.contract(tn.load_state(ROOT / "tests/data/triangular_D2.h5"), CHI)


def distance(found, exact):
    own, other = (s.broadened("Sy", OMEGA) for s in (found, exact))
    return np.abs(own - other).sum() / other.sum()


@pytest.fixture(scope="module")
def exact():
    env = contracted()
    return {
        m: tn.excitations(env, MODEL, K, "Sy", "full", method=m) for m in ("variational", "rpa")
    }


@pytest.fixture
def solved_at(monkeypatch):
    """The χ of every column that is solved."""
    chis, apply = [], EnergyDerivatives.apply

    def watched(own, k, rows, width):
        chis.extend([max(own.values[own.response.boundary[0]].shape)] * len(rows))
        return apply(own, k, rows, width)

    replace_policy(monkeypatch, sizeable_from=0)
    monkeypatch.setattr(EnergyDerivatives, "apply", watched)
    return chis


@pytest.mark.parametrize("method", ["variational", "rpa"])
def test_the_small_chi_only_guides(exact, solved_at, method):
    found, full = (
        tn.excitations(contracted(), MODEL, K, "Sy", "adaptive", method=method),
        exact[method],
    )
    assert set(solved_at) == {CHI // 2, CHI}
    assert found.report.solve_tolerance > 10 * full.report.solve_tolerance
    assert distance(found, full) < min(0.04, 2 * found.broadened_error("Sy"))
    pole = full.lowest_pole("Sy").energy
    assert found.lowest_pole("Sy").energy == pytest.approx(pole, rel=0.004)


@pytest.mark.slow
def test_the_small_chi_halves_the_columns_of_the_triangular_roton(monkeypatch):
    state = tn.load_state(ROOT / "tests/data/triangular_D3.h5")
    guided = tn.excitations(tn.contract(state, 18), MODEL, "M", "Sy")
    replace_policy(monkeypatch, guide_truncation=0)
    plain = tn.excitations(tn.contract(state, 18), MODEL, "M", "Sy")
    assert guided.columns <= plain.columns / 2
    assert distance(guided, plain) < 0.05


@pytest.mark.parametrize("method", ["variational", "rpa"])
def test_a_small_job_on_the_path_of_a_large_one_is_within_its_errors(monkeypatch, method):
    state, model = tn.example_state(), tn.models.j1j2()
    full = tn.excitations(tn.contract(state, 12), model, "X", "Sy", method=method)
    sizes = [name for name in vars(Policy()) if name.endswith("_from")]
    replace_policy(monkeypatch, **dict.fromkeys(sizes, 0))
    env = tn.contract(state, 3)
    spectrum = tn.excitations(env, model, "X", "Sy", "adaptive", method=method)
    assert full.report.policy == "fine solves, double precision"
    assert spectrum.report.policy == "loose solves, single precision allowed"
    assert env.fixed_point.cache(_Latest).derivatives.response.single
    shift = spectrum.energies[0] - full.energies[0]
    assert abs(shift) < spectrum.numerical_errors[0] < 0.05
    assert distance(spectrum, full) < 2 * spectrum.broadened_error("Sy") < 0.3


def test_a_small_chi_that_fails_costs_only_columns(exact, solved_at, monkeypatch):
    def fail(*_, **__):
        raise ConvergenceError("stuck")

    monkeypatch.setattr(metric, "converge", fail)
    found = tn.excitations(contracted(), MODEL, K, "Sy", "adaptive")
    assert set(solved_at) == {CHI}
    assert distance(found, exact["variational"]) < 0.04


def test_both_levels_are_saved(solved_at, tmp_path):
    options = {"solver": "adaptive", "tolerance": 0.3, "checkpoint": tmp_path}
    first = tn.excitations(contracted(), MODEL, K, "Sy", **options)
    solved_at.clear()
    again = tn.excitations(contracted(), MODEL, K, "Sy", **options)
    assert not solved_at
    np.testing.assert_array_equal(again.energies, first.energies)


def test_a_zero_mode_survives_loose_solves_in_single_precision(solved_at):
    env, model = tn.contract(tn.example_state(), 4), tn.models.j1j2()
    found = tn.excitations(env, model, "M", "Sy", "adaptive", method="rpa", solve_tolerance=4e-4)
    full = tn.excitations(env, model, "M", "Sy", "full", method="rpa", solve_tolerance=1e-9)
    assert found.lowest_pole("Sy") == (0, np.inf)
    assert found.first_moments("Sy")[0] == pytest.approx(full.first_moments("Sy")[0], rel=0.01)


def test_columns_that_share_a_space_give_the_same_matrices(monkeypatch):
    env, model = tn.contract(tn.example_state(), 6), tn.models.j1j2(j2=0.2)
    alone = tn.effective_matrices(env, model, K)
    replace_policy(monkeypatch, shared_from=0)
    monkeypatch.setattr(Batches, "width", lambda *_: 4)
    together = tn.effective_matrices(env, model, K, solve_tolerance=1e-6)
    np.testing.assert_allclose(together, alone, atol=1e-5)
