"""Expectation values of operator products, in windows of one or two rows of sites."""

import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from tnexci.ctm import contractions
from tnexci.engine import Array
from tnexci.tensor.arrays import divide, einsum, pairing
from tnexci.tensor.legs import facing, fuse, legs, split, transpose
from tnexci.tensor.site import with_site

Column = tuple[int | None, ...]  # from the top: each site's operator, or None for the identity
Port = TypeVar("Port")

CLOCKWISE = (0, 0), (1, 0), (1, 1), (0, 1)  # the sites of a plaquette, in the order of its corners


def _ports(width: int, height: int) -> list[tuple[str, int, int, int]]:
    """The tensors that a window takes: kind, direction, and the x and y of their site."""
    right, low = width - 1, height - 1
    ports = [("C", 0, 0, 0), ("C", 1, right, 0), ("C", 2, right, low), ("C", 3, 0, low)]
    ports += [("T", i, x, y) for x in range(width) for i, y in ((0, 0), (2, low))]
    ports += [("T", i, x, y) for y in range(height) for i, x in ((1, right), (3, 0))]
    sites = [(x, y) for x in range(width) for y in range(height)]
    return ports + [(kind, 0, x, y) for x, y in sites for kind in ("ket", "bra")]


@dataclass(frozen=True)
class Window:
    """A sum of products over the norm, as a pure function of its ports and then its operators."""

    width: int
    height: int
    products: tuple[tuple[complex, tuple[Column, ...]], ...]
    is_divided: bool = True

    @property
    def plain(self) -> tuple[Column, ...]:
        """The product with no operator, which gives the norm."""
        return ((None,) * self.height,) * self.width

    @property
    def is_plaquette(self) -> bool:
        return self.width == self.height == 2

    @property
    def ports(self) -> list[tuple[str, int, int, int]]:
        return _ports(self.width, self.height)

    @property
    def western_ports(self) -> list[int]:
        return [i for i, (_, _, x, _) in enumerate(self.ports) if x == 0]

    def corners(self, ports: Sequence[Port]) -> list[list[Port]]:
        """For each corner of a plaquette: its edge, corner and edge, and its ket and bra."""
        named = dict(zip(self.ports, ports, strict=False))
        around = ("T", -1), ("C", 0), ("T", 0)
        return [
            [named[kind, (i + step) % 4, x, y] for kind, step in around]
            + [named[kind, 0, x, y] for kind in ("ket", "bra")]
            for i, (x, y) in enumerate(CLOCKWISE)
        ]

    def __call__(self, *arrays: Array) -> tuple[Array]:
        sweep, closings = self._sweep(arrays), defaultdict(list)
        for coefficient, columns in self.products:
            closings[columns[:-1]].append((coefficient, columns[-1]))
        value = _total(
            pairing(sweep.left(opening), _total(sweep.right(c) * weight for weight, c in terms))
            for opening, terms in closings.items()
        )
        if not self.is_divided:
            return (value,)
        return (divide(value, pairing(sweep.left(self.plain[:-1]), sweep.right(self.plain[-1]))),)

    def each(self, *arrays: Array) -> list[Array]:
        """The norm, and then every product by itself, without its coefficient."""
        sweep, products = self._sweep(arrays), [self.plain, *(x for _, x in self.products)]
        return [pairing(sweep.left(x[:-1]), sweep.right(x[-1])) for x in products]

    def _sweep(self, arrays: Sequence[Array]) -> "_Row | _TwoRows":
        return (_Row if self.height == 1 else _TwoRows)(self.width, self.height, arrays)


PLAQUETTE = Window(2, 2, ())  # for its ports


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _shared(part: Callable[..., Array]) -> Callable[..., Array]:
    """Compute a part once for each sweep. `functools.cache` would keep the arrays for longer."""

    def cached(sweep: "_Sweep", *key: Hashable) -> Array:
        if (part, key) not in sweep.known:
            sweep.known[part, key] = part(sweep, *key)
        return sweep.known[part, key]

    return cached


class _Sweep:
    """Contracts a window from both ends, sharing whatever products have in common."""

    def __init__(self, width: int, height: int, arrays: Sequence[Array]) -> None:
        ports = _ports(width, height)
        self.last, self.tensors = width - 1, dict(zip(ports, arrays, strict=False))
        self.operators = arrays[len(ports) :]
        self.known: dict[object, Array] = {}

    def site(self, x: int, y: int, index: int | None, direction: int = 0) -> tuple[Array, Array]:
        ket, bra = self.tensors["ket", 0, x, y], self.tensors["bra", 0, x, y]
        if index is not None:
            ket = einsum("pq,qnesw->pnesw", facing(self.operators[index], legs(ket)[0]), ket)
        return contractions.turn(ket, direction), contractions.turn(bra, direction)


class _Row(_Sweep):
    """┌─ T ─ … ─ T ─┐
    T═ site … site ═T
    └─ T ─ … ─ T ─┘
    """

    @_shared
    def left(self, columns: tuple[Column, ...]) -> Array:
        if not columns:
            return self._side(3, 0)
        return self._transfer(columns[:-1], len(columns) - 1, columns[-1][0], 0)

    @_shared
    def right(self, column: Column) -> Array:
        return einsum("deEf->feEd", self._transfer(None, self.last, column[0], 2))

    def _side(self, i: int, x: int) -> Array:
        t = self.tensors
        return contractions.side(t["C", i, x, 0], t["T", i, x, 0], t["C", (i + 1) % 4, x, 0])

    def _transfer(
        self, before: tuple[Column, ...] | None, x: int, index: int | None, i: int
    ) -> Array:
        """Add column x to the left part `before`, or for None to the right side."""
        physical = legs(self.tensors["ket", 0, x, 0])[0]
        operator = facing(self.operators[0 if index is None else index], physical)
        return einsum("Pp,PpfeEd->feEd", operator, self._opened(before, x, i))

    @_shared
    def _opened(self, before: tuple[Column, ...] | None, x: int, i: int) -> Array:
        boundary = self._side(1, x) if before is None else self.left(before)
        edges = self.tensors["T", i, x, 0], self.tensors["T", 2 - i, x, 0]
        return contractions.open_column(boundary, *edges, *self.site(x, 0, None, i))


class _TwoRows(_Sweep):
    """Q₀ ═ … ═ Q₁
    ║          ║
    Q₃ ═ … ═ Q₂
    """

    @_shared
    def left(self, columns: tuple[Column, ...]) -> Array:
        x, (top, bottom) = len(columns) - 1, columns[-1]
        if x == 0:
            return self._corner(3, 0, 1, bottom) @ self._corner(0, 0, 0, top)
        upper, lower = self.site(x, 0, top), self.site(x, 1, bottom)
        north, south = self.tensors["T", 0, x, 0], self.tensors["T", 2, x, 1]
        w, v = legs(upper[0])[4], legs(lower[0])[4]
        wide = split(self.left(columns[:-1]), v, v, legs(south)[3], w, w, legs(north)[0])
        wide = with_site("WNwnvVad->VSvseEad", *upper, einsum("vVawWb,bnNd->WNwnvVad", wide, north))
        wide = with_site("WNwngGad->ESesgGad", *lower, wide)
        return fuse(einsum("ESesgGad,fsSa->eEfgGd", wide, south), 3, 3)

    @_shared
    def right(self, column: Column) -> Array:
        top = self._corner(1, self.last, 0, column[0])
        bottom = self._corner(2, self.last, 1, column[1])
        return transpose(bottom) @ transpose(top)

    @_shared
    def _corner(self, i: int, x: int, y: int, index: int | None) -> Array:
        return contractions.fill_corner(self._edges(i, x, y), *self.site(x, y, index, i))

    @_shared
    def _edges(self, i: int, x: int, y: int) -> Array:
        t = self.tensors
        around = t["T", (i - 1) % 4, x, y], t["C", i, x, y], t["T", i, x, y]
        return contractions.corner_with_edges(*around)
