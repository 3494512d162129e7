"""Momenta on a Dask cluster. Importing this needs `distributed`."""

import secrets
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from distributed import WorkerPlugin, get_worker

from tnexci.runs.job.groups import Group
from tnexci.runs.parallel import task
from tnexci.runs.parallel.executors import Outcomes, gathered
from tnexci.runs.parallel.task import Outcome, Setup


class _Carrier(WorkerPlugin):
    """Takes the environment to each worker once, also to those that join later.

    Scattered data would be lost with the last worker that held it.
    """

    def __init__(self, shared: Setup) -> None:
        self.shared = shared


def on_cluster(client: Any, setup: Setup, groups: Sequence[Group]) -> Outcomes:
    # Named after the output, so that a run replaces the plugin that a killed one left behind.
    name, run = f"tnexci-{setup.columns}", secrets.token_hex(8)
    client.register_plugin(_Carrier(setup), name=name)
    numbers = iter(range(len(groups)))

    def submit(group: Group) -> Any:
        return client.submit(_compute, name, group, key=f"momentum-{run}-{next(numbers)}")

    try:
        yield from gathered(submit, groups)
    finally:
        with suppress(Exception):  # the scheduler may be gone
            client.unregister_worker_plugin(name)


def _compute(name: str, group: Group) -> Outcome:
    carrier: Any = get_worker().plugins[name]
    return task.compute(carrier.shared, group)
