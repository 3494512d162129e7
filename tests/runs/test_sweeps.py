"""Sweeps of a field, against known magnetisation curves."""

import pytest
from numpy.testing import assert_allclose

import tnexci as tn
from tests.support.commands import result as command
from tests.support.commands import tnexci

FILE = """
[parameters]
h = 0
[model]
bonds = [{ shell = 1, exchange = 1 }]
field = ["h", 0, 0]
[state]
D = 1
[spectrum]
momenta = ["M"]
method = "rpa"
[sweep]
h = [-2, 5]
"""


def test_a_classical_curve_from_a_file_and_again_with_no_search(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.toml").write_text(FILE)
    assert "what --plot draws" in tnexci("sweep job.toml --k M").err
    shown = command("sweep job.toml --plot m.png")
    assert_allclose(shown["magnetization"], [-0.25, 0.5], atol=1e-4)
    monkeypatch.setattr("tnexci.runs.sweep.optimize", None)
    assert command("sweep job.toml --plot s.png --k M")["energies"] == shown["energies"]
    sweep = tn.Sweep("job.h5")
    gaps = [result.at("M").energies[0] for result in sweep.results]
    assert_allclose(gaps, [0, 1], atol=1e-4)
    assert sweep.results[0].model.parameters == {"h": -2} and not sweep.warnings


@pytest.mark.slow
def test_the_lower_state_is_taken_at_a_spin_flop(tmp_path):
    """With an easy axis, the classical transition is at 2√(Δ² − 1) = 2.24."""
    job = {"model": tn.models.xxz(jz=1.5), "state": {"D": 1}, "sweep": {"h": [1, 2.2, 2.3, 4]}}
    sweep = tn.sweep(job, tmp_path / "a.h5")
    assert_allclose(sweep.magnetization, [0, 0, 0.23, 0.4], atol=1e-3)
    assert sweep.results == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sweep": {"g": [1]}}, "unknown parameter"),
        ({"sweep": {"h": []}}, "must list 1 to"),
        ({"sweep": {"h": [1], "jz": [1]}}, "one parameter"),
        ({"state": {"example": 2}, "sweep": {"h": [0]}}, "needs one D"),
        ({"model": {"bonds": [{"shell": 1, "exchange": 1}]}}, "no parameter to sweep"),
    ],
)
def test_bad_sweeps_are_refused(change, message, tmp_path):
    job = {"model": {"name": "xxz"}, "state": {"D": 1}, "sweep": {"h": [1]}}
    with pytest.raises(tn.InputError, match=message):
        tn.sweep(job | change, tmp_path / "a.h5")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_square_lattice_saturates_at_4j(tmp_path):
    job = {"model": {"name": "xxz"}, "state": {"D": 2, "chi": 8}}
    sweep = tn.sweep(job | {"sweep": {"h": [3.9, 4.05]}}, tmp_path / "a.h5")
    assert 0.44 < sweep.magnetization[0] < 0.48  # below the classical 0.4875
    assert sweep.magnetization[1] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.slow
def test_the_triangular_heisenberg_magnet_has_a_plateau_at_one_third(tmp_path):
    """It reaches from about h = 1.3 to 2.15. Classically, the magnetisation here is 0.22."""
    model = tn.spin_model({1: 1}, field="h", parameters={"h": 0}, lattice="triangular")
    job = {"model": model, "state": {"D": 2, "chi": 8, "tolerance": 1e-4}, "sweep": {"h": [2]}}
    assert_allclose(tn.sweep(job, tmp_path / "a.h5").magnetization, 1 / 6, atol=1e-3)
