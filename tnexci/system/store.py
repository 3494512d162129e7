"""tnexci's own state file, and the limits that every file is read within."""

from collections.abc import Sequence
from math import prod

from tnexci.errors import InputError

LEGS = ("physical", "north", "east", "south", "west")

MAX_BOND_DIMENSION = 32
MAX_PHYSICAL_DIMENSION = 1024
MAX_CELL_SIDE = 32
MAX_ELEMENTS = 2**24


def check_shapes(shapes: Sequence[Sequence[int]]) -> None:
    """Refuse tensors of these shapes, physical leg first, before they are allocated."""
    if not 1 <= len(shapes) <= MAX_CELL_SIDE**2:
        raise InputError(f"there are {len(shapes)} tensors; a state has 1 to {MAX_CELL_SIDE**2}")
    for shape in shapes:
        if len(shape) != len(LEGS):
            raise InputError(f"a tensor has {len(shape)} legs, not one physical and four virtual")
        if min(shape) < 1:
            raise InputError(f"a tensor has the shape {tuple(shape)}; dimensions start at 1")
        if shape[0] > MAX_PHYSICAL_DIMENSION:
            raise InputError(
                f"the physical dimension {shape[0]} is over the limit of {MAX_PHYSICAL_DIMENSION}"
            )
        if max(shape[1:]) > MAX_BOND_DIMENSION:
            raise InputError(
                f"the bond dimension {max(shape[1:])} is over the limit of {MAX_BOND_DIMENSION}"
            )
    elements = sum(prod(shape) for shape in shapes)
    if elements > MAX_ELEMENTS:
        raise InputError(f"the tensors have {elements} elements, over the limit of {MAX_ELEMENTS}")


def check_cell(rows: int, columns: int) -> None:
    """Refuse a cell of this size before it is laid out."""
    if not (1 <= rows <= MAX_CELL_SIDE and 1 <= columns <= MAX_CELL_SIDE):
        raise InputError(
            f"the cell is {columns} × {rows}; each side must be within 1 and the limit "
            f"of {MAX_CELL_SIDE}"
        )
