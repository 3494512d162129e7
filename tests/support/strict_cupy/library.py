"""What CuPy has beyond NumPy: transfers, devices, the memory pool and the error state."""

import contextlib
import functools
from types import SimpleNamespace

import numpy as np

from tests.support.strict_cupy.arrays import function, ndarray
from tests.support.strict_cupy.machine import machine


def _recorded(name, method=False):
    def decorate(fn):
        @functools.wraps(fn)
        def checked(*args, **kwargs):
            machine.use(name, args[method:], kwargs)
            return fn(*args, **kwargs)

        return checked

    return decorate


@_recorded("asarray")
def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        return ndarray(np.asarray(a._data, dtype, order))
    machine.moved("upload", np.size(a))
    return ndarray(np.array(a, dtype, order=order))


@_recorded("asnumpy")
def asnumpy(a):
    return a.get() if isinstance(a, ndarray) else np.asarray(a)


@_recorded("cupyx.errstate")
@contextlib.contextmanager
def errstate(*, linalg):
    before, machine.linalg = machine.linalg, linalg
    try:
        yield
    finally:
        machine.linalg = before


class Device:
    @_recorded("cuda.Device", method=True)
    def __init__(self, device):
        self._number = device

    @_recorded("cuda.Device.__enter__", method=True)
    def __enter__(self):
        self._before, machine.current = machine.current, self._number

    @_recorded("cuda.Device.__exit__", method=True)
    def __exit__(self, *error):
        machine.current = self._before

    @_recorded("cuda.Device.synchronize", method=True)
    def synchronize(self):
        machine.synchronized = self._number


def _free_all_blocks():
    machine.free, machine.pool_idle = machine.free + machine.pool_idle, 0


@_recorded("get_default_memory_pool")
def get_default_memory_pool():
    methods = {
        "used_bytes": lambda: machine.pool_used,
        "free_bytes": lambda: machine.pool_idle,
        "total_bytes": lambda: machine.pool_used + machine.pool_idle,
        "get_limit": lambda: machine.pool_limit,
        "free_all_blocks": _free_all_blocks,
    }
    return SimpleNamespace(
        **{name: _recorded(f"cuda.MemoryPool.{name}")(fn) for name, fn in methods.items()}
    )


@_recorded("cuda.runtime.getDeviceCount")
def _device_count():
    if not machine.devices:
        raise RuntimeError("cudaErrorNoDevice")
    return machine.devices


@_recorded("cuda.runtime.memGetInfo")
def _memory():
    return machine.free, machine.free + machine.pool_used + machine.pool_idle


class CompileException(Exception):
    """Like CuPy's, it is no RuntimeError."""


class _Linalg:
    def __getattr__(self, name):
        return function(f"linalg.{name}")


cuda = SimpleNamespace(
    Device=Device,
    compiler=SimpleNamespace(CompileException=CompileException),
    runtime=SimpleNamespace(getDeviceCount=_device_count, memGetInfo=_memory),
)
linalg = _Linalg()
