"""`tnexci compare`, with engines from outside the package that misbehave in each way."""

import contextlib
import io
import json

import numpy as np
import pytest

import tnexci as tn
from tests.scripts import regression
from tests.support.engines import register
from tnexci.cli import main
from tnexci.comparison.task import Task

SOURCE = """
import os

import numpy as np
from tnexci_backends.numpy_engine import NumpyEngine


class Hungry(NumpyEngine):
    name = "hungry"

    def __init__(self, device=None):
        super().__init__(device)
        print("a library's greeting, which must not spoil the JSON")
        self.ballast = np.ones(2**24)


class Sloppy(NumpyEngine):
    name = "sloppy"

    def asarray(self, array):
        return array * (1 + 1e-4)


class Raising(NumpyEngine):
    name = "raising"

    def linearize(self, *args):
        raise RuntimeError("out of device memory")


class Dying(NumpyEngine):
    def __init__(self, device=None):
        os._exit(7)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    (folder / "odd_engines.py").write_text(SOURCE)
    tn.IPEPS(regression.tensor(2, 0.0), rotation="neel").save(folder / "state.h5")
    targets = {name: f"odd_engines:{name.title()}" for name in ("hungry", "sloppy", "raising")}
    with pytest.MonkeyPatch.context() as patch:
        register(patch, folder, **targets, dying="odd_engines:Dying", absent="no_such_library:E")
        yield folder


def compare(folder, options):
    out, err = io.StringIO(), io.StringIO()
    words = ["compare", str(folder / "state.h5"), "--chi", "5", "--quiet", *options.split()]
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        return main(words), out.getvalue(), err.getvalue()


@pytest.fixture(scope="module")
def agreeing(folder):
    ballast = np.ones(2**26)  # 512 MiB that belong to no engine
    status, out, err = compare(folder, "--backend hungry,strict,absent --k 1.1,0.4 --json")
    del ballast
    assert (status, err) == (0, "")
    return json.loads(out)


@pytest.fixture(scope="module")
def failing(folder):
    files = f"--output {folder / 'saved.json'} --plot {folder / 'plot.svg'}"
    engines = "--backend sloppy,raising,dying,absent --device cpu"
    return compare(folder, f"{engines} --repeats 1 {files}")


def test_engines_that_agree_pass_and_those_missing_are_listed(agreeing):
    assert agreeing["format_version"] == 1 and agreeing["passed"] is True
    assert [(e["backend"], e["device"], e["status"]) for e in agreeing["engines"]] == [
        ("numpy", "cpu", "reference"),
        ("hungry", "cpu", "agrees"),
        ("hungry", "cuda", "missing"),
        ("strict", "cuda:1", "agrees"),
        ("absent", None, "missing"),
    ]
    assert agreeing["missing"] == ["hungry on cuda", "absent"]
    assert "pip install no_such_library" in agreeing["engines"][-1]["reason"]
    assert agreeing["engines"][3]["deviation"] < 1e-9


def test_compare_computes_what_the_library_does(agreeing):
    stored = json.loads(regression.STORED.read_text())["cases"]["symmetric"]
    found = [agreeing["reference"][name] for name in ("energy", "lowest_energy", "lowest_weight")]
    assert found == pytest.approx([stored["energy"], *stored["lowest_pole"]], abs=1e-7)


def test_peak_memory_is_each_engines_own(agreeing):
    reference, hungry, _, after, _ = (e["peak_host_memory"] for e in agreeing["engines"])
    assert reference < 2**29
    assert hungry - reference == pytest.approx(2**27, rel=0.2)
    assert after < hungry


def test_speed_up_is_the_ratio_of_best_times(agreeing):
    reference, hungry = agreeing["engines"][:2]
    assert hungry["speed_up"] == reference["time"] / hungry["time"]
    assert 0 < hungry["time"] <= hungry["first_time"]


def test_disagreement_and_failures_are_named_and_exit_nonzero(failing):
    status, out, err = failing
    assert status == 1
    assert err == "tnexci: sloppy on cpu disagrees; raising on cpu failed; dying on cpu failed\n"
    assert "raising on cpu: RuntimeError: out of device memory" in out
    assert "dying on cpu: its process ended with status 7" in out
    assert "Missing:\n  absent" in out and "Beyond the tolerance of 1e-06:\n  sloppy" in out


def test_json_and_plot_are_saved_even_when_engines_fail(failing, folder):
    saved = json.loads((folder / "saved.json").read_text())
    assert saved["format_version"] == 1 and saved["passed"] is False
    assert 1e-5 < saved["engines"][1]["deviation"] < 1e-2
    drawn = (folder / "plot.svg").read_text()
    for text in ("sloppy on cpu", "failed: raising on cpu, dying on cpu", "missing: absent"):
        assert text in drawn


def test_asking_only_for_a_missing_engine_does_not_pass(folder):
    status, out, err = compare(folder, "--backend absent --repeats 1")
    assert status == 1 and "Missing:" in out and "nothing was compared" in err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--backend troch", "Did you mean 'torch'"),
        ("--backend ,", "needs a name"),
        ("--tolerance 0", "tolerance must be a positive number"),
        ("--tolerance nan", "--tolerance: cannot read the number 'nan'"),
        ("--repeats 0", "repeats must be"),
        ("--plot plot.txt", "must end in"),
        ("--output no/such/folder.json", "no folder"),
        ("--backend numpy --memory 1e-9", "Lower chi"),
    ],
)
def test_bad_input_gets_one_message(folder, options, cause):
    status, out, err = compare(folder, options)
    assert (status, out) == (2, "") and cause in err and err.count("\n") == 1


def test_deviation_ignores_the_unit_of_energy_and_counts_nan_as_far():
    def task(j1):
        state = tn.IPEPS(regression.tensor(2, 0.0), rotation="neel")
        return Task(state, tn.models.j1j2(j1), 5, (np.pi, 0.0), "Sy")

    names = ["energy", "lowest_energy", "structure_factor", "lowest_weight", "broadened"]
    reference = dict.fromkeys(names, np.array(2.0))
    found = reference | {"energy": np.array(2.5), "lowest_weight": np.array(np.nan)}
    assert list(task(100.0).deviations(found, reference).values()) == pytest.approx(
        [0.005, 0, 0, np.inf, 0]
    )
