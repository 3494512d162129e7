"""Run files, results and commands with crystals, spin waves and bonds outside the network."""

import csv
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tnexci as tn
from tests.support.commands import result as command
from tests.support.commands import tnexci
from tests.support.crystals import jarosite, tetragonal

CRYSTAL = """
[crystal]
cell = [3.8, 3.8, 6.5, 90, 90, 90]
space_group = "P4/mmm"
spins = [{ position = [0, 0, 0], spin = 0.5, ion = "Cu2+" }]

[parameters]
J = 1.0
Jc = "J / 10"

[model]
bonds = [{ shell = 1, exchange = "J" }, { step = [0, 0, 1], exchange = "Jc" }]
"""
PATH = "[spectrum]\npath = [[0.5, 0, 0], [0.5, 0.5, 0], [0.5, 0.5, 0.5]]\npoints = 5\n"
WAVES = f'{CRYSTAL}{PATH}method = "spin-waves"\n'
LAYER = f'{CRYSTAL}[state]\nD = 1\n{PATH}method = "rpa"\n'


def magnon(k, j=1.0, jc=0.1):
    gamma = np.cos(2 * np.pi * np.array(k)) @ (j, j, jc)
    return np.sqrt(max((2 * j + jc) ** 2 - gamma**2, 0))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "waves.toml").write_text(WAVES)
    (tmp_path / "layer.toml").write_text(LAYER)
    return tmp_path


@pytest.mark.parametrize("name", ["waves", "layer"])
def test_a_run_in_reciprocal_lattice_units(name, folder):
    tn.run(f"{name}.toml", "result.h5")
    result = pickle.loads(pickle.dumps(tn.load_result("result.h5")))
    assert result.energy == pytest.approx(-0.525)
    assert result.model.with_parameters(J=2).parameters == {"J": 2, "Jc": 0.2}
    assert_allclose([s.k for s in result.spectra], result.momenta.momenta)
    expected = list(map(magnon, result.momenta))
    assert_allclose([s.energies[0] for s in result.spectra], expected, atol=1e-5)
    far = (1.5, -0.5, 2.37)
    assert result.at(far).energies[0] == pytest.approx(magnon(far), abs=1e-5)
    assert "0.525" in str(result)
    result.to_csv("poles.csv")
    with open("poles.csv") as stream:
        row = next(csv.DictReader(stream))
    assert [row[key] for key in ("h", "k", "l", "format_version")] == ["0.5", "0.0", "0.0", "3"]


def test_one_solve_serves_every_l_and_no_other_momentum(folder):
    job = {"model": tn.load_model("layer.toml"), "state": {"D": 1}}
    job["spectrum"] = {"momenta": [(0.5, 0.25, x) for x in (0, 0.2, 0.4)], "method": "rpa"}
    assert tn.estimate_run(job).distinct == 1
    with pytest.raises(tn.InputError, match="only those that it solved"):
        tn.run(job, "result.h5").at((0.3, 0.25, 0))


def test_spin_waves_replace_only_spin_waves(folder):
    command("run waves.toml --output a.h5")
    assert command("run waves.toml --output a.h5 --set J=2")["energy"] == pytest.approx(-1.05)
    command("run layer.toml")
    assert "other work" in tnexci("run waves.toml --output layer.h5").err
    assert "spin-waves" in tnexci("run layer.toml --output a.h5").err
    assert "another model" in tnexci("run layer.toml --set Jc=0.05").err


def test_commands_on_a_crystal(folder):
    k = "--k 1/2,1/2,1/4 --model layer.toml"
    command("optimize --model layer.toml -D 1 --output state.h5")
    assert command("energy state.h5 --model layer.toml")["energy"] == pytest.approx(-0.525)
    for words in ("--method spin-waves", "state.h5 --method rpa"):
        (spectrum,) = command(f"spectrum {words} {k}")["spectra"]
        assert spectrum["energies"][0] == pytest.approx(0.640312, abs=1e-5)
    velocity = command("velocity state.h5 --model layer.toml --k 1/2,1/2,1/2 --step 0.005")
    assert velocity["velocity"] == pytest.approx(3.8 * 2.1**0.5, rel=1e-3)
    assert command(f"compare state.h5 {k} --backend numpy --repeats 1")["passed"]
    assert "takes no crystal" in tnexci(f"sma state.h5 {k}").err
    assert "in the plane (0, 0, 1)" in tnexci("run layer.toml --dry-run").out
    assert "spin waves" in tnexci("run waves.toml --dry-run").out


@pytest.mark.parametrize(
    "model",
    [
        jarosite,
        lambda: tn.spin_model({1: 1.0, 2: 0.1}, spin=2.5, lattice="kagome"),
        lambda: tn.spin_model({1: -1.0, (2, 0): 0.4}),
        lambda: tn.spin_model({1: 1.0, 3: -0.1}, lattice="triangular", order="K"),
    ],
)
def test_a_result_of_spin_waves_gives_what_was_computed(model, tmp_path):
    job = {"model": (model := model()), "spectrum": {"grid": 2, "method": "spin-waves"}}
    result = tn.run(job, tmp_path / "a.h5")
    k = (0.3, 0.7, 0.2)[: 3 if model.crystal else 2]
    (direct,), (again,) = tn.spin_waves(model, [k]), tn.spin_waves(result.model, [k])
    assert len(result.spectra) == 4 and result.state is None
    assert_allclose(result.at(k).weights("Sx"), direct.weights("Sx"), atol=1e-9)
    assert_allclose(again.energies, direct.energies, atol=1e-7)


def test_a_run_averages_a_honeycomb_layer_as_the_library_does(tmp_path):
    crystal = tn.Crystal(
        [5, 5, 7, 90, 90, 120], [{"position": ["1/3", "2/3", 0], "spin": 0.5}], 191
    )
    bonds = [{"shell": 1, "exchange": 1}, {"step": [0, 0, 1], "exchange": 0.05}]
    model, momenta = (
        tn.spin_model(bonds=bonds, lattice=crystal),
        [(0.3, 0.1, 0.2), (-0.4, 0.3, 0.2)],
    )
    job = {"model": model, "state": {"D": 1}}
    job["spectrum"] = {"momenta": momenta, "method": "rpa", "symmetrize": True}
    result = tn.run(job, tmp_path / "a.h5")
    direct = tn.excitations(result.environment, model, momenta[0], method="rpa", symmetrize=True)
    curves = [s.broadened("Sy", np.linspace(0, 3, 31)) for s in (direct, *result.spectra)]
    assert_allclose(curves[1:], [curves[0]] * 2, atol=1e-5)
    assert direct.symmetry_error > 0.05 and not result.warnings


def test_only_the_whole_magnet_is_called_unstable(tmp_path):
    """The layer alone is unstable in the field of a frustrating bond, and here the stack is too."""
    frustrating = {"step": [1, 1, 0], "exchange": 0.1, "outside": True}
    bonds = [{"shell": 1, "exchange": 1}, frustrating, {"step": [0, 0, 1], "exchange": 0.05}]
    model = tn.spin_model(bonds=bonds, lattice=tetragonal(), order=(0.5, 0.5, 0))
    job = {"model": model, "state": {"D": 1}}
    job["spectrum"] = {"momenta": [(0.45, 0.45, 0), (0.5, 0.5, 0.5)], "method": "rpa"}
    with pytest.warns(tn.PhysicsWarning):
        (warning,) = tn.run(job, tmp_path / "a.h5").warnings
    assert "unstable at k = (0.5, 0.5, 0.5)" in str(warning)
