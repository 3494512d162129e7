"""Local workers, other executors and Dask all give the serial result."""

import dataclasses
import logging
import multiprocessing
import os
import subprocess
import sys
import warnings
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing

import psutil
import pytest

import tnexci as tn
from tests.support.running import along, assert_same, job, toml, wait_for
from tnexci import cli
from tnexci.runs.parallel import local
from tnexci.runs.parallel.task import Setup
from tnexci.support import diagnostics, limits, worker
from tnexci.support.diagnostics import recorded

TABLES = job(model={"j2": 0.9}, spectrum=along(6))  # not this state's model, so it warns

pytestmark = pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return tn.run(TABLES, tmp_path_factory.mktemp("serial") / "result.h5")


@pytest.fixture
def four_cores(monkeypatch):
    monkeypatch.setattr(limits, "usable_cores", lambda: [0, 1, 2, 3])
    monkeypatch.setattr(limits, "core_count", lambda: 4)


def spawned():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@pytest.mark.parametrize("pool", [lambda: ThreadPoolExecutor(3), spawned], ids=["threads", "spawn"])
def test_any_executor_gives_the_serial_result_and_warnings(pool, serial, tmp_path):
    with pool() as executor, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = tn.run(TABLES, tmp_path / "a.h5", executor=executor)
    assert_same(result, serial)
    expected = sorted(map(str, serial.warnings))
    assert expected and sorted(str(w.message) for w in caught) == expected
    assert sorted(map(str, result.warnings)) == expected


def test_a_thread_that_collects_warnings_leaves_the_filters_of_the_others():
    def warn():
        diagnostics.warn([diagnostics.Diagnostic("code", "doubtful")])

    with warnings.catch_warnings(action="error"), ThreadPoolExecutor(1) as other:
        with diagnostics.collected() as lines:
            warn()
            assert isinstance(other.submit(warn).exception(), tn.PhysicsWarning)
        assert [recorded(line)[1:] for line in lines] == [("doubtful", tn.PhysicsWarning)]


def test_the_class_of_an_executor_is_refused_at_once(tmp_path):
    with pytest.raises(tn.InputError, match="instance, as in ThreadPoolExecutor"):
        tn.run(TABLES, tmp_path / "a.h5", executor=ThreadPoolExecutor)
    assert not list(tmp_path.iterdir())


def test_a_worker_need_not_see_the_folder_of_the_run(tmp_path):
    class Elsewhere(ThreadPoolExecutor):
        def submit(self, compute, setup, group):
            moved = dataclasses.replace(setup, columns=tmp_path / "absent" / "columns")
            return super().submit(compute, moved, group)

    with Elsewhere(1) as executor:
        result = tn.run(job(spectrum={"momenta": "X"}), tmp_path / "a.h5", executor=executor)
    assert result.spectra[0].rank and not (tmp_path / "absent").exists()


def test_a_script_needs_no_main_guard(serial, tmp_path):
    (tmp_path / "script.py").write_text(
        "import tnexci as tn\n"
        "tn.support.limits.core_count = lambda: 2\n"
        f"print(len(tn.run({TABLES}, 'a.h5', workers=2).spectra))\n"
    )
    ran = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert ran.stdout.split() == [b"6"] and b"PhysicsWarning" in ran.stderr
    assert_same(tn.load_result(tmp_path / "a.h5"), serial)


@pytest.mark.parametrize(
    ("workers", "needed", "count", "threads", "note"),
    [(2, 1, 2, "2", "failed"), (9, 1, 4, "1", "only 4 core"), (4, 3, 2, "2", "3 of the 8 GiB")],
)
def test_workers_share_the_cores_and_the_memory(
    workers, needed, count, threads, note, four_cores, tmp_path, monkeypatch
):
    for name in local._THREAD_LIMITS:
        monkeypatch.delenv(name, raising=False)
    made = []

    class Unstarted(worker.Worker):
        def __init__(self, function, variables):
            super().__init__(function, variables)
            setup, cores = function.args
            made.append((setup.options["memory"], variables["OPENBLAS_NUM_THREADS"], *cores))

        def call(self, group):
            raise MemoryError

    monkeypatch.setattr("tnexci.runs.run.working_memory", lambda *_: needed * 2**30)
    monkeypatch.setattr(local, "Worker", Unstarted)
    with pytest.warns(RuntimeWarning) as caught:
        tn.run(job(contraction={"memory": 8}, spectrum=along(6)), tmp_path / "a", workers=workers)
    assert [each[:2] for each in made] == [(8 / count, threads)] * count
    assert sorted(core for each in made for core in each[2:]) == [0, 1, 2, 3]
    assert any(note in str(w.message) for w in caught)


def test_a_momentum_that_kills_its_workers_fails_alone(four_cores, tmp_path, monkeypatch):
    fatal = (
        "import os; from tnexci.runs.parallel import task; solve = task.excitations; "
        "task.excitations = "
        "lambda env, model, k, **o: solve(env, model, k, **o) if k[1] else os._exit(3); "
    )
    monkeypatch.setattr(worker, "_PROGRAM", fatal + worker._PROGRAM)
    before = psutil.Process().children()
    with pytest.warns(RuntimeWarning, match="died twice, with status 3"):
        result = tn.run(job(), tmp_path / "a.h5", workers=2)
    assert list(result.failures) == [0] and result.spectra[1].rank
    assert psutil.Process().children() == before


def test_a_lost_executor_fails_only_what_was_left(tmp_path):
    class Failing(ThreadPoolExecutor):
        def submit(self, compute, setup, group):
            if group[0][1] == 0:
                return super().submit(compute, setup, group)
            future = Future()
            future.cancel()
            return future

    with Failing(1) as executor, pytest.warns(RuntimeWarning, match="1 of 2.*CancelledError"):
        assert tn.run(job(), tmp_path / "a.h5", executor=executor).spectra[0].rank


@pytest.mark.parametrize("error", [BrokenExecutor("gone"), RuntimeError("after shutdown")])
def test_a_pool_that_takes_no_more_work_leaves_a_result(error, tmp_path):
    class Dying(ThreadPoolExecutor):
        def submit(self, compute, setup, group):
            if group[0][1] != 0:
                raise error
            return super().submit(compute, setup, group)

    with Dying(1) as executor, pytest.warns(RuntimeWarning, match=f"1 of 2.*{error}"):
        tn.run(job(), tmp_path / "a.h5", executor=executor)
    result = tn.load_result(tmp_path / "a.h5")
    assert result.spectra[0].rank and list(result.failures) == [1]


def test_a_worker_is_not_upset_by_what_is_printed_read_or_on_the_path(tmp_path, monkeypatch, capfd):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys; print('banner', flush=True); sys.stdin.read()"
    )
    monkeypatch.setattr(sys, "path", [str(tmp_path), tmp_path, b"bytes", *sys.path])
    with closing(worker.Worker(eval, {})) as process:
        assert process.call("print('more', flush=True) or 6 * 7") == 42
    assert capfd.readouterr() == ("", "banner\nmore\n")


def test_dask_survives_a_killed_worker(serial, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "job.toml").write_text(toml(TABLES))
    words = ["run", str(tmp_path / "job.toml"), "--quiet", "--scheduler"]
    pickled = []
    monkeypatch.setattr(
        Setup, "__getstate__", lambda setup: pickled.append(1) or vars(setup), raising=False
    )
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",  # or an old Dask listens on every interface
            scheduler_kwargs={"dashboard": False},
            local_directory=tmp_path / "dask",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as background,
    ):
        pids = client.run(os.getpid)
        sockets = [
            s for p in {os.getpid(), *pids.values()} for s in psutil.Process(p).net_connections()
        ]
        assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        status = background.submit(cli.main, [*words, cluster.scheduler_address])
        wait_for(lambda: status.done() or list(tmp_path.glob("job.h5.parts/k-*.h5")))
        busy = [address for address, tasks in client.processing().items() if tasks]
        psutil.Process(pids[busy[0]]).kill()
        assert status.result(timeout=300) == 0
        assert_same(tn.load_result(tmp_path / "job.h5"), serial)
        assert len(pickled) == 1  # for the scheduler, which hands it to each worker as it joins
        assert not [name for name in cluster.scheduler.worker_plugins if "tnexci" in name]
        more = job(model={"j2": 0.9}, spectrum={"momenta": ["X", "Y"]})
        x, y = tn.run(more, tmp_path / "job.h5", executor=client).spectra
        assert y.energies == pytest.approx(x.energies, abs=1e-9)
