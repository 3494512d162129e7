"""What the engines ask of their libraries on a GPU, shown with mocks on the CPU."""

from types import SimpleNamespace

import numpy as np
import pytest

import tnexci as tn
from tests.support.engines import available
from tests.support.running import JOB, job
from tests.support.strict_cupy import machine
from tnexci.runs.parallel import local
from tnexci.support import limits
from tnexci.tensor.memory import workers_budget

GIB = 2**30


def on_cuda(name):
    engine = type(available(name))()  # a copy would be the shared engine itself
    engine.device = "cuda:0"
    return engine


@pytest.mark.parametrize(("pool", "left"), [(30, 0), (4, 26), (None, 0)])
def test_workers_are_not_promised_the_pool_of_jax(pool, left):
    engine, stats = on_cuda("jax"), {"bytes_limit": 30 * GIB, "bytes_in_use": GIB}
    stats |= {"pool_bytes": pool * GIB} if pool else {}
    engine._device = SimpleNamespace(memory_stats=lambda: stats)
    assert workers_budget(engine, None) == workers_budget(engine, 29) == 0.9 * left * GIB


def test_torch_empties_its_cache_and_workers_get_only_what_came_free(monkeypatch):
    engine, cuda = on_cuda("torch"), pytest.importorskip("torch").cuda
    gpu = SimpleNamespace(reserved=30 * GIB)
    monkeypatch.setattr(cuda, "mem_get_info", lambda _: (40 * GIB - gpu.reserved, 40 * GIB))
    monkeypatch.setattr(cuda, "memory_reserved", lambda _: gpu.reserved)
    monkeypatch.setattr(cuda, "memory_allocated", lambda _: GIB)
    monkeypatch.setattr(cuda, "empty_cache", lambda: setattr(gpu, "reserved", 5 * GIB))
    assert workers_budget(engine, None) == 0.9 * 35 * GIB


def test_cupy_empties_its_pool_before_workers_start(tmp_path, monkeypatch):
    def workers(count, setup, groups):
        raise LookupError(count, setup.options["memory"], machine.pool_idle)

    monkeypatch.setattr(machine, "free", GIB)
    monkeypatch.setattr(machine, "pool_idle", 3 * GIB)
    monkeypatch.setattr(limits, "core_count", lambda: 2)
    monkeypatch.setattr(local, "on_local_workers", workers)
    with pytest.raises(LookupError) as started:
        tn.run(JOB, tmp_path / "a.h5", workers=2, backend="strict")
    assert started.value.args == (2, 1.8, 0)


def test_a_process_that_holds_the_whole_gpu_computes_the_momenta_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(type(available("strict")), "release_memory", lambda _: 0)
    monkeypatch.setattr(limits, "core_count", lambda: 2)
    monkeypatch.setattr(local, "on_local_workers", None)
    one = job(spectrum={"momenta": "X"})
    with pytest.warns(RuntimeWarning, match="itself.*PREALLOCATE=false"):
        assert tn.run(one, tmp_path / "a.h5", workers=2, backend="strict").spectra[0].rank


def test_jax_multiplies_single_precision_in_full():
    jax, x = pytest.importorskip("jax"), np.ones((2, 2), np.float32)
    with available("jax").scope():
        assert "HIGHEST" in jax.jit(jax.numpy.matmul).lower(x, x).as_text()
    assert "HIGHEST" not in jax.jit(jax.numpy.matmul).lower(x, x).as_text()


def test_torch_asks_cuda_for_the_accurate_svd(monkeypatch):
    torch, drivers = pytest.importorskip("torch"), []

    class Cuda(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            kwargs = dict(kwargs or {})
            if function is torch.linalg.svd:
                drivers.append(kwargs.pop("driver", None))
            return function(*args, **kwargs)

    def energy(backend):
        env = tn.contract(tn.example_state(), 4, backend)
        return tn.single_mode(env, tn.models.j1j2(), "X", "Sy").energy

    monkeypatch.setattr(available("torch"), "scope", on_cuda("torch").scope)
    with Cuda():
        assert energy("torch") == pytest.approx(energy("numpy"), abs=1e-6)
        assert set(drivers) == {"gesvd"}
        torch.linalg.svd(torch.eye(2))
        assert drivers[-1] is None
