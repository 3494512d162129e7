"""Momenta that a symmetry relates are solved once, at one representative."""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from tnexci.derivatives.shift import Momentum
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.matrices.operators import without_phase
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.symmetry.detection import Move, Symmetries

_KEPT_BYTES = 2**25

Solver = Callable[[Momentum, np.ndarray | None], list[Block]]


class SolvedBlocks(OrderedDict[Hashable, list[Block]]):
    """What an environment remembers of the latest momenta."""


def _label(k: Momentum) -> Momentum:
    x, y = (round(component / math.tau % 1, 12) % 1 for component in k)
    return x, y


class Representative(NamedTuple):
    momentum: Momentum
    seeds: np.ndarray | None
    order: np.ndarray  # what takes a row B there
    reverses: bool  # and whether k is then reversed too
    name: Hashable  # the same for all that are equivalent


def representative(
    sums: LatticeSums, symmetries: Symmetries, k: Momentum, seeds: np.ndarray | None, exchange: bool
) -> Representative:
    """The one of all equivalent problems that is solved.

    Conjugation reverses k for a real state. For a complex one, the RPA may `exchange` X and Y.
    """
    moves = [Move(np.eye(2, dtype=int), np.arange(sums.length)), *symmetries.moves]
    images = [
        (Move(sign * move.matrix, move.order).of(k), move.order, sign < 0)
        for sign in ((1, -1) if sums.is_real or exchange else (1,))
        for move in moves
    ]
    chosen, index, reverses = min(images, key=lambda image: _label(image[0]))
    signature = None
    if seeds is not None:
        seeds = seeds[:, index]
        if reverses:
            seeds = seeds.conj() if sums.is_real else seeds[::-1].conj()
        units = [without_phase(b / np.linalg.norm(b)) for b in np.concatenate(seeds).T]
        signature = (np.round(np.array(units, complex), 12) + 0j).tobytes()
    return Representative(chosen, seeds, index, reverses, (_label(chosen), signature))


def solve_once(
    sums: LatticeSums, k: Momentum, chosen: Representative, options: Hashable, solve: Solver
) -> list[Block]:
    """The blocks at k, as images of those that are solved or remembered at its representative."""
    known, key = sums.env.cache(SolvedBlocks), (sums.identity, sums.phases, options, chosen.name)
    blocks = known[key] = known.pop(key) if key in known else solve(chosen.momentum, chosen.seeds)
    while (
        len(known) > 1
        and sum(3 * block.vectors.nbytes for kept in known.values() for block in kept) > _KEPT_BYTES
    ):
        known.popitem(last=False)
    if chosen.reverses:
        blocks = [block.reversed(sums.is_real) for block in blocks]
    return [block.moved(k, np.argsort(chosen.order)) for block in blocks]
