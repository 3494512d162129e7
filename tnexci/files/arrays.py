"""NumPy's files: one tensor in a .npy, or ad-peps' parameters in a .npz. Nothing is unpickled."""

import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import IO

import numpy as np
from numpy.lib import format as npy

from tnexci.errors import InputError
from tnexci.files.contents import Contents, reorder, reorder_shape, unless_damaged
from tnexci.support.hdf5 import MAX_ELEMENTS
from tnexci.support.text import quote
from tnexci.system.cell import Pattern
from tnexci.system.state import check_elements
from tnexci.system.state_file import LEGS, check_shapes

_AD_PEPS_LEGS = ("physical", "east", "north", "west", "south")
_MAX_HEADER_BYTES = 4096

_LEG_NAMES = {"up": "north", "right": "east", "down": "south", "left": "west"}
_LEG_NAMES |= {leg: leg for leg in LEGS}
_LEG_NAMES |= {name[0]: leg for name, leg in _LEG_NAMES.items()}


def leg_order(legs: str | Sequence[str]) -> tuple[str, ...]:
    """Our names for the legs in `"puldr"`, `"physical, up, left, down, right"` or a list."""
    if isinstance(legs, str):
        names = re.findall(r"\w+", legs)
        names = list(names[0]) if len(names) == 1 else names
    else:
        names = list(legs) if isinstance(legs, Sequence) else []
    order = tuple(_LEG_NAMES.get(str(word).strip().lower(), "") for word in names)
    if sorted(order) != sorted(LEGS):
        raise InputError(
            "legs should name each of physical, north (up), east (right), south (down) and "
            f"west (left) once, in words or by initials as in 'pnesw'; got {quote(legs)}"
        )
    return order


def read_npy(stream: IO[bytes], legs: Sequence[str]) -> Contents:
    """One tensor, whose axes are `legs`."""
    with unless_damaged(".npy"):
        shape, fortran, dtype = _header(stream)
        check_shapes([reorder_shape(shape, legs)])
        tensor = reorder(_body(stream, shape, fortran, dtype), legs)
    return replace(Contents.of("npy", [tensor], pattern=((0,),)), dtype=dtype)


def read_ad_peps(stream: IO[bytes]) -> Contents:
    """The array `v`. Its shape is recorded only inside a pickle, so the pattern has to imply it."""
    with unless_damaged(".npz"), zipfile.ZipFile(stream) as archive:
        named_v = [member for member in archive.infolist() if member.filename == "v.npy"]
        if not named_v and any(name.endswith("/data.pkl") for name in archive.namelist()):
            raise InputError(
                "this is a PyTorch checkpoint, a pickle that could run code and so is never "
                "loaded; peps-torch writes the same state to a file that ends in _state.json"
            )
        if len(named_v) != 1:
            raise InputError(
                'this archive is not an ad-peps ground state, which has one array named "v"; '
                "save a single tensor with numpy.save, or any state with state.save"
            )
        # zipfile unpacks its other methods without a bound on the size.
        if named_v[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError("the archive is compressed in a way that NumPy does not use")
        with archive.open(named_v[0]) as member:
            shape, fortran, dtype = _header(member)
            if len(shape) != 1:
                raise InputError(f'ad-peps writes "v" as a vector, but its shape is {shape}')
            vector = _body(member, shape, fortran, dtype)
    check_elements(vector, 'the array "v"')
    return Contents("ad-peps", lambda pattern: _split(vector, pattern), dtype, None)


def _split(vector: np.ndarray, pattern: Pattern) -> list[np.ndarray]:
    count = 1 + max(map(max, pattern))
    # Below 16, no physical dimension holds a fourth power, so the largest D is the only one.
    for bond in range(round(len(vector) ** 0.25), 0, -1):
        d, rest = divmod(len(vector), count * bond**4)
        if rest == 0 and 2 <= d < 16:
            shape = (d, bond, bond, bond, bond)
            check_shapes([shape] * count)
            return [reorder(tensor, _AD_PEPS_LEGS) for tensor in vector.reshape(count, *shape)]
    raise InputError(
        f"its {len(vector)} parameters do not make {count} tensor(s) of d × D⁴ elements "
        "with d from 2 to 15; check the pattern"
    )


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    major, _ = npy.read_magic(stream)
    if int.from_bytes(stream.read(2 if major == 1 else 4), "little") > _MAX_HEADER_BYTES:
        raise InputError(f"the array's header is over the limit of {_MAX_HEADER_BYTES} bytes")
    stream.seek(npy.MAGIC_LEN)
    if major not in (1, 2):  # later versions exist only for records with Unicode field names
        raise InputError(f"version {major} of the .npy format is not supported")
    read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, fortran, dtype = read(stream)
    if dtype.hasobject:
        raise InputError("the array holds pickled objects, which are never loaded")
    if dtype.kind not in "iufc":
        raise InputError(f"the array holds {dtype}, not numbers")
    if not 0 < prod(shape) <= MAX_ELEMENTS:
        raise InputError(f"the array has {prod(shape)} elements; the limit is 1 to {MAX_ELEMENTS}")
    return shape, fortran, dtype


def _body(stream: IO[bytes], shape: tuple[int, ...], fortran: bool, dtype: np.dtype) -> np.ndarray:
    size = prod(shape) * dtype.itemsize
    data = stream.read(size)
    if len(data) < size:
        raise InputError(f"the file is truncated: the array has {len(data)} of its {size} bytes")
    if stream.read(1):
        raise InputError("more data follows the array: the file is damaged, or holds several")
    array = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
    with np.errstate(all="ignore"):  # NaN is refused later, by name
        return array.astype(complex if dtype.kind == "c" else float)
