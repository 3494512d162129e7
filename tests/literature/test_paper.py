"""The numbers of Ponsioen, Hasik and Corboz, Phys. Rev. B 108, 195111, and the figure scripts.

The values of Figs. 1 and 3 are read off the paper's plots. Those for Fig. 4 are not the paper's.
"""

import importlib
import json

import numpy as np
import pytest

import tnexci as tn
from tests.support.engines import available
from tests.support.paths import ROOT
from tests.support.published import state_file
from tests.support.samples import neel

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
    found = fig1.poles(contracted("u1_j2-0.3_D4", 24), tn.models.j1j2(j2=0.3))
    omega, height = np.transpose(fig1.peaks(fig1.curve(**found["paper"])))
    np.testing.assert_allclose(omega, [1.051, 2.13], atol=0.02, rtol=0)
    np.testing.assert_allclose(height, [0.108, 0.048], atol=0.005, rtol=0)


@pytest.mark.slow
def test_fig2_projector_derivatives_converge_first(script):
    compute = script("fig2").structure_factor
    small, large = (contracted("c4v_j2-0.5_D5", chi) for chi in (19, 38))
    best = compute(large, None, "Sy", "holomorphic")["s"]
    error = abs(compute(small, None, "Sy", "holomorphic")["s"] - best)
    assert error < abs(compute(large, None, "Sy", "frozen")["s"] - best)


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
    env = tn.contract(tn.IPEPS(neel(), rotation="neel"), 6)
    for operator in ("Sy", "Sz"):
        expected = tn.static_structure_factor(env, "M", operator, scheme="frozen")
        found = script("fig2").structure_factor(env, None, operator, "frozen")["s"]
        assert found == pytest.approx(expected, abs=1e-7)


def test_chi_factor_of_two_power_laws(script):
    series = {
        "frozen": [{"chi": chi, "s": (chi / 4) ** -3} for chi in (24, 48)],
        "holomorphic": [{"chi": chi, "s": chi**-3} for chi in (5, 10, 20, 1e6)],
    }
    assert script("convergence").chi_factor(series, "s") == pytest.approx((48, 12**-3, 12))


SMALL = {
    "fig1": "--chi 3",
    "fig2": "--chi 3 6 --frozen-chi 3 --operators Sy Sz",
    "fig3": "--chi-d3 3 --chi-d4 3 --frozen-chi-d3 3 --frozen-chi-d4 3",
    "fig4": "--chi-d3 3 --chi-d4 3 --frozen-chi-d3 3 --frozen-chi-d4 3",
    "fig5": "--chi 3 --frozen-chi 3 --j2 0.3",
}


def run(script, name, states, output):
    module, argv = script(name), [str(states), "--output", str(output), *SMALL[name].split()]
    script("common").main(name, module.__doc__, module.add_arguments, module.draw, argv)


@pytest.mark.parametrize("name", SMALL)
def test_scripts_find_original_names_and_never_recompute(name, script, tmp_path, monkeypatch):
    """One D = 2 state stands in for them all."""
    for j2 in (0.0, 0.25, 0.3, 0.5):
        (folder := tmp_path / "states" / f"j2{j2}").mkdir(parents=True)
        for family, bond in (("A1_U1B", 3), ("A1_U1B", 4), ("A1", 5)):
            path = folder / f"state_1s_{family}_j2{j2}_D{bond}_chi_opt72.json"
            tn.files.save_peps_torch(tn.IPEPS(neel()), path)
    run(script, name, tmp_path / "states", tmp_path)
    picture = (tmp_path / f"{name}.png").read_bytes()
    (tmp_path / f"{name}.png").unlink()
    monkeypatch.setattr(tn, "contract", lambda *_, **__: pytest.fail("contracted again"))
    run(script, name, tmp_path / "states", tmp_path)
    assert (tmp_path / f"{name}.png").read_bytes() == picture
    assert {json.loads(p.read_text())["format_version"] for p in tmp_path.glob("numbers/*")} == {1}


def test_scripts_say_where_the_states_come_from(script, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(script, "fig1", tmp_path, tmp_path)
    assert "jurajHasik/j1j2_ipeps_states" in capsys.readouterr().err
