"""Plots of a run's result, from the library and from `tnexci plot`."""

import shutil
from pathlib import Path
from xml.etree import ElementTree

import h5py
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.support.commands import result, tnexci

LABELS = [r"_$\x$", "$a_1$"]
NEUTRON = "--neutron length=4,energy=10,fwhm=25,ion=Cu2+,g=2,2,2.3,domains=4"
RUNS = {
    "path": {"path": ["G", "M"], "points": 3, "labels": LABELS},
    "grid": {"grid": 3},
    "list": {"momenta": ["pi,0", "pi,pi"], "labels": LABELS, "operators": ["S-"]},
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    job = {"model": tn.models.j1j2(-1), "state": tn.IPEPS(np.eye(2)[0].reshape(2, 1, 1, 1, 1))}
    for name, spectrum in RUNS.items():
        tn.run(job | {"contraction": {"chi": 1}, "spectrum": spectrum}, folder / f"{name}.h5")
    return folder


@pytest.fixture(autouse=True)
def _folder(runs, tmp_path, monkeypatch):
    for name in RUNS:
        shutil.copy(runs / f"{name}.h5", tmp_path)
    monkeypatch.chdir(tmp_path)


def texts(line):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        kind = result(f"plot {line} --output a.svg")["kind"]
    return kind, list(ElementTree.parse("a.svg").getroot().itertext())


def test_a_result_stands_for_its_momenta_spectra_operators_and_labels():
    ax = tn.plots.cuts(tn.load_result("list.h5"), k=LABELS[1], eta=0.5, ax=Figure().add_subplot())
    omega, curve = ax.lines[0].get_data()
    np.testing.assert_allclose(curve, 0.5 / np.pi / ((omega - 4) ** 2 + 0.25), rtol=1e-6)
    ax = tn.plots.bands(tn.load_result("path.h5"), "Sx", ax=Figure().add_subplot())
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], [0, 2, 4], atol=1e-8)


def test_no_option_is_needed():
    assert result("plot grid.h5 --backend numpy --device cpu") == {
        "format_version": 1,
        **{"output": "grid.png", "kind": "structure-factor", "momenta": 9, "missing": []},
        "solved": [True] * 9,
    }
    assert Path("grid.png").read_bytes().startswith(b"\x89PNG")


def test_an_unfinished_run_is_drawn_with_a_gap_and_a_warning():
    with h5py.File("path.h5", "r+") as file:
        del file["spectra/1"]
    status, out, err = tnexci("plot path.h5 --kind bands --json")
    assert status == 0 and '"missing": [1]' in out and "1 of 3 momenta" in err


@pytest.mark.parametrize(("name", "expected"), [("path", "dispersion"), ("list", "cuts")])
def test_labels_from_a_run_file_stay_plain(name, expected):
    kind, found = texts(f"{name}.h5 --title '$5 & $6'")
    assert kind == expected
    assert {*LABELS, "$5 & $6"} <= set(found)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("path.h5 --kind Bands --window -1,5 --operator Sx,Sy", "bands"),
        ("grid.h5 --k -2pi/3,0 --scale log", "cuts"),
        (f"grid.h5 --energy 15 {NEUTRON}", "constant-energy"),
        (f"grid.h5 --q-max 1 {NEUTRON}", "powder"),
    ],
)
def test_options_choose_the_kind_and_vector_files_stay_small(options, expected):
    assert result(f"plot {options} --output a.PDF")["kind"] == expected
    assert Path("a.PDF").read_bytes().startswith(b"%PDF")
    assert Path("a.PDF").stat().st_size < 200_000


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("absent.h5", "absent.h5"),
        ("path.h5 --output a.txt", ".png"),
        ("path.h5 --output nowhere/a.png", "no folder"),
        ("path.h5 --kind band", "Did you mean 'bands'"),
        ("path.h5 --backend trch", "Did you mean 'torch'"),
        ("path.h5 --eta 0", "--eta"),
        ("path.h5 --window 3,1", "--window"),
        ("path.h5 --kind bands --eta 1", "--eta does not go"),
        ("path.h5 --energy 1", "not a path"),
        ("grid.h5 --kind dispersion", "along a path"),
        ("grid.h5 --kind constant-energy", "needs --energy"),
        ("grid.h5 --kind powder", "needs --neutron"),
        ("grid.h5 --k X", "the nearest"),
        ("grid.h5 --neutron length=4", "give energy"),
        ("grid.h5 --neutron lenght=4", "Did you mean 'length'"),
        ("list.h5 --operator Sz", "holds only"),
        (f"list.h5 {NEUTRON}", "holds only"),
    ],
)
def test_bad_input_writes_nothing(options, cause):
    status, out, err = tnexci(f"plot {options}")
    assert (status, out) == (2, "") and cause in err
    assert {file.suffix for file in Path().iterdir()} == {".h5"}


@pytest.mark.parametrize("method", ["variational", "spin-waves"])
def test_the_default_width_is_the_run_files_whatever_the_solver(method):
    spectrum = {"momenta": ["M"], "eta": 0.5, "method": method}
    run = tn.run({"model": tn.models.j1j2(-1), "state": {"D": 1}, "spectrum": spectrum}, "wide.h5")
    omega, curve = tn.plots.cuts(run, ax=Figure().add_subplot()).lines[0].get_data()
    assert omega[curve.argmax()] == pytest.approx(4, abs=0.02)
    assert curve.max() == pytest.approx(0.5 / (np.pi * 0.5), rel=0.01)
