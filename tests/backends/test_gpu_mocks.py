"""What the engines ask of their libraries on a GPU, shown with mocks on the CPU."""

from types import SimpleNamespace

import numpy as np
import pytest

import tnexci as tn
from tests.support import strict_cupy
from tests.support.engines import available, register
from tests.support.running import JOB, job
from tests.support.strict_cupy import machine
from tests.support.strict_cupy.library import CompileException
from tnexci import engine as registry
from tnexci.cli import main
from tnexci.ctm import truncation
from tnexci.runs.parallel import local
from tnexci.support import limits
from tnexci.tensor import decompositions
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
    torch, drivers = pytest.importorskip("torch"), set()

    def on_cpu(matrix, driver=None, real=torch.linalg.svd, **options):
        drivers.add(driver)
        return real(matrix, **options)

    def energy(backend):
        env = tn.contract(tn.example_state(), 4, backend)
        return tn.single_mode(env, tn.models.j1j2(), "X", "Sy").energy

    available("torch")
    monkeypatch.setattr(torch.linalg, "svd", on_cpu)
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    assert energy("torch") == pytest.approx(energy("numpy"), abs=1e-6)
    assert drivers == {"gesvd"}


def test_jax_compiles_no_jacobi_svd_for_cuda():
    """JAX can lower a function for a GPU that is not there."""
    jax, x = pytest.importorskip("jax"), np.eye(40)

    def for_cuda(fn):
        return (
            jax.jit(fn)
            .trace(*[x] * fn.__code__.co_argcount)
            .lower(lowering_platforms=("cuda",))
            .as_text()
        )

    with available("jax").scope():
        assert "cusolver_gesvdj" in for_cuda(lambda a, b: jax.numpy.linalg.svd(a @ b))
        for fn in (
            decompositions.product_svd,
            decompositions._subspace_round,
            lambda a, b: jax.jvp(decompositions.svd, (a,), (b,)),
        ):
            assert "cusolver_gesvd_" in for_cuda(fn) and "gesvdj" not in for_cuda(fn)


def test_a_failed_svd_is_not_blamed_on_the_state():
    engine = available("jax")
    with engine.scope(), pytest.raises(tn.ConvergenceError, match="SVD failed in jax on cpu"):
        broken = engine.asarray(np.full((4, 4), np.nan))
        truncation.Truncation(engine, 2).update(broken, broken)


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_a_numbered_cpu_is_treated_as_a_cpu(name):
    engine = available(name, "cpu:0")
    assert (engine.device, engine.batch_elements()) == ("cpu", available("numpy").batch_elements())
    with pytest.raises(tn.InputError, match="cpu:-1"):
        tn.contract(tn.example_state(), 4, name, "cpu:-1")


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_a_real_allocation_that_fails_is_a_memory_error(name):
    engine = available(name)
    with pytest.raises(MemoryError, match=f"{name} ran out of memory on cpu"), engine.scope():
        row = engine.asarray(np.ones(2**23, np.float32))
        engine.to_numpy(row[:, None] * row)  # more than a process can address


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("torch", "CUDA out of memory. Tried to allocate 2.00 GiB."),
        ("torch", "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        ("jax", "RESOURCE_EXHAUSTED: Failed to allocate request for 2.00GiB"),
        ("strict", "cudaErrorMemoryAllocation: out of memory"),
        ("strict", "CUSOLVER_STATUS_ALLOC_FAILED"),
    ],
)
def test_a_full_gpu_ends_a_command_with_one_line(name, words, monkeypatch, capsys):
    def full(*_):
        raise RuntimeError(words)

    monkeypatch.setattr(truncation.Truncation, "update", full)
    assert main(["energy", "--chi", "2", "--quiet", "--backend", available(name).name]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "out of memory: lower --chi" in line


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (ImportError("libcusolver.so.11: cannot open"), "cannot start on cuda: libcusolver"),
        (AssertionError(), "cannot start on cuda: AssertionError"),
        (MemoryError("Out of memory allocating 512 bytes"), "cannot start on cuda: Out of memory"),
        (CompileException('cannot open source file "cuda_fp16.h"\n…'), "cuda_fp16.h.*headers"),
    ],
)
def test_an_engine_that_cannot_start_says_why(error, message, monkeypatch):
    def broken(*_, **__):
        raise error

    monkeypatch.setattr(strict_cupy.ndarray, "__matmul__", broken)
    monkeypatch.setattr(registry, "_load", registry._load.__wrapped__)  # forget what is loaded
    with pytest.raises(tn.InputError, match=message):
        tn.contract(tn.example_state(), 4, "strict", "cuda")


def test_a_library_that_fails_on_import_is_listed_with_the_cause(tmp_path, monkeypatch, capsys):
    (tmp_path / "stale.py").write_text("raise RuntimeError('jaxlib is older than jax')")
    register(monkeypatch, tmp_path, stale="stale:Engine")
    assert main(["backends", "--backend", "stale"]) == 0
    assert "cannot start: jaxlib is older than jax" in capsys.readouterr().out
