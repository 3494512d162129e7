"""The automatic χ, and scans over χ with their plot and command."""

import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.support.samples import GENERIC, UP, aklt_tensor, heisenberg, skewed
from tnexci.cli import main

MODEL, STATE = heisenberg(), tn.example_state()
ROUGH = tn.IPEPS(skewed(0, float, size=0.2), rotation="neel")


def test_automatic_chi_stops_at_its_tolerance():
    loose, tight = (tn.contract(ROUGH, "auto", chi_tolerance=goal) for goal in (1e-3, 1e-7))
    assert loose.chi < tight.chi
    assert 1e-7 < loose.truncation_error <= 1e-3 and 1e-9 < tight.truncation_error <= 1e-7
    assert tight.residual < 1e-8
    assert tight.energy(MODEL) == pytest.approx(tn.contract(ROUGH, 32).energy(MODEL), abs=1e-7)


def test_automatic_chi_gives_a_spectrum_to_a_thousandth():
    found, exact = (
        tn.excitations(tn.contract(STATE, chi), MODEL, "X", "Sy").lowest_pole("Sy")
        for chi in ("auto", 18)
    )
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-3)
    assert tn.contract(tn.IPEPS(UP), " Auto").chi == 1


def test_automatic_chi_says_what_stopped_it():
    state = tn.IPEPS(aklt_tensor())
    with pytest.raises(tn.InputError, match=r"reached .* fits in memory"):
        tn.contract(state, "auto", chi_tolerance=1e-9, memory=5e-4)
    with pytest.raises(tn.ConvergenceError, match=r"at 64, its ceiling.*give chi as a number"):
        tn.contract(state, "auto", chi_tolerance=1e-11)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tn.contract(STATE, "aut"), "whole number or 'auto'"),
        (lambda: tn.contract(STATE, 8, chi_tolerance=1e-3), "only with chi='auto'"),
        (lambda: tn.contract(STATE, "auto", chi_tolerance=0), "chi_tolerance must be"),
        (lambda: tn.scan_chi(STATE, MODEL, 8), "list of whole numbers"),
        (lambda: tn.scan_chi(STATE, MODEL, []), "list of whole numbers"),
        (lambda: tn.scan_chi(STATE, MODEL, [4, 0]), "each chi"),
        (lambda: tn.scan_chi(STATE, MODEL, [4], operators="Sy"), "give k"),
        (lambda: tn.plots.chi_scan(tn.scan_chi(STATE, MODEL, [4]), "pole"), "no poles"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(tn.InputError, match=message):
        call()


@pytest.fixture(scope="module")
def scan():
    return tn.scan_chi(STATE, MODEL, [6, 3, 4], GENERIC, "Sy")


def test_a_scan_agrees_with_separate_contractions(scan):
    assert scan.chis.tolist() == [3, 4, 6] and "chi = 6" in str(scan)
    for n, chi in enumerate(scan.chis):
        env = tn.contract(STATE, chi)
        found = scan.energies[n], scan.correlation_lengths[n], scan.truncation_errors[n]
        expected = env.energy(MODEL), env.correlation_length(), env.truncation_error
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    cold = tn.excitations(env, MODEL, GENERIC, "Sy")
    np.testing.assert_allclose(
        scan.spectra[-1].lowest_pole("Sy"), cold.lowest_pole("Sy"), atol=1e-7
    )
    assert scan.spectra[-1].report.steps < env.steps


def test_the_plot_has_error_bars_and_says_what_they_leave_out(scan):
    ax = Figure().add_subplot()
    assert tn.plots.chi_scan(scan, ax=ax) is ax
    line, _, (bars,) = ax.containers[0]
    poles = [spectrum.lowest_pole("Sy").energy for spectrum in scan.spectra]
    np.testing.assert_allclose(line.get_xydata(), np.transpose([scan.chis, poles]))
    halves = [np.ptp(ends[:, 1]) / 2 for ends in bars.get_segments()]
    np.testing.assert_allclose(halves, [s.numerical_errors[0] for s in scan.spectra], rtol=1e-6)
    assert "finite D" in ax.get_legend().get_title().get_text()
    ax = tn.plots.chi_scan(scan, "truncation_error", ax=Figure().add_subplot())
    assert ax.get_yscale() == "log" and list(ax.lines[0].get_ydata()) == list(
        scan.truncation_errors
    )


def test_the_commands_give_what_the_library_does(scan, capsys, tmp_path):
    picture = tmp_path / "scan.png"
    assert (
        main([*["scan", "--chi", "3,4", "--k", "0.3pi,0.45pi", "--json", "--plot"], str(picture)])
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert found["energies"] == pytest.approx(scan.energies[:2]) and picture.exists()
    poles = [spectrum.lowest_pole("Sy").energy for spectrum in scan.spectra[:2]]
    assert found["lowest_poles"]["Sy"]["energies"] == pytest.approx(poles)
    assert main(["energy", "--chi", "auto", "--chi-tolerance", "1e-8", "--json"]) == 0
    expected = tn.contract(STATE, "auto", chi_tolerance=1e-8).chi
    assert json.loads(capsys.readouterr().out)["chi"] == expected
