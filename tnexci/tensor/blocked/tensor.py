"""The blocked tensor, with all that leaves the order of its elements alone.

It stands for a dense tensor, and every operation gives what the dense one would. So it is a sum of
parts, one for each total charge that it has: a tangent or an operator can have several.

A part with an odd number of fermions is made even by a loose end, which is a Grassmann number that
stands in front. The ends 2n and 2n + 1 cancel when they meet in a product. So any two tensors
commute, and a network can be contracted in any order.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import autoray
from autoray import do

from tnexci.engine import Array, Engine
from tnexci.system.grading import Charge, ChargeGroup
from tnexci.tensor import arrays, legs
from tnexci.tensor.blocked.storage import GATHERS, Gather, Storage, gather, remembered
from tnexci.tensor.blocked.strands import ChargedLeg, Strand, charged, interned, strands_of
from tnexci.tensor.contraction import Shape, matmul, multiply


class Label(NamedTuple):
    """Tells the parts of a tensor apart."""

    total: Charge
    ends: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Form:
    """A tensor's legs, and the order in which their strands are stored. `form` makes it."""

    group: ChargeGroup
    shape: Shape
    order: tuple[int, ...]
    split: int  # how many of the stored strands count rows

    @functools.cached_property
    def count(self) -> int:
        """The length of its batch, which is its only leg with no charges and a size above 1."""
        return math.prod(leg for leg in self.shape if not isinstance(leg, ChargedLeg))

    @functools.cached_property
    def stored(self) -> tuple[Strand, ...]:
        return tuple(map(strands_of(*self.shape).__getitem__, self.order))

    def storage(self, total: Charge) -> Storage:
        return Storage(self.group, self.stored[: self.split], self.stored[self.split :], total)

    def with_shape(self, shape: Sequence[legs.Leg]) -> "Form":
        return form(self.group, tuple(shape), self.order, self.split)

    def with_order(self, order: Sequence[int], split: int) -> "Form":
        return form(self.group, self.shape, tuple(order), split)


form = interned(Form)


def plain_form(group: ChargeGroup, shape: Shape) -> Form:
    """Stored in the order of its legs. A matrix keeps its rows and columns."""
    counts = [len(leg.strands) for leg in shape if isinstance(leg, ChargedLeg)]
    return form(group, shape, tuple(range(sum(counts))), sum(counts[: len(counts) // 2]))


def _rearranging(
    old: Form, order: tuple[int, ...], split: int, total: Charge, closing: tuple[int, ...]
) -> Gather:
    if (known := GATHERS.get(key := (old, order, split, total, closing))) is None:
        moves = tuple(map(old.order.index, order))
        known = remembered(key, gather(old.storage(total), moves, split, closing))
    return known


class Blocked:
    __slots__ = ("engine", "form", "parts", "shape")
    __array_ufunc__ = None

    def __init__(self, engine: Engine, form: Form, parts: dict[Label, Array]) -> None:
        self.engine, self.form, self.parts, self.shape = engine, form, parts, form.shape

    def mapped(self, fn: Callable[[Array], Array], form: Form | None = None) -> "Blocked":
        return Blocked(self.engine, form or self.form, {k: fn(x) for k, x in self.parts.items()})

    def arranged(
        self, order: tuple[int, ...], split: int, closing: tuple[int, ...] = ()
    ) -> dict[Label, Array]:
        """Its parts, stored in another way; see `gather`."""
        old, engine = self.form, self.engine
        if order == old.order and split == old.split and not (closing and old.group.is_fermionic):
            return self.parts
        return {
            label: _rearranging(old, order, split, label.total, closing)(engine, x, old.count)
            for label, x in self.parts.items()
        }

    def stored_as(self, other: Form) -> "Blocked":
        """For a form with the same strands, whatever its batch."""
        target = self.form.with_order(other.order, other.split)
        return Blocked(self.engine, target, self.arranged(other.order, other.split))

    def reshape(self, shape: Shape) -> "Blocked":
        """Of the new legs, only the number of strands is read."""
        return Blocked(self.engine, _regrouped(self.form, tuple(shape)), self.parts)

    def transpose(self, axes: Sequence[int]) -> "Blocked":
        return Blocked(self.engine, _transposed(self.form, tuple(axes)), self.parts)

    def conj(self) -> "Blocked":
        """The tensor whose `pairing` with any other is their inner product."""
        old, parts = self.form, {}
        for (total, ends), x in self.parts.items():
            opposite = tuple(sorted(end ^ 1 for end in ends))
            x = x if joined_ends(opposite, ends)[1] > 0 else -x
            parts[Label(old.group.minus(total), opposite)] = do("conj", x)
        plain = Blocked(self.engine, old.with_shape([legs.dual(leg) for leg in self.shape]), parts)
        closed = plain.arranged(old.order, old.split, tuple(range(len(old.order))))
        return Blocked(self.engine, plain.form, closed)

    def __getitem__(self, member: int | None) -> "Blocked":
        """One member of a batch, or for None a batch of this one."""
        if member is None:
            return self.reshape((1, *self.shape))
        count, single = self.shape[0], self.form.with_shape(self.shape[1:])
        return self.mapped(lambda x: x if count == 1 else x[member::count] * 1.0, single)

    def __add__(self, other: "Blocked") -> "Blocked":
        if self.shape != other.shape:
            raise ValueError("cannot add tensors whose legs have different charges")
        if not (self.parts and other.parts):
            return self if self.parts else other
        parts = dict(self.parts)
        for label, x in other.arranged(self.form.order, self.form.split).items():
            parts[label] = parts[label] + x if label in parts else x
        return Blocked(self.engine, self.form, parts)

    def __neg__(self) -> "Blocked":
        return self.mapped(lambda x: -x)

    def __sub__(self, other: "Blocked") -> "Blocked":
        return self + -other

    def __mul__(self, other: Any) -> "Blocked":
        return multiply(self, other) if type(other) is Blocked else self.mapped(lambda x: x * other)

    __rmul__ = __mul__

    def __truediv__(self, number: Any) -> "Blocked":
        return self.mapped(lambda x: x / number)

    def __matmul__(self, other: "Blocked") -> "Blocked":
        return matmul(self, other)


@functools.cache
def joined_ends(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
    """The ends of a product, and the sign of bringing them to the front and into order."""
    if set(first) & set(second):
        raise ValueError("a product holds the same loose end twice")
    swaps = len(first) * len(second) + sum(a > b for a in first for b in second)
    both = sorted(first + second)
    return tuple(end for end in both if end ^ 1 not in both), (-1) ** swaps


@functools.cache
def _regrouped(old: Form, shape: Shape) -> Form:
    rest = iter(strands_of(*old.shape))
    new = old.with_shape(
        [
            charged(*(next(rest) for _ in leg.strands)) if isinstance(leg, ChargedLeg) else leg
            for leg in shape
        ]
    )
    if next(rest, None) or new.count != old.count:
        raise ValueError(f"cannot regroup the legs {old.shape} as {shape}")
    return new


def positions(shape: Shape) -> list[range]:
    """For each leg, the places of its strands in the list of all the tensor's strands."""
    counts = [len(strands_of(leg)) for leg in shape]
    return [range(sum(counts[:n]), sum(counts[: n + 1])) for n in range(len(shape))]


@functools.cache
def _transposed(old: Form, axes: tuple[int, ...]) -> Form:
    moved = [n for axis in axes for n in positions(old.shape)[axis]]
    order = tuple(map(moved.index, old.order))
    return form(old.group, tuple(old.shape[axis] for axis in axes), order, old.split)


@functools.cache
def _turned(old: Form, signs: tuple[int, ...]) -> Form:
    return old.with_shape(
        [
            charged(*(x.turned(signs) for x in leg.strands)) if isinstance(leg, ChargedLeg) else leg
            for leg in old.shape
        ]
    )


@legs.translated.register(Blocked)
def _translated(x: Blocked, offset: tuple[int, int]) -> Blocked:
    group = x.form.group
    if (signs := group.signs_at(offset)) is None:
        return x
    parts = {Label(group.times(total, signs), ends): y for (total, ends), y in x.parts.items()}
    return Blocked(x.engine, _turned(x.form, signs), parts)


@legs.facing.register(Blocked)
def _facing(operator: Blocked, physical: legs.Leg) -> Blocked:
    moved = (_translated(operator, (x, y)) for x in (0, 1) for y in (0, 1))
    return next(each for each in moved if each.shape[0] == physical)


@legs.along_batch.register(Blocked)
def _along_batch(x: Blocked, fn: Callable[[Array], Array]) -> Blocked:
    def mixed(flat: Array) -> Array:
        return legs.transpose(fn(legs.transpose(flat.reshape((-1, x.shape[0]))))).reshape((-1,))

    return x.mapped(mixed)


@arrays.inner.register(Blocked)
def _inner(x: Blocked, y: Blocked) -> Array:
    others = y.arranged(x.form.order, x.form.split)
    terms = [arrays.inner(part, others[k]) for k, part in x.parts.items() if k in others]
    return sum(terms[1:], terms[0]) if terms else 0.0


@arrays.norm.register(Blocked)
def _norm(x: Blocked) -> Array:
    return do("sqrt", do("real", _inner(x, x)))


@arrays.elements.register(Blocked)
def _elements(x: Blocked) -> int:
    return sum(part.shape[0] for part in x.parts.values())


@autoray.get_dtype_name.register("tnexci_blocks")
def _dtype_name(x: Blocked) -> str:
    return str(next(map(autoray.get_dtype_name, x.parts.values()), "float64"))


@autoray.astype.register("tnexci_blocks")
def _astype(x: Blocked, dtype: str) -> Blocked:
    return x.mapped(lambda part: autoray.astype(part, dtype))


def _reciprocal(x: Blocked) -> Blocked:
    return x.mapped(lambda part: do("reciprocal", part))


autoray.register_backend(Blocked, "tnexci_blocks")
for _function in (Blocked.transpose, Blocked.conj, _reciprocal):
    autoray.register_function("tnexci_blocks", _function.__name__.strip("_"), _function)
