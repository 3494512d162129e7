"""The choice of how an engine differentiates reaches every stage, and changes no result."""

import json
import pickle

import numpy as np
import pytest

import tnexci as tn
from tests.scripts import regression
from tests.support.engines import available, register
from tests.support.samples import UP, ferromagnet
from tnexci.cli import main
from tnexci.runs.job.description import read_job
from tnexci.runs.job.identity import identify

pytestmark = pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")

SOURCE = """
from tnexci.engine import Engine, Strategy
from tnexci.tensor.tape import TAPE
from tnexci_backends.numpy_engine import NumpyEngine

INNER = NumpyEngine()


class Released(Engine):
    "Has only what the first release asked of an engine."

    name = "released"
    asarray, to_numpy = INNER.asarray, INNER.to_numpy
    jvp, vjp, linearize = INNER.jvp, INNER.vjp, INNER.linearize

    def __init__(self, device=None):
        self.device = "cpu"


def refuse(*args):
    raise RuntimeError("the usual derivatives were taken")


class Fussy(NumpyEngine):
    name = "fussy"
    _strategies = {"tape": Strategy(refuse, refuse, refuse), "native": TAPE}
"""
STATE = tn.IPEPS(regression.tensor(2, 0.0), rotation="neel")
MODEL = tn.models.j1j2()
JOB = {
    "model": MODEL,
    "state": {"D": 1},
    "spectrum": {"momenta": ["X"], "operators": ["Sy"]},
}


@pytest.fixture(scope="module", autouse=True)
def _outside_engines(tmp_path_factory):
    folder = tmp_path_factory.mktemp("engines")
    (folder / "ways.py").write_text(SOURCE)
    with pytest.MonkeyPatch.context() as patch:
        register(patch, folder, released="ways:Released", fussy="ways:Fussy")
        yield


@pytest.mark.parametrize(
    ("name", "requested", "taken"),
    [
        ("numpy", "auto", "tape"),
        ("torch", "auto", "tape"),
        ("torch", "native", "native"),
        ("jax", "auto", "native"),
        ("jax", "tape", "tape"),
    ],
)
def test_an_environment_says_how_it_differentiates(name, requested, taken):
    env = tn.contract(tn.IPEPS(UP), 1, available(name).name, differentiation=requested)
    assert env.differentiation == pickle.loads(pickle.dumps(env)).differentiation == taken
    engine = env.fixed_point.engine
    with engine.scope():
        linear = engine.linearize(_squared, [engine.asarray(np.eye(2))], (0,))
    assert (type(linear).__name__ == "Tape") == (taken == "tape")


def _squared(x):
    return (x @ x,)


@pytest.mark.parametrize(
    ("name", "requested", "cause"),
    [
        ("numpy", "native", "numpy backend has no differentiation='native'"),
        ("released", "tape", "only 'native'"),
        ("numpy", "tap", "Did you mean 'tape'"),
        ("numpy", None, "unknown differentiation"),
    ],
)
def test_a_way_that_the_engine_lacks_is_refused(name, requested, cause):
    with pytest.raises(tn.InputError, match=cause):
        tn.contract(STATE, 4, name, differentiation=requested)


def test_a_requested_tape_is_not_left_for_an_svd():
    env = tn.contract(tn.IPEPS(UP), 1, available("torch").name, differentiation="tape")
    with pytest.raises(tn.InputError, match="cannot do with differentiation='tape'"):
        tn.excitations(env, ferromagnet(), "X", "S-", scheme="svd")


def test_an_engine_written_for_a_release_keeps_its_derivatives():
    assert tn.contract(STATE, 4, "released").differentiation == "native"
    regression.check("symmetric", "released")


def test_searches_and_scans_take_the_choice():
    engine = {"backend": "fussy", "differentiation": "native"}
    with pytest.raises(RuntimeError, match="usual derivatives"):
        tn.optimize(MODEL, 2, 4, max_steps=1, backend="fussy")
    tn.scan_chi(STATE, MODEL, [4], "X", "Sy", **engine)
    tn.scan_D(MODEL, [1, 2], "X", "Sy", chi=4, tolerance=0.1, **engine)


def test_a_run_takes_the_choice_and_keeps_its_identity(tmp_path):
    job = JOB | {"contraction": {"backend": "fussy", "differentiation": "native"}}
    assert identify(read_job(job)) == identify(read_job(JOB))
    assert read_job(job, "numpy").engine.differentiation == "tape"  # it went with its backend
    assert read_job(job, differentiation="auto").engine.differentiation == "tape"
    result = tn.run(job, tmp_path / "run.h5")
    assert not result.failures and result.spectra[0].lowest_pole("Sy").energy == pytest.approx(2)


def test_commands_take_and_show_the_choice(tmp_path, capsys):
    def document(line):
        assert main([*line.split(), "--backend", "fussy", "--json", "--quiet"]) in (0, 1)
        return json.loads(capsys.readouterr().out)

    STATE.save(file := tmp_path / "state.h5")
    assert document("backends")["backends"][0]["differentiation"] == "tape"
    line = f"sma {file} --chi 4 --k X --operator Sy --differentiation native"
    assert document(line)["differentiation"] == "native"
    engines = document(f"compare {file} --chi 4 --device cpu --repeats 1")["engines"]
    assert [(e["differentiation"], e["status"]) for e in engines] == [
        ("tape", "reference"),
        ("tape", "failed"),
        ("native", "agrees"),
    ]
