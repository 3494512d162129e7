"""chi="auto" in a run aims at the error of S(k, ω)."""

import pytest

import tnexci as tn
from tests.support.samples import skewed

K = [1.3, 0.9]


@pytest.fixture
def run(tmp_path):
    tn.IPEPS(skewed(dtype=float, size=0.15, flip=0.4), rotation="neel").save(tmp_path / "state.h5")

    def run(name, tolerance, **contraction):
        job = {
            "model": {"name": "j1j2"},
            "state": {"file": str(tmp_path / "state.h5")},
            "contraction": {"chi": "auto"} | contraction,
            "spectrum": {"momenta": [K], "operators": ["Sy"], "tolerance": tolerance},
        }
        return tn.run(job, tmp_path / f"{name}.h5").spectra[0]

    return run


def test_chi_rises_until_the_stated_error_meets_the_tolerance(run):
    first = run("loose", 0.5)
    goal = first.broadened_error("Sy") / 2
    raised = run("tight", goal)
    assert raised.report.chi > first.report.chi
    assert raised.broadened_error("Sy") <= goal
    assert run("told", goal, chi_tolerance=3e-4).report.chi <= first.report.chi


def test_a_tolerance_that_is_out_of_reach_warns(run, monkeypatch):
    monkeypatch.setattr("tnexci.runs.adequate._RAISES", 0)
    with pytest.warns(tn.PhysicsWarning, match="still off by about"):
        run("short", 1e-9)
