"""An observable: its products placed in windows, and those wired to the environment."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from tnexci.ctm.graph import Key, Layout, Node, Offset, Values, Wire, evaluate, toward
from tnexci.ctm.observables.products import Odd, Product
from tnexci.ctm.observables.windows import Column, Window
from tnexci.engine import Array, Engine
from tnexci.models.terms import check_reach
from tnexci.tensor.arrays import is_complex
from tnexci.tensor.host import site_operator
from tnexci.tensor.legs import legs


class Observable(NamedTuple):
    """A sum of windows and a constant."""

    nodes: list[Node]
    operators: dict[Key, np.ndarray]  # in place of a direction, a key has any loose end
    constant: complex
    held: Mapping[Key, Array] = MappingProxyType({})  # other constants, already on the engine

    @property
    def windows(self) -> list[Window]:
        return [node.fn for node in self.nodes if isinstance(node.fn, Window)]

    @property
    def is_complex(self) -> bool:
        numbers = [coefficient for window in self.windows for coefficient, _ in window.products]
        return np.iscomplexobj(numbers) or any(map(np.iscomplexobj, self.operators.values()))

    def with_operators(self, engine: Engine, values: Values) -> Values:
        """The values and these operators, all of one type: torch mixes none."""
        dtype = complex if is_complex(next(iter(values.values()))) else float
        physical, operators = legs(values[Key("A", 0, 0)])[0], self.operators.items()
        placed = {
            key: site_operator(engine, x.astype(dtype), physical, key.direction)
            for key, x in operators
        }
        return {**values, **placed, **self.held}

    def total(self, engine: Engine, values: Values) -> complex:
        values = evaluate(engine, self.nodes, values)
        windows = (engine.to_numpy(values[node.outputs[0]]).item() for node in self.nodes)
        return complex(self.constant + sum(windows))


def observable(
    layout: Layout, products: Sequence[Sequence[Product]], plaquettes: bool = False
) -> Observable:
    """Place the products of each site, given by offsets from that site, in windows.

    Each gets the smallest window that holds it. If `plaquettes` is set, or some product needs
    a 2 × 2 window anyway, the smaller ones are shared evenly among the plaquettes that hold them:
    that is more accurate, and keeps the lattice's mirror symmetries at any χ.
    """
    boxes = [[_box(factors) for _, factors in listed if factors] for listed in products]
    plaquettes = plaquettes or any(size == (2, 2) for listed in boxes for _, size in listed)
    operators: list[tuple[np.ndarray, int]] = []
    placed = defaultdict(list)
    for site, listed in enumerate(products):
        nontrivial = (product for product in listed if product[1])
        for (coefficient, factors), ((x0, y0), size) in zip(nontrivial, boxes[site], strict=True):
            box = (2, 2) if plaquettes and max(size) <= 2 else size
            origins = [(x0 - x, y0 - y) for x, y in np.ndindex(*np.subtract(box, size) + 1)]
            indices = {r: _index(operators, matrix) for r, matrix in factors.items()}
            for ox, oy in origins:
                shifted = {(x - ox, y - oy): index for (x, y), index in indices.items()}
                corner = layout.cell.neighbour(site, (ox, oy))
                placed[corner, box].append((coefficient / len(origins), shifted))
    keys = [Key("operator", end, n) for n, (_, end) in enumerate(operators)]
    nodes = [
        _node(layout, site, box, terms, keys, Key("window", n, site))
        for n, ((site, box), terms) in enumerate(placed.items())
    ]
    constant = sum(c for listed in products for c, factors in listed if not factors)
    return Observable(
        nodes, {key: x for key, (x, _) in zip(keys, operators, strict=True)}, constant
    )


def _box(offsets: Collection[Offset]) -> tuple[Offset, Offset]:
    check_reach(offsets, "the operator", math.inf)
    xs, ys = zip(*offsets, strict=True)
    return (min(xs), min(ys)), (max(xs) - min(xs) + 1, max(ys) - min(ys) + 1)


def _index(operators: list[tuple[np.ndarray, int]], factor: np.ndarray | Odd) -> int:
    """The operator's place in the list, which starts with the identity. Each has its loose end."""
    matrix, end = factor if isinstance(factor, Odd) else (factor, 0)
    if not operators:
        operators.append((np.eye(len(matrix)), 0))
    for index, (known, its_end) in enumerate(operators):
        if its_end == end and np.abs(known - matrix).max() < 1e-14:
            return index
    operators.append((matrix, end))
    return len(operators) - 1


def _node(
    layout: Layout,
    site: int,
    box: Offset,
    terms: Sequence[tuple[complex, dict[Offset, int]]],
    operators: Sequence[Key],
    output: Key,
) -> Node:
    """Wire up one window. A tall one is laid on its side, with east as its north."""
    turn = int(box[1] > box[0])
    width, height = (box[1], box[0]) if turn else box

    def offset(x: int, y: int) -> Offset:
        return toward(*[turn + 1] * x, *[turn + 2] * y, *[1] * (turn * (height - 1)))

    merged: dict[tuple[Column, ...], complex] = defaultdict(float)
    for coefficient, indices in terms:
        grid = (tuple(indices.get(offset(x, y)) for y in range(height)) for x in range(width))
        merged[tuple(grid)] += np.asarray(coefficient).item()  # NumPy's would undo single precision
    window = Window(width, height, tuple((c, columns) for columns, c in merged.items()))
    wires = [layout.wire(kind, i + turn, site, offset(x, y)) for kind, i, x, y in window.ports]
    return Node(window, (*wires, *map(Wire, operators)), (output,))
