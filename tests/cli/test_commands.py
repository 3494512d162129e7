"""The commands, as they are typed. Numbers are compared with closed forms for product states."""

import json
import os
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import tnexci as tn
from tests.support.commands import result, tnexci
from tnexci import cli
from tnexci.cli import job
from tnexci.engine import engine_names

UP, DOWN = np.eye(2).reshape(2, 2, 1, 1, 1, 1)
FERRO = "up.npy --set j1=-1"


def process(line, **options):
    command = [sys.executable, "-m", "tnexci", *shlex.split(line)]
    return subprocess.run(command, stderr=subprocess.PIPE, text=True, **options)


def magnon(k):
    return 2 - np.cos(k).sum()


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("up.npy", UP)
    np.save("two.npy", np.eye(4)[1].reshape(4, 1, 1, 1, 1))
    np.save("noisy.npy", np.random.default_rng(0).random((2,) * 5))
    cell = {"lX": 2, "lY": 1, "map": [{"siteId": s, "x": x, "y": 0} for x, s in enumerate("AB")]}
    cell["sites"] = [
        {"siteId": s, "physDim": 2, "auxDim": 1, "numEntries": 1, "entries": [f"{m} 0 0 0 0 1.0"]}
        for m, s in enumerate("AB")
    ]
    Path("ab.json").write_text(json.dumps(cell))
    Path("cut.json").write_text(json.dumps(cell)[:-20])


@pytest.mark.parametrize(
    ("options", "energy"),
    [
        ("up.npy", 0.5),
        ("up.npy --rotation none", 0.5),
        ("--chi 4 up.npy --rotation NÉEL --model J1J2 --set J2=3d-1", -0.35),
        ("up.npy --rotation -pi,pi --set j1=2,j2=1/2", -0.75),
        ("up.npy --rotation X --set j2=1", -0.5),
        ("up.npy --rotation pi,pi:z", 0.5),
        ("up.npy --rotation K --model triangular-j1j2", -3 / 8),
        ("up.npy --rotation neel --unfold --model xxz --set h=0.3", -0.5),
        ("two.npy --model heisenberg_kitaev", -3 / 8),
        ("ab.json --pattern 0,1/1,0", -0.5),
        ("ab.json --pattern '[[0, 1], [1, 0]]'", -0.5),
        ("ab.json --pattern '0 1; 1 0'", -0.5),
        ("ab.json --pattern 0,1", 0.0),
    ],
)
def test_energy_is_classical_for_product_states(options, energy):
    assert result(f"energy {options}")["energy"] == pytest.approx(energy, abs=1e-12)


def test_every_engine_gives_the_energy(backend):
    found = result(f"energy up.npy --rotation neel --backend {backend}")
    assert (found["energy"], found["backend"]) == (pytest.approx(-0.5), backend)


@pytest.mark.parametrize(("options", "D"), [("", 2), ("-D 3 --rotation neel", 3)])
def test_default_state_is_the_example_state(options, D):
    found = result(f"energy {options} --chi 16")
    assert (found["state"]["file"], found["state"]["D"]) == (None, D)
    expected = tn.contract(tn.example_state(D), 16).energy(tn.models.j1j2())
    assert found["energy"] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    "typed",
    [
        "--k -0.5pi,0",
        "--k=-pi/2,0",
        "--k -PI/2,0",
        "--k -π/2,0",
        "--k −.5π,0",
        "--k '(-pi/2, 0)'",
        "--k -pi/2, 0",
        "--k '-pi/2 0'",
    ],
)
def test_momenta_read_as_typed(typed):
    (found,) = result(f"structure-factor {typed} up.npy --operator sy")["results"]
    assert found == {
        "k": [-np.pi / 2, 0],
        "operator": "Sy",
        "structure_factor": pytest.approx(0.25),
    }


def test_structure_factor_takes_the_files_lattice_and_any_spin():
    tn.IPEPS(np.eye(3)[0].reshape(3, 1, 1, 1, 1), lattice="triangular").save("one.h5")
    found = result("structure-factor one.h5 --k K")["results"]
    assert [r["structure_factor"] for r in found] == pytest.approx([0.5, 0.5, 0])
    assert found[0]["k"] == pytest.approx([4 * np.pi / 3, 0])


def test_sma_is_exact_for_a_ferromagnet():
    found = result(f"sma {FERRO} --k X --k 0.3,-1 --operator Sx,Sy --operator S-")["results"]
    assert [r["norm"] for r in found] == pytest.approx([0.25, 0.25, 1] * 2)
    assert [r["energy"] for r in found] == pytest.approx([2] * 3 + [magnon([0.3, 1])] * 3)


@pytest.mark.parametrize("solver", ["auto", "full", "adaptive"])
def test_spectrum_is_exact_for_a_ferromagnet(solver):
    (found,) = result(f"spectrum {FERRO} --k 0.3,1 --solver {solver}")["spectra"]
    assert found["energies"] == pytest.approx([magnon([0.3, 1])])
    assert found["weights"]["Sx"] == pytest.approx([0.25])
    assert found["lowest_pole"]["Sz"] is None
    assert found["solver"] == solver.replace("auto", "full")


def test_rank_overrides_the_cut():
    state = tn.example_state()
    spectrum = tn.excitations(tn.contract(state, 6), tn.models.j1j2(), "X", "Sy").with_rank(2)
    (found,) = result("spectrum --chi 6 --k X --operator Sy --rank 2")["spectra"]
    assert found["energies"] == pytest.approx(spectrum.energies)


@pytest.mark.parametrize("path", ["X,S,G", "x-s-Γ", "'X, (pi/2, pi/2), gamma'"])
def test_spectrum_along_a_path(path):
    found = result(f"spectrum {FERRO} --path {path} --points 5 --operator Sy")
    assert found["path"]["ticks"] == pytest.approx(np.pi / np.sqrt(2) * np.arange(3))
    energies = [s["lowest_pole"]["Sy"]["energy"] for s in found["spectra"]]
    assert energies == pytest.approx([2, 2, 2, 2 - np.sqrt(2), 0], abs=1e-9)


def test_plot_is_saved():
    assert "Saved a.PDF" in tnexci(f"spectrum {FERRO} --path X,G --points 3 --plot a.PDF").out
    assert Path("a.PDF").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("line", "row"),
    [
        (f"energy {FERRO}", "energy per spin -0.5"),
        (f"energy {FERRO}", "model j1j2, j1 = -1, j2 = 0"),
        ("structure-factor up.npy --k X", "(π, 0) 0.250000 0.250000 0.000000"),
        (f"sma {FERRO} --k M", "(π, π) Sy 4.000000 0.250000"),
        (f"spectrum {FERRO} --k M --operator Sy --solver adaptive", "4.000000 8e-10 0.250000 yes"),
        (f"spectrum {FERRO} --path X,M --points 2 --operator Sz", "(π, 0) - - - 0"),
        ("inspect ab.json", "pattern not recorded; see --pattern"),
        ("backends --backend numpy", f"numpy {np.__version__} cpu ready"),
    ],
)
def test_tables(line, row):
    assert row in [" ".join(text.split()) for text in tnexci(line).out.splitlines()]


def test_convert_keeps_the_state():
    assert result("convert up.npy a.h5 --rotation neel")["format"] == "tnexci"
    assert result("inspect a.h5")["rotation"] == {"q": [np.pi, np.pi], "axis": "y"}
    result("convert a.h5 --unfold b.json")
    assert result("energy b.json")["energy"] == pytest.approx(-0.5)
    result("convert a.h5 b.json --bare --force")
    assert result("energy b.json")["energy"] == pytest.approx(0.5)


def test_backends_gives_the_reason_for_each_that_cannot_run():
    found = result("backends --device abacus")["backends"]
    assert [engine["name"] for engine in found] == engine_names()
    for engine in found:
        assert not engine["available"]
        assert "abacus" in engine["reason"] or "pip install" in engine["reason"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("spectrun", "'spectrum'?"),
        ("energy up.npy --rotaton neel", "is it --rotation?"),
        ("energy up.npy --chi many", "--chi"),
        ("energy up.npy --chi", "expected one argument"),
        ("energy missing.json", "missing.json"),
        ("energy cut.json", "cut.json"),
        ("energy ab.json", "give a pattern"),
        ("energy ab.json --pattern 01/10", "cannot read the pattern"),
        ("energy up.npy --rotation nell", "'neel'?"),
        ("energy up.npy --rotation neel:z", "only a wave vector"),
        ("energy up.npy --rotation pi,pi:w", "unknown axis"),
        ("energy up.npy --model j1j3", "Did you mean"),
        ("energy up.npy --set j2", "NAME=VALUE"),
        ("energy up.npy --set j2=0,3", "--set j2"),
        ("energy up.npy --set j2=nan", "--set j2"),
        ("energy up.npy --set j2=1 --set J2=2", "twice"),
        ("energy up.npy --set jz=1", "unknown j1j2 parameter"),
        ("energy up.npy --model aklt", "dimension"),
        ("energy up.npy --lattice triangular", "lattice"),
        ("energy up.npy --rotation neel --model xxz --set h=1", "unfolded"),
        ("energy up.npy -D 3", "its own D"),
        ("energy --rotation none", "give a STATE"),
        ("energy --model triangular_j1j2", "give a STATE"),
        ("sma up.npy", "--k pi,0"),
        ("sma up.npy --k pi", "two components"),
        ("sma up.npy --k X --operator Sq", "unknown operator"),
        ("spectrum up.npy --k X --path X,M", "either"),
        ("spectrum up.npy --k X --points 9", "--points goes with --path"),
        ("spectrum up.npy --path G,pi,0", "in brackets"),
        ("spectrum up.npy --path G,X,M --points 2", "3 corners"),
        ("spectrum up.npy --k X --solver adaptiv", "'adaptive'?"),
        ("spectrum up.npy --k X --rank 0", "--rank"),
        ("spectrum up.npy --k X --eta -1", "--eta"),
        ("spectrum up.npy --k X --plot a.png", "--path"),
        ("spectrum up.npy --path G,X --plot a.txt", ".png"),
        ("spectrum up.npy --path G,X --plot nowhere/a.png", "no folder"),
        ("convert up.npy a.txt", ".h5"),
        ("convert up.npy ab.json", "--force"),
        ("convert up.npy a.json --rotation neel", "--unfold"),
        ("backends --backend jaxx", "'jax'?"),
    ],
)
def test_bad_input_gets_one_message_before_any_work(line, cause, monkeypatch):
    monkeypatch.setattr(job, "contract", lambda *_, **__: pytest.fail("it began to contract"))
    status, out, err = tnexci(f"{line} --json")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        ("--max-steps 1", 1, "not converged: the CTM"),
        ("--memory 1e-7", 2, "GiB"),
        ("--chi 0", 2, "chi"),
        ("--device cuda", 2, "cuda"),
        ("--backend torhc", 2, "'torch'?"),
    ],
)
def test_failed_contraction_prints_no_result(options, status, cause):
    outcome = tnexci(f"energy noisy.npy {options} --json")
    assert outcome[:2] == (status, "")
    assert cause in outcome.err


@pytest.mark.filterwarnings("default")
def test_warnings_stay_out_of_the_json(monkeypatch):
    def correlation_length(self):
        warnings.warn("critical", tn.PhysicsWarning, stacklevel=1)
        return np.inf

    monkeypatch.setattr(tn.Environment, "correlation_length", correlation_length)
    status, out, err = tnexci(f"energy {FERRO} --json")
    assert (status, json.loads(out)["correlation_length"]) == (0, None)
    assert "tnexci: warning: critical\n" in err


def test_interrupt_is_quiet(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(job, "contract", interrupt)
    assert tnexci("energy up.npy") == (130, "", "")


def test_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = process("inspect up.npy", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")


def test_ascii_terminal_still_gets_the_result():
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = process(f"sma {FERRO} --k M", stdout=subprocess.PIPE, env=ascii_only)
    assert (done.returncode, "4.000000" in done.stdout) == (0, True)


@pytest.mark.parametrize("command", cli.COMMANDS)
def test_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main([command, "--help"])
    assert "--json" in capsys.readouterr().out


@pytest.mark.parametrize("words", ["state.h5", "--lattice triangular", "--rotation pi,0"])
def test_spin_waves_refuse_what_describes_a_state(words):
    assert "so leave out" in tnexci(f"spectrum {words} --method spin-waves --k X").err
