"""Where peps-torch's JSON puts its tensors, and the tiling that follows."""

import numpy as np

from tnexci.errors import InputError
from tnexci.files.contents import Placement, tilings
from tnexci.files.json_tree import Node, field, items
from tnexci.support.checks import within
from tnexci.support.text import quote
from tnexci.system.cell import MAX_SITES, Pattern, as_pattern

#: The name of the tensor at each known (x, y).
Names = dict[tuple[int, int], str]


def site_name(label: object) -> str:
    if isinstance(label, bool) or not isinstance(label, str | int):
        raise InputError(f'a "siteId" should be a string, not {quote(label)}')
    return quote(str(label).strip())


def read_map(tree: Node, listed: list[str]) -> Names:
    """The places that "map" gives to the tensors of these names."""
    if "map" not in tree and len(listed) == 1:
        return {(0, 0): listed[0]}
    names: Names = {}
    for node in items(tree, "map", dict):
        with within('"map"'):
            place = field(node, "x", int), field(node, "y", int)
            if place in names:
                raise InputError(f"the site {place} appears twice")
            names[place] = site_name(node.get("siteid"))
    for name in sorted(set(names.values()) - set(listed)):
        raise InputError(f'"map" places the tensor {name}, which the file does not hold')
    for name in sorted(set(listed) - set(names.values())):
        raise InputError(f'"map" gives the tensor {name} no place')
    return names


def read_cell(tree: Node, names: Names) -> tuple[list[str], Placement, Pattern | None]:
    """The names as they first appear, row by row; their places; and the tiling, if it is clear."""
    columns = _side(tree, "lX", "sizeM", 1 + max(x for x, _ in names))
    rows = _side(tree, "lY", "sizeN", 1 + max(y for _, y in names))
    if tree.get("pattern") is not None:
        with within('"pattern"'):
            names = _spread(names, items(tree, "pattern", list))
        columns, rows = (1 + coordinate for coordinate in max(names))
    _check_size(rows, columns)
    _check_inside(names, columns, rows)
    row_by_row = sorted(names, key=lambda place: place[::-1])
    order = list(dict.fromkeys(names[place] for place in row_by_row))
    placement = Placement({place: order.index(names[place]) for place in row_by_row}, columns, rows)
    return order, placement, _tiling(placement)


def _side(tree: Node, key: str, older_key: str, default: int) -> int:
    sides = {field(tree, name, int) for name in (key, older_key) if name.lower() in tree}
    if len(sides) > 1:
        raise InputError(f'"{key}" and "{older_key}" disagree')
    return sides.pop() if sides else default


def _check_size(rows: int, columns: int) -> None:
    if not (1 <= rows <= MAX_SITES and 1 <= columns <= MAX_SITES):
        raise InputError(f"the cell is {columns} × {rows}; the limit is 1 to {MAX_SITES} a side")


def _check_inside(names: Names, columns: int, rows: int) -> None:
    for x, y in names:
        if not (0 <= x < columns and 0 <= y < rows):
            raise InputError(f"the site {(x, y)} lies outside the {columns} × {rows} cell")


def _spread(names: Names, rows: list[list]) -> Names:
    """Fill the cell: a label stands for whichever tensor the map puts on a site that bears it."""
    _check_size(len(rows), len(rows[0]) if rows else 0)
    if any(len(row) != len(rows[0]) for row in rows):
        raise InputError("its rows differ in length")
    _check_inside(names, len(rows[0]), len(rows))
    labels = {(x, y): site_name(label) for y, row in enumerate(rows) for x, label in enumerate(row)}
    meaning: dict[str, str] = {}
    for place, name in names.items():
        label = labels[place]
        if meaning.setdefault(label, name) != name or (label != name and label in names.values()):
            raise InputError(f'it has {label} at {place}, where "map" has the tensor {name}')
    for label in sorted(set(labels.values()) - set(meaning)):
        raise InputError(f'"map" gives no tensor for the label {label}')
    return {place: meaning[label] for place, label in labels.items()}


def is_ambiguous(columns: int, rows: int, count: int) -> bool:
    """Whether peps-torch also saves a tiling with a shift as a full cell of this size.

    It saves one row of a checkerboard, even under "pattern", and one brick of its 8-site tiling.
    """
    return count > 1 and (min(columns, rows) == 1 or (columns, rows, count) == (4, 2, 8))


def _tiling(placement: Placement) -> Pattern | None:
    """The smallest pattern that repeats the cell, unless another tiling is as likely."""
    places, columns, rows = placement
    count = len(set(places.values()))
    if count == 1:
        return ((0,),)
    if is_ambiguous(columns, rows, count):
        return None
    if len(places) < columns * rows:
        # Each tensor is placed once, and the size is that of the smallest rectangle that repeats.
        fitting = [tiling for tiling in tilings(places) if np.shape(tiling) == (rows, columns)]
        return fitting[0] if len(fitting) == 1 else None
    cell = np.array([[places[x, y] for x in range(columns)] for y in range(rows)])
    height, width = (
        next(n for n in range(1, size + 1) if np.array_equal(cell, np.roll(cell, n, axis)))
        for axis, size in enumerate(cell.shape)
    )
    return as_pattern(cell[:height, :width])
