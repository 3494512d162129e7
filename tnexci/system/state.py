"""An infinite projected entangled-pair state: tensors, how they tile the plane, and their frame."""

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.support.checks import Offset, Vector, as_array, as_offset, instance, read_only, within
from tnexci.support.hdf5 import new_file
from tnexci.support.writing import check_ending
from tnexci.system.cell import Cell, Pattern, as_pattern, entry, overlay
from tnexci.system.frame import Frame, Spiral, as_rotation
from tnexci.system.grading import Grading, find_grading
from tnexci.system.lattice import Lattice, as_lattice, common_pattern, spin_vectors
from tnexci.system.state_file import LEGS, check_count, check_shape, write_state

#: The step along each bond of a site, and the legs at its near and far ends.
BONDS = (((1, 0), 2, 4), ((0, 1), 3, 1))


@dataclass(frozen=True, init=False, repr=False, eq=False)
class IPEPS:
    """A state of the infinite lattice.

    Args:
        tensors: One array `[physical, north, east, south, west]`, or a list of them.
        pattern: `pattern[y][x]` indexes that list; x runs east and y south.
        rotation: The frame in which the tensors are stored: None, "neel" or a `Spiral`.
        lattice: A `Lattice` or the name of one; square by default.
        charges: The `charges` of a state with the same symmetry, which the tensors must keep to.

    Attributes:
        tensors, pattern: As given, in tuples. The arrays are read-only copies.
        rotation: A `Spiral`, or None.
        lattice: A `Lattice`.
        physical_dim: The size of the physical leg.
        cell: The inequivalent sites, as a `Cell`.
        site_tensors: One tensor of unit norm for each of those sites.
    """

    tensors: tuple[np.ndarray, ...]
    pattern: Pattern
    rotation: Spiral | None
    lattice: Lattice
    cell: Cell
    physical_dim: int
    site_tensors: tuple[np.ndarray, ...]
    _frame: Frame | None
    _charges: Grading | None  # if they were given

    def __init__(
        self,
        tensors: Any,
        pattern: Sequence[Sequence[int]] | None = None,
        rotation: Spiral | str | None = None,
        lattice: Lattice | str | None = None,
        charges: Grading | None = None,
    ) -> None:
        tensors = _as_tensors(tensors)
        if pattern is None and len(tensors) > 1:
            raise InputError(
                f"{len(tensors)} tensors need a pattern that says how they tile the plane, "
                "such as [[0, 1], [1, 0]] for a checkerboard or [[0, 1]] for stripes"
            )
        pattern = as_pattern([[0]] if pattern is None else pattern, len(tensors))
        _check_bonds(tensors, pattern)
        lattice, d = as_lattice(lattice), len(tensors[0])
        lattice.spin_dims(d)
        rotation = as_rotation(rotation, lattice)
        # A translation that moves spins off the lattice is no symmetry, whatever the tensors.
        cell = Cell(common_pattern(pattern, lattice))
        dtype = np.result_type(*{tensor.dtype for tensor in tensors})
        units = [read_only(_normalised(tensor.astype(dtype))) for tensor in tensors]
        self.__dict__.update(
            tensors=tensors,
            pattern=pattern,
            rotation=rotation,
            lattice=lattice,
            cell=cell,
            physical_dim=d,
            site_tensors=tuple(units[entry(pattern, *at)] for at in cell.positions),
            _frame=None if rotation is None else Frame(rotation, lattice, d),
            _charges=charges,
        )
        if charges is not None:
            instance("charges", charges, Grading).check(self.site_tensors, cell, lattice)
        elif lattice.particles and self.charges is None:
            raise InputError(
                "these tensors do not conserve the parity of their fermions, for any parities of "
                "their bonds' states"
            )

    @functools.cached_property
    def charges(self) -> Grading | None:
        """What blocked tensors need: as given, or as the tensors' zeros show. None if none do."""
        return self._charges or find_grading(self.site_tensors, self.cell, self.lattice)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.tensors, self.pattern, self.rotation, self.lattice, self._charges)

    def __repr__(self) -> str:
        bond = max(max(tensor.shape[1:]) for tensor in self.tensors)
        frame = "" if self.rotation is None else f", {self.rotation}"
        return (
            f"<IPEPS d={self.physical_dim}, D={bond}, {self.cell.size} site(s), "
            f"{self.site_tensors[0].dtype}, {self.lattice.name} lattice{frame}>"
        )

    def unfolded(self) -> "IPEPS":
        """The same state with no rotation, on the smallest cell that holds its spiral."""
        if self._frame is None:
            return self
        with within("the state cannot be unfolded"):
            pattern = overlay(self.cell.pattern, self._frame.pattern())
            positions = sorted(Cell(pattern).positions, key=lambda at: entry(pattern, *at))
        tensors = [
            np.tensordot(self._frame.unitary(at), self.tensors[entry(self.pattern, *at)], axes=1)
            for at in positions
        ]
        return IPEPS(tensors, pattern, None, self.lattice)

    def to_frame(self, op: Any, at: Offset) -> np.ndarray:
        """U_r† op U_r: what a laboratory operator at r = (x, y) does to the stored tensor."""
        matrix, at = self.lattice.operator(op, self.physical_dim), as_offset(at, "the position")
        return matrix if self._frame is None else self._frame.rotate(matrix, (at,))

    def harmonics(self, op: Any) -> list[tuple[Vector, np.ndarray]]:
        """The nonzero terms (q, matrix) of U_r† op U_r = Σ e^{iq·r} matrix.

        Each q is in lattice coordinates, and is one of `frame_offsets()`.
        """
        matrix = self.lattice.operator(op, self.physical_dim)
        return [((0.0, 0.0), matrix)] if self._frame is None else self._frame.harmonics(matrix)

    def frame_offsets(self) -> list[Vector]:
        """Every q that `harmonics` can return: distinct, in (−π, π]², and starting with (0, 0)."""
        return [(0.0, 0.0)] if self._frame is None else list(self._frame.offsets())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an HDF5 file that `load_state` reads with no further arguments."""
        check_ending(path, "HDF5")
        with new_file(path) as file:
            write_state(self, file)


def _as_tensors(given: Any) -> tuple[np.ndarray, ...]:
    # Nested lists can spell one tensor or several: only the total depth tells.
    depth, first = 0, given
    while isinstance(first, list | tuple) and first and depth < 7:
        depth, first = depth + 1, first[0]
    legs = getattr(first, "ndim", 0)
    several = depth + legs == 6 or (depth == 1 and legs > 0)
    if (several or isinstance(given, list | tuple)) and not len(given):
        raise InputError("a state needs at least one tensor")
    check_count(len(given) if several else 1)
    tensors = (
        tuple(_as_tensor(tensor, f"tensor {index}") for index, tensor in enumerate(given))
        if several
        else (_as_tensor(given, "the tensor"),)
    )
    if len(sizes := {len(tensor) for tensor in tensors}) > 1:
        raise InputError(f"the tensors differ in physical dimension: {sorted(sizes)}")
    return tensors


def _as_tensor(given: Any, what: str) -> np.ndarray:
    if hasattr(given, "shape"):
        check_shape(given.shape, what)  # before anything is copied
    tensor = as_array(given, what, np.inf)  # its norm means nothing
    check_shape(tensor.shape, what)
    check_elements(tensor, what)
    return read_only(tensor)


def check_elements(tensor: np.ndarray, what: str) -> None:
    """Refuse numbers that no pattern or order of legs could make into a state."""
    if not np.isfinite(tensor).all():
        raise InputError(f"{what} must be finite, but contains NaN or infinity")
    if not tensor.any():
        raise InputError(f"{what} is all zero")


def _check_bonds(tensors: tuple[np.ndarray, ...], pattern: Pattern) -> None:
    for x, y in Cell(pattern).positions:
        for (dx, dy), leg, far_leg in BONDS:
            here, there = entry(pattern, x, y), entry(pattern, x + dx, y + dy)
            size, far_size = tensors[here].shape[leg], tensors[there].shape[far_leg]
            if size != far_size:
                raise InputError(
                    f"bonds do not match: the {LEGS[leg]} leg of tensor {here} at ({x}, {y}) has "
                    f"dimension {size}, but the {LEGS[far_leg]} leg of tensor {there} has "
                    f"{far_size}; check the pattern, and that legs are {', '.join(LEGS)}"
                )


def _normalised(tensor: np.ndarray) -> np.ndarray:
    parts = tensor.view(np.float64)
    parts = parts / abs(parts).max()  # or the squares in the norm could overflow or vanish
    return (parts / np.linalg.norm(parts)).view(tensor.dtype)


def given_charges(state: IPEPS) -> Grading | None:
    """The charges to pass on to a state that is made from this one."""
    return state._charges


def frame_of(state: IPEPS) -> Frame | None:
    return state._frame


def spin_components(state: IPEPS, spin: int | None = None) -> np.ndarray:
    """Sx, Sy and Sz on the whole physical index: of one spin of a tensor, or of each in turn."""
    vectors = spin_vectors(state.lattice, state.physical_dim)
    return np.concatenate(vectors) if spin is None else vectors[spin]
