"""Limits from ulimit, and from SLURM and Docker, with made-up cgroup files and variables."""

import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest
import threadpoolctl

import tnexci as tn
from tests.support.running import JOB, job
from tnexci.runs.parallel import local
from tnexci.runs.run import worker_count
from tnexci.support import limits

GIB = 2**30
V2 = "30 25 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "31 25 0:27 {root} {top}/memory rw - cgroup cgroup rw,memory\n"
    "32 25 0:28 {root} {top}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "33 25 0:29 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset\n"
    "34 25 0:30 / {top}/unified rw - cgroup2 cgroup2 rw\n"
)
UNLIMITED = 2**63 - 4096


def in_v1(path):
    return f"5:memory:{path}\n4:cpu,cpuacct:{path}\n3:cpuset:/other\n0::/\n"


# The membership, the mounts, their root, the files, and the GiB and the cores that are left.
TREES = {
    "SLURM v2": (
        "0::/slurm/job_7/step_0/task_0\n",
        V2,
        "/",
        {
            "slurm/job_7/memory.max": 8 * GIB,
            "slurm/job_7/memory.current": 7 * GIB,
            "slurm/job_7/memory.stat": f"anon 1\nactive_file {GIB}\ninactive_file {3 * GIB}",
            "slurm/job_7/cpu.max": "250000 100000",
            "slurm/job_7/step_0/memory.max": 6 * GIB,
            "slurm/job_7/step_0/memory.current": 0,
            "slurm/job_7/step_0/task_0/memory.max": "max",
            "slurm/job_7/step_0/task_0/cpu.max": "max 100000",
            "slurm/job_8/memory.max": GIB,
        },
        5,
        3,
    ),
    "Docker v2": (
        "0::/\n",
        V2,
        "/",
        {"memory.max": "max", "memory.high": 3 * GIB, "memory.current": GIB, "cpu.max": "5 10"},
        2,
        1,
    ),
    "SLURM v1": (
        in_v1("/slurm/job_7/step_0"),
        V1,
        "/",
        {
            "memory/slurm/job_7/memory.limit_in_bytes": 8 * GIB,
            "memory/slurm/job_7/memory.usage_in_bytes": 4 * GIB,
            "memory/slurm/job_7/memory.stat": f"inactive_file 0\ntotal_inactive_file {2 * GIB}",
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 100000,
        },
        6,
        16,
    ),
    "Docker v1, below a limit that it cannot see": (
        in_v1("/docker/abc"),
        V1,
        "/docker/abc",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/memory.usage_in_bytes": GIB,
            "memory/memory.stat": f"hierarchical_memory_limit {4 * GIB}",
            "cpu,cpuacct/cpu.cfs_quota_us": 200000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
        },
        3,
        2,
    ),
    "no cgroups": ("", "", "/", {}, 100, 16),
}


@pytest.fixture
def confine(tmp_path, monkeypatch):
    def write(membership, mounts, root, files):
        top = tmp_path / "fs"
        for name, text in files.items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{text}\n")
        if membership:
            (tmp_path / "cgroup").write_text(membership)
            (tmp_path / "mountinfo").write_text(mounts.format(root=root, top=top))

    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    node = SimpleNamespace(total=128 * GIB, available=100 * GIB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: node)
    monkeypatch.setattr(limits, "usable_cores", lambda: list(range(16)))
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    return write


@pytest.mark.parametrize("name", TREES)
def test_the_tightest_enclosing_limit_counts(name, confine):
    *tree, memory, cores = TREES[name]
    confine(*tree)
    assert tn.estimate_run(JOB).available == pytest.approx(0.9 * memory)
    assert worker_count(64) == cores


def test_a_job_beyond_its_cgroup_is_refused_with_the_limit(confine):
    confine(*TREES["Docker v2"][:4])
    with pytest.raises(tn.InputError, match=r"only 1.8 GiB.*cgroup.*limited to 3 GiB"):
        tn.contract(tn.example_state(3), 2000)


def test_threads_keep_to_the_quota_during_a_run_only(confine, tmp_path, monkeypatch):
    def threads():
        return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

    def contract(*args, **options):
        during.append(threads())
        return tn.contract(*args, **options)

    confine(*TREES["Docker v2"][:4])
    monkeypatch.setattr("tnexci.runs.run.contract", contract)
    during = []
    if not threadpoolctl.threadpool_info():
        pytest.skip("this BLAS has no threads to set")
    with threadpoolctl.threadpool_limits(2):
        tn.run(job(spectrum={"momenta": "X"}), tmp_path / "a.h5")
        assert (during, threads()) == ([1], 2)


def test_workers_share_the_quota_and_not_the_cores_in_sight(confine, tmp_path, monkeypatch):
    def worker(function, variables):
        raise LookupError(variables["OMP_NUM_THREADS"])

    confine(*TREES["SLURM v2"][:4])
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(local, "Worker", worker)
    with pytest.raises(LookupError, match=r"^1$"):
        tn.run(JOB, tmp_path / "a.h5", workers=2)


@pytest.mark.parametrize(
    ("variables", "memory", "cores"),
    [
        ({"MEM_PER_NODE": 8192, "CPUS_ON_NODE": 8, "CPUS_PER_TASK": 1}, 8, 8),
        ({"MEM_PER_CPU": 2048, "CPUS_ON_NODE": 6, "CPUS_PER_TASK": 3, "STEP_NUM_TASKS": 2}, 12, 3),
        ({"MEM_PER_CPU": 4096, "CPUS_PER_TASK": 2}, 8, 2),
        ({"MEM_PER_GPU": 10240, "GPUS_ON_NODE": 2}, 20, 16),
        ({"MEM_PER_NODE": 0, "CPUS_ON_NODE": "2(x3)"}, None, 16),
    ],
)
def test_slurm_limits_a_job_by_its_variables(variables, memory, cores, confine, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    expected = memory - psutil.Process().memory_info().rss / GIB if memory else 100
    assert limits.free_memory(4) / GIB == pytest.approx(expected, abs=0.01)
    assert worker_count(64) == cores
    if memory:
        with pytest.raises(tn.InputError, match=f"SLURM job.*limited to {memory} GiB"):
            tn.contract(tn.example_state(3), 20000)


UNDER_ULIMIT = """
import psutil, resource, tnexci as tn
from tnexci.engine import get_engine
from tnexci.tensor.memory import workers_budget
engine = get_engine("numpy")
for kind, measure in ("AS", "vms"), ("DATA", "data"), ("RSS", "rss"):
    kind = getattr(resource, "RLIMIT_" + kind)
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), measure) + 2**27, before[1]))
    try:
        tn.contract(tn.example_state(3), 600)
    except tn.InputError as error:
        print(workers_budget(engine, None, 2) / 2**27, error)
    resource.setrlimit(kind, before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="others count or enforce these differently")
def test_a_job_beyond_ulimit_is_refused_and_each_worker_has_a_limit_of_its_own():
    lines = subprocess.check_output([sys.executable, "-c", UNDER_ULIMIT], text=True).splitlines()
    for line, flag, share in zip(lines, "vdm", (0.9, 0.9, 0.45), strict=True):
        assert f"under ulimit -{flag}" in line
        assert float(line.split()[0]) == pytest.approx(share, rel=0.1)
