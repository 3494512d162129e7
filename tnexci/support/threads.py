"""As many threads for matrix products as their size repays, on cores that nobody else is using.

The threads of one product wait for each other, so one that has to share its core holds up all.
What the user has set is the upper limit, and is back in force when the call into tnexci returns.
"""

import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple, ParamSpec, TypeVar

import psutil
from threadpoolctl import ThreadpoolController

from tnexci.support import limits

_SHARE = 80_000  # elements of the largest tensor that keep one thread busy
_INTERVAL = 0.5  # seconds over which the load is measured
_SLACK = 0.3  # of a core, which others may use without its counting as taken

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class Pool(NamedTuple):
    """The threads of one library."""

    get: Callable[[], int]
    set: Callable[[int], object]


class _Load(NamedTuple):
    clock: float
    others: float  # CPU seconds that other processes have spent on this one's cores


def _load() -> _Load:
    each, cores = psutil.cpu_times(percpu=True), set(limits.usable_cores())
    # A container may number its cores afresh.
    ours = each if len(each) <= len(cores) else [x for n, x in enumerate(each) if n in cores]
    busy = sum(x.user + x.system + getattr(x, "nice", 0.0) for x in ours)
    return _Load(time.monotonic(), busy - time.process_time())


@dataclass
class _Control:
    """The pools are the whole process's, so only the first Python thread to ask sets them."""

    owner: int | None = None
    settings: dict[object, tuple[Pool, int]] = field(default_factory=dict)  # the user's
    count: int = 1
    lock: threading.Lock = field(default_factory=threading.Lock)
    load: _Load | None = None
    idle: int = 1

    def adopt(self) -> None:
        for name, pool in (_blas(len(sys.modules)) | _engines).items():
            if name not in self.settings and (setting := pool.get()) > 1:
                self.settings[name] = pool, setting
                pool.set(min(self.count, setting))

    def use(self, count: int) -> None:
        if count != self.count:
            self.count = count
            for pool, setting in self.settings.values():
                pool.set(min(count, setting))

    def restore(self) -> None:
        for pool, setting in reversed(self.settings.values()):  # two may share their threads
            pool.set(setting)
        self.owner, self.settings, self.count = None, {}, 1

    def idle_cores(self) -> int:
        self.load = before = self.load or _load()
        if time.monotonic() >= before.clock + _INTERVAL:
            self.load = now = _load()
            taken = (now.others - before.others) / (now.clock - before.clock)
            free = int(len(limits.usable_cores()) - taken + _SLACK)
            self.idle = max(1, min(free, limits.core_count()))
        return self.idle


_engines: dict[object, Pool] = {}
_control = _Control()


def register(name: str, pool: Pool) -> None:
    """Take charge of an engine's own threads too."""
    _engines[name] = pool


@contextmanager
def managed() -> Iterator[None]:
    """One thread within, until `suit` finds that more would pay."""
    control = _control
    is_outermost = control.lock.acquire(blocking=False)
    try:
        if is_outermost:
            control.owner = threading.get_ident()
        if control.owner == threading.get_ident():
            control.adopt()
        yield
    finally:
        if is_outermost:
            control.restore()
            control.lock.release()


def manages(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """`managed` around each call. With contextlib's decorator, warnings would point into that."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **options: Arguments.kwargs) -> Returned:
        with managed():
            return function(*args, **options)

    return wrapped


def suit(elements: int) -> None:
    """Set the threads for work on tensors of this size. Outside `managed`, do nothing."""
    if _control.settings and _control.owner == threading.get_ident():
        wanted = elements // _SHARE
        _control.use(min(wanted, _control.idle_cores()) if wanted > 1 else 1)


@functools.lru_cache(maxsize=1)
def _blas(_modules: int) -> dict[object, Pool]:
    """Looking takes milliseconds, and only an import can have loaded another library."""
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    return {x.filepath: Pool(x.get_num_threads, x.set_num_threads) for x in libraries}


def _forget() -> None:
    """A forked child never leaves the calls that its parent was in."""
    global _control
    _control = _Control()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
