"""Keeping pages mapped: the work space of BLAS, and what glibc would hand back to the kernel.

Other C libraries are left as they are.
"""

import ctypes
import os
import platform

import numpy as np

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_LARGEST = 2**25  # bytes: the highest that glibc's threshold for mapping a block can go


def keep_freed_blocks() -> None:
    """Reuse them, since the page faults of fresh ones would cost more than the arithmetic."""
    if "MALLOC_TRIM_THRESHOLD_" in os.environ:
        # Dask sets it for its workers, which stops glibc from adapting either threshold.
        _call("mallopt", _M_MMAP_THRESHOLD, _LARGEST)
        _call("mallopt", _M_TRIM_THRESHOLD, 2 * _LARGEST)
    else:
        np.empty(_LARGEST - 2**16, np.uint8)  # glibc adapts both to the largest block freed


def touch_blas_buffer() -> None:
    """One wide product in single precision, which maps the pages that smaller ones leave out.

    Until then, OpenBLAS has been seen to take three to four times as long for those.
    """
    for dtype in (np.float32, np.complex64):
        np.matmul(np.ones((32, 400), dtype), np.ones((400, 800), dtype))


def return_freed_blocks() -> None:
    _call("malloc_trim", 0)


def _call(name: str, *arguments: int) -> None:
    if platform.libc_ver()[0] == "glibc":
        getattr(ctypes.CDLL(None), name)(*arguments)
