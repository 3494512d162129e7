"""Momenta on a Dask cluster. Importing this needs `distributed`."""

import secrets
from collections.abc import Sequence
from contextlib import suppress
from typing import cast

from distributed import Client, KilledWorker, Worker, WorkerPlugin, get_worker

from tnexci.runs.job.groups import Group
from tnexci.runs.parallel import task
from tnexci.runs.parallel.executors import Outcomes, gathered
from tnexci.runs.parallel.task import Outcome, Setup
from tnexci.tensor.memory import GIB


class _Carrier(WorkerPlugin):
    """Takes the environment to each worker once, also to those that join later.

    Scattered data would be lost with the last worker that held it.
    """

    def __init__(self, shared: Setup) -> None:
        self.shared = shared

    def teardown(self, worker: Worker) -> None:
        task.release(self.shared.name)


def on_cluster(client: Client, setup: Setup, groups: Sequence[Group]) -> Outcomes:
    # Named after the output, so that a run replaces the plugin that a killed one left behind.
    name, run = f"tnexci-{setup.columns}", secrets.token_hex(8)
    client.register_plugin(_Carrier(setup), name=name)
    keys = (f"momentum-{run}-{number}" for number in range(len(groups)))
    try:
        yield from gathered(
            lambda group: client.submit(_compute, name, group, key=next(keys)), groups, _failed
        )
    finally:
        with suppress(Exception):  # the scheduler may be gone
            client.unregister_worker_plugin(name)


def _failed(error: Exception) -> Outcome:
    if not isinstance(error, KilledWorker):
        return task.failed(error)
    worker, limit = error.last_worker.address, error.last_worker.memory_limit
    return Outcome(
        None,
        f"KilledWorker: {error.allowed_failures + 1} Dask worker(s) died on it, as they do when "
        f"memory or a job's time runs out. The last, {worker}, had "
        f"{f'a memory limit of {limit / GIB:.3g} GiB' if limit else 'no memory limit'}. "
        "Give the workers more (--memory-limit), or lower chi or the run's memory",
    )


def _compute(name: str, group: Group) -> Outcome:
    return task.compute_and_expire(cast(_Carrier, get_worker().plugins[name]).shared, group)
