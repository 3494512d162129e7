"""The colour map shows the ferromagnet's exact magnon, and leaves Matplotlib as it was."""

import io
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn

UP = tn.IPEPS(np.eye(2)[0].reshape(2, 1, 1, 1, 1))
PATH = UP.lattice.path(["G", "X", "M"], 5)
MAGNON = 2 - np.cos(PATH.momenta).sum(axis=1)


def draw(j1=-1.0, path=PATH, **options):
    env, model = tn.contract(UP, 1), tn.models.j1j2(j1)
    spectra = [tn.excitations(env, model, k) for k in PATH]
    return tn.plots.dispersion(path, spectra, **{"ax": Figure().add_subplot()} | options)


def test_colours_are_the_lorentzian_of_the_magnon():
    ax = draw(operators=["Sx", "Sy"], eta=0.2)
    edges = ax.collections[0].get_coordinates()[:, 0, 1]
    omega = (edges[1:] + edges[:-1])[:, None] / 2
    expected = 0.5 * 0.2 / np.pi / ((omega - MAGNON) ** 2 + 0.2**2)
    np.testing.assert_allclose(ax.collections[0].get_array(), expected, rtol=1e-7)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["Γ", "X", "M"]


@pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")
@pytest.mark.parametrize("j1", [-1e3, -1e-3, 1.0])
def test_lowest_pole_is_in_view_whatever_its_unit_or_sign(j1):
    ax = draw(j1)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), -j1 * MAGNON, atol=1e-8 * abs(j1))
    low, high = np.divide(ax.get_ylim(), abs(j1))
    assert low <= min(-np.sign(j1) * MAGNON) and max(-np.sign(j1) * MAGNON) < high < low + 8


def test_labels_are_plain_text_and_settings_are_untouched():
    name = r"$\notacommand$"
    lattice = tn.Lattice([(1, 0), (0, 1)], points={name: (np.pi, 0), "M": (np.pi, np.pi)})
    before = matplotlib.rcParams.copy()
    ax = draw(path=lattice.path(["G", name, "M"], 5), title=name, log=False, window=(1, 3))
    ax.figure.savefig(io.BytesIO(), format="png")
    assert (ax.get_title(), ax.get_ylim()) == (name, (1, 3))
    assert dict.items(matplotlib.rcParams) == dict.items(before)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"path": UP.lattice.path(["M", "X", "G"], 5)}, "in order"),
        ({"path": PATH.momenta}, "lattice.path"),
        ({"operators": "Sz"}, "no state"),
        ({"operators": "Sq"}, "unknown operator"),
        ({"window": (2, 1)}, "window"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(tn.InputError, match=cause):
        draw(**options)


def test_commands_start_without_matplotlib_or_an_engine():
    code = "import sys, tnexci.cli; tnexci.cli._parser(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "torch", "jax"} & set(loaded)
