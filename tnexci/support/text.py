"""Text as people save it: any Unicode encoding, any line ends, numbers in Fortran's spelling."""

import json
import math
import os
import re
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from tnexci.errors import InputError
from tnexci.support.checks import within

MAX_TEXT_BYTES = 64 * 2**20

# Fortran writes D or Q for E, and drops the letter before an exponent of three digits.
_REAL = re.compile(
    r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.ASCII | re.IGNORECASE
)


@contextmanager
def opened(path: str | os.PathLike[str], limit: int) -> Iterator[BinaryIO]:
    """A regular file that is neither empty nor over `limit` bytes, open for reading."""
    try:
        if "\0" in os.fspath(path):
            raise FileNotFoundError
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            raise InputError("this is a directory, not a file")
        if not stat.S_ISREG(status.st_mode):  # a pipe or a device might never end
            raise InputError("this is not a regular file")
        if status.st_size == 0:
            raise InputError("the file is empty")
        if status.st_size > limit:
            raise InputError(f"the file is larger than the limit of {limit / 2**20:g} MiB")
        with open(path, "rb") as stream:
            yield stream
    except (FileNotFoundError, NotADirectoryError):
        raise InputError("there is no such file") from None
    except OSError as error:
        raise InputError(f"the file cannot be read: {error.strerror}") from None


def read_text(path: str | os.PathLike[str], limit: int = MAX_TEXT_BYTES) -> str:
    """The text of a file of at most `limit` bytes, as `decode` gives it. Errors name the file."""
    with within(path), opened(path, limit) as stream:
        return decode(stream.read())


def head_of(path: str | os.PathLike[str]) -> str:
    """Enough of a file's text to tell its kind; nothing if it cannot be read."""
    try:
        with opened(path, sys.maxsize) as stream:
            data = stream.read(2**20)
    except InputError:
        return ""
    return data.decode(encoding_of(data), "replace").lstrip("\ufeff").replace("\r", "\n")


def encoding_of(data: bytes) -> str:
    """The Unicode encoding that the first four bytes point to."""
    return json.detect_encoding(data).removesuffix("-sig")


def decode(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32 as a string with no byte-order mark and with Unix line ends."""
    if data.startswith(b"\x89HDF"):
        raise InputError("this is an HDF5 file, such as a state or a result, and text is needed")
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"line {line} is not valid {encoding.upper()}: "
            "the file is damaged, or needs saving as UTF-8"
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def parse_real(word: str) -> float:
    """A finite number, as C, Python or Fortran prints it."""
    match = _REAL.fullmatch(word.replace("−", "-"))
    if match is None:
        if word.lower().lstrip("+-") in ("nan", "inf", "infinity"):
            raise InputError(f"{word} is not a finite number")
        advice = "; write decimals with a point" if "," in word else ""
        raise InputError(f"{quote(word)} is not a number{advice}")
    value = float(f"{match[1]}e{match[2] or match[3] or 0}")
    if not math.isfinite(value):
        raise InputError(f"{quote(word)} is too large for double precision")
    return value


def parse_complex(word: str) -> complex:
    """A finite number as Python prints it, such as `(1-2j)`, `2j` or `1.5`."""
    bare = word.strip()
    if bare.startswith("(") and bare.endswith(")"):
        bare = bare[1:-1]
    if not bare.endswith(("j", "J")):
        return complex(parse_real(bare))
    bare = bare[:-1].replace("−", "-")
    signs = [m.start() for m in re.finditer(r"(?<=[^edqEDQ])[+-]", bare)]
    if not signs:
        return complex(0.0, parse_real(bare))
    return complex(parse_real(bare[: signs[-1]].strip()), parse_real(bare[signs[-1] :]))


def quote(value: object) -> str:
    """A value from a file, short enough for an error message."""
    text = repr(value)
    return text if len(text) <= 70 else text[:67] + "..."
