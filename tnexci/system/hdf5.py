"""Writing HDF5 files that are whole or absent, even on a full disk, and what goes into them."""

import hashlib
import io
import os
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import h5py
import numpy as np

from tnexci.system.store import atomic_write, member

_CHECKSUMMED = ("v110", "v110")


class _Disk(io.FileIO):
    """Keeps a failed write from HDF5, which could then no longer close the file, or would crash."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def new_file(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """An empty file that replaces `path` if the block ends well and every byte was written."""
    with _signals_held(), atomic_write(path) as draft, _Disk(draft, "r+") as disk:
        try:
            with h5py.File(disk, "w", libver=_CHECKSUMMED) as file:
                yield file
        finally:
            if disk.failure is not None:  # the cause of anything else that went wrong
                raise OSError(disk.failure.errno, disk.failure.strerror, os.fspath(path))


@contextmanager
def _signals_held() -> Iterator[None]:
    """An exception from a handler, raised while HDF5 is calling `write`, could lose that write."""
    caught: list[int] = []

    def deliver() -> None:
        for number in caught:
            signal.raise_signal(number)

    with ExitStack() as stack:
        stack.callback(deliver)
        if threading.current_thread() is threading.main_thread():
            for number in signal.valid_signals():
                if callable(handler := signal.getsignal(number)):
                    stack.callback(signal.signal, number, handler)
                    signal.signal(number, lambda which, _: caught.append(which))
        yield


@contextmanager
def in_memory() -> Iterator[tuple[h5py.File, io.BytesIO]]:
    """An empty file, and the buffer that holds it once the block has ended."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", libver=_CHECKSUMMED) as file:
        yield file, buffer


def write_array(group: h5py.Group, name: str, values: Any) -> None:
    array = np.asarray(values)
    checked = {"chunks": array.shape, "fletcher32": True} if array.size else {}
    group.create_dataset(name, data=array, track_times=False, **checked)


def write_label(group: h5py.Group, name: str, text: str) -> None:
    group.attrs[name] = np.bytes_(_encoded(text))


def write_texts(group: h5py.Group, name: str, texts: Iterable[str]) -> None:
    write_array(group, name, np.array([_encoded(text) for text in texts], "S"))


def read_texts(group: h5py.Group, name: str) -> list[str]:
    return [text.decode(errors="replace") for text in member(group, name, h5py.Dataset)[()]]


def _encoded(text: str) -> bytes:
    return text.encode(errors="backslashreplace")  # a file's name can hold anything


def digest(*parts: Any, decimals: int | None = None) -> str:
    """A hash of texts and arrays. With `decimals`, another machine's rounding leaves it alone."""
    found = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            found.update(f"{len(part)} {part}".encode())
            continue
        array = np.asarray(part, complex)
        array = (array if decimals is None else np.round(array, decimals)) + 0j  # no negative zero
        found.update(f"{array.shape}".encode() + array.astype("<c16").tobytes())
    return found.hexdigest()[:24]
