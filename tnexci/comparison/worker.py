"""Runs a task on one engine in a process of its own, whose time and memory are the engine's."""

import os
import pickle
import re
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from tnexci.comparison.task import Quantities, Task
from tnexci.engine import get_engine
from tnexci.errors import InputError, PhysicsWarning


@dataclass
class Run:
    """What became of a task on one engine and device."""

    backend: str
    device: str | None
    status: str = "ran"  # or "missing", "refused" for an InputError in the task, or "failed"
    reason: str | None = None
    installed: bool = True
    version: str | None = None
    results: list[Quantities] = field(default_factory=list)  # one for each repeat
    seconds: list[float] = field(default_factory=list)
    host_memory: int | None = None  # peaks, in bytes
    device_memory: int | None = None
    cautions: list[Warning] = field(default_factory=list)


def run_apart(task: Task, backend: str, device: str | None, repeats: int) -> Run:
    """Start a new interpreter, and keep its output and its crashes away from this one."""
    program = f"from {__name__} import serve; serve()"
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder) / "run.pickle"
        process = subprocess.run(
            [sys.executable, "-P", "-c", program],
            input=pickle.dumps((answer, task, backend, device, repeats)),
            capture_output=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )
        if process.returncode == 0 and answer.exists():
            run: Run = pickle.loads(answer.read_bytes())
            return run
    last = process.stderr.decode(errors="replace").strip().splitlines()[-1:]
    reason = ": ".join([f"its process ended with status {process.returncode}", *last])
    return Run(backend, device, "failed", reason)


def serve() -> None:
    answer, *arguments = pickle.load(sys.stdin.buffer)
    answer.write_bytes(pickle.dumps(_run_here(*arguments)))


def _run_here(task: Task, backend: str, device: str | None, repeats: int) -> Run:
    try:
        engine = get_engine(backend, device)
    except InputError as error:
        installed = not isinstance(error.__cause__, ImportError) or backend in sys.modules
        return Run(backend, device, "missing", str(error), installed)
    version = getattr(sys.modules.get(backend), "__version__", None)
    run = Run(backend, engine.device, version=version and str(version))
    try:
        with warnings.catch_warnings(record=True) as caught:
            for _ in range(repeats):
                engine.synchronize()
                start = time.perf_counter()
                run.results.append(task.run(backend, device))
                engine.synchronize()
                run.seconds.append(time.perf_counter() - start)
    except InputError as error:
        return Run(backend, engine.device, "refused", str(error))
    except Exception as error:  # each library has its own, and one engine must not stop the rest
        reason = f"{type(error).__name__}: {error}".strip().partition("\n")[0]
        return Run(backend, engine.device, "failed", reason)
    run.cautions = [w.message for w in caught if isinstance(w.message, PhysicsWarning)]
    run.host_memory, run.device_memory = _peak_resident(), engine.peak_memory()
    return run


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
