"""tnexci's own HDF5 state file, laid out in docs/files.md, and the limits on reading any file."""

from collections.abc import Sequence
from math import prod
from typing import Any, Protocol

import h5py
import numpy as np

from tnexci.errors import InputError
from tnexci.support import hdf5
from tnexci.system.cell import MAX_SITES, Pattern, as_pattern
from tnexci.system.frame import Spiral
from tnexci.system.grading import EVERY_SIGNS, ChargeGroup, Grading
from tnexci.system.lattice import Lattice, has_depth
from tnexci.system.spins import MAX_PHYSICAL_DIM

FORMAT = "tnexci-state"
VERSION = 3  # 2 allows z in positions, and 3 fermions. A state gets the lowest that holds it.
LEGS = ("physical", "north", "east", "south", "west")
MAX_BOND_DIM = 16


class StoredState(Protocol):
    """What a file keeps of an `IPEPS`."""

    @property
    def tensors(self) -> Sequence[np.ndarray]: ...
    @property
    def pattern(self) -> Pattern: ...
    @property
    def rotation(self) -> Spiral | None: ...
    @property
    def lattice(self) -> Lattice: ...
    @property
    def charges(self) -> Grading | None: ...


def write_state(state: StoredState, group: h5py.Group) -> None:
    """Write a state into an empty group."""
    check_shapes([tensor.shape for tensor in state.tensors])  # never write what cannot be read
    hdf5.write_label(group, "format", FORMAT)
    group.attrs["version"] = VERSION if state.lattice.particles else 1 + has_depth(state.lattice)
    hdf5.write_label(group, "legs", ",".join(LEGS))
    for number, tensor in enumerate(state.tensors):
        hdf5.write_array(group, f"tensors/{number}", tensor)
    hdf5.write_array(group, "pattern", state.pattern)
    write_rotation(state.rotation, group)
    write_lattice(state.lattice, group.create_group("lattice"))
    if state.charges is not None:
        _write_charges(state.charges, group.create_group("charges"))


def read_state(
    group: h5py.Group,
) -> tuple[list[np.ndarray], Pattern, Spiral | None, Lattice, Grading | None]:
    """What `write_state` wrote: `IPEPS(*read_state(group))` is the state."""
    if (kind := hdf5.read_label(group, "format")) != FORMAT:
        raise InputError(f"the format is {kind[:40]!r}, not {FORMAT!r}")
    hdf5.check_version(group, VERSION, "state")
    if hdf5.read_label(group, "legs") != ",".join(LEGS):
        raise InputError(f"the legs should be recorded as {','.join(LEGS)}")

    tensors = hdf5.member(group, "tensors")
    check_count(len(tensors))
    datasets = [hdf5.member(tensors, str(number), h5py.Dataset) for number in range(len(tensors))]
    check_shapes([dataset.shape or () for dataset in datasets])
    return (
        [hdf5.read_array(dataset) for dataset in datasets],
        as_pattern(hdf5.read_small(group, "pattern"), len(datasets)),
        read_rotation(group),
        (lattice := read_lattice(hdf5.member(group, "lattice"))),
        _read_charges(hdf5.member(group, "charges"), lattice) if "charges" in group else None,
    )


def _write_charges(grading: Grading, group: h5py.Group) -> None:
    hdf5.write_label(group, "axis", grading.axis)
    hdf5.write_array(group, "moduli", grading.group.moduli)
    hdf5.write_array(group, "signs", grading.group.signs)
    hdf5.write_array(group, "physical", grading.physical)
    for site, (east, south) in enumerate(grading.bonds):
        hdf5.write_array(group, f"east/{site}", east)
        hdf5.write_array(group, f"south/{site}", south)


def _read_charges(group: h5py.Group, lattice: Lattice) -> Grading:
    moduli, axis = np.asarray(hdf5.read_small(group, "moduli")), hdf5.read_label(group, "axis")

    def table(name: str, width: int = moduli.size) -> Any:
        rows = np.asarray(hdf5.read_small(group, name))
        if rows.dtype.kind not in "iu" or rows.shape[1:] != (width,):
            raise InputError(f"charges/{name} should have rows of {width} whole numbers")
        return tuple(map(tuple, rows.tolist()))

    signs, sites = table("signs", 2), range(len(hdf5.member(group, "east")))
    is_known = moduli.shape == (len(signs),) and set(moduli.tolist()) <= {0, 2}
    if not (is_known and axis in ("x", "z") and set(signs) <= set(EVERY_SIGNS)):
        raise InputError("the charges are not of a kind that tnexci knows")
    bonds = tuple((table(f"east/{site}"), table(f"south/{site}")) for site in sites)
    conserved = ChargeGroup(tuple(moduli.tolist()), signs, lattice.particles is not None)
    return Grading(conserved, table("physical"), bonds, axis)


def write_rotation(rotation: Spiral | None, parent: h5py.Group) -> None:
    if rotation is not None:
        hdf5.write_array(parent, "rotation/q", rotation.q)
        hdf5.write_label(parent["rotation"], "axis", rotation.axis)


def read_rotation(parent: h5py.Group) -> Spiral | None:
    if "rotation" not in parent:
        return None
    spiral = hdf5.member(parent, "rotation")
    return Spiral(hdf5.read_small(spiral, "q"), hdf5.read_label(spiral, "axis"))


def write_lattice(lattice: Lattice, group: h5py.Group) -> None:
    hdf5.write_label(group, "name", lattice.name)
    if lattice.particles is not None:
        hdf5.write_label(group, "particles", lattice.particles)
    for name in ("vectors", "positions", "spins", "pattern"):
        if getattr(lattice, name) is not None:
            hdf5.write_array(group, name, getattr(lattice, name))
    hdf5.write_array(group, "point_names", [name.encode() for name in lattice.points])
    hdf5.write_array(group, "points", list(lattice.points.values()))


def read_lattice(group: h5py.Group) -> Lattice:
    names, points = hdf5.read_small(group, "point_names", "S"), hdf5.read_small(group, "points")
    if np.ndim(names) != 1 or np.shape(points) != (len(names), 2):
        raise InputError("the lattice should have one name for each of its points")
    return Lattice(
        hdf5.read_small(group, "vectors"),
        hdf5.read_small(group, "positions"),
        hdf5.read_small(group, "spins") if "spins" in group else None,
        points={name.decode(errors="replace"): k for name, k in zip(names, points, strict=True)},
        pattern=hdf5.read_small(group, "pattern") if "pattern" in group else None,
        name=hdf5.read_label(group, "name"),
        particles=hdf5.read_label(group, "particles") if "particles" in group.attrs else None,
    )


def check_count(count: int) -> None:
    """Refuse this many tensors before any is looked at."""
    if not 1 <= count <= MAX_SITES:
        raise InputError(f"there are {count} tensors; the limit is 1 to {MAX_SITES}")


def check_shape(shape: Sequence[int], what: str, least: int = 2) -> None:
    """The limits on one tensor, whose physical dimension is at least `least`."""
    if len(shape) != len(LEGS) or min(shape) < 1:
        raise InputError(
            f"{what} has {len(shape)} legs, of shape {tuple(shape)}, but needs five legs of "
            f"dimension 1 or more: {', '.join(LEGS)}"
        )
    if not least <= shape[0] <= MAX_PHYSICAL_DIM:
        raise InputError(
            f"{what} has physical dimension {shape[0]}, which must be from 2 to the limit of "
            f"{MAX_PHYSICAL_DIM}; the physical leg comes first"
        )
    if (bond := max(shape[1:])) > MAX_BOND_DIM:
        raise InputError(f"{what} has bond dimension {bond}, over the limit of {MAX_BOND_DIM}")


def check_shapes(shapes: Sequence[Sequence[int]]) -> None:
    """Refuse tensors of these shapes, physical leg first, before they are allocated."""
    check_count(len(shapes))
    for shape in shapes:
        check_shape(shape, "a tensor", least=1)  # a block of a tensor may hold one physical state
    elements = sum(prod(shape) for shape in shapes)
    if elements > hdf5.MAX_ELEMENTS:
        raise InputError(
            f"the tensors have {elements} elements, over the limit of {hdf5.MAX_ELEMENTS}"
        )
