"""The quantum model gives back the couplings of its own spectra."""

import numpy as np
import pytest
from tqdm import tqdm

import tnexci as tn
from tests.support.fitting import (
    MOMENTA,
    SMALL,
    TRUTH,
    job,
    magnon,
    modes,
    quantum_modes,
    square,
    values,
)
from tnexci.fitting import quantum
from tnexci.fitting.job import read_fit_job
from tnexci.fitting.observation import PoleRows


@pytest.fixture
def output(tmp_path):
    return tmp_path / "fit.h5"


@pytest.mark.slow
def test_three_couplings_come_back_from_their_own_energies(tmp_path, output):
    data = quantum_modes(square(**TRUTH) | SMALL, MOMENTA, tmp_path / "truth.h5")
    fit = tn.fit(job(data) | SMALL, output)
    assert values(fit) == pytest.approx(TRUTH, rel=2e-3) and fit.evaluations <= 12
    assert values(fit.spin_waves)["J1"] > 1.2 and not fit.warnings
    assert fit.parameters["J1"].error_from_D == pytest.approx(
        values(fit.spin_waves)["J1"] - 1, 0.01
    )
    slopes = []
    for name, value in TRUTH.items():  # by plain differences, with no spin waves
        moved = square(**TRUTH | {name: value + 2e-3}) | SMALL
        energies = quantum_modes(moved, MOMENTA, tmp_path / f"{name}.h5")["energy"]
        slopes.append((energies - data["energy"]) / 2e-3 / data["error"])
    errors = np.sqrt(np.diag(np.linalg.inv(np.inner(slopes, slopes))))
    assert [x.error for x in fit.parameters.values()] == pytest.approx(errors, rel=0.05)


@pytest.mark.slow
def test_the_quantum_model_alone_finds_them_too(tmp_path, output):
    data = quantum_modes(square(**TRUTH) | SMALL, MOMENTA[:3], tmp_path / "truth.h5")
    start = square(J1=1.1, J2=0.15, delta=1.08)
    fit = tn.fit(job(data, ["J1", "J2"], start, spin_waves=False) | SMALL, output)
    assert values(fit) == pytest.approx({"J1": 1, "J2": 0.2}, rel=2e-3) and fit.evaluations <= 12
    assert fit.spin_waves is None and fit.parameters["J1"].error_from_D is None


def test_a_stopped_fit_continues_and_a_finished_one_is_kept(output, monkeypatch):
    """At D = 1 the RPA is spin-wave theory, so the closed form is the answer."""
    data = modes(MOMENTA[:3], magnon(MOMENTA[:3], 1, 0.2, 1.2))
    state = {"state": {"D": 1, "rotation": "neel"}, "spectrum": {"operators": "Sy"}}
    whole, carry_out, outputs = job(data, ["J1", "J2"]) | state, quantum.carry_out, []

    def stopping(run, path, **options):
        outputs.append((path, path.exists()))
        if len(outputs) == 2:
            raise KeyboardInterrupt
        return carry_out(run, path, **options)

    monkeypatch.setattr(quantum, "carry_out", stopping)
    with pytest.raises(KeyboardInterrupt):
        tn.fit(whole, output)
    fit = tn.fit(whole, output)
    assert values(fit) == pytest.approx({"J1": 1, "J2": 0.2}, abs=1e-5)
    assert outputs[2] == (outputs[0][0], True) and fit.evaluations == 2
    assert fit.parameters["J1"].error_from_D is None
    assert list(output.parent.iterdir()) == [output]
    again = tn.fit(whole, output)
    assert len(outputs) == 4 and again.parameters == fit.parameters
    assert again.spin_waves.parameters == fit.spin_waves.parameters and again.state is not None
    with pytest.raises(tn.InputError, match="quantum fit of another job"):
        tn.fit(job(data, ["J1"]) | state, output)


@pytest.mark.parametrize(("delta", "solved"), [(1.1, ("Sy",)), (0.9, ("Sx", "Sy", "Sz"))])
def test_one_operator_serves_only_where_it_sees_every_magnon(delta, solved, tmp_path):
    """An easy plane has two magnons at each momentum, of which Sy creates one."""
    k, model = MOMENTA[[4, 3]], square(J1=1, J2=0, delta=delta)
    whole = read_fit_job(job(modes(k, np.ones(2)), ["J1"], model) | {"state": {"D": 1}}, {})
    sharing = dict.fromkeys(("workers", "executor", "scheduler"))
    theory = quantum.QuantumTheory(whole, tmp_path, sharing, tqdm(disable=True), False)
    first = theory.at(np.array([1.2]), whole.rungs[0], None, False)
    second = theory.at(np.array([1.0]), whole.rungs[0], first, True)
    difference = theory.at(np.array([1.21]), whole.rungs[0], first, True, True)
    assert (second.result.operators, len(difference.result.operators)) == (solved, 3)
    hop = np.cos(k).mean(axis=1) * [[1], [-1]]
    plane = 2 * np.sqrt((1 - hop) * (1 + delta * hop))
    expected = np.sort(plane.T) if delta < 1 else magnon(k, 1, 0, delta)[:, None]
    assert whole.observation.run_levels(second.result).energies == pytest.approx(expected, 1e-4)


def test_a_fixed_state_is_refused(output):
    with pytest.raises(tn.InputError, match="give D, and any state as start"):
        tn.fit(job(modes(MOMENTA, np.ones(6))) | {"state": {"example": 2}}, output)


def test_two_bands_that_spin_waves_make_equal_take_a_pole_each():
    data = modes(MOMENTA[[0, 0, 1, 1]], np.array([2.02, 2, 3, 3])) | {"band": [1, 0, 0, 1]}
    observation = read_fit_job(job(data), {}).observation
    poles = np.array([[[3, 3.5, np.nan], [2, 2.02, 2.5]], [[1, 0.1, np.nan], [1, 1, 0.1]]])
    guide = np.array([2.012, 2.012, 3, 3]), np.ones(4)
    assert observation.matched(PoleRows(*poles), guide).tolist() == [2.02, 2, 3, 3]
