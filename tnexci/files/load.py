"""Opening a state file of any format."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tnexci.errors import InputError
from tnexci.files.arrays import leg_order, read_npy
from tnexci.files.contents import Contents, choose_pattern, within
from tnexci.files.peps_torch import read_peps_torch
from tnexci.files.text import MAX_TEXT_BYTES, decode, file_size
from tnexci.system.state import IPEPS
from tnexci.system.store import LEGS


def load_state(
    path: str | os.PathLike[str],
    pattern: Any = None,
    rotation: Any = None,
    lattice: Any = None,
    *,
    legs: str | Sequence[str] | None = None,
) -> IPEPS:
    """Read a state from a file."""
    with within(path):
        contents = _read(Path(path), legs)
        pattern = choose_pattern(contents, pattern)
        return IPEPS(contents.tensors(pattern), pattern, rotation, lattice)


def _read(path: Path, legs: str | Sequence[str] | None) -> Contents:
    file_size(path, MAX_TEXT_BYTES)
    with path.open("rb") as stream:
        head = stream.read(8)
        stream.seek(0)
        if head.startswith(b"\x93NUMPY"):
            return read_npy(stream, LEGS if legs is None else leg_order(legs))
        if legs is not None:
            raise InputError("legs applies only to .npy files; this format fixes its own order")
        return read_peps_torch(decode(stream.read()))
