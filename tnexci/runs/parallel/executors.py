"""Where momenta are computed. Each way yields every group with its outcome, as they finish."""

import queue
import sys
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from tnexci.errors import InputError
from tnexci.runs.job.groups import Group
from tnexci.runs.parallel import local, task
from tnexci.runs.parallel.local import Worker
from tnexci.runs.parallel.task import Outcome, Setup
from tnexci.support import signals

Outcomes = Generator[tuple[Group, Outcome], None, None]


def in_this_process(setup: Setup, groups: Sequence[Group]) -> Outcomes:
    try:
        for group in groups:
            yield group, task.compute(setup, group)
    finally:
        task.forget()


def on_local_workers(count: int, setup: Setup, groups: Sequence[Group]) -> Outcomes:
    cores = local.usable_cores()
    size = max(1, len(cores) // count)
    workers = [Worker(setup, cores[i * size :][:size] or cores) for i in range(count)]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def compute(group: Group) -> Outcome:
        worker = idle.get()
        try:
            return worker.compute(group)
        finally:
            idle.put(worker)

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


def on_executor(executor: Any, setup: Setup, groups: Sequence[Group]) -> Outcomes:
    if is_dask_client(executor):
        from tnexci.runs.parallel.cluster import on_cluster

        return on_cluster(executor, setup, groups)
    return gathered(lambda group: executor.submit(task.compute, setup, group), groups)


def is_dask_client(executor: Any) -> bool:
    return isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ()))


def connected(address: Any) -> Any:
    """A client of the Dask scheduler at this address. It listens on no port of its own."""
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"scheduler must be an address such as tcp://host:8786, not {address!r}")
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: pip install distributed") from None
    try:
        return Client(address.strip(), set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def gathered(submit: Callable[[Group], Any], groups: Sequence[Group]) -> Outcomes:
    """A future is dropped as soon as it is read, so that finished spectra never pile up."""
    pending: dict[int, Any] = {}
    finished: queue.SimpleQueue[int] = queue.SimpleQueue()
    try:
        for number, group in enumerate(groups):
            pending[number] = submit(group)
            with signals.held():  # a stop could leave the future locked, and its thread waiting
                pending[number].add_done_callback(lambda _, number=number: finished.put(number))
            while not finished.empty():
                yield _read(finished.get(), pending, groups)
        while pending:
            with suppress(queue.Empty):  # with no timeout, a signal could go unheard
                yield _read(finished.get(timeout=0.5), pending, groups)
    finally:
        for future in pending.values():
            with suppress(Exception):  # its executor may be gone
                future.cancel()


def _read(number: int, pending: dict[int, Any], groups: Sequence[Group]) -> tuple[Group, Outcome]:
    try:
        return groups[number], pending.pop(number).result()
    except Exception as error:  # a lost worker or cluster, as each executor words it
        return groups[number], task.failed(error)
