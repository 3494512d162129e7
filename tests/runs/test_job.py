"""Run files: how they may be written, and what is refused before any work."""

import codecs
import contextlib
import datetime
import itertools
import json
from pathlib import Path

import numpy as np
import pytest

import tnexci as tn
from tests.support.paths import ROOT
from tests.support.running import JOB, along, assert_same, job, toml
from tnexci import cli
from tnexci.ctm.convergence.remedies import Attempts
from tnexci.runs.job.description import read_job
from tnexci.runs.job.identity import identify
from tnexci.runs.job.tables import KEYS, SEARCHING
from tnexci.spectra.solvers.cost import Speed

EXAMPLES = ROOT / "docs" / "examples"
SEARCH = {"example": None, "D": 2}

FILE = """\
[model]
name = "j1j2"
j2 = 0.1

[state]
file = "state.json"      # relative to this file
rotation = "neel"

[contraction]
chi = 6
backend = "numpy"

[spectrum]
momenta = ["π,0", "0.4pi,0.3pi"]
operators = ["Sy"]
"""


@pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")
def test_any_encoding_and_line_end_gives_the_result_of_the_library(tmp_path):
    tn.files.save_peps_torch(tn.IPEPS(tn.example_state().tensors), tmp_path / "state.json")
    windows = FILE.replace("\n", "\r\n")
    spellings = [
        FILE.encode(),
        codecs.BOM_UTF8 + FILE.encode(),
        windows.encode(),
        windows.encode("utf-16"),
        codecs.BOM_UTF16_BE + FILE.encode("utf-16-be"),
        FILE.encode("utf-16-le"),
    ]
    results = []
    for number, data in enumerate(spellings):
        (tmp_path / f"{number}.toml").write_bytes(data)
        assert cli.main(["run", str(tmp_path / f"{number}.toml"), "--quiet"]) == 0
        results.append(tn.load_result(tmp_path / f"{number}.h5"))
        assert_same(results[-1], results[0], tolerance=0)
        assert (results[-1].job, results[-1].labels) == (results[0].job, ("π,0", "0.4pi,0.3pi"))
    env = tn.contract(tn.load_state(tmp_path / "state.json", rotation="neel"), 6)
    direct = tn.excitations(env, tn.models.j1j2(j2=0.1), (0.4 * np.pi, 0.3 * np.pi), "Sy")
    np.testing.assert_allclose(results[0].spectra[1].energies, direct.energies, atol=1e-9)
    np.testing.assert_allclose(results[0].spectra[1].weights("Sy"), direct.weights("Sy"), atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"spectra": {}}, "Did you mean 'spectrum'"),
        ({"contraction": {"chii": 4}}, r"\[contraction\]: unknown key 'chii'. Did you mean 'chi'"),
        ({"spectrum": {"operater": ["Sy"]}}, "Did you mean 'operators'"),
        ({"state": {"rotaton": "neel"}}, "Did you mean 'rotation'"),
        ({"model": {"j22": 0.3}}, "Did you mean 'j2'"),
        ({"model": {"name": None, "nmae": "j1j2"}}, "Did you mean 'name'"),
        ({"model": {"name": "j1j3"}}, "unknown model"),
        ({"model": {"j2": "a third"}}, "j2: cannot read"),
        ({"model": {"j2": float("nan")}}, "finite"),
        ({"model": {"name": "xxz", "h": 1.0}}, "does not fit the state's frame"),
        ({"model": "j1j2"}, "must be a section"),
        ({"spectrum": {"backend": "torch"}}, r"backend belongs in \[contraction\]"),
        ({"chi": 4}, r"chi belongs in \[state\] or \[contraction\]"),
        ({"contraction": {"Chi": 4}}, "given twice"),
        ({"contraction": {"chi": 4.5}}, "whole number"),
        ({"contraction": {"chi": True}}, "whole number"),
        ({"contraction": {"chi_tolerance": 1e-3}}, "only with chi"),
        ({"contraction": {"backend": "numpi"}}, "Did you mean 'numpy'"),
        ({"contraction": {"memory": "8 GB"}}, "positive number"),
        ({"state": {"D": 2}}, "not D and example"),
        ({"state": {"example": None}}, "one of file, D or example"),
        ({"state": {"example": "2"}}, "example must be a whole number"),
        ({"state": {"seed": 1}}, "seed goes only with D"),
        ({"state": {"rotation": "pi,0"}}, "Néel frame"),
        ({"state": {"example": None, "file": "absent.json"}}, "no such file"),
        ({"state": {"example": None, "file": 3}}, "name of a file"),
        ({"state": SEARCH | {"symmetry": "c4"}}, "Did you mean 'c4v'"),
        ({"state": SEARCH | {"symmetry": "c4v", "pattern": "0,1/1,0"}}, "single site"),
        ({"state": SEARCH | {"charges": [0, 1]}}, "U.1. or Z₂ constraint"),
        ({"state": SEARCH | {"rotation": [1, 2]}}, "rotation must be"),
        ({"spectrum": {"momenta": ["pi,0", "pi,,0"]}}, "cannot read the momentum"),
        ({"spectrum": {"momenta": []}}, "must list 1 to"),
        ({"spectrum": {"momenta": [3.14, 0]}}, "list of pairs"),
        ({"spectrum": {"path": ["X", "M"]}}, "not momenta and path"),
        ({"spectrum": {"points": 4}}, "points goes only with path"),
        ({"spectrum": {"momenta": None, "path": ["X", "Q"]}}, "unknown point"),
        ({"spectrum": {"momenta": None, "grid": 0}}, "a grid must have"),
        ({"spectrum": {"labels": ["a"]}}, "one for each momentum"),
        ({"spectrum": {"labels": ["a", "b\0"]}}, "one short line"),
        ({"spectrum": {"operators": ["Sq"]}}, "unknown operator"),
        ({"spectrum": {"operators": np.eye(3)}}, "must be 2 × 2"),
        ({"spectrum": {"operators": None, "solver": "adaptive"}}, "needs the operators"),
        ({"spectrum": {"window": [3, 1]}}, "lower to a higher"),
        ({"spectrum": {"eta": 0}}, "positive"),
        ({"spectrum": {"symmetry": "c4v"}}, "true or false"),
        ({"spectrum": {"scheme": "svd"}}, "numpy backend cannot"),
        ({"spectrum": {"sector": 7}}, "the sectors of this state are"),
    ],
)
def test_a_bad_job_is_refused_before_anything_is_written(changes, message, tmp_path):
    with pytest.raises(tn.InputError, match=message):
        tn.run(job(**changes), tmp_path / "result.h5")
    assert not list(tmp_path.iterdir())


def test_the_dry_run_refuses_a_sector_that_the_operators_do_not_reach(tmp_path, monkeypatch):
    monkeypatch.setattr(Attempts, "follow", lambda *_: pytest.fail("it began to contract"))
    tables = job(spectrum={"sector": 1, "operators": ["Sz"]})
    for call in (tn.estimate_run, tn.run):
        with pytest.raises(tn.InputError, match="create no state in the sector 1"):
            call(tables, tmp_path / "result.h5")
    assert not list(tmp_path.iterdir())
    assert tn.estimate_run(job(spectrum={"sector": 0, "operators": ["Sz"]})).distinct == 2


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("[model]\nname = j1j2\n", [], "Text needs quotes"),
        ("[model]\nname = “j1j2”\n", [], "must be straight"),
        ('[state]\nfile = "C:\\data\\a.json"\n', [], "single quotes"),
        ('[model]\nname =\xa0"j1j2"\n', [], "no-break spaces"),
        ("a = " + "[" * 5000, [], "job.toml"),
        ('[model]\nname = "j1j2"\n', [], "[state] is missing"),
        (toml(JOB), ["--workers", "0"], "at least 1"),
        (toml(JOB), ["--workers", "1", "--scheduler", "unused"], "only one of"),
        (toml(JOB), ["--plot", "map.png"], "along a path"),
        (toml(JOB), ["--csv", "job.h5"], "different files"),
        (toml(JOB), ["--output", "absent/a.h5"], "no folder"),
        (toml(JOB), ["--backend", "numpi"], "unknown backend"),
    ],
    ids=range(12),
)
def test_the_command_gives_one_line_and_status_2(
    text, options, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    Path("job.toml").write_text(text, encoding="utf-8")
    assert cli.main(["run", "job.toml", *options]) == 2
    out, errors = capsys.readouterr()
    assert (out, errors.count("\n")) == ("", 1) and message in errors
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]


def test_no_rotation_is_never_taken_for_that_of_the_file(tmp_path, capsys):
    file = str(tmp_path / "neel.h5")
    tn.example_state().save(file)
    for state in ({"example": None, "file": file}, SEARCH | {"start": file}):
        with pytest.raises(tn.InputError, match="none contradicts the file"):
            tn.estimate_run(job(state=state | {"rotation": "none"}))
    for words in (["energy", file], ["optimize", "--start", file]):
        assert cli.main([*words, "--rotation", "none"]) == 2
        assert "none contradicts the file" in capsys.readouterr().err
    tn.example_state().unfolded().save(file)
    assert tn.estimate_run(job(state={"example": None, "file": file, "rotation": "none"})).momenta


def test_a_table_never_replaces_the_state_of_its_run(tmp_path, capsys):
    file = tmp_path / "state.npy"
    np.save(file, tn.example_state().tensors[0])
    (tmp_path / "job.toml").write_text(toml(job(state={"example": None, "file": file.name})))
    assert cli.main(["run", str(tmp_path / "job.toml"), "--csv", str(file)]) == 2
    assert "would replace the state" in capsys.readouterr().err and np.load(file).ndim == 5


def test_no_value_of_any_key_gets_past_the_checks_as_another_error():
    values = ["x", "", -1, 2.5, True, [], ["x", 1], [[1]], {"a": 1}, datetime.date(2000, 1, 1)]
    bases = {key: {"state": SEARCH | {"D": 1}} for key in ("D", "rotation", "pattern", *SEARCHING)}
    bases |= {key: {"spectrum": along(3)} for key in ("path", "points")}
    bases["grid"] = {"spectrum": {"momenta": None}}
    accepted = []
    for section, keys in KEYS.items():
        for key, value in itertools.product(keys, values):
            tables = job(**{n: t for n, t in bases.get(key, {}).items() if n == section})
            if section == "neutron":
                tables["neutron"] = {"length": 4}
                tables["spectrum"]["operators"] = None
            tables[section][key] = value
            with contextlib.suppress(tn.InputError):
                read_job(tables)
                accepted.append(f"{section}.{key} = {value}")
    assert accepted == [
        *("state.rotation = x", "state.unfold = True", "state.symmetry = []"),
        *(
            "contraction.memory = 2.5",
            "contraction.blocks = True",
            "spectrum.momenta = x",
            "spectrum.sector = -1",
            "spectrum.eta = 2.5",
        ),
        "spectrum.symmetry = True",
        "spectrum.symmetrize = True",
        *(f"neutron.{key} = 2.5" for key in ("length", "energy", "fwhm", "g")),
        *("neutron.qz = -1", "neutron.qz = 2.5", "neutron.temperature = 2.5"),
    ]


def test_other_spellings_of_a_job_are_the_same_job():
    spelt = {
        "Model": {"Name": "J1J2", "j2": "0/3"},
        "state": tn.example_state(),
        "contraction": {"CHI": 6, "max-steps": 50, "memory": 2},
        "spectrum": {"path": "M-X-S", "operators": "sy", "solver": "Auto"},
    }
    assert identify(read_job(spelt)) == identify(read_job(JOB))
    assert identify(read_job(job(model=tn.models.xxz()))) == identify(read_job(JOB))


def test_the_backend_given_replaces_that_of_the_job():
    wanted = job(contraction={"backend": "cupy", "device": "cuda:7"})
    assert read_job(wanted, "numpy").description["contraction"]["device"] == "cpu"


@pytest.mark.parametrize(
    ("model", "symmetry"),
    [
        ({"name": "j1j2", "j2": 0.5}, ["c4v"]),
        ({"name": "transverse_ising"}, ["c4v"]),
        ({"name": "j1j2", "j2": 1.0}, []),  # stripes
        ({"name": "xxz", "jxy": -0.5}, []),  # symmetric, but its bonds need the other sign
        ({"name": "triangular_j1j2"}, []),
    ],
)
def test_a_search_is_constrained_only_where_that_suits_the_model(model, symmetry):
    assert read_job(job(model=model, state=SEARCH)).ground.search.symmetry == symmetry
    free = job(model=model, state=SEARCH | {"symmetry": "none"})
    assert read_job(free).ground.search.symmetry == []


def test_an_easy_axis_keeps_c4v_and_a_run_begun_without_it_goes_on(tmp_path):
    """The Néel order across the axis competes, but has the same wave vector."""
    model = {"bonds": [{"shell": 1, "exchange": [1, 1, 1.1]}]}
    default = {"model": model, "state": {"D": 1}, "spectrum": {"momenta": ["X"], "method": "rpa"}}
    assert read_job(default).ground.search.symmetry == ["c4v"]
    free = tn.run(default | {"state": {"D": 1, "symmetry": "none"}}, tmp_path / "free.h5")
    again = tn.run(default, tmp_path / "free.h5")
    assert again.job["state"]["symmetry"] == [] and again.energy == free.energy
    assert free.spectra[0].energies == pytest.approx([2.2, 2.2])


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_a_dry_run_writes_nothing(example, tmp_path, capsys):
    assert (
        cli.main(["run", str(example), "--output", f"{tmp_path}/a.h5", "--dry-run", "--json"]) == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert 0 < found["distinct"] <= found["momenta"] and found["seconds"] > 0 < found["memory"]
    assert not list(tmp_path.iterdir())


def test_an_estimate_counts_only_what_is_left(tmp_path, monkeypatch):
    monkeypatch.setattr("tnexci.runs.estimate._speed", lambda _: Speed(1 / 2e10, 2e-5))
    tn.run(JOB, tmp_path / "a.h5")
    more = job(spectrum={"momenta": ["pi,0", "0.1,0.2", "0.2,0.1", "0.3,0.1"]})
    left, whole = tn.estimate_run(more, tmp_path / "a.h5"), tn.estimate_run(more)
    assert (left.momenta, left.done, left.distinct, whole.distinct) == (4, 1, 2, 3)
    assert left.seconds < whole.seconds
    assert tn.estimate_run(more, tmp_path / "a.h5", workers=2).seconds == left.seconds / 2
    assert tn.estimate_run(JOB, tmp_path / "a.h5").seconds == 0
    # The time and memory measured for docs/performance.md, at about this rate.
    timed = job(state={"example": 3}, contraction={"chi": 36}, spectrum={"momenta": "0.4pi,0.3pi"})
    assert 6 / 2 < tn.estimate_run(timed).seconds < 6 * 2
