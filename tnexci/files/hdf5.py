"""HDF5 states: our own, and those of variPEPS."""

from pathlib import Path

import h5py
import numpy as np

from tnexci.errors import InputError
from tnexci.files.contents import Contents, reorder, reorder_shape, unless_damaged
from tnexci.support.hdf5 import member, open_file, read_array, read_label, read_small
from tnexci.system import state_file
from tnexci.system.cell import as_pattern
from tnexci.system.state_file import check_count, check_shapes

_VARIPEPS_LEGS = ("west", "south", "physical", "east", "north")


def read_hdf5(path: Path) -> Contents:
    with unless_damaged("HDF5"), open_file(path) as file:
        if "format" in file.attrs:
            is_result = read_label(file, "format") == "tnexci-result"
            return _read_own(member(file, "state", h5py.Group) if is_result else file)
        if "unitcell" in file:
            return _read_varipeps(file)
        raise InputError("this HDF5 file holds neither a tnexci state nor a variPEPS unit cell")


def _read_own(file: h5py.Group) -> Contents:
    tensors, pattern, rotation, lattice = state_file.read_state(file)
    return Contents(
        "tnexci",
        lambda _: tensors,
        np.result_type(*tensors),
        [tensor.shape for tensor in tensors],
        pattern,
        lattice=lattice,
        rotation=rotation,
    )


def _read_varipeps(file: h5py.File) -> Contents:
    group = member(file, "unitcell/data/peps_tensors", h5py.Group)
    check_count(len(group))
    datasets = [member(group, f"t_{number}/tensor", h5py.Dataset) for number in range(len(group))]
    shapes = [reorder_shape(dataset.shape or (), _VARIPEPS_LEGS) for dataset in datasets]
    check_shapes(shapes)
    # variPEPS calls the row x, so its structure[x][y] is already our pattern[y][x].
    pattern = as_pattern(read_small(file, "unitcell/data/structure"), len(datasets))
    tensors = [reorder(read_array(dataset), _VARIPEPS_LEGS) for dataset in datasets]
    extras = member(file, "auxiliary_data", h5py.Group) if "auxiliary_data" in file else ()
    return Contents(
        "variPEPS",
        lambda _: tensors,
        np.result_type(*tensors),
        shapes,
        pattern,
        has_spiral=any(name.startswith("spiral_vector") for name in extras),
    )
