"""An experiment in a run file, which the result keeps and the plots show."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.support.commands import result, tnexci
from tests.support.model_files import BILAYER, polarised
from tnexci.runs.job.description import read_job
from tnexci.runs.parallel import task

JOB = f"""{BILAYER}
[state]
file = "up.h5"

[spectrum]
path = ["G", "X"]
points = 3

[neutron]
length = 4
fwhm = 0.4
qz = "pi/4"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("job.toml").write_text(JOB)
    polarised(tn.load_model("job.toml")).save("up.h5")


def changed(**sections):
    job = tomllib.loads(JOB)
    return job | {name: job[name] | keys for name, keys in sections.items()}


def test_one_command_draws_the_odd_mode_in_material_units_and_plot_redraws_it():
    result("run job.toml --plot run.svg")
    for line, has_units in (("", True), ("--neutron none", False)):
        result(f"plot job.h5 --output again.svg {line}")
        assert ("meV" in Path("again.svg").read_text()) == has_units
    assert "meV" in Path("run.svg").read_text()
    assert tnexci("plot job.h5 --output a.svg --neutron 'g=2;2.2;2'").err.count("for 3 spins")
    done = tn.load_result("job.h5")
    ax = tn.plots.dispersion(done, neutron=done.experiment, ax=Figure().add_subplot())
    (mesh,), (top,) = ax.collections, ax.child_axes
    peaks = mesh.get_coordinates()[mesh.get_array().argmax(axis=0), 0, 1]
    np.testing.assert_allclose(peaks, [4.5, 5.5, 6.5], atol=0.05)
    ax.figure.draw_without_rendering()
    assert top.get_xlim() == pytest.approx((0, np.pi / 4))


def test_another_experiment_computes_nothing_again_and_domains_add_their_momenta(monkeypatch):
    stretched = {"bonds": [{"step": [1, 0], "exchange": -1}]}
    tn.run(changed(model=stretched), "a.h5")
    other = changed(model=stretched, neutron={"energy": 10, "ion": "Cu2+"})
    assert tn.estimate_run(other, "a.h5").distinct == 0
    assert tn.run(other, "a.h5").experiment.energy == 10

    twinned = changed(model=stretched, neutron={"domains": 4, "qz": 0})
    assert (tn.estimate_run(twinned, "a.h5").momenta, tn.estimate_run(twinned, "a.h5").done) == (
        7,
        3,
    )
    with monkeypatch.context() as patch:
        patch.setattr(task, "excitations", _fail)
        with pytest.warns(RuntimeWarning, match="which a domain needs"):
            assert list(tn.run(twinned, "a.h5").failures) == [1, 2]
    done = tn.run(twinned, "a.h5")
    assert len(done.spectra) == 3
    poles = done.experiment.poles(done, (np.pi / 4, 0))
    weights = [poles.intensities[np.isclose(poles.energies, e)].sum() for e in (0.5, 2.5)]
    assert weights == pytest.approx([0.5, 0.5])
    ax = tn.plots.dispersion(done, neutron=done.experiment, ax=Figure().add_subplot())
    assert not np.ma.is_masked(ax.collections[0].get_array())


def _fail(*_, **__):
    raise tn.ConvergenceError("made to fail")


def test_the_g_of_the_model_is_turned_into_the_axes_of_the_crystal():
    axes = [(0, 1, 0), (0, 0, 1), (1, 0, 0)]
    job = read_job(changed(model={"g": [2, 3, 4], "tesla": 1}, neutron={"spin_axes": axes}))
    np.testing.assert_allclose(job.description["neutron"]["g"], np.diag([4, 2, 3]), atol=1e-12)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"neutron": {"length": None}}, "give length"),
        ({"neutron": {"fwmh": 1}}, "Did you mean 'fwhm'"),
        ({"neutron": {"ion": "Ru3+"}}, "j0"),
        ({"neutron": {"ion": np.exp}}, "cannot record"),
        ({"neutron": {"ion": ["Cu2+"] * 3}}, "3 spins"),
        ({"neutron": {"energy": 6}, "model": {"tesla": 1, "g": 2}}, "couplings are in meV"),
        ({"spectrum": {"operators": ["Sx", "Sy", "Sz"]}}, "leave operators out"),
        ({"spectrum": {"operators": ["Sy"]}, "neutron": {"qz": 0}}, "all of Sx, Sy and Sz"),
        ({"spectrum": {"sector": -1}}, "leave sector out"),
        ({"spectrum": {"fwhm": 1}}, r"belongs in \[neutron\]"),
    ],
)
def test_an_experiment_that_could_not_be_shown_is_refused_before_any_work(sections, message):
    with pytest.raises(tn.InputError, match=message):
        read_job(changed(**sections))
