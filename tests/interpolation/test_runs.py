"""Runs that interpolate: what they solve, how they resume, and how they mark the rest."""

import csv
import pickle
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.support import commands
from tests.support.between import job, product
from tests.support.paths import ROOT
from tests.support.running import toml
from tests.support.samples import ferromagnet
from tnexci.runs.parallel import task

UP = product([1.0, 0])
JOB = job(ferromagnet(), UP, path=["G", "X"], points=25, operators="S-", interpolate=0.003)


def band(kx):
    return 1.7 - np.cos(kx) + 0.3 * np.sin(kx)


def changed(**spectrum):
    return JOB | {"spectrum": JOB["spectrum"] | spectrum}


def axes():
    return Figure().add_subplot()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return tn.run(JOB, tmp_path_factory.mktemp("finished") / "result.h5")


@pytest.fixture
def solves(monkeypatch):
    """Each k that is solved. `faults` maps its kx, or the number of a call, to what that raises."""

    class Log(list):
        faults = {}  # noqa: RUF012

    def logged(env, model, k, **options):
        log.append(k)
        if fault := log.faults.get(len(log)) or log.faults.get(k):
            raise fault
        return tn.excitations(env, model, k, **options)

    log = Log()
    monkeypatch.setattr(task, "excitations", logged)
    return log


def test_few_momenta_are_solved_and_every_one_has_a_spectrum(finished):
    assert 4 < finished.solved.sum() < 15 and finished.interpolation_error < 0.003
    for (kx, _), spectrum, solved in zip(
        finished.momenta, finished.spectra, finished.solved, strict=True
    ):
        assert spectrum.lowest_pole("S-") == pytest.approx((band(kx), 1), abs=1e-3)
        assert (spectrum.solver != "interpolated") == solved == (not spectrum.interpolation_error)
    assert 0.4 < tn.estimate_run(JOB).distinct / finished.solved.sum() < 2.5
    assert tn.estimate_run(JOB, finished.file).distinct == 0


def test_any_momentum_on_the_path_has_a_spectrum_and_no_other(finished):
    for kx in (1.0, 1 + 2 * np.pi, 2 * np.pi):
        spectrum = pickle.loads(pickle.dumps(finished.at((kx, 0))))
        assert spectrum.k == (kx, 0) and spectrum.energies == pytest.approx([band(kx)], abs=1e-3)
    between = finished.at("1,0")
    assert finished.at("X").solver == "full" and "Interpolated" in str(between)
    for call, message in (
        (lambda: finished.at((1, 0.01)), "not on the path"),
        (lambda: finished.at((-1, 0)), "not on the path"),
        (lambda: between.weights("Sz"), "holds only S-"),
        (lambda: between.tensors, "is interpolated"),
        (lambda: between.with_rank(1), "is interpolated"),
    ):
        with pytest.raises(tn.InputError, match=message):
            call()


def test_the_error_of_a_curve_includes_that_of_interpolating_at_the_eta_of_the_run(tmp_path):
    between = tn.run(changed(solver="full", eta=0.5), tmp_path / "result.h5").at("1,0")
    assert between.broadened_error("S-", eta=0.5) > 0.99 * between.interpolation_error > 0


def test_an_interrupted_run_ends_as_an_undisturbed_one(finished, solves, tmp_path):
    output, count = tmp_path / "result.h5", finished.solved.sum()
    solves.faults = {3: KeyboardInterrupt, count + 1: KeyboardInterrupt}
    for _ in solves.faults:
        with pytest.raises(KeyboardInterrupt):
            tn.run(JOB, output)
        partial = tn.load_result(output)
        assert partial.interpolation_error is None and None in list(partial.spectra)
    with pytest.raises(tn.InputError, match="not finished"):
        partial.at("1,0")
    for _ in range(2):
        result = tn.run(JOB, output)
        assert len(solves) == count + 2 and list(tmp_path.iterdir()) == [output]
        np.testing.assert_array_equal(result.solved, finished.solved)
        assert result.interpolation_error == pytest.approx(finished.interpolation_error)


def test_a_failed_corner_is_not_extrapolated_to_and_is_tried_again(solves, tmp_path):
    solves.faults, tables = {(np.pi, 0.0): tn.ConvergenceError("no")}, changed(interpolate=0.1)
    with pytest.warns(RuntimeWarning, match="1 of 25 momenta failed"):
        result = tn.run(tables, tmp_path / "result.h5")
    assert [spectrum is None for spectrum in result.spectra] == [False] * 24 + [True]
    with pytest.raises(tn.InputError, match="between two solved"):
        result.at((3.1, 0))
    solves.faults = {}
    assert tn.run(tables, tmp_path / "result.h5").solved[-1]


def test_too_few_momenta_warn_with_or_without_interpolate(finished, tmp_path):
    output = shutil.copy(finished.file, tmp_path)
    with pytest.warns(tn.PhysicsWarning, match="more points"):
        assert tn.run(changed(points=3), output).interpolation_error > 0.1
    plain = tn.run(changed(points=3, interpolate=None), output)
    assert plain.solved.all() and plain.interpolation_error is None and not plain.warnings
    with pytest.warns(tn.PhysicsWarning, match="solve more momenta"):
        assert plain.at("1,0").solver == "interpolated"
    listed = tn.run(changed(points=None, path=None, interpolate=None, momenta=["X"]), output)
    assert listed.at("-pi,0").k == (-np.pi, 0)
    with pytest.raises(tn.InputError, match="only its listed momenta"):
        listed.at("1,0")


@pytest.mark.filterwarnings("ignore:between the solved:tnexci.PhysicsWarning")
def test_the_result_of_a_release_says_what_it_solved():
    result = tn.load_result(ROOT / "tests" / "data" / "releases" / "0a06804" / "result.h5")
    assert result.solved.all() and result.interpolation_error is None
    ends = [result.at(name).lowest_pole("Sy").energy for name in "XS"]
    between = result.at("0.75pi,0.25pi")
    assert between.interpolation_error > 0
    assert min(ends) < between.lowest_pole("Sy").energy < max(ends)


def test_tables_and_plots_mark_what_is_interpolated(finished, tmp_path):
    finished.to_csv(tmp_path / "poles.csv")
    with (tmp_path / "poles.csv").open(encoding="utf-8") as file:
        status = {int(row["index"]): row["status"] for row in csv.DictReader(file)}
    assert list(status.values()) == ["done" if own else "interpolated" for own in finished.solved]
    ax = tn.plots.dispersion(finished, ax=axes())
    (mesh,), corners = ax.collections, ax.collections[0].get_coordinates()
    kx, peaks = corners[0, 1:-1, 0], corners[mesh.get_array().argmax(axis=0)[1:], 0, 1]
    assert len(kx) > 200 and np.abs(peaks - band(kx)).max() < 0.03
    assert "solved; the rest is interpolated" in legend(ax)
    assert "interpolated" in legend(tn.plots.bands(finished, ax=axes()))
    names = legend(tn.plots.cuts(finished, k=["X", (1, 0)], ax=axes()))
    assert ["interpolated" in name for name in names] == [False, True]


@pytest.mark.parametrize(
    ("spectrum", "message"),
    [
        ({"interpolate": 3}, "interpolate must be"),
        ({"interpolate": True}, "interpolate must be"),
        ({"path": None, "points": None, "momenta": ["X"]}, "goes only with a path"),
        ({"path": None, "points": None, "grid": [1, 5]}, "at least 2 × 2"),
    ],
)
def test_bad_input_is_refused_before_any_work(spectrum, message):
    with pytest.raises(tn.InputError, match=message):
        tn.estimate_run(changed(**spectrum))


@pytest.mark.slow
def test_the_command_with_workers_and_domains(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    UP.save("up.h5")
    tables = {
        "model": {"name": "xxz", "jxy": -1, "jz": -1, "h": 0.5},
        "state": {"file": "up.h5"},
        "spectrum": {"path": ["G", "2,0"], "points": 20},
        "neutron": {"length": 1, "fwhm": 0.3, "domains": 3},
    }
    (tmp_path / "job.toml").write_text(toml(tables))
    assert "done; about" in commands.tnexci("run job.toml --interpolate 0.03 --dry-run").out
    data = commands.result("run job.toml --interpolate 0.03 --workers 2 --plot map.png")
    assert data["done"] == 20 > sum(data["solved"]) and data["interpolation_error"] < 0.03
    assert commands.result("plot job.h5 --kind bands")["solved"] == data["solved"]
    result = tn.load_result("job.h5")
    bands = [2.5 - np.cos(k).sum() for k in result.experiment.momenta((1.234, 0))]
    found = result.experiment.poles(result, (1.234, 0)).energies
    assert found == pytest.approx(sorted(bands), abs=3e-3)


@pytest.mark.slow
def test_each_rung_of_a_ladder_chooses_its_own_momenta(solves, tmp_path):
    tables = {
        "model": {"name": "transverse_ising", "j": 0.1},
        "state": {"D": [1, 2], "chi": 4, "tolerance": 1e-2},
        "contraction": {"chi": [1, 4]},
        "spectrum": {"path": ["G", "X"], "points": 20, "operators": ["Sz"], "interpolate": 0.03},
    }
    result, count = tn.run(tables, tmp_path / "result.h5"), len(solves)
    assert count == result.solved.sum() + result.below.solved.sum() < 20
    between = result.momenta.momenta[~result.solved][5]
    pole = result.ladder_at(between).lowest_pole("Sz")
    direct = tn.excitations(result.environment, result.model, between, "Sz").lowest_pole("Sz")
    assert abs(pole.value - direct.energy) < max(pole.error, 1e-3)
    assert tn.run(tables, result.file).below.spectra[1] is not None and len(solves) == count
