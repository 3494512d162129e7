"""The numbers of Ponsioen, Hasik and Corboz, Phys. Rev. B 108, 195111, and the figure scripts.

The values of Figs. 1 and 3 are read off the paper's plots. Those for Fig. 4 are not the paper's.
"""

import importlib

import numpy as np
import pytest
from matplotlib.image import imread

import tnexci as tn
from tests.support.engines import available
from tests.support.paths import ROOT
from tests.support.published import state_file
from tests.support.samples import neel, on_leg

X = (np.pi, 0.0)
SCRIPTS = ROOT / "docs" / "paper"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return importlib.import_module


def contracted(name, chi, backend="numpy"):
    state = tn.load_state(state_file(f"j1j2/{name}.json"), rotation="neel")
    return tn.contract(state, chi, available(backend).name)


def lowest(spectrum, ranks):
    """The ranks count one frame momentum; the spectrum also holds its mirror image."""
    return np.array([spectrum.with_rank(2 * rank).energies[0] for rank in ranks])


@pytest.mark.slow
def test_fig1_peaks(script):
    fig1 = script("fig1")
    found = fig1.compute(contracted("u1_j2-0.3_D4", 24), tn.models.j1j2(j2=0.3), None, None)
    omega, height = np.transpose(fig1.peaks(fig1.curve(**found["paper"])))
    np.testing.assert_allclose(omega, [1.051, 2.13], atol=0.02, rtol=0)
    np.testing.assert_allclose(height, [0.108, 0.048], atol=0.005, rtol=0)


@pytest.mark.slow
def test_fig2_projector_derivatives_converge_first(script):
    compute = script("fig2").structure_factor
    small, large = (contracted("c4v_j2-0.5_D5", chi) for chi in (19, 38))
    best = compute(large, "Sy", "holomorphic")
    error = abs(compute(small, "Sy", "holomorphic") - best)
    assert error < abs(compute(large, "Sy", "frozen") - best)


@pytest.mark.parametrize(
    ("j2", "bond", "twice_s", "twice_moment"),
    [
        (0.0, 3, 0.406, 1.009),
        (0.25, 3, 0.379, 0.658),
        pytest.param(0.0, 4, 0.387, 0.980, marks=pytest.mark.slow),
        pytest.param(0.25, 4, 0.372, 0.661, marks=pytest.mark.slow),
    ],
)
def test_fig3_single_mode(j2, bond, twice_s, twice_moment):
    env = contracted(f"u1_j2-{j2}_D{bond}", 6 * bond)
    energy, norm = tn.single_mode(env, tn.models.j1j2(j2=j2), X, "Sy")
    assert (2 * norm, 2 * energy * norm) == pytest.approx((twice_s, twice_moment), abs=3e-3)


@pytest.mark.parametrize(
    ("scheme", "engine"),
    [("holomorphic", "numpy"), pytest.param("svd", "torch", marks=pytest.mark.slow)],
)
def test_fig4_is_stable_with_projector_derivatives(scheme, engine):
    """The energies come from our prototype, a separate implementation of the holomorphic step."""
    env = contracted("u1_j2-0.25_D3", 12, engine)
    spectrum = tn.excitations(env, tn.models.j1j2(j2=0.25), X, scheme=scheme)
    expected = [1.333, 1.309, 1.305, 1.302, 1.295, 1.293, 1.292]
    found = lowest(spectrum, [10, 20, 40, 60, 80, 100, 140])
    np.testing.assert_allclose(found, expected, atol=5e-3, rtol=0)


def test_fig4_has_spurious_modes_without_them():
    env = contracted("u1_j2-0.25_D3", 12)
    spectrum = tn.excitations(env, tn.models.j1j2(j2=0.25), X, scheme="frozen")
    assert (lowest(spectrum, [60, 100, 140]) < 0).all()
    assert spectrum.energies[0] > 1.29  # the automatic cut stops before them


@pytest.mark.slow
def test_three_schemes_agree_on_a_published_state():
    env = contracted("c4v_j2-0.0_D2", 32, "torch")
    poles = [
        tn.excitations(env, tn.models.j1j2(), X, "Sy", "full", scheme=scheme).lowest_pole("Sy")[0]
        for scheme in ("holomorphic", "svd", "frozen")
    ]
    assert np.ptp(poles) < 1e-3


def test_fig2_shortcut_is_the_structure_factor(script):
    """The script's z is along the moment, however the stored tensor is tilted."""
    tilted = on_leg(np.array([[0.96, -0.28], [0.28, 0.96]]), neel(), 0)
    env, other = (tn.contract(tn.IPEPS(x, rotation="neel"), 6) for x in (neel(), tilted))
    for operator in ("Sx", "Sy", "Sz"):
        expected = tn.static_structure_factor(env, "M", operator, scheme="frozen")
        point = script("points").Point("c4v", 0.0, 2, 6, "frozen", operator)
        found = script("fig2").compute(other, None, point, None)
        assert found["s"] == pytest.approx(expected, abs=1e-7)


def test_chi_factor_of_two_power_laws(script):
    series = {
        "frozen": [{"chi_used": chi, "s": (chi / 4) ** -3} for chi in (24, 48)],
        "holomorphic": [{"chi_used": chi, "s": chi**-3} for chi in (5, 10, 20, 1e6)],
    }
    assert script("convergence").chi_factor(series, "s") == pytest.approx((48, 12**-3, 12))


@pytest.fixture
def run(script, tmp_path, monkeypatch):
    """Runs a figure's script in `tmp_path`, where one D = 2 state stands in for them all."""
    for j2 in (0.0, 0.25, 0.3, 0.5):
        (folder := tmp_path / "states" / f"j2{j2}").mkdir(parents=True)
        for family, bond in (("A1_U1B", 3), ("A1_U1B", 4), ("A1", 5)):
            path = folder / f"state_1s_{family}_j2{j2}_D{bond}_chi_opt72.json"
            tn.files.save_peps_torch(tn.IPEPS(neel()), path)
    monkeypatch.setenv("TNEXCI_STATES", str(tmp_path / "states"))

    def run(name, options=""):
        argv = ["--data", str(tmp_path), "--output", str(tmp_path), *options.split()]
        script("common").main(script(name).__name__, argv)
        return script("points").read(tmp_path / f"{name}.json")

    return run


@pytest.mark.parametrize("name", ["fig1", "fig2", "fig3", "fig4", "fig5"])
def test_figures_are_drawn_from_their_data_alone(name, run, script, tmp_path, monkeypatch):
    options = f"--compute --chi 3 --j2 {script(name).COUPLINGS[0]}"
    records = run(name, options)
    assert records and not any("failed" in record for record in records.values())
    monkeypatch.setattr(tn, "contract", lambda *_, **__: pytest.fail("contracted again"))
    monkeypatch.delenv("TNEXCI_STATES")
    assert run(name, options) == run(name) == records
    assert imread(tmp_path / f"{name}.png").std() > 0


def test_small_points_come_first_and_outlive_an_interruption(run, script, monkeypatch):
    asked = []

    def compute(env, model, point, folder):
        asked.append(point.chi)
        if len(asked) == 2:
            raise KeyboardInterrupt
        return {}

    monkeypatch.setattr(script("fig1"), "compute", compute)
    with pytest.raises(KeyboardInterrupt):
        run("fig1", "--compute --chi 6 3 4")
    assert [point.chi for point in run("fig1", "--compute --chi 6 3 4")] == [3, 4, 6]
    assert asked == [3, 4, 4, 6]


def test_a_failed_point_is_recorded_and_retried_with_more_steps(run, tmp_path, capsys):
    (record,) = run("fig1", "--compute --chi 3 --max-steps 1").values()
    assert "failed" in record
    with pytest.raises(SystemExit, match="2"):
        run("fig1")
    assert "no numbers yet" in capsys.readouterr().err and not list(tmp_path.glob("*.png"))
    (record,) = run("fig1", "--compute --chi 3").values()
    assert "failed" not in record


def test_scripts_say_where_the_states_come_from(run, monkeypatch, capsys):
    monkeypatch.delenv("TNEXCI_STATES")
    with pytest.raises(SystemExit, match="2"):
        run("fig1", "--compute")
    assert "jurajHasik/j1j2_ipeps_states" in capsys.readouterr().err
