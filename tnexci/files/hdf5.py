"""HDF5 states: our own, and those of variPEPS."""

from dataclasses import replace
from pathlib import Path

import h5py

from tnexci.errors import InputError
from tnexci.files.contents import Contents, reorder, reorder_shape, unless_damaged
from tnexci.support.hdf5 import member, open_file, read_array, read_label, read_small
from tnexci.system import state_file
from tnexci.system.cell import as_pattern
from tnexci.system.lattice import LATTICES
from tnexci.system.state_file import check_count, check_shapes

_VARIPEPS_LEGS = ("west", "south", "physical", "east", "north")
#: The group in which variPEPS keeps the cell of each other lattice than the square one.
_VARIPEPS_LATTICES = {
    "honeycomb_peps": "honeycomb",
    "kagome_pess": "kagome",
    "triangular_pess": "triangular",
}
_VARIPEPS_UNREAD = {
    "maple_leaf_pess": "maple-leaf",
    "square_kagome_pess": "square-kagome",
    "square_kagome_semi_peps": "square-kagome",
}
_OPEN_SPIRAL = "the file holds a spiral's wave vector, but not the operator that turns the spins"
#: These are ours with north and south exchanged. variPEPS's first honeycomb spin has the west and
#: south bonds, and the diagonal of its triangular lattice runs to the south-east.
_MIRRORED = ("honeycomb", "triangular")
_MIRRORED_LEGS = ("west", "north", "physical", "east", "south")


def read_hdf5(path: Path) -> Contents:
    with unless_damaged("HDF5"), open_file(path) as file:
        if "format" in file.attrs:
            is_result = read_label(file, "format") == "tnexci-result"
            return _read_own(member(file, "state", h5py.Group) if is_result else file)
        if "unitcell" in file:
            return _read_varipeps(file, "unitcell")
        for group, lattice in _VARIPEPS_LATTICES.items():
            if group in file:
                return _read_varipeps(file, f"{group}/unitcell", lattice)
        for group, lattice in _VARIPEPS_UNREAD.items():
            if group in file:
                raise InputError(
                    f"this is a variPEPS state of the {lattice} lattice, which is not read"
                )
        raise InputError("this HDF5 file holds neither a tnexci state nor a variPEPS unit cell")


def _read_own(file: h5py.Group) -> Contents:
    tensors, pattern, rotation, lattice = state_file.read_state(file)
    return replace(Contents.of("tnexci", tensors, pattern), lattice=lattice, rotation=rotation)


def _read_varipeps(file: h5py.File, path: str, lattice: str = "") -> Contents:
    group = member(file, f"{path}/data/peps_tensors", h5py.Group)
    check_count(len(group))
    datasets = [member(group, f"t_{number}/tensor", h5py.Dataset) for number in range(len(group))]
    if any(dataset.ndim == 7 for dataset in datasets):
        raise InputError(
            "this is variPEPS's triangular PEPS, with six virtual legs, which is not read"
        )
    legs = _MIRRORED_LEGS if lattice in _MIRRORED else _VARIPEPS_LEGS
    check_shapes([reorder_shape(dataset.shape or (), legs) for dataset in datasets])
    # variPEPS calls the row x, so its structure[x][y] is already our pattern[y][x].
    pattern = as_pattern(read_small(file, f"{path}/data/structure"), len(datasets))
    if lattice in _MIRRORED:
        pattern = (pattern[0], *pattern[:0:-1])
    tensors = [reorder(read_array(dataset), legs) for dataset in datasets]
    extras = member(file, "auxiliary_data", h5py.Group) if "auxiliary_data" in file else ()
    is_spiral = any(key.startswith("spiral_vector") for key in extras)
    contents = replace(Contents.of("variPEPS", tensors, pattern), lattice=LATTICES.get(lattice))
    return replace(contents, open_spiral=_OPEN_SPIRAL) if is_spiral else contents
