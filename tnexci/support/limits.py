"""The memory and the cores that this process may use, under SLURM, Docker or Dask too."""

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


def free_memory() -> int:
    """Bytes that can still be allocated on the host, before a limit or the machine ends that."""
    return min([psutil.virtual_memory().available, *(limit.free for limit in memory_limits())])


def memory_limits() -> Iterator[MemoryLimit]:
    """Those of every enclosing cgroup, and that of the Dask worker whose task this is."""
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
    yield from _dask_limit()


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
    return min(counts)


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
            (root, top), own = mount.split()[3:5], paths[kind]
            # A container mounts its own cgroup as the top, under whatever name it has outside.
            is_below = own.is_relative_to(root) and ".." not in own.parts
            below = own.relative_to(root) if is_below else PurePosixPath()
            yield from (Path(top, folder) for folder in (below, *below.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Those in the files that exist. "max" and -1, which mean no limit, are left out."""
    return [int(word) for name in names for word in _text(folder / name).split() if word.isdigit()]


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="surrogateescape")
    return ""
