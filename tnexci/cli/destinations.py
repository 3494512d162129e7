"""The files that commands write, checked before the work that they are to hold."""

import argparse
import os
import re
from collections.abc import Mapping
from enum import Enum
from pathlib import Path

from tnexci.errors import InputError
from tnexci.fitting.result import FORMAT as FIT_FORMAT
from tnexci.runs.archive import layout
from tnexci.support.hdf5 import DAMAGE, open_file, read_label
from tnexci.support.writing import FileName, check_ending, writable
from tnexci.system import state_file

PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg")


class Kind(Enum):
    STATE = "a tnexci state"
    CHECKPOINT = "the checkpoint of a search"
    RESULT = "the result of a run"
    FIT = "a fit"
    TABLE = "a table of poles"
    COMPARISON = "a comparison of engines"
    PICTURE = "a picture"
    OTHER = "some other file"


# A run checks the name of its result itself, since it continues one under any name.
_FORMATS = {Kind.STATE: "HDF5", Kind.TABLE: "CSV", Kind.COMPARISON: "JSON"}
_BEGINNINGS = {
    Kind.TABLE: rb"index,label,(kx,ky|h,k,l),distance,status,",
    Kind.COMPARISON: rb'\{\s*"format_version": *\d+,\s*"passed"',
    Kind.PICTURE: rb"\x89PNG|%PDF|%!PS|\xff\xd8\xff|(<[?!][^>]*>\s*)*<svg",
}


def kind_of(path: FileName) -> Kind | None:
    """By what the file holds, whatever its name. None if there is nothing to lose."""
    if not os.path.exists(path) or not os.path.getsize(path):
        return None
    try:
        with open(path, "rb") as stream:
            head = stream.read(1024)
        for kind, beginning in _BEGINNINGS.items():
            if re.match(beginning, head):
                return kind
        with open_file(path) as file:
            if (label := read_label(file, "format")) == state_file.FORMAT:
                return Kind.CHECKPOINT if "search" in file else Kind.STATE
            return {layout.RESULT: Kind.RESULT, FIT_FORMAT: Kind.FIT}.get(label, Kind.OTHER)
    except (*DAMAGE, TypeError):
        return Kind.OTHER


def add_force(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace a file of another kind")


def destination(path: FileName | None, kind: Kind, force: bool) -> Path | None:
    """Where a file of this kind will go, if it was asked for."""
    if path is None:
        return None
    if kind is Kind.PICTURE and Path(path).suffix.lower() not in PICTURES:
        raise InputError(f"the name of a plot must end in one of {', '.join(PICTURES)}")
    if kind in _FORMATS:
        check_ending(path, _FORMATS[kind])
    present = kind_of(writable(path))
    if present not in (None, kind) and not force:
        raise InputError(
            f"{path} is not {kind.value} but {present.value}, so it is left alone. Name another "
            "file, or add --force to replace it"
        )
    return Path(path)


def destinations(args: argparse.Namespace, **kinds: Kind) -> list[Path | None]:
    """The `destination` that each of these options names. None may be a file that is read."""
    paths = {f"--{x}": destination(getattr(args, x), kind, args.force) for x, kind in kinds.items()}
    written = {"--checkpoint": getattr(args, "checkpoint", None)} | paths
    for source in ("state", "model"):
        require_distinct({f"the {source}": getattr(args, source, None)} | written)
    return list(paths.values())


def require_distinct(files: Mapping[str, FileName | None]) -> None:
    """No command writes over what it reads or has just written, even when forced."""
    roles: dict[str, str] = {}
    for role, path in files.items():
        if path and (first := roles.setdefault(os.path.realpath(path), role)) != role:
            raise InputError(f"{role} would replace {first}, {path}; they must be different files")
