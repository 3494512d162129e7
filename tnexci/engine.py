"""What an array engine must supply, and the registry that finds one by name."""

import contextlib
import functools
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib.metadata import entry_points
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from autoray import do

from tnexci.errors import InputError
from tnexci.support import allocator, limits, threads
from tnexci.support.checks import one_of

__all__ = ["Engine", "LinearMap"]

Array: TypeAlias = Any
Pure: TypeAlias = Callable[..., tuple[Array, ...]]
"""A hashable function from arrays to a tuple of arrays, with no arrays hidden in it."""

DIFFERENTIATIONS = "auto", "native", "tape"

_GROUP = "tnexci.backends"
_REQUIREMENTS = {"torch": "torch", "jax": "jax", "cupy": "cupy-cuda12x"}
_started_in: dict[str, int] = {}  # the process, for each engine that does not survive a fork
# The words of CUDA and its libraries, of XLA, and of torch on a CPU.
_NO_MEMORY = re.compile(
    "out.of.memory|ALLOC_FAILED|MemoryAllocation|RESOURCE_EXHAUSTED|bad_alloc|"
    "can't allocate memory|not enough memory",
    re.IGNORECASE,
)


class LinearMap(Protocol):
    """The derivative of a pure function at one point, with all that is constant computed once.

    Every array has one leading batch axis. None stands for zero.
    """

    def push(self, tangents: Sequence[Array | None]) -> Sequence[Array | None]:
        """One tangent per varied argument in, one per output out."""

    def pull(self, cotangents: Sequence[Array | None]) -> Sequence[Array | None]:
        """The transpose of `push`, with no complex conjugation."""


class Strategy(NamedTuple):
    """One way to differentiate an engine's arrays, with the functions that `Engine` describes."""

    jvp: Callable[..., tuple[Array, ...]]
    vjp: Callable[..., tuple[Array, ...]]
    linearize: Callable[..., LinearMap]


class Engine(ABC):
    """Devices, batching, compilation and differentiation for one array library.

    `fn` is a hashable function from arrays to a tuple of arrays, with no arrays hidden in it, and
    `wrt` lists the positions of its arguments that vary. `jvp` and `vjp` take no batch axis, and
    must work inside a function that is itself being differentiated.

    Args:
        device: Where to compute, or None for the default. Raise InputError if it does not exist.

    Attributes:
        name: As in its entry point.
        device: The one in use, such as "cpu".
        memory_overhead: What its derivatives hold, relative to the built-in tape; by default 2.
        differentiates_svd: Whether it does so to second order, which scheme="svd" needs.
    """

    name: str
    device: str
    _strategies: Mapping[str, Strategy] = {}  # if it has a choice; "auto" takes the first
    _requested = "auto"  # the differentiation that it was loaded with
    memory_overhead = 2.0
    differentiates_svd = False

    @abstractmethod
    def __init__(self, device: str | None = None) -> None:
        """Raise InputError if the device does not exist."""

    @property
    def differentiation(self) -> str:
        """Whose derivatives it takes: its library's, which is "native", or the "tape"."""
        return differentiations(self)[0] if self._requested == "auto" else self._requested

    @abstractmethod
    def asarray(self, array: np.ndarray) -> Array:
        """Put a host array on the device, keeping its double precision."""

    @abstractmethod
    def to_numpy(self, array: Array) -> np.ndarray:
        """Bring an array to the host."""

    @abstractmethod
    def jvp(
        self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...], tangents: Sequence[Array]
    ) -> tuple[Array, ...]:
        """Push one set of tangents through `fn`."""

    @abstractmethod
    def vjp(
        self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...], cotangents: Sequence[Array]
    ) -> tuple[Array, ...]:
        """Pull one set of cotangents back through `fn`, with no complex conjugation."""

    @abstractmethod
    def linearize(self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...]) -> LinearMap:
        """The derivative of `fn`, for repeated use."""

    def for_svd(self) -> "Engine":
        """The engine on the same arrays that differentiates an SVD; by default this one."""
        return self

    def compile(self, fn: Pure) -> Pure:
        """A faster equivalent of `fn`; by default `fn` itself."""
        return fn

    def scope(self) -> contextlib.AbstractContextManager[object]:
        """Settings, such as the device or the precision, for tnexci's own calls only."""
        return contextlib.nullcontext()

    def thread_pool(self) -> tuple[Callable[[], int], Callable[[int], object]] | None:
        """Functions that get and set the number of its CPU threads, if those are not NumPy's."""
        return None

    def synchronize(self) -> None:  # noqa: B027 - a CPU has nothing to wait for
        """Wait until the device has finished its work, before a clock is read."""

    def batch_elements(self) -> int:
        """How many numbers the largest batched intermediate should hold.

        A CPU is fastest when that stays in its cache, a GPU when it is large.
        """
        return 2**17 if self.device == "cpu" else 2**26

    def free_memory(self) -> int:
        """Bytes that the device can still allocate."""
        return limits.free_memory()

    def release_memory(self) -> int:
        """Give idle memory back to the device, and count the bytes that other processes can get."""
        return self.free_memory()

    def survives_fork(self) -> bool:
        """Whether a process that is forked from this one can still compute. On a GPU none can."""
        return self.device == "cpu"

    def peak_memory(self) -> int | None:
        """The most bytes held so far on a device with memory of its own, if that is known."""
        return None

    def __reduce__(self) -> tuple[object, ...]:
        return get_engine, (self.name, self.device, self._requested)


def engine_keywords(engine: Engine) -> dict[str, Any]:
    """Those with which `contract` and the like take this engine again."""
    return {"backend": engine.name, "device": engine.device, "differentiation": engine._requested}


def differentiations(engine: Engine) -> list[str]:
    """All that it can take, starting with the choice of "auto"."""
    return list(engine._strategies) or ["native"]


def engine_names() -> list[str]:
    """Every registered engine, installed or not. Imports none of them."""
    return sorted(entry_points(group=_GROUP).names)


def get_engine(backend: str, device: str | None = None, differentiation: str = "auto") -> Engine:
    """The engine registered under this name, imported on first use."""
    if not isinstance(backend, str) or not isinstance(device, str | None):
        raise InputError(f"backend and device must be names, not {backend!r} and {device!r}")
    requested = one_of("differentiation", differentiation, DIFFERENTIATIONS)
    engine = _load(backend.strip().lower(), device and device.strip().lower(), requested)
    process = os.getpid()
    if not engine.survives_fork() and _started_in.setdefault(engine.name, process) != process:
        raise fork_error(engine)
    return engine


def fork_error(engine: Engine) -> InputError:
    return InputError(
        f"{engine.name} on {engine.device} would hang or fail in a forked process. Use a run's "
        'workers, or ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))'
    )


@contextlib.contextmanager
def clear_errors(engine: Engine) -> Iterator[None]:
    """Each library has its own way to say that memory ran out. Here all become a MemoryError."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if not _NO_MEMORY.search(str(error)):
            raise
        raise MemoryError(
            f"{engine.name} ran out of memory on {engine.device}: lower chi, or set memory to "
            f"what is really free ({first_line(error)})"
        ) from error


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


def _try_out(engine: Engine) -> None:
    """A GPU's libraries and its compiler load on first use. Let them fail now, not mid-job."""
    with engine.scope():
        probe = engine.asarray(np.eye(2) * 1j)
        engine.to_numpy(do("linalg.svd", probe @ probe + probe)[1])


def _choose(engine: Engine, requested: str) -> None:
    """Set how it differentiates. Unless this is requested, scheme="svd" may leave the tape."""
    if requested not in differentiations(engine):
        raise InputError(
            f"the {engine.name} backend has no differentiation={requested!r}, "
            f"only {engine.differentiation!r}"
        )
    engine._requested = requested
    engine.differentiates_svd &= requested != "tape"


@functools.cache
def _load(name: str, device: str | None, requested: str) -> Engine:
    name = one_of("backend", name, engine_names())
    try:
        engine: Engine = entry_points(group=_GROUP)[name].load()(device)
        if requested != "auto":
            _choose(engine, requested)
        if engine.device != "cpu":
            _try_out(engine)
    except InputError:
        raise
    except ModuleNotFoundError as error:
        requirement = _REQUIREMENTS.get(name, error.name or name)
        raise InputError(
            f"the {name} backend is not installed ({error}). "
            f"Install it with: pip install {requirement}"
        ) from error
    except Exception as error:  # a broken driver or build can raise anything
        where = f" on {device}" if device else ""
        raise InputError(f"the {name} backend cannot start{where}: {first_line(error)}") from error
    allocator.keep_freed_blocks()
    with threads.managed():  # one thread, since each has a buffer of its own
        allocator.touch_blas_buffer()
    if pool := engine.thread_pool():
        threads.register(name, threads.Pool(*pool))
    return engine
