"""tnexci's own HDF5 state file, laid out in docs/files.md, and the limits on reading any file."""

import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from tnexci.errors import InputError
from tnexci.system.cell import MAX_SITES, Pattern, as_pattern
from tnexci.system.frame import Spiral
from tnexci.system.lattice import Lattice
from tnexci.system.spins import MAX_PHYSICAL_DIM
from tnexci.system.state import IPEPS, MAX_BOND_DIM

FORMAT = "tnexci-state"
VERSION = 1
LEGS = ("physical", "north", "east", "south", "west")

MAX_ELEMENTS = 2**24
_MAX_SMALL = 2**16  # elements in anything but a tensor


class StoredState(NamedTuple):
    """The arguments of `IPEPS`, in order."""

    tensors: list[np.ndarray]
    pattern: Pattern
    rotation: Spiral | None
    lattice: Lattice


def save_state(state: IPEPS, path: str | os.PathLike[str]) -> None:
    """Write a state to a file of its own."""
    # From HDF5 1.10 on, all the structure of a file carries checksums.
    with atomic_write(path) as draft, h5py.File(draft, "w", libver=("v110", "v110")) as file:
        write_state(state, file)


def write_state(state: IPEPS, group: h5py.Group) -> None:
    """Write a state into an empty group."""
    check_shapes([tensor.shape for tensor in state.tensors])  # never write what cannot be read
    _write_text(group, "format", FORMAT)
    group.attrs["version"] = VERSION
    _write_text(group, "legs", ",".join(LEGS))
    for number, tensor in enumerate(state.tensors):
        _write_array(group, f"tensors/{number}", tensor)
    _write_array(group, "pattern", state.pattern)
    if state.rotation is not None:
        _write_array(group, "rotation/q", state.rotation.q)
        _write_text(group["rotation"], "axis", state.rotation.axis)
    write_lattice(state.lattice, group.create_group("lattice"))


def read_state(group: h5py.Group) -> StoredState:
    """What `write_state` wrote: `IPEPS(*read_state(group))` is the state."""
    if (kind := read_label(group, "format")) != FORMAT:
        raise InputError(f"the format is {kind[:40]!r}, not {FORMAT!r}")
    version = group.attrs.get("version")
    if not isinstance(version, np.integer) or version < 1:
        raise InputError("the state has no valid format version")
    if version > VERSION:
        raise InputError(
            f"the state is in format version {version}, and this tnexci reads up to version "
            f"{VERSION}: upgrade tnexci"
        )
    if read_label(group, "legs") != ",".join(LEGS):
        raise InputError(f"the legs should be recorded as {','.join(LEGS)}")

    tensors = member(group, "tensors", h5py.Group)
    check_count(len(tensors))
    datasets = [member(tensors, str(number), h5py.Dataset) for number in range(len(tensors))]
    check_shapes([dataset.shape or () for dataset in datasets])
    rotation = None
    if "rotation" in group:
        spiral = member(group, "rotation", h5py.Group)
        rotation = Spiral(read_small(spiral, "q"), read_label(spiral, "axis"))
    return StoredState(
        [read_array(dataset) for dataset in datasets],
        as_pattern(read_small(group, "pattern"), len(datasets)),
        rotation,
        read_lattice(member(group, "lattice", h5py.Group)),
    )


def write_lattice(lattice: Lattice, group: h5py.Group) -> None:
    _write_text(group, "name", lattice.name)
    for name in ("vectors", "positions", "spins", "pattern"):
        if getattr(lattice, name) is not None:
            _write_array(group, name, getattr(lattice, name))
    _write_array(group, "point_names", [name.encode() for name in lattice.points])
    _write_array(group, "points", list(lattice.points.values()))


def read_lattice(group: h5py.Group) -> Lattice:
    names, points = read_small(group, "point_names", "S"), read_small(group, "points")
    if np.ndim(names) != 1 or np.shape(points) != (len(names), 2):
        raise InputError("the lattice should have one name for each of its points")
    return Lattice(
        read_small(group, "vectors"),
        read_small(group, "positions"),
        read_small(group, "spins") if "spins" in group else None,
        points={name.decode(errors="replace"): k for name, k in zip(names, points, strict=True)},
        pattern=read_small(group, "pattern") if "pattern" in group else None,
        name=read_label(group, "name"),
    )


def _write_text(group: h5py.Group, name: str, text: str) -> None:
    # Strings of variable length would live in a heap that has no checksum.
    group.attrs[name] = np.bytes_(text.encode())


def _write_array(group: h5py.Group, name: str, values: Any) -> None:
    array = np.asarray(values)
    group.create_dataset(name, data=array, chunks=array.shape, fletcher32=True, track_times=False)


def member(group: h5py.Group, path: str, kind: type) -> Any:
    """The group or dataset at `path`. Links, which could lead to other files, are not followed."""
    node = group
    for name in path.split("/"):
        link = node.get(name, getlink=True) if isinstance(node, h5py.Group) else None
        if not isinstance(link, h5py.HardLink):
            problem = "is missing" if link is None else "is a link"
            raise InputError(f"{node.name.rstrip('/')}/{name} {problem}")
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


def check_count(count: int) -> None:
    """Refuse this many tensors before any is looked at."""
    if not 1 <= count <= MAX_SITES:
        raise InputError(f"there are {count} tensors; the limit is 1 to {MAX_SITES}")


def check_shapes(shapes: Sequence[Sequence[int]]) -> None:
    """Refuse tensors of these shapes, physical leg first, before they are allocated."""
    check_count(len(shapes))
    for shape in shapes:
        if len(shape) != len(LEGS):
            raise InputError(f"a tensor has {len(shape)} legs, not one physical and four virtual")
        if min(shape) < 1:
            raise InputError(f"a tensor has the shape {tuple(shape)}; dimensions start at 1")
        if shape[0] > MAX_PHYSICAL_DIM:
            raise InputError(
                f"the physical dimension {shape[0]} is over the limit of {MAX_PHYSICAL_DIM}"
            )
        if (bond := max(shape[1:])) > MAX_BOND_DIM:
            raise InputError(f"the bond dimension {bond} is over the limit of {MAX_BOND_DIM}")
    elements = sum(prod(shape) for shape in shapes)
    if elements > MAX_ELEMENTS:
        raise InputError(f"the tensors have {elements} elements, over the limit of {MAX_ELEMENTS}")


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A new, empty file that replaces `path` if the block ends well, and is removed if not."""
    try:
        target = Path(os.path.realpath(path))  # replace what a link points to, not the link
        draft = target.parent / f".{target.name[:40]}.{secrets.token_hex(6)}.tmp"
        if target.exists() and not target.is_file():
            raise OSError("it is a directory" if target.is_dir() else "it is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("it is read-only")
        if not target.parent.is_dir():
            raise OSError("its directory does not exist")
        draft.touch(exist_ok=False)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be written: {reason}") from None
    try:
        yield draft
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
