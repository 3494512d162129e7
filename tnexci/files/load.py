"""Opening a state file of any format, which is told from the file's first bytes."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.files.arrays import leg_order, read_ad_peps, read_npy
from tnexci.files.contents import Contents, choose_pattern, unless_damaged
from tnexci.files.peps_torch.reader import read_peps_torch
from tnexci.files.varipeps import read_varipeps
from tnexci.models.alternatives import same_frame
from tnexci.support.checks import as_path, within
from tnexci.support.diagnostics import warn
from tnexci.support.hdf5 import member, open_file, read_label
from tnexci.support.text import MAX_TEXT_BYTES, decode, encoding_of, opened, quote
from tnexci.support.writing import FileName
from tnexci.system.cell import entry
from tnexci.system.frame import Spiral, as_rotation
from tnexci.system.lattice import Lattice, as_lattice, same_lattice
from tnexci.system.state import IPEPS, check_elements
from tnexci.system.state_file import LEGS, read_state

#: Generous, since other codes store whole environments beside the tensors. Those are never read.
MAX_BINARY_BYTES = 16 * 2**30


def load_state(
    path: str | os.PathLike[str],
    pattern: Sequence[Sequence[int]] | None = None,
    rotation: Spiral | str | None = None,
    lattice: Lattice | str | None = None,
    *,
    legs: str | Sequence[str] | None = None,
) -> IPEPS:
    """Read a state saved by tnexci, peps-torch, ad-peps, variPEPS or `numpy.save`.

    `pattern`, `rotation` and `lattice` are those of `IPEPS`. They supply what the file does not
    record. They must agree with tnexci's own files, and take the place of what is inferred from
    another code's. `legs` names the axes of a .npy file, as in "puldr" or
    ["physical", "north", "west", "south", "east"]; the default is "pnesw".
    """
    with within(as_path(path, "a state file")):
        contents = _read(path, legs, lattice)
        tiling = choose_pattern(contents, pattern)
        if contents.format == "tnexci":
            recorded = contents.rotation, contents.lattice, contents.charges
            state = IPEPS(contents.tensors(tiling), tiling, *recorded)
            _check_agreement(state, rotation, lattice)
            return state
        lattice = _lattice(contents, lattice)
        rotation = _rotation(contents, lattice) if rotation is None else rotation
        if contents.open_spiral and rotation is None:
            raise InputError(f"{contents.open_spiral}: give the rotation as a Spiral(q, axis)")
        state = IPEPS(contents.tensors(tiling), tiling, rotation, lattice)
    warn(contents.doubts)
    return state


def _lattice(contents: Contents, given: Lattice | str | None) -> Lattice:
    """The caller's lattice, which may be the file's in other units, or else the file's."""
    recorded, lattice = contents.lattice, as_lattice(contents.lattice if given is None else given)
    if recorded is not None and recorded.spin_count != lattice.spin_count:
        raise InputError(f"the lattice contradicts the file, which records {recorded}")
    return lattice


def _rotation(contents: Contents, lattice: Lattice) -> Spiral | None:
    if contents.angles is None:
        return contents.rotation
    qx, qy = np.linalg.solve(lattice.vectors, contents.angles)
    return Spiral((qx, qy), "y")


def describe(
    path: str | os.PathLike[str], *, legs: str | Sequence[str] | None = None
) -> dict[str, Any]:
    """What a state file holds and what it leaves out, in values that JSON can carry."""
    with within(as_path(path, "a state file")):
        contents = _read(path, legs)
        # Whether the bonds match may depend on `legs`, so that is left to the loading.
        tensors = contents.tensors(contents.pattern) if contents.pattern else []
        for number, tensor in enumerate(tensors):
            check_elements(tensor, f"tensor {number}")
    pattern, lattice = contents.pattern, contents.lattice
    rotation = _rotation(contents, as_lattice(lattice))
    recorded = {
        "legs": contents.format != "npy",
        "shapes": contents.shapes is not None,
        "pattern": pattern is not None,
        "rotation": contents.format == "tnexci" or rotation is not None,
        "lattice": lattice is not None,
    }
    return {
        "format": contents.format,
        "shapes": contents.shapes and [list(shape) for shape in contents.shapes],
        "dtype": contents.dtype.name,
        "cell": _cell(contents),
        "pattern": pattern and [list(row) for row in pattern],
        "rotation": rotation and {"q": list(rotation.q), "axis": rotation.axis},
        "lattice": lattice and lattice.name,
        **({"particles": lattice.particles} if lattice and lattice.particles else {}),
        "not_recorded": [name for name, known in recorded.items() if not known],
    }


def _cell(contents: Contents) -> list[list[int | None]] | None:
    """The rows of tensor numbers that the file lays out, whether or not they tile the plane."""
    if contents.placement is None:
        return None if contents.pattern is None else [list(row) for row in contents.pattern]
    places, columns, rows = contents.placement
    tensor_at = partial(entry, contents.pattern) if contents.pattern else lambda *at: places.get(at)
    return [[tensor_at(x, y) for x in range(columns)] for y in range(rows)]


def _read(path: FileName, legs: Any, lattice: Lattice | str | None = None) -> Contents:
    with opened(path, MAX_BINARY_BYTES) as stream:
        head = stream.read(4096)
        stream.seek(0)
        if head.startswith(b"\x93NUMPY"):
            return read_npy(stream, LEGS if legs is None else leg_order(legs))
        if legs is not None:
            raise InputError("legs applies only to .npy files; other formats fix their own order")
        if head.startswith(b"PK\x03\x04"):
            return read_ad_peps(stream)
    if head.startswith(b"\x89HDF"):
        return _read_hdf5(path, None if lattice is None else as_lattice(lattice))
    start = head.decode(encoding_of(head), "replace").lstrip("\ufeff").lstrip()
    if start[:1] not in ("{", ""):
        raise InputError(_unknown_format(head, start))
    with opened(path, MAX_TEXT_BYTES) as stream:
        return read_peps_torch(decode(stream.read()))


def _read_hdf5(path: FileName, lattice: Lattice | None) -> Contents:
    with unless_damaged("HDF5"), open_file(path) as file:
        if "format" not in file.attrs:
            return read_varipeps(file, lattice)
        is_result = read_label(file, "format") == "tnexci-result"
        group = member(file, "state") if is_result else file
        tensors, pattern, spiral, lattice, charges = read_state(group)
        recorded = {"lattice": lattice, "rotation": spiral, "charges": charges}
        return Contents.of("tnexci", tensors, pattern=pattern, **recorded)


def _unknown_format(head: bytes, start: str) -> str:
    if head.startswith(b"\x80"):
        return "this is a pickle, which could run code and so is never loaded"
    if head.startswith((b"HDF5-based Julia Data Format", b"Julia data file")):
        return "this is Julia's JLD format, which is not read; save the tensor as a .npy file"
    if head.startswith(b"\x1f\x8b"):
        return "this file is compressed with gzip; unpack it first"
    if start.startswith(("//", "/*", "#", "```")) and "{" in start:
        line = start.splitlines()[0].partition("{")[0]
        return f"JSON does not allow comments or other text before it: remove {quote(line)}"
    if start.startswith("version https://git-lfs"):
        return "this is a Git LFS pointer, not the file itself; run `git lfs pull`"
    return (
        "this is not a state in a known format (tnexci, peps-torch JSON, ad-peps, variPEPS or "
        f".npy): it starts with {quote(start[:20])}"
    )


def _check_agreement(
    state: IPEPS, rotation: Spiral | str | None, lattice: Lattice | str | None
) -> None:
    if lattice is not None:
        try:
            same = same_lattice(as_lattice(lattice), state.lattice, state.physical_dim)
        except InputError as error:
            raise InputError(f"{error}; the file records {state.lattice}") from None
        if not same:
            raise InputError(f"the lattice contradicts the file, which records {state.lattice}")
    given = as_rotation(rotation, state.lattice)
    if given is not None and not same_frame(given, state):
        raise InputError(
            f"the rotation contradicts the file, which records {state.rotation or 'no rotation'}; "
            "to change it, convert the original file again with the rotation, or build "
            "IPEPS(state.tensors, state.pattern, rotation)"
        )
