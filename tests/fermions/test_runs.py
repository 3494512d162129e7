"""Runs, interpolation and ladders of fermions, against bands that are known in closed form."""

import csv
import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.fermions.test_exact_bands import CASES, PAIRED, ground, paired_band
from tests.fermions.test_model_files import HALDANE, SECOND, haldane_bands
from tests.support.commands import result, tnexci

HOPPINGS = (1, -1), (2, 0.3)  # by shell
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
    assert re.search("density +1.0000", tnexci(f"inspect {tmp_path}/atoms.h5").out)
    assert "an HDF5 file" in tnexci(f"run {tmp_path}/atoms.h5").err
    assert result(f"inspect {tmp_path}/atoms.h5")["job"]["model"]["u"] == 8
    assert result(f"plot {tmp_path}/atoms.h5 --k X --operator CDAG_up")["kind"] == "cuts"
    shown = result(f"spectrum {tmp_path}/atoms.h5 --model hubbard --k X --method RPA")
    assert list(shown["spectra"][0]["weights"]) == ["Sx", "Sy", "Sz"]


def test_a_hole_of_momentum_k_has_the_band_at_k_and_not_at_minus_k(tmp_path):
    """Haldane's filled bands: a real state, whose complex model tells the two momenta apart."""
    mass = '{ sites = [[0, 0, 0]], product = "n", coefficient = 0.5 },'
    mass += '\n{ sites = [[0, 0, 1]], product = "n", coefficient = -0.5 },'
    text = HALDANE.format(level=-9, second=f"{SECOND}\n{mass}")
    text += '[state]\nD = 1\n[spectrum]\npath = "G, (1.5, 0.5)"\npoints = 7\noperators = "c"'
    (job := tmp_path / "haldane.toml").write_text(text)
    run, model = tn.run(job, tmp_path / "haldane.h5"), tn.load_model(job)
    lattice, further = model.lattice, model.lattice.reciprocal_vectors[0]
    for k in np.array([(1.5, 0.5), (1.14, 0.38), np.add((1.14, 0.38), further)]):
        spectrum, (energies, weights) = run.at(k), haldane_bands(lattice, k, 0.7, 0.5)
        assert np.abs(energies - haldane_bands(lattice, -k, 0.7, 0.5)[0]).min() > 0.02
        assert spectrum.energies[::-1] == pytest.approx(9 - energies, abs=2e-3)
        assert spectrum.weights("c")[::-1] == pytest.approx(weights, abs=1e-3)
    single = tn.single_mode(run.environment, model, k, "c")
    assert single.energy == pytest.approx(9 - energies @ weights)


@pytest.mark.slow
def test_a_run_has_the_exact_band_between_its_solved_momenta_too(tmp_path):
    (job := tmp_path / "band.toml").write_text(BAND)
    run = tn.run(job, tmp_path / "band.h5", workers=2)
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
@pytest.mark.parametrize(("case", "phase"), [("staggered", 1), ("paired", 1j)])
def test_interpolation_follows_a_folded_band_and_a_complex_state(tmp_path, case, phase):
    (model, band), real = CASES[case], ground(case).state
    tensors = [phase * tensor for tensor in real.tensors]
    state = tn.IPEPS(tensors, real.pattern, lattice=real.lattice, charges=real.charges)
    spectrum = {"path": [(1.5, 0.9), "M"], "points": 6, "operators": ["c", "cdag"]}
    job = {"model": model, "state": state, "contraction": {"chi": 8}, "spectrum": spectrum}
    run = tn.run(job, tmp_path / "run.h5")
    for k in (run.momenta.momenta[1:] + run.momenta.momenta[:-1]) / 2:
        between, (energy, added, _) = run.at(k), band(*k)
        near = np.abs(between.energies / energy - 1) < 5e-3
        weights = [between.weights(x)[near].sum() for x in ("c", "cdag")]
        assert weights == pytest.approx([1 - added, added], abs=0.02)  # what D = 2 leaves at M


@pytest.mark.slow
def test_an_insulator_on_the_honeycomb_lattice_has_its_bands_all_over_the_zone(tmp_path):
    terms = [{"sites": [[0, 0, j]], "product": "n", "coefficient": 4.5 - 9 * j} for j in (0, 1)]
    terms += [{"shell": n, "product": "cdag c + h.c.", "coefficient": t} for n, t in HOPPINGS]
    job = {
        "model": {"particles": "spinless", "lattice": "honeycomb", "terms": terms},
        "state": {"D": 2, "chi": 8, "tolerance": 1e-4},
        "spectrum": {"grid": 6, "operators": ["c", "cdag"]},
    }
    run = tn.run(job, tmp_path / "run.h5")
    lattice = run.model.lattice
    filled = [haldane_bands(lattice, k, 0, 4.5)[0][0] for k in lattice.grid(12)]
    assert run.energy == pytest.approx(np.mean(filled) / 2, rel=1e-4)
    for k, error in (run.momenta[8], 3e-3), ((0.9, -0.4), 0.03), ((4.1, 0.7), 0.03):
        energies, weights = haldane_bands(lattice, np.array(k), 0, 4.5)
        poles = np.array([run.at(k).lowest_pole(x) for x in ("c", "cdag")])
        assert poles == pytest.approx(np.transpose([np.abs(energies), weights]), abs=error)


@pytest.mark.slow
def test_the_magnons_of_electrons_are_interpolated_down_to_their_goldstone_mode(tmp_path):
    spectrum = {"path": "S, M", "points": 6, "method": "rpa"}
    run = tn.run(
        {"model": {"name": "t_j"}, "state": {"D": 1}, "spectrum": spectrum}, tmp_path / "r.h5"
    )
    assert run.at("M").lowest_pole("Sy") == (0, np.inf)
    for q in (0.15, 0.5, 1.4):
        pole = run.at((np.pi - q, np.pi - q)).lowest_pole("Sy")
        assert pole == pytest.approx((0.8 * np.sin(q), 0.25 / np.tan(q / 2)), rel=0.04)


@pytest.mark.slow
def test_a_ladder_brackets_the_exact_energy_and_band(tmp_path):
    k, state = (2.1, -0.7), {"D": [1, 2], "chi": 8, "tolerance": 1e-4}
    spectrum = {"momenta": [k], "operators": ["c", "cdag"]}
    job = {"model": PAIRED, "state": state, "contraction": {"chi": 8}, "spectrum": spectrum}
    run = tn.run(job, tmp_path / "ladder.h5")
    grid = np.meshgrid(*[np.linspace(0, 2 * np.pi, 64, endpoint=False)] * 2)
    for ladder in run.ladder_at(k), tn.scan_D(PAIRED, state.pop("D"), k, "cdag", **state):
        assert ladder.energy.value == pytest.approx(paired_band(*grid)[2].mean(), rel=3e-3)
        assert abs(ladder.energy.value - paired_band(*grid)[2].mean()) < ladder.energy.error
        pole = ladder.lowest_pole("cdag")
        assert pole.value == pytest.approx(paired_band(*k)[0], rel=3e-3)
        assert pole.error == pytest.approx(np.ptp(ladder.lowest_poles("cdag")), rel=0.01)
    ax = tn.plots.cuts(run, ax=Figure().add_subplot())
    assert ax.get_xlim()[0] < -pole.value < pole.value < ax.get_xlim()[1]
