"""The stand-in refuses what CuPy refuses, and the CuPy engine handles devices properly on it."""

import autoray
import numpy as np
import pytest

import tnexci as tn
from tests.support import strict_cupy
from tests.support.strict_cupy import machine
from tests.support.strict_cupy.engine import CupyEngine
from tnexci.engine import get_engine

HOST = np.array([[2.0, 1.0], [0.5, 3.0]])


@pytest.fixture
def engine():
    return get_engine("strict")


@pytest.mark.parametrize(
    ("misuse", "error"),
    [
        (lambda x: x + HOST, TypeError),
        (lambda x: HOST * x, TypeError),
        (lambda x: x @ HOST, TypeError),
        (lambda x: HOST @ x, TypeError),
        (lambda x: x * np.array(2.0), TypeError),
        (lambda x: x * [1.0, 2.0], TypeError),
        (lambda x: x.__setitem__(0, HOST[0]), TypeError),
        (lambda x: HOST.copy().__setitem__(0, x[0]), TypeError),
        (lambda x: np.concatenate([x, HOST]), TypeError),
        (lambda x: strict_cupy.conj(HOST), TypeError),
        (lambda x: np.asarray(x), TypeError),
        (lambda x: np.array([x.sum(), x.sum()]), TypeError),
        (lambda x: range((x > 1).sum()), TypeError),
        (lambda x: autoray.do("linalg.svdvals", x), ImportError),
        (lambda x: np.vecdot(x, x), AttributeError),
        (lambda x: x.resize(4), AttributeError),
        (lambda x: autoray.do("linalg.svd", x, hermitian=False), TypeError),
        (lambda x: autoray.do("conj", x, where=True), TypeError),
        (lambda x: x.sum(initial=1.0), TypeError),
    ],
)
def test_strict_array_refuses_what_cupy_refuses(engine, misuse, error):
    with engine.scope(), pytest.raises(error):
        misuse(engine.asarray(HOST))


def test_strict_array_takes_scalars_and_keeps_reductions_on_the_device(engine):
    x = engine.asarray(HOST)
    with engine.scope():
        y = np.float64(2) * x @ x.T / x.sum() + 1j
    assert isinstance(y, strict_cupy.ndarray)
    np.testing.assert_allclose(engine.to_numpy(y), 2 * HOST @ HOST.T / HOST.sum() + 1j)


def test_strict_array_is_refused_while_another_device_is_current(engine):
    x = engine.asarray(HOST)
    with pytest.raises(ValueError, match="device 1 was used on 0"):
        x + x


def test_strict_array_counts_reading_a_number_as_a_transfer(engine, monkeypatch):
    x = engine.asarray(HOST)
    monkeypatch.setattr(machine, "transfers", [])
    with engine.scope():
        assert float(x.sum()) == 6.5 and x[0, 0] > 1 and x[1, 1].item() == 3
    assert machine.transfers == [("download", 1)] * 3


def test_cupy_engine_raises_for_a_failed_decomposition_and_restores_the_settings():
    engine = CupyEngine()
    singular = engine.asarray(np.ones((2, 2)))
    with engine.scope(), pytest.raises(np.linalg.LinAlgError):
        autoray.do("linalg.inv", singular)
    assert np.isnan(engine.to_numpy(autoray.do("linalg.inv", singular))).all()


@pytest.mark.parametrize(("device", "number"), [(None, 0), ("gpu", 0), ("cuda:1", 1), ("gpu:1", 1)])
def test_cupy_engine_works_on_the_device_named(device, number):
    engine = CupyEngine(device)
    engine.synchronize()
    assert engine.device == f"cuda:{number}"
    assert engine.asarray(HOST)._device == machine.synchronized == number
    assert machine.current == 0


@pytest.mark.parametrize(
    ("device", "message"),
    [("cpu", "use the numpy backend"), ("cuda:-1", "'cuda:N'"), ("cuda:2", "has cuda:0, cuda:1")],
)
def test_cupy_engine_refuses_other_devices(device, message):
    with pytest.raises(tn.InputError, match=message):
        CupyEngine(device)


def test_cupy_engine_says_when_there_is_no_gpu(monkeypatch):
    monkeypatch.setattr(machine, "devices", 0)
    with pytest.raises(tn.InputError, match=r"finds no GPU \(cudaErrorNoDevice\)"):
        CupyEngine()


@pytest.mark.parametrize(("limit", "free"), [(0, 130), (1000, 130), (70, 20), (40, 0)])
def test_cupy_engine_counts_idle_blocks_as_free_within_the_pools_limit(monkeypatch, limit, free):
    for name, size in {"free": 100, "pool_idle": 30, "pool_used": 50, "pool_limit": limit}.items():
        monkeypatch.setattr(machine, name, size)
    assert CupyEngine().free_memory() == free
    assert CupyEngine().peak_memory() == 80


def test_job_too_large_for_the_gpu_is_refused(monkeypatch):
    monkeypatch.setattr(machine, "free", 2**20)
    with pytest.raises(tn.InputError, match="Lower chi"):
        tn.contract(tn.IPEPS(np.ones((2,) * 5)), 200, "strict")
