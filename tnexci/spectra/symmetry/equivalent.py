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
    order: np.ndarray  # with `conjugate`, what takes a row B there
    conjugate: bool
    name: Hashable  # the same for all that are equivalent


def representative(
    sums: LatticeSums, symmetries: Symmetries, k: Momentum, seeds: np.ndarray | None
) -> Representative:
    """The one of all equivalent problems that is solved."""
    moves = [Move(np.eye(2, dtype=int), np.arange(sums.length)), *symmetries.moves]
    images = [
        (Move(sign * move.matrix, move.order).of(k), move.order, sign < 0)
        for sign in ((1, -1) if sums.is_real else (1,))
        for move in moves
    ]
    chosen, index, conjugate = min(images, key=lambda image: _label(image[0]))
    signature = None
    if seeds is not None:
        seeds = seeds[index].conj() if conjugate else seeds[index]
        units = [without_phase(b / np.linalg.norm(b)) for b in seeds.T]
        signature = (np.round(np.array(units, complex), 12) + 0j).tobytes()
    return Representative(chosen, seeds, index, conjugate, (_label(chosen), signature))


def solve_once(
    sums: LatticeSums,
    symmetries: Symmetries,
    k: Momentum,
    seeds: np.ndarray | None,
    options: Hashable,
    solve: Solver,
) -> list[Block]:
    """`solve(k, seeds)`, or the image of an equivalent result that the environment remembers."""
    chosen, seeds, index, conjugate, name = representative(sums, symmetries, k, seeds)
    known, key = sums.env.cache(SolvedBlocks), (sums.identity, sums.phases, options, name)
    blocks = known[key] = known.pop(key) if key in known else solve(chosen, seeds)
    while (
        len(known) > 1
        and sum(3 * block.vectors.nbytes for kept in known.values() for block in kept) > _KEPT_BYTES
    ):
        known.popitem(last=False)
    return [block.transformed(k, np.argsort(index), conjugate) for block in blocks]
