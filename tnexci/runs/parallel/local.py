"""Momenta on worker processes of this machine, each with its share of the cores."""

import functools
import os
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from tnexci.runs.job.groups import Group
from tnexci.runs.parallel import task
from tnexci.runs.parallel.executors import Outcomes, gathered
from tnexci.runs.parallel.task import Outcome, Setup
from tnexci.support import limits, signals
from tnexci.support.worker import Worker

_THREAD_LIMITS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
    *("BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
)


def on_local_workers(count: int, setup: Setup, groups: Sequence[Group]) -> Outcomes:
    cores, size = limits.usable_cores(), max(1, limits.core_count() // count)
    workers = [_worker(setup, cores[i * len(cores) // count :][:size]) for i in range(count)]
    unclaimed, per_thread = list(workers), threading.local()

    def compute(group: Group) -> Outcome:
        worker = per_thread.worker = getattr(per_thread, "worker", None) or unclaimed.pop()
        for _ in range(2):  # a second death on the same momentum is no accident
            if outcome := worker.call(group):
                return outcome
        cause = ", as it does when memory runs out" if worker.status == -9 else ""
        return Outcome(None, f"its worker died twice, with status {worker.status}{cause}")

    threads = ThreadPoolExecutor(count)  # they only wait, one for each process
    try:
        yield from gathered(signals.held()(lambda group: threads.submit(compute, group)), groups)
    finally:
        with signals.held():
            for worker in workers:
                worker.stop()
            threads.shutdown(cancel_futures=True)
            for worker in workers:
                worker.close()


def _worker(setup: Setup, cores: list[int]) -> Worker[Group, Outcome]:
    given = [os.environ.get(name, "") for name in _THREAD_LIMITS]
    threads = min([len(cores), *(int(n) for n in given if n.isdecimal() and int(n))])
    variables = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}
    variables |= dict.fromkeys(_THREAD_LIMITS, str(threads))
    return Worker(functools.partial(_compute, setup, cores), variables)


def _compute(setup: Setup, cores: list[int], group: Group) -> Outcome:
    if setup.engine["backend"] == "jax" and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)  # XLA heeds no limit on its threads but this
    return task.compute(setup, group)
