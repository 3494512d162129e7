"""Runs a task on one engine in a process of its own, whose time and memory are the engine's."""

import functools
import re
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import psutil

from tnexci.comparison.task import Quantities, Task
from tnexci.engine import differentiations, get_engine
from tnexci.errors import InputError
from tnexci.support.diagnostics import collected
from tnexci.support.worker import Worker


@dataclass
class Entry:
    """One engine on one device. Times are in seconds and memory in bytes."""

    backend: str
    device: str | None
    status: str  # "reference", "agrees", "disagrees", "failed" or "missing"
    reason: str | None = None
    differentiation: str | None = None
    version: str | None = None
    deviation: float | None = None
    deviations: dict[str, float] | None = None
    first_time: float | None = None  # includes compilation
    time: float | None = None  # the best
    speed_up: float | None = None
    peak_host_memory: int | None = None
    peak_device_memory: int | None = None
    has_choice: bool = False  # of differentiation

    @property
    def label(self) -> str:
        where = f"{self.backend} on {self.device}" if self.device else self.backend
        return f"{where} ({self.differentiation})" if self.has_choice else where


class Measurement(NamedTuple):
    """An entry that is not yet judged: "ran", "missing", "failed", or "refused" for bad input."""

    entry: Entry
    results: Sequence[Quantities] = ()  # one for each repeat
    warnings: Sequence[str] = ()
    installed: bool = True


def measure(task: Task, backend: str, device: str | None, way: str, repeats: int) -> Measurement:
    """Start a new interpreter, and keep its output and its crashes away from this one."""
    here = functools.partial(_measure_here, task, backend, device, way)
    with tempfile.TemporaryFile() as log, closing(Worker(here, {}, stderr=log)) as worker:
        if measurement := worker.call(repeats):
            return measurement
        log.seek(0)
        last = log.read().decode(errors="replace").strip().splitlines()[-1:]
    reason = ": ".join([f"its process ended with status {worker.status}", *last])
    return Measurement(Entry(backend, device, "failed", reason))


def _measure_here(
    task: Task, backend: str, device: str | None, way: str, repeats: int
) -> Measurement:
    try:
        engine = get_engine(backend, device, way)
    except InputError as error:
        installed = not isinstance(error.__cause__, ImportError) or backend in sys.modules
        return Measurement(Entry(backend, device, "missing", str(error)), installed=installed)
    entry = Entry(backend, engine.device, "ran", differentiation=engine.differentiation)
    results, seconds, entry.has_choice = [], [], len(differentiations(engine)) > 1
    try:
        with collected() as lines:
            for _ in range(repeats):
                engine.synchronize()
                start = time.perf_counter()
                results.append(task.run(backend=backend, device=device, differentiation=way))
                engine.synchronize()
                seconds.append(time.perf_counter() - start)
    except InputError as error:
        return Measurement(replace(entry, status="refused", reason=str(error)))
    except Exception as error:  # each library has its own, and one engine must not stop the rest
        reason = f"{type(error).__name__}: {error}".strip().partition("\n")[0]
        return Measurement(replace(entry, status="failed", reason=reason))
    version = getattr(sys.modules.get(backend), "__version__", None)
    entry.version = version and str(version)
    entry.first_time, entry.time = seconds[0], min(seconds)
    entry.peak_host_memory, entry.peak_device_memory = _peak_resident(), engine.peak_memory()
    return Measurement(entry, results, lines)


def _peak_resident() -> int:
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    if sys.platform == "linux":
        # getrusage would report the parent's peak, which a child inherits.
        status = Path("/proc/self/status").read_text()
        if peak := re.search(r"VmHWM:\s*(\d+) kB", status):
            return 1024 * int(peak[1])
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
