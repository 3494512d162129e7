"""The memory and the cores that this process may use, under SLURM, Docker, ulimit or Dask."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

_PROCESS = Path("/proc/self")
_DASK_KILLS_AT = 0.95  # of a worker's limit


class MemoryLimit(NamedTuple):
    source: str
    total: int  # in bytes
    free: int
    is_shared: bool = True  # with the processes that this one starts


def free_memory(processes: int = 1) -> int:
    """Bytes that this many processes together can still allocate on the host."""
    free = (limit.free * (1 if limit.is_shared else processes) for limit in memory_limits())
    return min([psutil.virtual_memory().available, *free])


def memory_limits() -> list[MemoryLimit]:
    return [*_cgroup_limits(), *_slurm_limits(), *_ulimits(), *_dask_limit()]


def _cgroup_limits() -> Iterator[MemoryLimit]:
    machine = psutil.virtual_memory().total
    for folder in _cgroups("memory"):
        counts = _text(folder / "memory.stat").split()
        stat = dict(zip(counts[::2], map(int, counts[1::2]), strict=False))
        limits = _numbers(folder, "memory.max", "memory.high", "memory.limit_in_bytes")
        # Version 1 also tells of the ancestors that a container cannot see.
        if (total := min([*limits, stat.get("hierarchical_memory_limit", machine)])) < machine:
            used = sum(_numbers(folder, "memory.current", "memory.usage_in_bytes"))
            for cache in ("active_file", "inactive_file"):  # given up on demand
                used -= stat.get(f"total_{cache}", stat.get(cache, 0))
            free = max(total - max(used, 0), 0)
            yield MemoryLimit("This job's cgroup, as SLURM or Docker sets it,", total, free)


def _slurm_limits() -> Iterator[MemoryLimit]:
    """Without cgroups, SLURM ends a job that it finds above what its variables grant, in MiB."""
    cores = _slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK") or len(usable_cores())
    for unit, count in {"NODE": 1, "CPU": cores, "GPU": _slurm("GPUS_ON_NODE")}.items():
        if total := _slurm(f"MEM_PER_{unit}") * count * 2**20:
            free = max(total - psutil.Process().memory_info().rss, 0)
            yield MemoryLimit(f"This SLURM job, with its --mem per {unit.lower()},", total, free)


def _slurm(name: str) -> int:
    """One of SLURM's variables, or 0, which is also its own word for no limit."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def _ulimits() -> Iterator[MemoryLimit]:
    if sys.platform == "win32":
        return
    import resource

    # Linux does not enforce -m, but batch systems set it to the memory of the whole job.
    kinds = {"v": ("AS", "vms"), "d": ("DATA", "data"), "m": ("RSS", "rss")}
    for flag, (kind, measure) in kinds.items():
        total, _ = resource.getrlimit(getattr(resource, f"RLIMIT_{kind}"))
        if total != resource.RLIM_INFINITY:
            used = psutil.Process().memory_info()
            free = max(total - getattr(used, measure, used.rss), 0)
            yield MemoryLimit(f"This process, under ulimit -{flag},", total, free, flag == "m")


def _dask_limit() -> list[MemoryLimit]:
    if (distributed := sys.modules.get("distributed")) is None:
        return []
    try:
        worker = distributed.get_worker()
    except ValueError:
        return []
    if not (total := worker.memory_manager.memory_limit):
        return []
    # Above this, the worker would take no further task.
    usable = total * (worker.memory_manager.memory_pause_fraction or _DASK_KILLS_AT)
    free = min(usable - psutil.Process().memory_info().rss, usable / worker.state.nthreads)
    source = f"This Dask worker, with {worker.state.nthreads} thread(s) and its --memory-limit,"
    return [MemoryLimit(source, total, max(int(free), 0))]


def usable_cores() -> list[int]:
    """Those that the process may run on, though a quota may not let it keep them all busy."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def core_count() -> int:
    """How many cores the process can keep busy."""
    counts = [len(usable_cores())]
    for folder in _cgroups("cpu"):
        share = _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(share) == 2:  # without a quota, there is only the period
            counts.append(math.ceil(share[0] / share[1]))
    # A batch script has all of its job's cores on this node, and a task of srun only its own.
    node, task = _slurm("CPUS_ON_NODE"), _slurm("CPUS_PER_TASK")
    counts.append((task or node) if _slurm("STEP_NUM_TASKS") else (node or task))
    return min(filter(None, counts))


def _cgroups(controller: str) -> Iterator[Path]:
    """The folder of the process's cgroup and of each ancestor, in either version."""
    paths = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _text(_PROCESS / "mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        kind, options = system.partition(" ")[0], system.rpartition(" ")[2].split(",")
        if kind in paths and (kind == "cgroup2" or controller in options):
            (root, top), cgroup = mount.split()[3:5], paths[kind]
            # A container mounts its own cgroup as the top, under whatever name it has outside.
            is_below = cgroup.is_relative_to(root) and ".." not in cgroup.parts
            below = cgroup.relative_to(root) if is_below else PurePosixPath()
            yield from (Path(top, folder) for folder in (below, *below.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Those in the files that exist. "max" and -1, which mean no limit, are left out."""
    return [int(word) for name in names for word in _text(folder / name).split() if word.isdigit()]


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="surrogateescape")
    return ""
