"""HDF5 files with checksums, and the arrays and texts in them."""

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from tnexci.errors import InputError
from tnexci.support import signals
from tnexci.support.writing import FileName, atomic_write

MAX_ELEMENTS = 2**24
DAMAGE = (OSError, KeyError, RuntimeError, ValueError)  # as h5py reports it
_MAX_SMALL = 2**16  # elements in anything but a tensor
_CHECKSUMMED = ("v110", "v110")  # from HDF5 1.10 on, all the structure of a file has checksums


@contextmanager
def open_file(path: FileName) -> Iterator[h5py.File]:
    """A file to read, also on a file system that refuses the lock that HDF5 asks for."""
    with ExitStack() as stack:
        try:
            file = h5py.File(path, "r")
        except OSError as error:
            # Only the text tells that a lock failed. One that a writer holds is respected.
            if isinstance(error, BlockingIOError) or not re.search(r"\block(ing)?\b", str(error)):
                raise
            # HDF5 never locks a stream, whereas HDF5_USE_FILE_LOCKING overrides locking=False.
            file = h5py.File(stack.enter_context(open(path, "rb")), "r")
        yield stack.enter_context(file)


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
def new_file(path: FileName, drafts: Path | None = None) -> Iterator[h5py.File]:
    """An empty file that replaces `path` if the block ends well and every byte was written."""
    # An exception from a handler, raised while HDF5 is calling `write`, could lose that write.
    with signals.held(), atomic_write(path, drafts) as draft, _Disk(draft, "r+") as disk:
        try:
            with h5py.File(disk, "w", libver=_CHECKSUMMED) as file:
                yield file
        finally:
            if disk.failure is not None:  # the cause of anything else that went wrong
                raise disk.failure


@contextmanager
def in_memory() -> Iterator[tuple[h5py.File, io.BytesIO]]:
    """An empty file, and the buffer that holds it once the block has ended."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", libver=_CHECKSUMMED) as file:
        yield file, buffer


def write_array(group: h5py.Group, name: str, values: ArrayLike) -> None:
    array = np.asarray(values)
    checked = {"chunks": array.shape, "fletcher32": True} if array.size else {}
    group.create_dataset(name, data=array, track_times=False, **checked)


def write_label(group: h5py.Group, name: str, text: str) -> None:
    # Strings of variable length would live in a heap that has no checksum.
    group.attrs[name] = np.bytes_(_encoded(text))


def write_texts(group: h5py.Group, name: str, texts: Iterable[str]) -> None:
    write_array(group, name, np.array([_encoded(text) for text in texts], "S"))


def is_sound(file: h5py.File, path: str = "/") -> bool:
    """Whether all of a group can be read. HDF5 tests the checksum of an array only then."""

    def read(_: str, node: h5py.Group | h5py.Dataset) -> None:
        dict(node.attrs)
        if isinstance(node, h5py.Dataset):
            node[()]

    try:
        read(path, file[path])
        file[path].visititems(read)
    except DAMAGE:
        return False
    return True


def member(group: h5py.Group, path: str, kind: type = h5py.Group) -> Any:
    """The group or dataset at `path`. Links, which could lead to other files, are not followed."""
    node = group
    for name in path.split("/"):
        link = node.get(name, getlink=True) if isinstance(node, h5py.Group) else None
        if not isinstance(link, h5py.HardLink):
            fault = "is missing" if link is None else "is a link"
            raise InputError(f"{node.name.rstrip('/')}/{name} {fault}")
        node = node[name]
    if not isinstance(node, kind):
        raise InputError(f"{node.name} should be a {kind.__name__.lower()}")
    return node


def read_label(group: h5py.Group, name: str) -> str:
    """A string attribute."""
    value = group.attrs.get(name)
    if not isinstance(value, bytes | str):
        raise InputError(f"{group.name} has no text attribute {name!r}")
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def check_version(group: h5py.Group, newest: int, what: str) -> None:
    version = group.attrs.get("version")
    if not isinstance(version, np.integer) or version < 1:
        raise InputError(f"the {what} has no valid format version")
    if version > newest:
        raise InputError(
            f"the {what} is in format version {version}, and this tnexci reads up to version "
            f"{newest}: upgrade tnexci"
        )


def read_small(group: h5py.Group, path: str, kinds: str = "iuf") -> Any:
    """A short dataset, as nested lists."""
    return read_array(member(group, path, h5py.Dataset), kinds, _MAX_SMALL).tolist()


def read_array(dataset: h5py.Dataset, kinds: str = "iufc", limit: int = MAX_ELEMENTS) -> np.ndarray:
    """A dataset of one of these NumPy kinds, if it unpacks to at most `limit` elements."""
    if dataset.dtype.kind not in kinds or dataset.dtype.itemsize > 256 or not dataset.size:
        raise InputError(f"{dataset.name} is empty or has the wrong type, {dataset.dtype}")
    if max(prod(dataset.shape), prod(dataset.chunks or ())) > limit:
        raise InputError(f"{dataset.name} unpacks to more than the limit of {limit} elements")
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{dataset.name} is stored outside the file")
    return np.asarray(dataset[()])


def read_texts(group: h5py.Group, name: str) -> list[str]:
    return [text.decode(errors="replace") for text in member(group, name, h5py.Dataset)[()]]


def _encoded(text: str) -> bytes:
    return text.encode(errors="backslashreplace")  # a file's name can hold anything
