"""Where a file can be written, and files that are whole or absent, even on a full disk."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from tnexci.errors import InputError

FileName: TypeAlias = str | os.PathLike[str]

# The endings that promise each format. Any other, such as .txt or .dat, promises nothing.
_ENDINGS = {
    "CSV": "csv",
    "HDF5": "h5 hdf5 hdf he5",
    "JSON": "json",
    "NeXus": "nxs nx nx5 nexus nxspe",
    "a format of neutron data": "sqw spe",
    "a spreadsheet": "xls xlsx ods tsv",
    "another program's arrays": "npy npz mat jld jld2 pt pth nc fits parquet feather vtk mrc",
    "a pickle": "pkl pickle",
    "a compressed file": "gz bz2 xz zst zip tar tgz 7z",
    "another kind of text": "toml yaml yml xml html tex cif mcif py ipynb",
    "a picture": "png pdf svg eps ps jpg jpeg tif tiff gif webp",
}


def check_ending(path: FileName, format: str) -> None:
    """Refuse a name from which other programs would expect another format than this one."""
    writable(path)
    ending = Path(path).suffix
    for promised, endings in _ENDINGS.items():
        if promised != format and ending[1:].lower() in endings.split():
            raise InputError(
                f"{path} would be written as {format}, but {ending} stands for {promised}; "
                f"end the name in .{_ENDINGS[format].split()[0]}"
            )


def writable(path: FileName, *, is_folder: bool = False) -> Path:
    """The real place of a file that can be written, or of a folder, which is made if need be."""
    if not isinstance(path, str | os.PathLike) or not path or "\0" in os.fspath(path):
        kind = "folder" if is_folder else "file"
        raise InputError(f"give the name of a {kind} to write, not {path!r}")
    target = Path(os.path.realpath(path))  # replace what a link points to, not the link
    folder = target if is_folder else target.parent
    try:
        if is_folder:
            folder.mkdir(parents=True, exist_ok=True)
        elif target.exists() and not target.is_file():
            raise OSError("it is a directory" if target.is_dir() else "it is not a regular file")
        if not folder.is_dir():
            raise OSError(f"it has no folder to go in, since {folder} does not exist")
        for place in (target, folder):
            if place.exists() and not os.access(place, os.W_OK):
                raise OSError(f"{place} is read-only")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}") from None
    return target


@contextmanager
def atomic_write(path: FileName, drafts: Path | None = None) -> Iterator[Path]:
    """A new, empty file that replaces `path` if the block ends well, and is removed if not.

    It lies in the folder `drafts`, or else beside `path`.
    """
    target = writable(path)
    draft = (drafts or target.parent) / f".{target.name[:40]}.{secrets.token_hex(6)}.tmp"
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None
    try:
        yield draft
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None  # not the draft's
    finally:
        draft.unlink(missing_ok=True)
