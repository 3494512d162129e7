"""PyTorch, differentiated by the built-in tape, or more slowly by `torch.func`."""

import contextlib
import functools
import os
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch

from tnexci.engine import Array, Engine, Pure, Strategy, clear_errors, first_line, get_engine
from tnexci.errors import InputError
from tnexci.tensor.decompositions import svd
from tnexci.tensor.tape import TAPE, Arrays
from tnexci_backends.partial import varying
from tnexci_backends.tape import TapeEngine


def _transposed(fn: Pure, primals: Sequence[Array]) -> tuple[tuple[Array, ...], Pure]:
    """The outputs of `fn` and its plain transpose; torch's own vjp is the adjoint."""
    outputs, adjoint = torch.func.vjp(fn, *primals)

    def pull(*cotangents: Array) -> tuple[Array, ...]:
        return tuple(g.conj() for g in adjoint(tuple(c.conj() for c in cotangents)))

    return outputs, pull


def _dense(x: Array) -> Array:
    return x.clone(memory_format=torch.contiguous_format)


def _jvp(fn: Pure, args: Arrays, wrt: tuple[int, ...], tangents: Arrays) -> tuple[Array, ...]:
    # Nested forward mode fails on views unless tangent and primal are laid out alike.
    restricted, primals = varying(fn, [_dense(x) for x in args], wrt)
    return tuple(torch.func.jvp(restricted, primals, tuple(map(_dense, tangents)))[1])


def _vjp(fn: Pure, args: Arrays, wrt: tuple[int, ...], cotangents: Arrays) -> tuple[Array, ...]:
    return _transposed(*varying(fn, args, wrt))[1](*cotangents)


class _Linearized:
    def __init__(self, fn: Pure, args: Arrays, wrt: tuple[int, ...]) -> None:
        restricted, self._primals = varying(fn, args, wrt)
        self._outputs, self._pull = _transposed(restricted, self._primals)

    @functools.cached_property
    def _push(self) -> Pure:
        # Transposing the transpose keeps the constants; torch.func.jvp would recompute them.
        return _transposed(self._pull, [torch.zeros_like(y) for y in self._outputs])[1]

    def push(self, tangents: Sequence[Array | None]) -> Sequence[Array]:
        return _batched(self._push, tangents, self._primals)

    def pull(self, cotangents: Sequence[Array | None]) -> Sequence[Array]:
        return _batched(self._pull, cotangents, self._outputs)


def _batched(
    fn: Callable[..., Sequence[Array]], batches: Sequence[Array | None], like: Sequence[Array]
) -> Sequence[Array]:
    size = next(len(batch) for batch in batches if batch is not None)
    filled = [
        x.new_zeros((size, *x.shape)) if batch is None else batch
        for batch, x in zip(batches, like, strict=True)
    ]
    if size > 2:  # with fewer, vmap's extra copies cost more than its batching saves
        try:
            return torch.func.vmap(fn)(*filled)
        except RuntimeError as error:
            # The adjoint of a complex SVD checks itself with allclose, which vmap cannot batch.
            if "allclose" not in str(error):
                raise
    results = [fn(*row) for row in zip(*filled, strict=True)]
    return [torch.stack(c) if size > 1 else c[0][None] for c in zip(*results, strict=True)]


@svd.register("torch")
def _svd(matrix: Array) -> tuple[Array, ...]:
    driver = "gesvd" if matrix.is_cuda and not torch.version.hip else None
    return tuple(torch.linalg.svd(matrix, full_matrices=False, driver=driver))


class TorchEngine(TapeEngine):
    name = "torch"
    _strategies: Mapping[str, Strategy] = {
        "tape": TAPE,
        "native": Strategy(_jvp, _vjp, _Linearized),
    }
    differentiates_svd = True
    memory_overhead = 2.0  # that of `torch.func`
    _process = os.getpid()  # an engine that is loaded after a fork must know of it too

    def __init__(self, device: str | None = None) -> None:
        try:
            named = (device or "cpu").replace("gpu", "cuda")
            probe = torch.zeros(1, dtype=torch.complex128, device=named)
            probe.cpu()
            self.device = str(probe.device)  # a bare "cuda" would follow torch's current device
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            reason = first_line(error)
            raise InputError(f"torch cannot use the device {device!r}: {reason}") from error

    def scope(self) -> contextlib.AbstractContextManager[object]:
        if os.getpid() != self._process:  # forked: OpenMP would wait for its parent's threads
            torch.set_num_threads(1)
        return clear_errors(self)

    def thread_pool(self) -> tuple[Callable[[], int], Callable[[int], object]]:
        def limit(count: int) -> None:
            torch.set_num_threads(count if os.getpid() == self._process else 1)

        return torch.get_num_threads, limit

    def asarray(self, array: np.ndarray) -> Array:
        with clear_errors(self):
            return torch.from_numpy(np.array(array, order="C")).to(self.device)

    def to_numpy(self, array: Array) -> np.ndarray:
        with clear_errors(self):
            return np.asarray(array.numpy(force=True))

    def for_svd(self) -> Engine:
        return get_engine(self.name, self.device, "native")  # the tape has no rule for an SVD

    def synchronize(self) -> None:
        if self.device.startswith("cuda"):
            torch.cuda.synchronize(self.device)

    def free_memory(self) -> int:
        if self.device.startswith("cuda"):
            # The driver counts the idle blocks in torch's cache as taken.
            cuda, device = torch.cuda, self.device
            idle = cuda.memory_reserved(device) - cuda.memory_allocated(device)
            return int(cuda.mem_get_info(device)[0] + idle)
        return super().free_memory()

    def release_memory(self) -> int:
        if self.device.startswith("cuda"):
            torch.cuda.empty_cache()
            return int(torch.cuda.mem_get_info(self.device)[0])
        return super().release_memory()

    def peak_memory(self) -> int | None:
        on_gpu = self.device.startswith("cuda")
        return int(torch.cuda.max_memory_reserved(self.device)) if on_gpu else None
