"""JAX, differentiated by its own transforms under jit, or by the built-in tape."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from tnexci.engine import Array, Pure, Strategy, clear_errors, first_line
from tnexci.errors import InputError
from tnexci.tensor.decompositions import svd
from tnexci.tensor.tape import TAPE, Arrays
from tnexci_backends.partial import varying
from tnexci_backends.tape import TapeEngine

_QUICK_COMPILER = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


@functools.cache
def _cpu_options() -> dict[str, object] | None:
    """They compile three times as fast, into code that is no slower. Not every XLA knows them."""
    try:
        jax.jit(jax.numpy.negative, compiler_options=_QUICK_COMPILER).lower(1.0).compile()
    except (RuntimeError, ValueError):
        return None
    return dict(_QUICK_COMPILER)


@functools.lru_cache(maxsize=256)
def _compiled(fn: Callable, on_cpu: bool, static: tuple[int, ...] = ()) -> Callable:
    return jax.jit(fn, static_argnums=static, compiler_options=_cpu_options() if on_cpu else None)


@svd.register("jax")
@jax.jit
def _svd(matrix: Array) -> tuple[Array, ...]:
    usual = functools.partial(jax.lax.linalg.svd, full_matrices=False)
    gesvd = functools.partial(usual, algorithm=jax.lax.linalg.SvdAlgorithm.QR)
    return tuple(jax.lax.platform_dependent(matrix, cuda=gesvd, rocm=gesvd, default=usual))


def _jvp(fn: Pure, args: Arrays, wrt: tuple[int, ...], tangents: Arrays) -> tuple[Array, ...]:
    return tuple(jax.jvp(*varying(fn, args, wrt), tuple(tangents))[1])


def _vjp(fn: Pure, args: Arrays, wrt: tuple[int, ...], cotangents: Arrays) -> tuple[Array, ...]:
    restricted, primals = varying(fn, args, wrt)
    return tuple(jax.vjp(restricted, *primals)[1](tuple(cotangents)))


def _linearize(fn: Pure, args: Sequence[Array], wrt: tuple[int, ...]) -> Pure:
    # The result is a pytree, so the constants reach _push and _pull as arguments. Folded into
    # the compiled code instead, they would make compilation very slow.
    restricted, primals = varying(fn, args, wrt)
    return jax.linearize(restricted, *primals)[1]


def _batched(
    fn: Callable[[Sequence[Array]], Array], batches: Sequence[Array | None], like: Sequence[Array]
) -> Array:
    size = next(len(batch) for batch in batches if batch is not None)
    filled = tuple(
        jax.numpy.zeros((size, *x.shape), x.dtype) if batch is None else batch
        for batch, x in zip(batches, like, strict=True)
    )
    # Small batches are those of large tensors, which vmap would lay out badly for the cache.
    return jax.vmap(fn)(filled) if size > 2 else jax.lax.map(fn, filled)


def _push(linear: Pure, primals: Sequence[Array], tangents: Sequence[Array | None]) -> Array:
    return _batched(lambda t: linear(*t), tangents, primals)


def _pull(linear: Pure, primals: Sequence[Array], cotangents: Sequence[Array | None]) -> Array:
    outputs = jax.eval_shape(linear, *primals)
    return _batched(jax.linear_transpose(linear, *primals), cotangents, outputs)


class _Linearized:
    def __init__(self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...], on_cpu: bool) -> None:
        linear = _compiled(_linearize, on_cpu, (0, 2))(fn, tuple(args), wrt)
        self._point, self._on_cpu = (linear, [args[i] for i in wrt]), on_cpu

    def push(self, tangents: Sequence[Array | None]) -> Sequence[Array]:
        return _compiled(_push, self._on_cpu)(*self._point, tangents)

    def pull(self, cotangents: Sequence[Array | None]) -> Sequence[Array]:
        return _compiled(_pull, self._on_cpu)(*self._point, cotangents)


class JaxEngine(TapeEngine):
    name = "jax"
    memory_overhead = 2.0
    differentiates_svd = True

    def __init__(self, device: str | None = None) -> None:
        platform, _, number = (device or "cpu").partition(":")
        try:
            self._device = dict(enumerate(jax.devices(platform)))[int(number or 0)]
        except (RuntimeError, KeyError, ValueError) as error:
            reason = "it has none of that number" if type(error) is KeyError else first_line(error)
            raise InputError(f"JAX cannot use the device {device!r}: {reason}") from error
        self._on_cpu = self._device.platform == "cpu"
        # Batches and budgets go by this name, and all of JAX's CPUs are the same cores and memory.
        self.device = "cpu" if self._on_cpu else str(device)
        linearize = functools.partial(_Linearized, on_cpu=self._on_cpu)
        self._strategies = {"native": Strategy(_jvp, _vjp, linearize), "tape": TAPE}

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        # Left to itself, a GPU multiplies single precision in TF32, which has three digits.
        precision = jax.default_matmul_precision("highest")
        with clear_errors(self), jax.enable_x64(True), jax.default_device(self._device), precision:
            yield

    def asarray(self, array: np.ndarray) -> Array:
        with self.scope():
            return jax.numpy.asarray(array)

    def to_numpy(self, array: Array) -> np.ndarray:
        # JAX computes ahead. Waiting raises its errors, where reading would abort the process.
        with clear_errors(self):
            return np.array(jax.block_until_ready(array))

    def compile(self, fn: Pure) -> Pure:
        return _compiled(fn, self._on_cpu)

    def synchronize(self) -> None:
        jax.block_until_ready(jax.live_arrays(self._device.platform))

    def free_memory(self) -> int:
        if stats := self._device.memory_stats():
            return int(stats["bytes_limit"] - stats["bytes_in_use"])
        return super().free_memory()

    def release_memory(self) -> int:
        if stats := self._device.memory_stats():
            # The pool never shrinks, and by default it starts at its limit.
            limit = stats["bytes_limit"]
            return int(max(limit - stats.get("pool_bytes", limit), 0))
        return super().release_memory()

    def survives_fork(self) -> bool:
        return False  # XLA's threads are gone in the child, and it waits for them

    def peak_memory(self) -> int | None:
        return (self._device.memory_stats() or {}).get("peak_bytes_in_use")
