"""Legs whose states carry charges, and how the states of several fall into sectors."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tnexci.system.grading import Charge, ChargeGroup
from tnexci.tensor.legs import Leg, dual

Basis = tuple[tuple[float, ...], ...] | None
Made = TypeVar("Made")

KET, BRA = 1, -1


@dataclass(frozen=True, eq=False)
class Strand:
    """A leg that was never fused. Equal ones are one object, which `strand` makes."""

    group: ChargeGroup
    charges: tuple[Charge, ...]
    arrow: int  # KET or BRA for fermions, and otherwise 0
    basis: Basis  # its states, as columns over those of the dense leg; None if they are the same

    @property
    def size(self) -> int:
        return len(self.charges)

    @functools.cached_property
    def dual(self) -> "Strand":
        """What it is contracted with."""
        return self.turned((-1,) * len(self.group.moduli), -1)

    def turned(self, signs: tuple[int, ...], arrow: int = 1) -> "Strand":
        charges = tuple(self.group.times(charge, signs) for charge in self.charges)
        return strand(self.group, charges, self.arrow * arrow, self.basis)

    def __reduce__(self) -> tuple[Any, ...]:
        return strand, (self.group, self.charges, self.arrow, self.basis)


def interned(make: Callable[..., Made]) -> Callable[..., Made]:
    """One object for equal arguments. A cache alone would let two threads each make their own."""
    known: dict[object, Made] = {}

    @functools.wraps(make, updated=())  # pickles find it by its name
    def first_made(*key: object) -> Made:
        return known.setdefault(key, make(*key))

    return functools.cache(first_made)


_interned = interned(Strand)


def strand(
    group: ChargeGroup, charges: tuple[Charge, ...], arrow: int, basis: Basis = None
) -> Strand:
    return _interned(group, charges, arrow * group.is_fermionic, basis)


class ChargedLeg(int):
    """One strand, or several fused. As a number it is its size, but it equals only itself."""

    strands: tuple[Strand, ...]

    def __mul__(self, other: int) -> int:
        if isinstance(other, ChargedLeg):
            return charged(*self.strands, *other.strands)
        return self if other == 1 else int(self) * other

    def __rmul__(self, other: int) -> int:
        return self * other

    def __eq__(self, other: object) -> bool:
        return self is other

    def __ne__(self, other: object) -> bool:
        return self is not other

    __hash__ = object.__hash__

    def __reduce__(self) -> tuple[Any, ...]:
        return charged, self.strands


@interned
def charged(*strands: Strand) -> ChargedLeg:
    leg = ChargedLeg(math.prod(x.size for x in strands))
    leg.strands = strands
    return leg


def strands_of(*legs: Leg) -> tuple[Strand, ...]:
    """A plain number, such as the length of a batch, has none."""
    return tuple(x for leg in legs if isinstance(leg, ChargedLeg) for x in leg.strands)


@dual.register(ChargedLeg)
def _dual(leg: ChargedLeg) -> Leg:
    return charged(*(x.dual for x in leg.strands))


class Fusion(NamedTuple):
    """The states of several strands together, numbered in C order, by their total charge.

    Sectors come in the order of their first states, which no change of signs alters.
    """

    members: dict[Charge, np.ndarray]
    rank: np.ndarray  # of each state within its sector


@functools.cache
def fusion(group: ChargeGroup, strands: tuple[Strand, ...]) -> Fusion:
    names, sector = {group.zero: 0}, np.zeros(1, np.int16)
    for x in strands:
        before, names = names, {}
        table = [[names.setdefault(group.sum(a, b), len(names)) for b in x.charges] for a in before]
        sector = np.array(table, np.int16)[sector].ravel()
    order, sizes = np.argsort(sector, kind="stable").astype(np.int32), np.bincount(sector)
    rank, starts = np.empty_like(order), np.cumsum(sizes) - sizes
    rank[order] = np.arange(len(order)) - np.repeat(starts, sizes)
    return Fusion(dict(zip(names, np.split(order, starts[1:]), strict=True)), rank)


def as_table(legs: Sequence[Leg]) -> np.ndarray:
    """For a file. A row for each state: its leg's and strand's numbers, the arrow, its charge."""
    each = ((i, j, x) for i, leg in enumerate(legs) for j, x in enumerate(strands_of(leg)))
    return np.array([(i, j, x.arrow, *charge) for i, j, x in each for charge in x.charges])


def from_table(group: ChargeGroup, table: np.ndarray) -> list[Leg]:
    legs: dict[int, list[Strand]] = {}
    for (i, _, arrow), rows in itertools.groupby(table.tolist(), lambda row: row[:3]):
        legs.setdefault(i, []).append(strand(group, tuple(tuple(x[3:]) for x in rows), arrow))
    return [charged(*strands) for strands in legs.values()]
