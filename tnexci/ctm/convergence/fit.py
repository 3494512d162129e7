"""The unitaries on the χ bonds that make a new environment look like the old one.

Turning each pair of projectors towards the last pair finds them only gradually, and can settle on
ones that flip signs in every step. Here they come from the two sets of edges directly.
"""

from collections.abc import Sequence

from tnexci.ctm import arnoldi
from tnexci.ctm.graph import Key, Layout, Offset, Values, toward
from tnexci.ctm.transfer import rows
from tnexci.engine import Array, Engine
from tnexci.tensor.arrays import dagger, einsum, is_complex
from tnexci.tensor.decompositions import polar
from tnexci.tensor.host import random_tensor
from tnexci.tensor.legs import dual, fuse, legs, translated

_MOST_STEPS = 200


def fitted_turns(
    engine: Engine, layout: Layout, new: Values, old: Values, tolerance: float
) -> dict[tuple[int, int], Array]:
    """For each seam, the unitary to multiply its P̃ by. May raise ConvergenceError."""
    turns = {}
    for i in range(layout.period):
        for row in rows(layout, i):
            pairs = [(old[Key("T", i, site)], new[Key("T", i, site)]) for site in row]
            for site, turn in zip(
                row, _along_row(engine, pairs, toward(i + 1), tolerance), strict=True
            ):
                turns[i, layout.cell.neighbour(site, toward(i))] = translated(turn, toward(i))
    return turns


def _along_row(
    engine: Engine, pairs: Sequence[tuple[Array, Array]], step: Offset, tolerance: float
) -> list[Array]:
    """If new = g†·old·g, their overlap's leading eigenvector is a positive matrix times g."""

    def overlaps(x: Array) -> list[Array]:
        along: list[Array] = []
        for pair in pairs:
            along += engine.compile(_overlap)(x, *pair)
            x = translated(along[-1], step)
        return along

    def around(x: Array) -> Array:
        return translated(overlaps(x)[-1], step)

    first = legs(pairs[0][0])[0]
    guess = random_tensor(engine, (first, dual(first)), is_complex(pairs[0][0]))
    _, vector = arnoldi.leading(engine, around, guess, tolerance, _MOST_STEPS)
    return [engine.compile(polar)(x) for x in overlaps(vector)]


def _overlap(x: Array, old: Array, new: Array) -> tuple[Array]:
    return (dagger(fuse(old, 3, 1)) @ fuse(einsum("ab,bsSd->asSd", x, new), 3, 1),)
