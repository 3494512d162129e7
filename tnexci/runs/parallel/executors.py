"""Where momenta are computed. Each way yields every group with its outcome, as they finish."""

import queue
import sys
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import TYPE_CHECKING, TypeAlias

from tnexci.engine import Engine, fork_error
from tnexci.errors import InputError
from tnexci.runs.job.groups import Group
from tnexci.runs.parallel import task
from tnexci.runs.parallel.task import Outcome, Setup
from tnexci.support import signals

if TYPE_CHECKING:
    import distributed

Outcomes = Generator[tuple[Group, Outcome], None, None]
Pending: TypeAlias = "Future[Outcome] | distributed.Future[Outcome]"


def in_this_process(setup: Setup, groups: Sequence[Group]) -> Outcomes:
    return ((group, task.compute(setup, group)) for group in groups)


def on_executor(executor: Executor, setup: Setup, groups: Sequence[Group]) -> Outcomes:
    return gathered(lambda group: executor.submit(task.compute_and_expire, setup, group), groups)


def check(executor: object, engine: Engine) -> None:
    """Refuse, before any work, what could not compute a momentum on this engine."""
    if isinstance(executor, type):
        raise InputError(f"executor must be an instance, as in {executor.__name__}(2), not a class")
    if not callable(getattr(executor, "submit", None)):
        raise InputError(f"executor must be one of concurrent.futures, not {executor!r}")
    # A pool has no public way to tell. Where this misses a fork, its workers refuse the engine.
    context = getattr(executor, "_mp_context", None)
    if context and context.get_start_method() == "fork" and not engine.survives_fork():
        raise fork_error(engine)


def is_dask_client(executor: object) -> bool:
    return isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ()))


def connected(address: str) -> "distributed.Client":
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


def gathered(
    submit: Callable[[Group], Pending],
    groups: Sequence[Group],
    failed: Callable[[Exception], Outcome] = task.failed,
    watch: Callable[[Iterable[Pending]], None] = lambda _: None,
) -> Outcomes:
    """A future is dropped as soon as it is read, so that finished spectra never pile up.

    While none finishes, `watch` is shown the others, and may cancel those that never will.
    """
    pending: dict[int, Pending] = {}
    finished: queue.SimpleQueue[int] = queue.SimpleQueue()

    def read(number: int) -> tuple[Group, Outcome]:
        try:
            return groups[number], pending.pop(number).result()
        except Exception as error:  # a lost worker or cluster, as each executor words it
            return groups[number], failed(error)

    try:
        for number, group in enumerate(groups):
            try:
                with signals.unmasked():
                    pending[number] = submit(group)
            except Exception as error:  # the pool has died or was shut down
                yield group, failed(error)
                continue
            with signals.held():  # a stop could leave the future locked, and its thread waiting
                pending[number].add_done_callback(lambda _, n=number: finished.put(n))  # type: ignore[misc]
            while not finished.empty():
                yield read(finished.get())
        while pending:
            try:  # with no timeout, a signal could go unheard
                yield read(finished.get(timeout=0.5))
            except queue.Empty:
                watch(pending.values())
    finally:
        for future in pending.values():
            with suppress(Exception):  # its executor may be gone
                future.cancel()
