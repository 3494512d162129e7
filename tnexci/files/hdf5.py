"""HDF5 states: our own, and those of variPEPS."""

from dataclasses import replace
from pathlib import Path

import h5py

from tnexci.files.contents import Contents, unless_damaged
from tnexci.files.varipeps import read_varipeps
from tnexci.support.hdf5 import member, open_file, read_label
from tnexci.system import state_file
from tnexci.system.lattice import Lattice


def read_hdf5(path: Path, lattice: Lattice | None) -> Contents:
    with unless_damaged("HDF5"), open_file(path) as file:
        if "format" not in file.attrs:
            return read_varipeps(file, lattice)
        is_result = read_label(file, "format") == "tnexci-result"
        state = member(file, "state", h5py.Group) if is_result else file
        tensors, pattern, rotation, lattice = state_file.read_state(state)
        return replace(Contents.of("tnexci", tensors, pattern), lattice=lattice, rotation=rotation)
