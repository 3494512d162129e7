"""The unit cells that variPEPS saves, with its lattices laid out as ours."""

from dataclasses import replace

import h5py
import numpy as np

from tnexci.errors import InputError
from tnexci.files.contents import Contents, reorder, reorder_shape
from tnexci.support.diagnostics import Diagnostic
from tnexci.support.hdf5 import member, read_array, read_label, read_small
from tnexci.system.cell import as_pattern
from tnexci.system.lattice import LATTICES, Lattice
from tnexci.system.state_file import check_count, check_shapes

_LEGS = ("west", "south", "physical", "east", "north")
_MIRRORED_LEGS = ("west", "north", "physical", "east", "south")
#: The group around the cell, where it was saved by the class that maps that lattice.
_GROUPS = {
    "honeycomb_peps": "honeycomb",
    "kagome_pess": "kagome",
    "triangular_pess": "triangular",
    "maple_leaf_pess": "maple-leaf",
    "square_kagome_pess": "square-kagome",
    "square_kagome_semi_peps": "square-kagome",
}
#: An autosave has no such group, but a restartable one names the class that gave its energy.
_ENERGY = "restart_data/expectation_func"
_CLASSES = {
    "varipeps.mapping.honeycomb.": "honeycomb",
    "varipeps.mapping.kagome.Kagome_PESS3_": "kagome",
    "varipeps.mapping.kagome.Kagome_Upper_Right_": "upper-right kagome",
    "varipeps.mapping.triangular.": "triangular",
    "varipeps.mapping.maple_leaf.": "maple-leaf",
    "varipeps.mapping.square_kagome.": "square-kagome",
    "varipeps.mapping.florett_pentagon.": "floret pentagonal",
}
_OPEN_SPIRAL = "the file holds a spiral's wave vector, but not the operator that turns the spins"


def read_varipeps(file: h5py.File, given: Lattice | None) -> Contents:
    """Where the file does not name its lattice, the `given` one decides how it is laid out."""
    outer = next((group for group in _GROUPS if group in file), None)
    if outer is None and "unitcell" not in file:
        raise InputError("this HDF5 file holds neither a tnexci state nor a variPEPS unit cell")
    name = _GROUPS[outer] if outer else _lattice_of_energy(file)
    if name is not None and name not in LATTICES:
        raise InputError(f"this is a variPEPS state of the {name} lattice, which is not read")
    recorded = None if name is None else LATTICES[name]
    cell = member(member(file, outer) if outer else file, "unitcell/data")
    lattice = recorded if outer or given is None else given
    contents = _read_cell(cell, lattice is not None and _is_mirrored(lattice))
    extras = member(file, "auxiliary_data", h5py.Group) if "auxiliary_data" in file else ()
    if any(key.startswith("spiral_vector") for key in extras):
        contents = replace(contents, open_spiral=_OPEN_SPIRAL)
    if recorded is None and given is not None:
        return replace(contents, doubts=_doubts(given, is_autosave="best_run" in extras))
    return replace(contents, lattice=recorded)


def _lattice_of_energy(file: h5py.File) -> str | None:
    if "restart_data" not in file or "class" not in (group := member(file, _ENERGY)).attrs:
        return None
    label = read_label(group, "class")
    return next((name for start, name in _CLASSES.items() if label.startswith(start)), None)


def _is_mirrored(lattice: Lattice) -> bool:
    """Whether variPEPS has this lattice, in any units, with north and south exchanged.

    The third bond of its triangular lattice runs to the south-east, and ours to the south-west.
    Its first honeycomb spin has the west and south bonds, and ours the west and north ones.
    """
    east, south = vectors = np.array(lattice.vectors)
    if lattice.pattern is not None or east @ south < 1e-6 * (east @ east):
        return False
    steps = np.diff(np.array(lattice.positions)[:, :2], axis=0)
    return not steps.any() or (len(steps) == 1 and bool(np.all(vectors @ steps[0] > 0)))


def _doubts(lattice: Lattice, is_autosave: bool) -> tuple[Diagnostic, ...]:
    if lattice.name == "kagome":
        assumed = "that of Kagome_PESS3_Expectation_Value, and not the upper-right one"
    elif _is_mirrored(lattice) and not is_autosave:
        assumed = "variPEPS's own for this lattice, so north and south were exchanged"
    else:
        return ()
    message = (
        f"this variPEPS file does not record its layout, which is taken to be {assumed}. Check "
        "the energy. For the tensors as they stand, load the file with no lattice"
    )
    return (Diagnostic("layout-assumed", message),)


def _read_cell(cell: h5py.Group, is_mirrored: bool) -> Contents:
    group = member(cell, "peps_tensors", h5py.Group)
    check_count(len(group))
    datasets = [member(group, f"t_{number}/tensor", h5py.Dataset) for number in range(len(group))]
    if any(dataset.ndim == 7 for dataset in datasets):
        raise InputError(
            "this is variPEPS's triangular PEPS, with six virtual legs, which is not read"
        )
    legs = _MIRRORED_LEGS if is_mirrored else _LEGS
    check_shapes([reorder_shape(dataset.shape or (), legs) for dataset in datasets])
    # variPEPS calls the row x, so its structure[x][y] is already our pattern[y][x].
    pattern = as_pattern(read_small(cell, "structure"), len(datasets))
    if is_mirrored:
        pattern = (pattern[0], *pattern[:0:-1])
    tensors = [reorder(read_array(dataset), legs) for dataset in datasets]
    return Contents.of("variPEPS", tensors, pattern=pattern)
