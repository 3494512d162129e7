"""The unitaries on the χ bonds that make a new environment look like the old one.

Turning each pair of projectors towards the last pair finds them only gradually, and can settle on
ones that flip signs in every step. Here they come from the two sets of edges directly.
"""

from collections.abc import Sequence

import numpy as np
from autoray import do

from tnexci.ctm import arnoldi
from tnexci.ctm.graph import Key, Layout, Values, toward
from tnexci.ctm.transfer import rows
from tnexci.engine import Array, Engine
from tnexci.tensor.arrays import einsum, is_complex
from tnexci.tensor.decompositions import polar

_MOST_STEPS = 200


def fitted_turns(
    engine: Engine, layout: Layout, new: Values, old: Values, tolerance: float
) -> dict[tuple[int, int], Array]:
    """For each seam, the unitary to multiply its P̃ by. May raise ConvergenceError."""
    turns = {}
    for i in range(layout.period):
        for row in rows(layout, i):
            pairs = [(old[Key("T", i, site)], new[Key("T", i, site)]) for site in row]
            for site, turn in zip(row, _along_row(engine, pairs, tolerance), strict=True):
                turns[i, layout.cell.neighbour(site, toward(i))] = turn
    return turns


def _along_row(
    engine: Engine, pairs: Sequence[tuple[Array, Array]], tolerance: float
) -> list[Array]:
    """If new = g†·old·g, their overlap's leading eigenvector is a positive matrix times g."""

    def overlaps(x: Array) -> list[Array]:
        along = [x]
        for pair in pairs:
            along += engine.compile(_overlap)(along[-1], *pair)
        return along[1:]

    edge = pairs[0][0]
    start = np.random.default_rng(0).standard_normal((edge.shape[0],) * 2)
    guess = engine.asarray(start + 0j if is_complex(edge) else start)
    _, vector = arnoldi.leading(engine, lambda x: overlaps(x)[-1], guess, tolerance, _MOST_STEPS)
    return [engine.compile(polar)(x) for x in overlaps(vector)]


def _overlap(x: Array, old: Array, new: Array) -> tuple[Array]:
    return (einsum("ab,asSc,bsSd->cd", x, do("conj", old), new),)
