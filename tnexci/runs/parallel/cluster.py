"""Momenta on a Dask cluster. Importing this needs `distributed`."""

import secrets
import time
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from typing import Any, cast

from distributed import Client, KilledWorker, Worker, WorkerPlugin, get_worker

from tnexci.runs.job.groups import Group
from tnexci.runs.parallel import task
from tnexci.runs.parallel.executors import Outcomes, gathered
from tnexci.runs.parallel.task import Outcome, Setup
from tnexci.tensor.memory import GIB

_PATIENCE = 3 * task.IDLE  # seconds, in which an idle worker frees its memory and so may resume


class _Carrier(WorkerPlugin):
    """Takes the environment to each worker once, also to those that join later.

    Scattered data would be lost with the last worker that held it.
    """

    def __init__(self, shared: Setup) -> None:
        self.shared = shared

    def teardown(self, worker: Worker) -> None:
        task.release(self.shared.name)


class _PauseWatch:
    """Cancels the tasks that wait for a paused worker.

    Dask pauses a worker whose memory is nearly full. If it cannot free any, it stays so for ever,
    and keeps the task that it was to do next.
    """

    def __init__(self, client: Client) -> None:
        self._client, self._due = client, 0.0
        self._since: dict[str, float] = {}  # when each worker was first seen paused and idle
        self.cancelled: set[str] = set()
        self.failure: Outcome | None = None  # once no worker is left to take them

    def __call__(self, futures: Iterable[Any]) -> None:
        if (now := time.monotonic()) < self._due:
            return
        self._due = now + _PATIENCE / 6
        with suppress(Exception):  # the futures themselves report a lost scheduler
            workers = self._client.sync(self._client.scheduler.identity)["workers"]
            paused = [address for address, about in workers.items() if _is_paused_and_idle(about)]
            self._since = {address: self._since.get(address, now) for address in paused}
            if not (stuck := [x for x in paused if now - self._since[x] >= _PATIENCE]):
                return
            if len(stuck) == len(workers):
                what = "every Dask worker has paused, as they do when their memory is nearly full"
                self.failure = _short_of_memory(what, stuck[0], workers[stuck[0]]["memory_limit"])
            held = set().union(*self._client.processing(stuck).values())
            waiting = [future for future in futures if self.failure or future.key in held]
            self.cancelled |= {future.key for future in waiting}
            self._client.cancel(waiting)


def _is_paused_and_idle(worker: dict[str, Any]) -> bool:
    busy = worker["metrics"].get("task_counts", {}).get("executing")
    return worker["status"] == "paused" and not busy


def on_cluster(client: Client, setup: Setup, groups: Sequence[Group]) -> Outcomes:
    # Named after the output, so that a run replaces the plugin that a killed one left behind.
    name = f"tnexci-{setup.columns}"
    try:
        client.register_plugin(_Carrier(setup), name=name)
    except Exception as error:  # the scheduler is gone, or a worker lacks tnexci
        yield from ((group, task.failed(error)) for group in groups)
    else:
        yield from _around_paused_workers(client, name, groups)
    finally:
        with suppress(Exception):  # the scheduler may be gone
            client.unregister_worker_plugin(name)


def _around_paused_workers(client: Client, name: str, groups: Sequence[Group]) -> Outcomes:
    """What a paused worker held is submitted again, and then goes to one that runs."""
    watch, keys = _PauseWatch(client), dict[Group, str]()

    def submit(group: Group) -> Any:
        keys[group] = f"momentum-{secrets.token_hex(8)}"
        return client.submit(_compute, name, group, key=keys[group])

    while groups and not watch.failure:
        with closing(gathered(submit, groups, _failed, watch)) as outcomes:
            groups = []
            for group, outcome in outcomes:
                if outcome.piece is None and keys[group] in watch.cancelled:
                    groups.append(group)
                else:
                    yield group, outcome
    yield from ((group, watch.failure) for group in groups if watch.failure)


def _failed(error: Exception) -> Outcome:
    if not isinstance(error, KilledWorker):
        return task.failed(error)
    what = (
        f"KilledWorker: {error.allowed_failures + 1} Dask worker(s) died on it, as they do when "
        "memory or a job's time runs out"
    )
    return _short_of_memory(what, error.last_worker.address, error.last_worker.memory_limit)


def _short_of_memory(what: str, worker: str, limit: int | None) -> Outcome:
    return Outcome(
        None,
        f"{what}. The one at {worker} had "
        f"{f'a memory limit of {limit / GIB:.3g} GiB' if limit else 'no memory limit'}. "
        "Give the workers more (--memory-limit), or lower chi or the run's memory",
    )


def _compute(name: str, group: Group) -> Outcome:
    return task.compute_and_expire(cast(_Carrier, get_worker().plugins[name]).shared, group)
