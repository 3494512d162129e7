"""`D = [1, 2]` in a run file: one result that holds every rung, and can be continued."""

import shutil

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.support.commands import result as command
from tests.support.running import toml
from tnexci.runs.archive import layout
from tnexci.runs.parallel import task
from tnexci.spectra.solvers.cost import Cost, Speed


def job(points=2, **state):
    return {
        "model": {"name": "transverse_ising", "j": 0.1},
        "state": {"D": [1, 2], "chi": 6, "tolerance": 1e-2} | state,
        "contraction": {"chi": [1, 6]},
        "spectrum": {"path": ["G", "M"], "points": points, "operators": ["Sz"]},
    }


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return tn.run(job(), tmp_path_factory.mktemp("ladder") / "result.h5")


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copy(finished.file, tmp_path / "result.h5")


@pytest.fixture
def solved(monkeypatch):
    """The D of each spectrum that is computed. One whose number is a key of `faults` raises."""

    class Log(list):
        faults = {}  # noqa: RUF012

    def logged(env, *args, **options):
        log.append(env.state.tensors[0].shape[1])
        if len(log) in log.faults:
            raise log.faults[len(log)]
        return tn.excitations(env, *args, **options)

    log = Log()
    monkeypatch.setattr(task, "excitations", logged)
    return log


def test_a_run_climbs_as_scan_d_does_and_leaves_one_file(finished):
    alone = tn.scan_D(tn.models.transverse_ising(0.1), [1, 2], "M", "Sz", chi=6, tolerance=1e-2)
    ladder = tn.load_result(finished.file).ladder_at("M")
    assert ladder.energies == pytest.approx(alone.energies, abs=1e-10)
    assert ladder.lowest_poles("Sz") == pytest.approx(alone.lowest_poles("Sz"), abs=1e-7)
    assert finished.job["state"]["D"] == [1, 2] and finished.below.below is None
    assert list(finished.file.parent.iterdir()) == [finished.file]
    with pytest.raises(tn.InputError, match="not among"):
        finished.ladder_at("X")


def test_a_reader_that_knows_no_ladder_refuses_it(finished, monkeypatch):
    monkeypatch.setattr(layout, "VERSION", 1)
    with pytest.raises(tn.InputError, match="upgrade tnexci"):
        tn.load_result(finished.file)


def test_more_momenta_cost_only_themselves_at_each_d(finished, copy, solved):
    before = copy.stat().st_mtime_ns
    tn.run(job(), copy)
    assert not solved and copy.stat().st_mtime_ns == before
    more = tn.run(job(3), copy)
    assert solved == [1, 2]
    assert more.ladder_at("M").lowest_pole("Sz") == finished.ladder_at("M").lowest_pole("Sz")
    assert list(copy.parent.iterdir()) == [copy]


@pytest.mark.parametrize("count", [2, 4])
def test_a_run_stopped_on_any_rung_goes_on(finished, tmp_path, solved, count):
    solved.faults = {count: KeyboardInterrupt}
    with pytest.raises(KeyboardInterrupt):
        tn.run(job(), tmp_path / "result.h5")
    assert tn.estimate_run(job(), tmp_path / "result.h5").seconds > 0
    resumed = tn.run(job(), tmp_path / "result.h5")
    assert len(solved) == 5
    assert resumed.ladder_at("M").lowest_pole("Sz") == finished.ladder_at("M").lowest_pole("Sz")


def test_a_momentum_that_fails_on_a_lower_rung_is_reported_and_retried(tmp_path, solved):
    solved.faults = {2: tn.ConvergenceError("no luck")}
    with pytest.warns(RuntimeWarning, match="at a lower D.*no luck"):
        partial = tn.run(job(), tmp_path / "result.h5")
    with pytest.raises(tn.InputError, match="failed or is not done"):
        partial.ladder_at("M")
    tn.plots.dispersion(partial, ax=Figure().add_subplot())
    assert len(tn.run(job(), tmp_path / "result.h5").ladder_at("M").spectra) == 2
    assert solved == [1, 1, 2, 2, 1]


@pytest.mark.filterwarnings("ignore::tnexci.errors.PhysicsWarning")
def test_a_momentum_of_a_domain_that_fails_on_a_lower_rung_is_retried(tmp_path, solved):
    spectrum = {"momenta": ["X"], "operators": ["Sx", "Sy", "Sz"], "symmetry": False}
    twinned = job() | {"spectrum": spectrum, "neutron": {"length": 4, "domains": 4}}
    solved.faults = {2: tn.ConvergenceError("no luck")}
    with pytest.warns(RuntimeWarning, match="at a lower D.*which a domain needs"):
        tn.run(twinned, tmp_path / "result.h5")
    before = len(solved)
    assert not tn.run(twinned, tmp_path / "result.h5").below.failures
    assert solved[before:] == [1]


def test_a_lost_rung_is_an_error_to_read_and_is_computed_again(copy, solved):
    with h5py.File(copy, "r+") as file:
        del file["below"]
    with pytest.raises(tn.InputError, match="below is missing"):
        tn.load_result(copy)
    assert tn.run(job(), copy).ladder.D == (1, 2) and solved == [1, 1]


@pytest.mark.parametrize("state", [{"D": [1, 3]}, {"max_steps": 2000}, {"seed": 1}])
def test_ladders_are_never_mixed(copy, state):
    with pytest.raises(tn.InputError, match="never mixed"):
        tn.run(job(**state), copy)


@pytest.mark.parametrize("state", [{"D": [2]}, {"D": [2, 1]}, {"D": [1, "2"]}, {"chi": [4, 5, 6]}])
def test_a_bad_ladder_is_refused_with_its_section(state):
    with pytest.raises(tn.InputError, match=r"\[state\]"):
        tn.estimate_run(job(**state))


@pytest.mark.parametrize("plot", [tn.plots.dispersion, tn.plots.bands, tn.plots.cuts])
def test_the_plots_of_a_run_show_the_error_from_d(finished, plot):
    ax = plot(finished, ax=Figure().add_subplot())
    assert "lowest pole at infinite D" in [text.get_text() for text in ax.get_legend().get_texts()]
    best = finished.ladder_at("G").lowest_pole("Sz")
    if plot is tn.plots.cuts:
        edges = (
            ax.patches[0].get_patch_transform().transform(ax.patches[0].get_path().vertices)[:, 0]
        )
    else:
        (band,) = (each for each in ax.collections if each.get_alpha() == 0.35)
        edges = [y for x, y in band.get_paths()[0].vertices if x == 0]
    assert (np.min(edges), np.max(edges)) == pytest.approx(
        (best.value - best.error, best.value + best.error)
    )


def test_the_commands_report_and_draw_the_ladder(finished, copy, tmp_path):
    (tmp_path / "job.toml").write_text(toml(job()))
    data = command(f"run {tmp_path}/job.toml --output {copy}")
    assert data["ladder"]["moment"]["error"] == finished.ladder.moment.error
    assert command(f"plot {copy} --kind ladder --k M --output {tmp_path}/a.svg")["kind"] == "ladder"


@pytest.mark.filterwarnings("ignore::tnexci.errors.PhysicsWarning")
def test_the_ladder_of_a_run_with_an_experiment_is_drawn(tmp_path):
    spectrum = {"momenta": ["X"], "operators": ["Sx", "Sy", "Sz"]}
    done = tn.run(job() | {"spectrum": spectrum, "neutron": {"length": 4}}, tmp_path / "a.h5")
    assert command(f"plot {done.file} --quantity energy")["kind"] == "ladder"


def test_an_estimate_counts_the_lower_rungs_of_added_momenta(finished, monkeypatch):
    def at_d_1_only(sums, *_):
        return Cost(operations=1e9 * (sums.state.tensors[0].shape[1] == 1))

    monkeypatch.setattr("tnexci.runs.estimate._speed", lambda _: Speed(1e-9, 0))
    monkeypatch.setattr("tnexci.runs.estimate._group_cost", at_d_1_only)
    assert tn.estimate_run(job(), finished.file).seconds == 0
    assert tn.estimate_run(job(points=3), finished.file).seconds == pytest.approx(1, abs=0.01)
