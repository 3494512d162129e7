"""A contraction written as pure functions, wired together across the lattice.

Every tensor is defined relative to a site at the origin. A wire says which tensor feeds a
function, and how far from the function's own origin it sits. That distance means nothing to the
values; it is where the derivatives pick up their momentum phases.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from tnexci.engine import Array, Engine, Pure
from tnexci.system.cell import Cell
from tnexci.tensor.arrays import elements
from tnexci.tensor.legs import translated

Offset = tuple[int, int]
_STEPS = ((0, -1), (1, 0), (0, 1), (-1, 0))


def toward(*directions: int) -> Offset:
    """One step in each of these directions: 0 is north, and the others follow clockwise."""
    steps = [_STEPS[direction % 4] for direction in directions]
    return sum(x for x, _ in steps), sum(y for _, y in steps)


class Key(NamedTuple):
    kind: str
    direction: int
    site: int


Values = dict[Key, Array]


class Wire(NamedTuple):
    key: Key
    offset: Offset = (0, 0)

    def read(self, values: Values) -> Array:
        return translated(values[self.key], self.offset)


class Node(NamedTuple):
    fn: Pure
    inputs: tuple[Wire, ...]
    outputs: tuple[Key, ...]
    linear: bool = False  # if so, it has no second derivative to compute

    def arguments(self, values: Values) -> list[Array]:
        return [wire.read(values) for wire in self.inputs]


@dataclass(frozen=True)
class Layout:
    """Names the tensors of a cell. Directions repeat after `period`, if rotations allow it."""

    cell: Cell
    period: int = 4

    def places(self) -> list[tuple[int, int]]:
        """Every direction and site that has tensors of its own."""
        return [(i, site) for site in range(self.cell.size) for i in range(self.period)]

    def keys(self, *kinds: str) -> list[Key]:
        return [Key(kind, i, site) for kind in kinds for i, site in self.places()]

    def wire(self, kind: str, direction: int, site: int, offset: Offset = (0, 0)) -> Wire:
        """The tensor of this kind that belongs to the site at `offset` from `site`."""
        return Wire(Key(kind, direction % self.period, self.cell.neighbour(site, offset)), offset)


def eager_order(nodes: Iterable[Node]) -> list[Node]:
    """Each node straight after the last one that it needs, while that result is in the cache."""
    ranks: dict[Key, tuple[int, ...]] = {}
    ranked = []
    for position, node in enumerate(nodes):
        rank = (*max(ranks.get(wire.key, ()) for wire in node.inputs), position)
        ranks.update(dict.fromkeys(node.outputs, rank))
        ranked.append((rank, node))
    return [node for _, node in sorted(ranked, key=lambda pair: pair[0])]


def largest(values: Values) -> int:
    """The elements of the largest tensor."""
    return max(map(elements, values.values()), default=0)


def evaluate(engine: Engine, nodes: Iterable[Node], values: Values) -> Values:
    """The given values, and the outputs of each node in turn."""
    values = dict(values)
    for node in nodes:
        outputs = engine.compile(node.fn)(*node.arguments(values))
        values.update(zip(node.outputs, outputs, strict=True))
    return values
