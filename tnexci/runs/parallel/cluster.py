"""Momenta on a Dask cluster. Importing this needs `distributed`."""

import secrets
from collections.abc import Sequence
from contextlib import suppress
from typing import cast

from distributed import Client, WorkerPlugin, get_worker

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


def on_cluster(client: Client, setup: Setup, groups: Sequence[Group]) -> Outcomes:
    # Named after the output, so that a run replaces the plugin that a killed one left behind.
    name, run = f"tnexci-{setup.columns}", secrets.token_hex(8)
    client.register_plugin(_Carrier(setup), name=name)
    keys = (f"momentum-{run}-{number}" for number in range(len(groups)))
    try:
        yield from gathered(
            lambda group: client.submit(_compute, name, group, key=next(keys)), groups
        )
    finally:
        with suppress(Exception):  # the scheduler may be gone
            client.unregister_worker_plugin(name)


def _compute(name: str, group: Group) -> Outcome:
    return task.compute(cast(_Carrier, get_worker().plugins[name]).shared, group)
