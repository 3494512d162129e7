"""With no tolerance, the adaptive solver spends no columns below the error that χ leaves."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.policy import replace_policy
from tests.support.samples import heisenberg, skewed
from tnexci.spectra.matrices.null_vectors import ket_ket_on_null, null_vectors
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.solvers import metric
from tnexci.spectra.solvers.rpa import _shifted_solves

pytestmark = pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")

OMEGA = np.linspace(0, 10, 400)


def off_by(spectrum, exact):
    curve, reference = (each.broadened("Sy", OMEGA) for each in (spectrum, exact))
    pole = spectrum.lowest_pole("Sy").energy / exact.lowest_pole("Sy").energy - 1
    return abs(pole), np.abs(curve - reference).sum() / reference.sum()


@pytest.mark.parametrize(
    ("method", "k", "guide"),
    [
        ("variational", "X", 6),
        pytest.param("variational", "S", None, marks=pytest.mark.slow),
        pytest.param("rpa", "S", 6, marks=pytest.mark.slow),
    ],
)
def test_the_default_stops_at_the_error_of_chi_and_a_tolerance_does_not(
    method, k, guide, monkeypatch
):
    monkeypatch.setattr(metric, "small_chi", lambda *_: guide)
    replace_policy(monkeypatch, guide_truncation=1.0)
    env = tn.contract(tn.example_state(D=3), 8)
    exact, default, asked = (
        tn.excitations(env, heisenberg(), k, "Sy", solver, method=method, tolerance=tolerance)
        for solver, tolerance in (("full", None), ("adaptive", None), ("adaptive", 0.04))
    )
    assert default.columns < asked.columns
    assert "chi is the limit" in str(default) and "chi is the limit" not in str(asked)
    pole, curve = off_by(default, exact)
    assert pole < 0.005 and curve < default.broadened_error("Sy")
    assert default.broadened_error("Sy") == pytest.approx(exact.broadened_error("Sy"), rel=0.3)
    assert off_by(asked, exact)[1] < 0.04


def test_where_chi_is_ample_the_default_is_four_percent():
    env = tn.contract(tn.example_state(D=2), 8)
    default, asked = (
        tn.excitations(env, heisenberg(), "X", "Sy", "adaptive", tolerance=tolerance)
        for tolerance in (None, 0.04)
    )
    assert np.array_equal(default.energies, asked.energies)
    assert "chi is the limit" not in str(default)


def test_the_gradient_gives_m_on_the_null_vectors():
    tensors = [skewed(seed, size=0.1) for seed in (1, 2)]
    env, k = tn.contract(tn.IPEPS(tensors, [[0, 1], [1, 0]]), 8), (0.7, 0.3)
    sums = LatticeSums.of(env, heisenberg(), SpectrumOptions(method="rpa"))
    mixes = np.random.default_rng(0).normal(size=(null_vectors(sums.state, k).shape[1], 2))
    solved = sums.apply(k, (null_vectors(sums.state, k) @ mixes).T)[2].T
    foreseen = ket_ket_on_null(sums.state, k, sums.gradient(4)) @ mixes
    assert np.linalg.norm(foreseen - solved) < 0.01 * np.linalg.norm(solved)


def test_the_rpa_finds_the_cut_of_the_full_solver_from_a_few_columns():
    env = tn.contract(tn.IPEPS(skewed(1, float, size=0.02), rotation="neel"), 6)
    exact, rough = (
        tn.excitations(env, heisenberg(), "X", "Sy", solver, method="rpa", tolerance=0.5)
        for solver in ("full", "adaptive")
    )
    assert rough.report.cut == pytest.approx(exact.report.cut, rel=0.01)


def test_shifted_solves_hold_for_a_defective_matrix():
    matrix = np.array([[1.0, 1, 0], [-1, -1, 0], [0.3, 0, 2]])
    columns, shifts = np.arange(6.0).reshape(3, 2), np.array([0.1j, 2 + 0.1j])
    expected = np.linalg.solve(matrix - np.multiply.outer(shifts, np.eye(3)), columns[None]).T
    assert np.allclose(_shifted_solves(matrix, columns, shifts), expected, rtol=1e-9)
