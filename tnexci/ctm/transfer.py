"""The correlation length, from a row of sites between its two edges."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tnexci.ctm import arnoldi
from tnexci.ctm.contractions import join_edges
from tnexci.ctm.graph import Key, Layout, Offset, Values, toward
from tnexci.engine import Array, Engine
from tnexci.tensor.arrays import einsum, is_complex
from tnexci.tensor.host import neutral
from tnexci.tensor.legs import Leg, dual, legs, translated
from tnexci.tensor.site import with_site

Link = tuple[Array, ...]  # the top edge, the bottom edge, and the ket and bra between

_PRECISION = 1e-10  # of the eigenvalues, relative to the largest
_MOST_STEPS = 3000


def correlation_length(engine: Engine, layout: Layout, tensors: Values) -> float:
    """The longest over all rows and columns of the cell."""
    lengths = [0.0]
    for i in range(min(2, layout.period)):
        parts = ("T", i), ("T", i + 2), ("ket", i), ("bra", i)
        for row in rows(layout, i):
            channel = [tuple(tensors[Key(*part, site)] for part in parts) for site in row]
            ratio = _second_eigenvalue(engine, channel, toward(i + 1))
            if ratio > 1 - _PRECISION:
                return math.inf
            if ratio > 1e-14:
                lengths.append(-len(channel) / math.log(ratio))
    return max(lengths)


def rows(layout: Layout, direction: int) -> Iterator[list[int]]:
    """The sites of each distinct row along the edges of this direction, clockwise."""
    unseen = set(range(layout.cell.size))
    while unseen:
        site, row = min(unseen), []
        while site in unseen:
            unseen.remove(site)
            row.append(site)
            site = layout.cell.neighbour(site, toward(direction + 1))
        yield row


def _transferred(x: Array, top: Array, bottom: Array, ket: Array, bra: Array) -> tuple[Array]:
    """The edges alone would miss whatever runs along a row without reaching the next.

    b── top ──d
         ║n
    w═ site ══e
         ║s
    a─ bottom ─f
    """
    absorbed = with_site("WNwnad->sSaeEd", ket, bra, join_edges(x, top))
    return (einsum("fsSa,sSaeEd->feEd", bottom, absorbed),)


def _second_eigenvalue(engine: Engine, channel: Sequence[Link], step: Offset) -> float:
    """Its modulus relative to the first, for this product of transfer matrices."""
    top, bottom, ket, bra = channel[0]
    shape = [dual(legs(x)[n]) for x, n in ((bottom, 3), (ket, 4), (bra, 4), (top, 0))]
    random = np.random.default_rng(0)

    def generic(near: Leg) -> Array:
        dtype = complex if is_complex(top) else float
        vectors = (
            neutral(engine, random.standard_normal(int(leg)).astype(dtype), [leg], reach)
            for leg, reach in zip(shape, (near, 1, 1, 1), strict=True)
        )
        return einsum("a,w,W,b->awWb", *vectors)

    def apply(x: Array) -> Array:
        for link in channel:
            x = translated(engine.compile(_transferred)(x, *link)[0], step)
        return x

    def deflated(x: Array) -> Array:
        return arnoldi.without(engine, apply(x), vector)

    first, vector = arnoldi.leading(engine, apply, generic(1), 0.01 * _PRECISION, _MOST_STEPS)
    if abs(first.imag) > _PRECISION * abs(first) and not is_complex(top):
        return 1.0  # its conjugate is as large
    # From a new start: the first one holds only one vector of a degenerate pair.
    start = generic(legs(ket)[0])
    second, _ = arnoldi.leading(engine, deflated, start, _PRECISION, _MOST_STEPS, abs(first))
    return abs(second / first)
