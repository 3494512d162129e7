"""CuPy on one GPU, differentiated by the built-in tape."""

import contextlib
import re
from collections.abc import Iterator

import cupy
import cupyx
import numpy as np

from tnexci.engine import Array, clear_errors, first_line
from tnexci.errors import InputError
from tnexci_backends.tape import TapeEngine


def _device_number(device: str | None) -> int:
    named = re.fullmatch(r"(?:cuda|gpu)(?::([0-9]+))?", device or "cuda")
    if named is None:
        raise InputError(
            f"the cupy backend runs on 'cuda' or 'cuda:N' only, not on {device!r}; "
            "for the CPU use the numpy backend"
        )
    try:
        count, reason = cupy.cuda.runtime.getDeviceCount(), "CUDA lists none"
    except (RuntimeError, OSError) as error:
        count, reason = 0, str(error)
    if not count:
        raise InputError(f"CuPy finds no GPU ({reason}); for the CPU use the numpy backend")
    number = int(named[1] or 0)
    if number >= count:
        known = ", ".join(f"cuda:{n}" for n in range(count))
        raise InputError(f"CuPy finds no device {device!r}; it has {known}")
    return number


class CupyEngine(TapeEngine):
    name = "cupy"

    def __init__(self, device: str | None = None) -> None:
        self._number = _device_number(device)
        self.device = f"cuda:{self._number}"

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        try:
            # Left to itself, CuPy returns whatever a failed decomposition left in memory.
            with clear_errors(self), cupy.cuda.Device(self._number), cupyx.errstate(linalg="raise"):
                yield
        except cupy.cuda.compiler.CompileException as error:  # each kernel, at its first use
            raise InputError(
                f"CuPy cannot compile for {self.device} ({first_line(error)}). It needs CUDA's "
                "headers: install the CUDA toolkit, or CuPy with its extra [ctk]"
            ) from error

    def asarray(self, array: np.ndarray) -> Array:
        with self.scope():
            return cupy.asarray(array, order="C")

    def to_numpy(self, array: Array) -> np.ndarray:
        with self.scope():
            return np.asarray(cupy.asnumpy(array))

    def synchronize(self) -> None:
        cupy.cuda.Device(self._number).synchronize()

    def free_memory(self) -> int:
        with self.scope():
            pool = cupy.get_default_memory_pool()
            # The driver counts the pool's idle blocks as taken.
            free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
            limit = pool.get_limit()
            return int(min(free, max(limit - pool.used_bytes(), 0)) if limit else free)

    def release_memory(self) -> int:
        with self.scope():
            cupy.get_default_memory_pool().free_all_blocks()
            return int(cupy.cuda.runtime.memGetInfo()[0])

    def peak_memory(self) -> int:
        with self.scope():
            # The pool gives memory back only when the device runs out.
            return int(cupy.get_default_memory_pool().total_bytes())
