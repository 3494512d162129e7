"""Reading peps-torch's JSON: which tensors there are, and where in the cell they sit."""

from itertools import product
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.files import json_tree
from tnexci.files.contents import Contents, Places, within
from tnexci.files.json_tree import Node, field, items, keyword
from tnexci.files.peps_torch_blocks import block_shapes, lay_out, read_blocks
from tnexci.files.peps_torch_tensors import BASIS_KEYS, combinations, dense, shape_of
from tnexci.files.text import quote
from tnexci.support.checks import nearest_name
from tnexci.system.cell import MAX_SITES, Pattern, as_pattern
from tnexci.system.state_file import LEGS, check_count, check_shapes

PEPS_TORCH_LEGS = ("physical", "north", "west", "south", "east")

Names = dict[tuple[int, int], str]


def read_peps_torch(text: str) -> Contents:
    """The state in a JSON text. Tensors are numbered as they first appear, row by row."""
    tree = json_tree.parse(text)
    if ("sites" in tree) == ("coeffs" in tree):
        raise InputError(
            'this JSON is not a square-lattice peps-torch state, which has "sites" or else "coeffs"'
        )
    _check_spelling(tree)
    listed = _by_name(items(tree, "sites" if "sites" in tree else "coeffs", dict))
    names, size = _cell(tree, list(listed))
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names.values()))}
    nodes = {name: listed[name] for name in numbers}
    places = {place: numbers[name] for place, name in names.items()}
    cell: dict[str, Any] = {
        "places": places,
        "pattern": _tiling(places, *size),
        "has_spiral": "q" in tree,
    }
    axes = _axes(tree)

    if all(keyword(node, "format", "") == "abelian" for node in nodes.values()):
        tensors = read_blocks(nodes, axes)
        return Contents(
            "peps-torch abelian",
            lambda pattern: lay_out(tensors, pattern),
            np.result_type(*{b.dtype for tensor in tensors for b in tensor.blocks.values()}),
            block_shapes(tensors),
            **cell,
        )
    arrays = [array.transpose(axes) for array in _dense_tensors(tree, nodes)]
    return Contents(
        "peps-torch",
        lambda _: arrays,
        np.result_type(*{array.dtype for array in arrays}),
        [array.shape for array in arrays],
        **cell,
    )


def _check_spelling(tree: Node) -> None:
    """Other keys are ignored, but ignoring one of these would give a different state."""
    for key in ("aux_ind_seq", "pattern"):
        near = nearest_name(key, list(tree)[:100], 0.75)
        if near and key not in tree:
            raise InputError(f'the key {quote(near)} is not known; did you mean "{key}"?')


def _dense_tensors(tree: Node, nodes: dict[str, Node]) -> list[np.ndarray]:
    if "coeffs" in tree:
        key = next((key for key in BASIS_KEYS if key in tree), BASIS_KEYS[0])
        return combinations(items(tree, key, dict), list(nodes.values()))
    check_shapes([shape_of(node) for node in nodes.values()])
    arrays = []
    for name, node in nodes.items():
        with within(f"tensor {name}"):
            arrays.append(dense(node))
    return arrays


def _axes(tree: Node) -> list[int]:
    """The file's axis for each of our legs."""
    # Item i names the stored virtual leg that points up, left, down or right, for i = 0 to 3.
    order = items(tree, "aux_ind_seq", int) if "aux_ind_seq" in tree else [0, 1, 2, 3]
    if sorted(order) != [0, 1, 2, 3]:
        raise InputError(f'"aux_ind_seq" should be a permutation of 0 to 3, not {quote(order)}')
    stored = [0, *(axis + 1 for axis in order)]
    return [stored[PEPS_TORCH_LEGS.index(leg)] for leg in LEGS]


def _name(label: Any) -> str:
    if isinstance(label, bool) or not isinstance(label, str | int):
        raise InputError(f'a "siteId" should be a string, not {quote(label)}')
    return quote(str(label).strip())


def _by_name(nodes: list[Node]) -> dict[str, Node]:
    check_count(len(nodes))
    named = {}
    for node in nodes:
        name = _name(node.get("siteid", "A" if len(nodes) == 1 else None))
        if name in named:
            raise InputError(f'two tensors have the "siteId" {name}')
        named[name] = node
    return named


def _cell(tree: Node, listed: list[str]) -> tuple[Names, tuple[int, int]]:
    """The tensor at each known (x, y), row by row, and the cell's columns and rows."""
    names = _map(tree, listed)
    columns = _side(tree, "lX", "sizeM", 1 + max(x for x, _ in names))
    rows = _side(tree, "lY", "sizeN", 1 + max(y for _, y in names))
    if tree.get("pattern") is not None:
        with within('"pattern"'):
            names = _spread(names, items(tree, "pattern", list))
        columns, rows = (1 + coordinate for coordinate in max(names))
    _check_size(rows, columns)
    _check_inside(names, columns, rows)
    return dict(sorted(names.items(), key=lambda item: item[0][::-1])), (columns, rows)


def _map(tree: Node, listed: list[str]) -> Names:
    if "map" not in tree and len(listed) == 1:
        return {(0, 0): listed[0]}
    names: Names = {}
    for node in items(tree, "map", dict):
        with within('"map"'):
            place = field(node, "x", int), field(node, "y", int)
            if place in names:
                raise InputError(f"the site {place} appears twice")
            names[place] = _name(node.get("siteid"))
    for name in sorted(set(names.values()) - set(listed)):
        raise InputError(f'"map" places the tensor {name}, which the file does not hold')
    for name in sorted(set(listed) - set(names.values())):
        raise InputError(f'"map" gives the tensor {name} no place')
    return names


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
    labels = {(x, y): _name(label) for y, row in enumerate(rows) for x, label in enumerate(row)}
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


def _tiling(places: Places, columns: int, rows: int) -> Pattern | None:
    """The smallest pattern that repeats the cell, unless another tiling is as likely."""
    count = len(set(places.values()))
    if count == 1:
        return ((0,),)
    if is_ambiguous(columns, rows, count) or len(places) < columns * rows:
        return None
    cell = np.array([[places[x, y] for x in range(columns)] for y in range(rows)])
    height, width = next(
        (height, width)
        for height, width in product(range(1, rows + 1), range(1, columns + 1))
        if np.array_equal(cell, np.tile(cell[:height, :width], (rows // height, columns // width)))
    )
    return as_pattern(cell[:height, :width])
