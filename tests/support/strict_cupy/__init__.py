"""A stand-in for CuPy that computes with NumPy, and refuses what CuPy refuses.

It is registered as the engine "strict", which runs the CuPy engine's own code.
"""

from tests.support.strict_cupy.arrays import function, ndarray
from tests.support.strict_cupy.library import (
    asarray,
    asnumpy,
    cuda,
    errstate,
    get_default_memory_pool,
    linalg,
)
from tests.support.strict_cupy.machine import machine

__all__ = [
    "asarray",
    "asnumpy",
    "cuda",
    "errstate",
    "get_default_memory_pool",
    "linalg",
    "machine",
    "ndarray",
]


def __getattr__(name):
    return function(name)
