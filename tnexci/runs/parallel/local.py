"""Worker processes on this machine.

Each is a fresh interpreter that speaks over its own pipes. Unlike a `ProcessPoolExecutor`, it never
imports the user's script, its death breaks no other worker, and it ends when its parent does.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
from contextlib import suppress
from typing import BinaryIO

from tnexci.runs.job.groups import Group
from tnexci.runs.parallel.task import Outcome, Setup, compute

_THREAD_LIMITS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
    *("BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
)
# Ctrl-C reaches the whole process group, and is for the parent to handle.
_PROGRAM = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    f"from {__name__} import serve; serve()"
)


def usable_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


class Worker:
    """One process with its share of the cores, started when needed and again if it dies."""

    def __init__(self, setup: Setup, cores: list[int]) -> None:
        self._setup, self._cores = setup, cores
        self._process: subprocess.Popen[bytes] | None = None
        self._lock, self._is_stopped = threading.Lock(), False

    def compute(self, group: Group) -> Outcome:
        for _ in range(2):  # a second death on the same momentum is no accident
            with self._lock:
                if self._is_stopped:
                    return Outcome(None, "the run was stopped")
                messages = [group] if self._process else [(self._setup, self._cores), group]
                process = self._process = self._process or self._start()
            assert process.stdin and process.stdout
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                process.stdin.write(b"".join(map(pickle.dumps, messages)))
                process.stdin.flush()
                outcome: Outcome = pickle.load(process.stdout)
                return outcome
            status = self.close()
        cause = ", as it does when memory runs out" if status == -9 else ""
        return Outcome(None, f"its worker died twice, with status {status}{cause}")

    def stop(self) -> None:
        """From any thread: make `compute` return, now and from now on."""
        with self._lock:
            self._is_stopped = True
            if self._process is not None:
                self._process.kill()

    def close(self) -> int | None:
        with self._lock:
            process, self._process = self._process, None
        if process is None:
            return None
        with suppress(OSError), process:  # closes the pipes and waits
            process.kill()
        return process.wait()

    def _start(self) -> "subprocess.Popen[bytes]":
        given = [os.environ.get(name, "") for name in _THREAD_LIMITS]
        threads = min([len(self._cores), *(int(n) for n in given if n.isdecimal() and int(n))])
        variables = dict.fromkeys(_THREAD_LIMITS, str(threads))
        variables["PYTHONPATH"] = os.pathsep.join(sys.path)
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | os.environ | variables,
        )


def serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must stay out of the answers
    messages: queue.SimpleQueue = queue.SimpleQueue()
    requests = os.fdopen(os.dup(0), "rb")
    threading.Thread(target=_listen, args=(requests, messages), daemon=True).start()
    setup, cores = messages.get()
    if setup.backend == "jax" and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)  # XLA heeds no limit on its threads but this
    with suppress(BrokenPipeError):
        while True:
            pickle.dump(compute(setup, messages.get()), answers)
            answers.flush()
    os._exit(0)


def _listen(requests: BinaryIO, messages: queue.SimpleQueue) -> None:
    """The pipe closes when the parent ends, however it ends, and then so does this process."""
    try:
        while True:
            messages.put(pickle.load(requests))
    except (EOFError, pickle.UnpicklingError):
        os._exit(0)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
