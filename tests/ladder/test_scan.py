"""Best values from several D, in the library, on the command line and in a plot."""

import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.support.commands import result, tnexci
from tests.support.singlets import large_d, warnings_of
from tnexci.ladder.limit import limit
from tnexci.ladder.result import Rung

ISING = tn.models.transverse_ising(j=0.1)


@pytest.fixture(scope="module")
def ladder():
    return tn.scan_D(ISING, [1, 2], "G", "Sz", chi=6)


def test_a_power_law_is_extrapolated_exactly():
    lengths = np.array([0.7, 1.6, 1.8])
    energy = limit(-0.67 + 0.003 / lengths**3, lengths, True, 3)
    moment = limit(np.sqrt(0.09 + 0.04 / lengths), lengths, True, 1, squared=True)
    assert (energy.value, moment.value) == pytest.approx((-0.67, 0.3))
    assert energy.error == pytest.approx(0.003 / 1.8**3) and energy.method == "extrapolated"


@pytest.mark.parametrize(
    ("lengths", "is_gapless", "error"),
    [
        ([0.3, 0.9], False, 0.1),
        ([1.6, 1.8], True, 0.2),
        ([0, 0.7], True, 0.1),
        ([1, np.inf], True, 0.2),
    ],
)
def test_without_a_sound_law_the_last_value_stands_with_its_drift(lengths, is_gapless, error):
    best = limit([1.3, 1.2], lengths, is_gapless, 1)
    assert (best.value, best.error, best.method) == (1.2, pytest.approx(error), "drift")


def test_one_step_that_adds_nothing_does_not_pass_for_convergence():
    assert limit([1.3, 1.2, 1.2], [0.3, 0.4, 0.4], False, 1).error == pytest.approx(0.01)


def test_heisenberg_energy_and_moment_agree_with_monte_carlo():
    model = tn.models.j1j2()
    envs = (tn.contract(tn.example_state(bond), 16, tolerance=1e-7) for bond in (2, 3))
    ladder = tn.Ladder(tuple(Rung.of(env, model, env.energy(model)) for env in envs))
    for best, true, most in ((ladder.energy, -0.669442, 1e-3), (ladder.moment, 0.30745, 0.05)):
        assert abs(best.value - true) < 2 * best.error < 2 * most


def test_the_ising_gap_is_within_its_error_of_the_series(ladder):
    assert ladder.D == (1, 2) and len(ladder.states) == len(ladder.spectra) == 2
    assert ladder.lowest_poles("Sz") == pytest.approx([1.6, 1.5766], abs=2e-3)
    assert abs(ladder.lowest_pole("Sz").value - 1.5766) < ladder.lowest_pole("Sz").error < 0.03
    assert ladder.energy.value == pytest.approx(-1 - 0.1**2 / 2 - 15 / 32 * 0.1**4, abs=3e-6)
    assert "lowest pole of Sz" in str(ladder)


@pytest.mark.slow
def test_equal_poles_for_want_of_room_get_no_small_error():
    model = tn.models.shastry_sutherland(0.4)
    ladder, (said,) = warnings_of(tn.scan_D, model, [1, 2], (2.1, 0.5), "Sz", chi=4, dtype=float)
    best = ladder.lowest_pole("Sz")
    assert said.startswith("D = 2") and abs(best.value - 0.80557) < 2 * best.error < 0.4


@pytest.mark.slow
def test_a_lower_rung_does_not_warn_of_what_the_next_one_cures():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ladder = tn.scan_D(large_d(), [2, 3], chi=[8, 12])
    assert ladder.spectra is None and ladder.moment.value < 1e-3


def test_each_rung_starts_from_the_last_and_options_reach_their_stage(monkeypatch, tmp_path):
    from tnexci.runs import scan

    calls = []
    monkeypatch.setattr(scan, "optimize", lambda *a, **k: calls.append(k) or tn.optimize(*a, **k))
    options = {"solver": "adaptive", "spectrum_tolerance": 0.2, "tolerance": 1e-3, "chi": [1, 4]}
    ladder = tn.scan_D(ISING, (1, 2), "G", "Sz", checkpoint=tmp_path / "saved", **options)
    assert [(call["chi"], call["tolerance"]) for call in calls] == [(1, 1e-3), (4, 1e-3)]
    assert calls[1]["start"] is ladder.states[0]
    assert ladder.spectra[1].goal.tolerance == 0.2
    again = tn.scan_D(ISING, (1, 2), "G", "Sz", checkpoint=tmp_path / "saved", **options)
    assert again.energies == pytest.approx(ladder.energies, abs=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"D": 2}, "must be a list"),
        ({"D": [2]}, "two or more"),
        ({"D": [3, 2]}, "ascending"),
        ({"D": [2, 2.5]}, "whole number"),
        ({"chi": [8]}, "one for each"),
        ({"operators": "Sy"}, "give k"),
        ({"k": "Q"}, "unknown point"),
        ({"k": "X", "solver": "fast"}, "unknown solver"),
        ({"patern": [[0]]}, "Did you mean 'pattern'"),
        ({"checkpoint": 3}, "folder"),
        ({"checkpoint": f"{__file__}/folder"}, "cannot be written"),
    ],
)
def test_bad_input_is_refused_before_any_search(arguments, message, monkeypatch):
    monkeypatch.setattr("tnexci.runs.scan.optimize", None)
    with pytest.raises(tn.InputError, match=message):
        tn.scan_D(ISING, **{"D": [2, 3]} | arguments)


@pytest.mark.parametrize("quantity", [None, "energy", "moment"])
def test_the_plot_has_the_best_value_and_its_error_at_zero(ladder, quantity):
    ax = tn.plots.ladder(ladder, quantity, ax=Figure().add_subplot())
    best = ladder.lowest_pole("Sz") if quantity is None else getattr(ladder, quantity)
    (bar,) = ax.containers[0].lines[2][0].get_segments()
    np.testing.assert_allclose(bar, [[0, best.value - best.error], [0, best.value + best.error]])
    with pytest.raises(tn.InputError, match=r"plots\.ladder"):
        tn.plots.cuts(ladder)


def test_the_method_and_a_probe_are_passed_on():
    probe = tn.probes.raman(model := tn.models.j1j2(), incoming=(1, 1), outgoing=(1, -1))
    options = {"chi": 4, "tolerance": 1e-3, "method": "rpa"}
    ladder = tn.scan_D(model, [1, 2], "M", ["Sy", probe], **options)
    assert [spectrum.method for spectrum in ladder.spectra] == ["rpa"] * 2
    assert ladder.lowest_pole("Sy").value == 0  # a Goldstone mode, at any D


def test_the_command_gives_what_the_library_does(ladder, tmp_path):
    line = "ladder --model transverse_ising --set j=0.1 -D 1,2 --chi 6 --k G --operator Sz"
    data = result(f"{line} --plot {tmp_path}/D.svg --output {tmp_path}/state.h5")
    assert data["D"] == [1, 2] and data["energy"]["value"] == pytest.approx(ladder.energy.value)
    assert data["lowest_poles"]["Sz"]["error"] == pytest.approx(ladder.lowest_pole("Sz").error)
    assert tn.load_state(tmp_path / "state.h5").tensors[0].shape == (2,) * 5
    assert tnexci("ladder -D 2,x").status == 2
