"""Runs, interpolation and ladders of fermions, against bands that are known in closed form."""

import csv

import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.fermions.test_exact_bands import PAIRED, ground, paired_band
from tests.support.commands import result, tnexci

ATOMS = """
[model]
name = "hubbard"
[state]
D = 1
[spectrum]
path = "G, X"
points = 2
"""
BAND = """
[model]
name = "spinless"
pairing = 1
mu = -5
[state]
D = 2
chi = 8
tolerance = 1e-4
[contraction]
chi = 8
[spectrum]
path = "(0.9, 0.4), (2.1, -0.7), M"
points = 50
operators = ["c", "cdag"]
eta = 0.2
interpolate = 0.02
"""


def test_the_command_runs_saves_lists_and_draws_electrons(tmp_path):
    (job := tmp_path / "atoms.toml").write_text(ATOMS)
    assert result(f"run {job} --dry-run")["distinct"] == 2
    result(f"run {job} --csv {tmp_path}/poles.csv --plot {tmp_path}/map.svg")
    assert result(f"run {job} --dry-run")["done"] == 2
    with open(tmp_path / "poles.csv") as table:
        rows = [row for row in csv.DictReader(table) if row["index"] == "1"]
    holes = np.array([(row["energy"], row["weight_c_up"]) for row in rows], float)
    assert holes[holes[:, 1] > 1e-9] == pytest.approx(np.array([[4, 0.5]]))
    saved = tn.load_result(tmp_path / "atoms.h5")
    assert (saved.model.filling, saved.model.lattice.particles) == (1, "electrons")
    assert saved.environment.energy(saved.model) == pytest.approx(0)
    assert "2 of 2 momenta" in tnexci(f"inspect {tmp_path}/atoms.h5").out
    assert "an HDF5 file" in tnexci(f"run {tmp_path}/atoms.h5").err
    assert result(f"inspect {tmp_path}/atoms.h5")["job"]["model"]["u"] == 8
    assert result(f"plot {tmp_path}/atoms.h5 --k X --operator CDAG_up")["kind"] == "cuts"


@pytest.mark.slow
def test_a_run_has_the_exact_band_between_its_solved_momenta_too(tmp_path):
    (job := tmp_path / "band.toml").write_text(BAND)
    run = tn.run(job, tmp_path / "band.h5")
    assert run.solved.sum() < 30 and run.interpolation_error < 0.02
    for k, spectrum in zip(run.momenta, run.spectra, strict=True):
        energy, added, _ = paired_band(*k)
        assert spectrum.lowest_pole("cdag").energy == pytest.approx(energy, rel=3e-3)
        near = np.abs(spectrum.energies / energy - 1) < 0.02
        weights = [spectrum.weights(x)[near].sum() for x in ("c", "cdag")]
        assert weights == pytest.approx([1 - added, added], abs=0.01)
    ax = tn.plots.dispersion(run, ax=Figure().add_subplot())
    below, above = (line.get_ydata() for line in ax.lines if line.get_label() == "lowest pole")
    assert below[0] == pytest.approx(-above[0]) and np.isnan(below[-1])  # M is empty


@pytest.mark.slow
def test_a_ladder_brackets_the_exact_energy_and_band(tmp_path):
    k, state = (2.1, -0.7), {"D": [1, 2], "chi": 8, "tolerance": 1e-4}
    spectrum = {"momenta": [k], "operators": ["c", "cdag"]}
    job = {"model": PAIRED, "state": state, "contraction": {"chi": 8}, "spectrum": spectrum}
    run = tn.run(job, tmp_path / "ladder.h5")
    grid = np.meshgrid(*[np.linspace(0, 2 * np.pi, 64, endpoint=False)] * 2)
    for ladder in run.ladder_at(k), tn.scan_D(PAIRED, state.pop("D"), k, "cdag", **state):
        assert ladder.energy.value == pytest.approx(ground("paired").energy, abs=1e-5)
        assert abs(ladder.energy.value - paired_band(*grid)[2].mean()) < ladder.energy.error
        pole = ladder.lowest_pole("cdag")
        assert pole.value == pytest.approx(paired_band(*k)[0], rel=3e-3)
        assert pole.error == pytest.approx(np.ptp(ladder.lowest_poles("cdag")), rel=0.01)
    ax = tn.plots.cuts(run, ax=Figure().add_subplot())
    assert ax.get_xlim()[0] < -pole.value < pole.value < ax.get_xlim()[1]
