"""Fits by spin waves, against closed forms and another program's fit."""

import h5py
import numpy as np
import pytest
import scipy
from matplotlib.figure import Figure

import tnexci as tn
from tests.scripts.measured import jarosite
from tests.support.commands import result, tnexci
from tests.support.fitting import MOMENTA, TRUTH, job, magnon, modes, square, values
from tnexci.fitting.classical import WaveTheory
from tnexci.fitting.job import read_fit_job

EXACT = modes(MOMENTA, magnon(MOMENTA, **TRUTH))


@pytest.fixture
def output(tmp_path):
    return tmp_path / "fit.h5"


def test_values_and_covariance_are_those_of_the_closed_form(output):
    noisy = EXACT | {"energy": EXACT["energy"] + np.random.default_rng(0).normal(0, 0.01, 6)}
    fit = tn.fit(job(noisy, starts=2), output)
    best, covariance = scipy.optimize.curve_fit(
        magnon, MOMENTA, noisy["energy"], [1, 0.2, 1.1], np.full(6, 0.01), absolute_sigma=True
    )
    assert list(values(fit).values()) == pytest.approx(best, abs=1e-5)
    assert fit.covariance == pytest.approx(covariance, rel=2e-3)
    assert fit.predicted == pytest.approx(magnon(MOMENTA, *best), abs=1e-5)
    assert (fit.spin_waves, fit.evaluations, fit.degrees_of_freedom) == (fit, 0, 3)
    assert fit.parameters["J1"].error_from_D is None and not fit.warnings

    again = tn.load_fit(output)
    assert (again.parameters, again.chi2, str(again)) == (fit.parameters, fit.chi2, str(fit))
    assert again.model.parameters == fit.model.parameters == values(fit)
    upper, lower = tn.plots.fit(again, ax=Figure().add_subplot()).child_axes
    assert upper.lines[0].get_ydata().tolist() == noisy["energy"].tolist()
    assert lower.lines[-1].get_ydata() == pytest.approx(fit.residuals)
    with h5py.File(output, "r+") as file:
        file.attrs["version"] = 2
    with pytest.raises(tn.InputError, match=r"upgrade tnexci.* left alone"):
        tn.fit(job(EXACT), output)


@pytest.mark.slow
def test_errors_cover_the_truth_as_often_as_they_should(output):
    random, pulls, distances = np.random.default_rng(1), [], []
    for _ in range(50):
        noisy = EXACT | {"energy": EXACT["energy"] + random.normal(0, 0.01, 6)}
        fit = tn.fit(job(noisy), output)
        off = np.subtract(list(values(fit).values()), list(TRUTH.values()))
        pulls.append(off / [x.error for x in fit.parameters.values()])
        distances.append(off @ np.linalg.solve(fit.covariance, off))
    for width, chance in (1, 0.6827), (2, 0.9545):
        low, high = scipy.stats.binom.interval(0.99, 50, chance)
        assert all(low <= count <= high for count in (np.abs(pulls) < width).sum(axis=0))
    assert scipy.stats.kstest(distances, scipy.stats.chi2(3).cdf).pvalue > 0.01


@pytest.mark.slow
def test_jarosite_gives_the_fit_of_pymagcalc(tmp_path):
    with pytest.warns(tn.PhysicsWarning, match="about as well.*Dp = -0.204"):
        fit = jarosite(tmp_path)
    assert list(values(fit).values()) == pytest.approx([3.178, 0.114, 0.204, -0.196], abs=6e-4)
    errors = [x.error for x in fit.parameters.values()]
    assert errors == pytest.approx([0.040, 0.0052, 0.0009, 0.003], rel=0.1)
    assert fit.chi2 == pytest.approx(25.5, abs=0.05)


def test_two_cuts_from_one_point_are_drawn_as_one_path(output):
    k = np.array([(0, 0), (0.5, 0), (0, 0.6), (1, 0), (0, 1.2), (1.5, 0)])
    fit = tn.fit(job(modes(k, magnon(k, **TRUTH))), output)
    assert fit.picture.places == pytest.approx([1.5, 1, 2.1, 0.5, 2.7, 0])
    lower = tn.plots.fit(fit, ax=Figure().add_subplot()).child_axes[1]
    assert sorted(lower.get_xticks()) == pytest.approx([0, 1.5, 2.7])


def test_a_dark_mode_is_not_taken_although_it_is_nearer(output):
    """Near Γ the honeycomb ferromagnet's upper band, at about 3J, has no weight."""
    bonds = [{"shell": 1, "exchange": "-J"}]
    model = {"model": {"lattice": "honeycomb", "bonds": bonds}, "parameters": {"J": 1e-3}}
    k = np.array([(0.08, 0), (0, 0.09)])
    data = modes(k, 3 / 8 * np.sum(k**2, axis=1), 1e-5)
    assert values(tn.fit(job(data, ["J"], model), output))["J"] == pytest.approx(1, abs=1e-3)


def test_a_spiral_changes_its_pitch_during_the_fit(output):
    def model(J3):
        bonds = [{"shell": 1, "exchange": 1}, {"shell": 3, "exchange": "J3"}]
        return {"model": {"bonds": bonds}, "parameters": {"J3": J3}}

    def exchange(k):
        return 2 * np.sum(np.cos(k) + 0.5 * np.cos(2 * k), axis=-1)

    q, k = np.full(2, np.arccos(-0.5)), np.array([(1.7, 1.7), (2.4, 2.4), (1.8, 1.9)])
    across = (exchange(k + q) + exchange(k - q)) / 2 - exchange(q)
    data = modes(k, np.sqrt((exchange(k) - exchange(q)) * across) / 2)
    start = model(0.45) | {"spectrum": {"operators": ["Sy"]}}
    assert values(tn.fit(job(data, ["J3"], start), output))["J3"] == pytest.approx(0.5, abs=1e-4)


def test_only_a_sum_of_two_couplings_is_fixed(output):
    model = square(a=0.1, b=0.05)
    model["model"]["bonds"][1]["exchange"] = "a + 2 * b"
    with pytest.warns(tn.PhysicsWarning, match="do not fix a and b, .* as 1 : -0.5"):
        fit = tn.fit(job(EXACT, ["J1", "delta", "a", "b"], model), output)
    assert fit.parameters["a"].error == fit.parameters["b"].error == np.inf
    assert values(fit)["a"] + 2 * values(fit)["b"] == pytest.approx(0.2, abs=1e-5)
    assert fit.parameters["J1"].error == pytest.approx(
        tn.fit(job(EXACT), output).parameters["J1"].error, rel=1e-2
    )


def test_a_bound_and_a_bad_fit_are_reported(output):
    with pytest.warns(tn.PhysicsWarning) as caught:
        fit = tn.fit(job(EXACT, {"J1": True, "J2": [0, 0.1], "delta": [1, np.inf]}), output)
    assert values(fit)["J2"] == pytest.approx(0.1, abs=1e-5)
    assert "fits badly" in str(caught[0].message) and "J2 has reached" in str(caught[1].message)


def test_a_change_of_order_is_noticed(output):
    k = np.outer([0.5, 1, 1.5, 2], [1, 1])  # where both domains of stripes are alike
    x = np.cos(k[:, 0])
    data = modes(k, np.sqrt((x + 2 * 0.9) ** 2 - (x + 2 * 0.9 * x * x) ** 2))
    model = {"model": tn.models.j1j2(j2=0.2)}
    with pytest.warns(tn.PhysicsWarning, match="order changed"):
        fit = tn.fit(job(data, {"j2": [0, 1.2]}, model, starts=3), output)
    assert values(fit)["j2"] == pytest.approx(0.9, abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vary": ["J3"]}, "the model lacks.*J1, J2, delta"),
        ({"vary": {"J1": [0, 1]}}, "starts at 1.3, outside"),
        ({"vary": {"J1": [2, 1]}}, "a lower and a higher"),
        ({"vary": ["spare"]}, "does not change the Hamiltonian"),
        ({"data": modes(MOMENTA[:2], [1, 2])}, "2 data point.* 3 parameters"),
        ({"data": EXACT | {"band": 2}}, "band 2, but this order has only 2"),
        ({"spin_waves": False}, "needs a .state."),
        ({"start": 3}, "Did you mean 'starts'"),
    ],
)
def test_bad_jobs_are_refused(change, message, output):
    with pytest.raises(tn.InputError, match=message):
        tn.fit(job(**{"data": EXACT, "model": square(spare=1)} | change), output)


def test_command_fits_a_run_file_and_spares_other_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = np.column_stack([MOMENTA, magnon(MOMENTA, 1.5, 0.2, 1)])
    np.savetxt("modes.txt", table, header="kx ky energy")
    (tmp_path / "job.toml").write_text(
        '[model]\nname = "j1j2"\n[spectrum]\nmomenta = ["X"]\nmethod = "spin-waves"\n'
        '[fit]\ndata = "modes.txt"\nerror = 0.01\nvary = ["j1", "j2"]\nstarts = 1\n'
    )
    fitted = result("fit job.toml --plot fit.png")["parameters"]
    assert [fitted[x]["value"] for x in ("j1", "j2")] == pytest.approx([1.5, 0.2], abs=1e-5)
    assert (tmp_path / "fit.png").exists() and "correlation" in tnexci("fit job.toml").out
    assert tnexci("run job.toml").status == 0
    assert "but the result of a run" in tnexci("fit job.toml --output job.h5").err
    assert "would replace" in tnexci("fit job.toml --output modes.txt --force").err


def test_before_a_quantum_fit_a_slightly_better_minimum_does_not_overturn_the_starting_order():
    """Split easy-plane bands pass nearer to these easy-axis modes, which have a quantum shape."""
    k = np.sort(np.random.default_rng(0).uniform(0.1, 3, (20, 2)))
    at_d_3 = [2.004, 0.671, 1.195, 1.91, 1.723, 1.733, 1.714, 1.878, 1.8, 1.886]
    at_d_3 += [0.882, 1.942, 2.099, 0.659, 1.917, 2.057, 1.851, 2.044, 1.822, 1.815]
    alone = job(modes(k, np.array(at_d_3)), starts=5)
    first, second = (
        WaveTheory(read_fit_job(each, {})).best(False)[0].point[2]
        for each in (alone, alone | {"state": {"D": 3}})
    )
    assert first < 1 < second
