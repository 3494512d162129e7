"""Workers that belong to others: forked pools and Dask, with their memory."""

import gc
import logging
import multiprocessing
import os
import platform
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import tnexci as tn
from tests.support.engines import available
from tests.support.running import JOB, job, wait_for
from tnexci.runs.parallel import task

ONE = job(spectrum={"momenta": "X"})
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*multi-?threaded")


def forking():
    return ProcessPoolExecutor(1, multiprocessing.get_context("fork"))


def environments():
    return sum(type(thing) is tn.Environment for thing in gc.get_objects())


@needs_fork
@pytest.mark.parametrize("name", ["jax", "strict"])
def test_a_forking_pool_is_refused_before_any_work(name, tmp_path):
    available(name)
    with forking() as pool, pytest.raises(tn.InputError, match=r"forked process.*spawn"):
        tn.run(JOB, tmp_path / "a.h5", executor=pool, backend=name)
    assert not list(tmp_path.iterdir())


@needs_fork
def test_any_other_fork_is_refused_by_the_engine():
    available("strict")
    with forking() as pool, pytest.raises(tn.InputError, match="forked process"):
        pool.submit(tn.contract, tn.example_state(), 4, "strict").result()


@needs_fork
def test_a_forking_pool_computes_with_numpy_and_then_frees_the_environment(tmp_path, monkeypatch):
    monkeypatch.setattr(task, "IDLE", 0.05)
    gc.collect()
    with forking() as pool:
        before = pool.submit(environments).result()
        assert tn.run(ONE, tmp_path / "a.h5", executor=pool).spectra[0].rank
        wait_for(lambda: pool.submit(environments).result() == before, seconds=20)


def test_threads_hold_no_environment_after_the_run(tmp_path):
    gc.collect()
    before = environments()
    with ThreadPoolExecutor(2) as pool:
        tn.run(JOB, tmp_path / "a.h5", executor=pool)
        gc.collect()
        assert environments() == before


def large_product():
    import torch

    with available("torch").scope():
        return float((torch.ones(400, 400) @ torch.ones(400, 400)).exp2().isinf().sum())


@needs_fork
def test_torch_computes_in_a_fork_after_its_threads_have_run():
    torch = pytest.importorskip("torch")
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        expected = large_product()
        with multiprocessing.get_context("fork").Pool(1) as pool:  # which kills a hung child
            assert pool.apply_async(large_product).get(30) == expected
    finally:
        torch.set_num_threads(threads)


FAULTS = """
import resource, numpy as np
from tnexci.engine import get_engine
get_engine("numpy")
np.ones(2**18)
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
for _ in range(50):
    np.ones(2**18)
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="a setting of glibc's")
def test_freed_arrays_are_reused_under_the_allocator_setting_of_dask():
    variables = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    faults = subprocess.check_output([sys.executable, "-c", FAULTS], env=variables)
    assert int(faults) < 512  # the pages of one array


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            memory_limit="1GiB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, "allowed_failures": 0},
            local_directory=tmp_path_factory.mktemp("dask"),
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_dask_worker_refuses_what_its_limit_cannot_hold(client):
    future = client.submit(tn.contract, tn.example_state(3), 600)
    with pytest.raises(tn.InputError, match=r"only 0\.[0-7]\d* GiB.*Dask worker.*limited to 1 GiB"):
        future.result()


def test_a_dask_worker_frees_the_environment_when_the_run_ends(client, tmp_path):
    assert tn.run(ONE, tmp_path / "a.h5", executor=client).spectra[0].rank
    assert list(client.run(environments).values()) == [0]


@pytest.mark.parametrize("count", [1, 2])
def test_a_paused_dask_worker_does_not_hang_the_run(count, tmp_path, monkeypatch):
    """The first worker to get a task finds its memory full from then on, and never starts it."""
    distributed = pytest.importorskip("distributed")
    full = []

    def handle(worker, message, compute):
        if not full:
            full.append(worker)
            worker.monitor.get_process_memory = lambda: worker.memory_manager.memory_limit
            worker.status = distributed.Status.paused
        compute(**message)

    monkeypatch.setattr("tnexci.runs.parallel.cluster._PATIENCE", 0.5)
    with (
        distributed.LocalCluster(
            n_workers=count,
            processes=False,
            threads_per_worker=1,
            memory_limit=1.0,
            host="127.0.0.1",
            protocol="tcp",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=tmp_path / "dask",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        for worker in cluster.workers.values():
            usual = worker.stream_handlers["compute-task"]
            worker.stream_handlers["compute-task"] = lambda w=worker, f=usual, **x: handle(w, x, f)
        if count == 2:
            assert tn.run(ONE, tmp_path / "a.h5", executor=client).spectra[0].rank and full
        else:
            with pytest.warns(RuntimeWarning, match="every Dask worker has paused.*--memory-limit"):
                assert tn.run(ONE, tmp_path / "a.h5", executor=client).failures
    with pytest.warns(RuntimeWarning, match="1 of 1 momenta failed"):  # the cluster is gone
        assert tn.run(ONE, tmp_path / "b.h5", executor=client).failures


def test_a_killed_dask_worker_is_reported_with_its_memory(client, tmp_path):
    client.run(lambda: setattr(task, "excitations", lambda *_, **__: os._exit(1)))
    with pytest.warns(RuntimeWarning, match="KilledWorker.*memory limit of 1 GiB.*lower chi"):
        tn.run(ONE, tmp_path / "a.h5", executor=client)
