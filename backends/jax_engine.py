"""JAX, differentiated by its own transforms under jit."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from tnexci.engine import Array, Engine, Pure
from tnexci.errors import InputError
from tnexci_backends.partial import varying

_compiled = functools.lru_cache(maxsize=256)(jax.jit)


@functools.partial(jax.jit, static_argnums=(0, 2))
def _linearize(fn: Pure, args: Sequence[Array], wrt: tuple[int, ...]) -> tuple[Array, Pure]:
    # The result is a pytree, so the constants reach _push and _pull as arguments. Folded into
    # the compiled code instead, they would make compilation very slow.
    restricted, primals = varying(fn, args, wrt)
    return jax.linearize(restricted, *primals)


def _filled(batches: Sequence[Array | None], like: Sequence[Array]) -> list[Array]:
    size = next(len(batch) for batch in batches if batch is not None)
    return [
        jax.numpy.zeros((size, *x.shape), x.dtype) if batch is None else batch
        for batch, x in zip(batches, like, strict=True)
    ]


def _batched(fn: Callable[[Sequence[Array]], Sequence[Array]], batches: Sequence[Array]) -> Array:
    # Small batches are those of large tensors, which vmap would lay out badly for the cache.
    return (jax.vmap(fn) if len(batches[0]) > 2 else functools.partial(jax.lax.map, fn))(batches)


@jax.jit
def _push(linear: Pure, tangents: Sequence[Array]) -> Sequence[Array]:
    return _batched(lambda t: linear(*t), tangents)


@jax.jit
def _pull(linear: Pure, primals: Sequence[Array], cotangents: Sequence[Array]) -> Sequence[Array]:
    return _batched(jax.linear_transpose(linear, *primals), tuple(cotangents))


class _Linearized:
    def __init__(self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...]) -> None:
        self._primals = [args[i] for i in wrt]
        outputs, self._linear = _linearize(fn, tuple(args), wrt)
        self._outputs = [jax.ShapeDtypeStruct(y.shape, y.dtype) for y in outputs]

    def push(self, tangents: Sequence[Array | None]) -> Sequence[Array]:
        return _push(self._linear, _filled(tangents, self._primals))

    def pull(self, cotangents: Sequence[Array | None]) -> Sequence[Array]:
        return _pull(self._linear, self._primals, _filled(cotangents, self._outputs))


class JaxEngine(Engine):
    name = "jax"
    differentiates_svd = True

    def __init__(self, device: str | None = None) -> None:
        self.device = device or "cpu"
        platform, _, number = self.device.partition(":")
        try:
            self._device = jax.devices(platform)[int(number or 0)]
        except (RuntimeError, IndexError, ValueError) as error:
            raise InputError(f"JAX cannot use the device {device!r}: {error}") from error

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        # Left to itself, a GPU multiplies single precision in TF32, which has three digits.
        precision = jax.default_matmul_precision("highest")
        with jax.enable_x64(True), jax.default_device(self._device), precision:
            yield

    def asarray(self, array: np.ndarray) -> Array:
        with self.scope():
            return jax.numpy.asarray(array)

    def to_numpy(self, array: Array) -> np.ndarray:
        return np.array(array)

    def compile(self, fn: Pure) -> Pure:
        return _compiled(fn)

    def jvp(
        self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...], tangents: Sequence[Array]
    ) -> tuple[Array, ...]:
        return tuple(jax.jvp(*varying(fn, args, wrt), tuple(tangents))[1])

    def vjp(
        self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...], cotangents: Sequence[Array]
    ) -> tuple[Array, ...]:
        restricted, primals = varying(fn, args, wrt)
        return tuple(jax.vjp(restricted, *primals)[1](tuple(cotangents)))

    def linearize(self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...]) -> _Linearized:
        return _Linearized(fn, args, wrt)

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
