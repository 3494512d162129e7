"""The contraction of blocked tensors: gather each into a matrix per charge, and multiply."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from autoray import do

from tnexci.engine import Array
from tnexci.tensor.blocked.storage import Tile, length, tiles
from tnexci.tensor.blocked.tensor import Blocked, Form, Label, form, joined_ends, positions
from tnexci.tensor.contraction import Contraction, compact, contracting

Name = tuple[str, int]  # a strand: the label of its leg, and its place in that leg


class _Factor(NamedTuple):
    """How an operand is stored for a product. If `is_turned`, each block is to be transposed."""

    form: Form
    is_turned: bool = False


class _Plan(NamedTuple):
    """The fixed operand's (free, inner) times the other's (inner, free and batch)."""

    fixed: _Factor
    closing: tuple[int, ...]
    other: _Factor
    result: Form
    is_flat: bool  # one of the three is a number, and the other two need no blocks


@dataclass(frozen=True)
class _Multiplication:
    """A pure function of two flat arrays. A block of the result with no factors is zero."""

    blocks: tuple[tuple[Tile | None, Tile | None, Tile], ...]
    turned: tuple[bool, bool]
    batch: int

    def __call__(self, fixed: Array, other: Array) -> tuple[Array]:
        count, results = self.batch, []
        # NumPy can write each block into its place, which spares a copy of the whole.
        size, is_direct = self.blocks[-1][2].stop * count, type(other) is np.ndarray
        whole = np.empty(size, np.result_type(fixed, other)) if is_direct else None
        for first, second, tile in self.blocks:
            place = None if whole is None else tile.of(whole, count)
            if first is None or second is None:
                if place is None:
                    results.append(do("broadcast_to", other[:1] * 0.0, (tile.size * count,)))
                else:
                    place[...] = 0
                continue
            x, y = first.of(fixed), second.of(other, count)
            x, y = x.T if self.turned[0] else x, y.T if self.turned[1] else y
            if place is None:
                results.append(_times(x, y).reshape((-1,)))
            else:
                _times(x, y, place)
        return (do("concatenate", results) if whole is None else whole,)


def _times(x: Array, y: Array, *out: np.ndarray) -> Array:
    if x.shape[1] == 1:  # far faster for an outer product
        return np.multiply(x, y, *out) if out else x * y
    if x.shape[0] == y.shape[1] == 1:  # summed in one go, it would lose digits of single precision
        return (x * y.T).sum(1, None, *out, True) if out else (x * y.T).sum(1)
    return np.matmul(x, y, *out) if out else x @ y


@contracting.register(Blocked)
def _contracting(fixed: Blocked, how: Contraction, is_left: bool) -> Callable[[Blocked], Blocked]:
    prepared: dict[Form, dict[Label, Array]] = {}
    engine = fixed.engine

    def apply(x: Blocked) -> Blocked:
        if fixed.form.count > 1 == x.form.count:
            return _contracting(x, how, not is_left)(fixed)
        plan = _plan(how, is_left, fixed.form, x.form)
        if (held := plan.fixed.form) not in prepared:
            prepared[held] = fixed.arranged(held.order, held.split, plan.closing)
        pairs = _pairs(plan, tuple(fixed.parts), tuple(x.parts))
        used = Blocked(engine, x.form, {pair[1]: x.parts[pair[1]] for pair in pairs})
        others = used.arranged(plan.other.form.order, plan.other.form.split)
        parts: dict[Label, Array] = {}
        for first, second, label, sign, products in pairs:
            (part,) = engine.compile(products)(prepared[held][first], others[second])
            part = part if sign > 0 else -part
            parts[label] = parts[label] + part if label in parts else part
        return Blocked(engine, plan.result, parts)

    return apply


def _names(labels: str, of: Form) -> list[Name]:
    """The names of a tensor's strands, in the order of its legs."""
    places = zip(labels, positions(of.shape), strict=True)
    return [(label, n) for label, strands in places for n in range(len(strands))]


@functools.cache
def _plan(how: Contraction, is_left: bool, fixed: Form, other: Form) -> _Plan:
    labels = (how.left, how.right) if is_left else (how.right, how.left)
    forms = fixed, other
    names = [_names(*pair) for pair in zip(labels, forms, strict=True)]
    stored = [[each[n] for n in x.order] for each, x in zip(names, forms, strict=True)]
    strands = [
        dict(zip(each, x.stored, strict=True)) for each, x in zip(stored, forms, strict=True)
    ]
    # The larger one chooses the order, which may spare it the gathering.
    larger = int(math.prod(other.shape) > math.prod(fixed.shape))
    inner = [name for name in stored[larger] if name in stored[1 - larger]]
    free = [[name for name in each if name not in inner] for each in stored]
    if any(strands[0][x].dual is not strands[1][x] or x[0] in how.result for x in inner):
        raise ValueError(f"the charges of two legs do not match in {how}")
    legs = dict(zip(labels[0] + labels[1], fixed.shape + other.shape, strict=True))
    shape = tuple(legs.get(label, 1) for label in how.result)
    result = form(fixed.group, shape, (), 0)
    if fixed.count > 1 or result.count != other.count:
        raise ValueError(f"blocked tensors carry just one batch through {how}")

    def arranged(n: int, order: list[Name], split: int) -> Form:
        return forms[n].with_order([names[n].index(name) for name in order], split)

    def factor(n: int, first: list[Name], second: list[Name]) -> _Factor:
        may_turn = forms[n].count == 1 and not fixed.group.is_fermionic
        if may_turn and arranged(n, second + first, len(second)) is forms[n]:
            return _Factor(forms[n], True)
        return _Factor(arranged(n, first + second, len(first)))

    is_flat, split = not (stored[0] and stored[1] and free[0] + free[1]), len(free[0])
    if not is_flat:
        factors = [factor(0, free[0], inner), factor(1, inner, free[1])]
    elif inner:
        factors = [_Factor(arranged(n, inner, forms[larger].split)) for n in (0, 1)]
    else:
        factors, split = list(map(_Factor, forms)), fixed.split + other.split
    order = list(map(_names(how.result, result).index, free[0] + free[1]))
    result = result.with_order(order, split)
    closing = tuple(range(len(free[0]), len(stored[0])))
    return _Plan(factors[0], closing, factors[1], result, is_flat)


@functools.cache
def _pairs(
    plan: _Plan, fixed: tuple[Label, ...], others: tuple[Label, ...]
) -> list[tuple[Label, Label, Label, int, _Multiplication]]:
    """Each two parts whose product is not zero, with its label, its sign and how to compute it."""
    pairs, group = [], plan.result.group
    turned = plan.fixed.is_turned, plan.other.is_turned
    for first in fixed:
        for second in others:
            blocks = _blocks(plan, first, second)
            if any(x is not None and y is not None for x, y, _ in blocks):
                ends, sign = joined_ends(first.ends, second.ends)
                label = Label(group.sum(first.total, second.total), ends)
                products = _Multiplication(blocks, turned, plan.result.count)
                pairs.append((first, second, label, sign, products))
    return pairs


def _blocks(
    plan: _Plan, first: Label, second: Label
) -> tuple[tuple[Tile | None, Tile | None, Tile], ...]:
    group = plan.result.group
    storages = plan.fixed.form.storage(first.total), plan.other.form.storage(second.total)
    result = plan.result.storage(group.sum(first.total, second.total))
    if plan.is_flat:
        m, n = map(length, storages)
        rows, inner, columns = (1, m, 1) if plan.closing else (m, 1, n)
        whole = Tile(0, rows, inner), Tile(0, inner, columns), Tile(0, rows, columns)
        return (whole,) if length(result) else ()
    left, right = (
        {
            group.difference(storage.total, charge) if factor.is_turned else charge: tile
            for charge, tile in tiles(storage).items()
        }
        for storage, factor in zip(storages, (plan.fixed, plan.other), strict=True)
    )
    return tuple(
        (left.get(charge), right.get(group.difference(charge, first.total)), tile)
        for charge, tile in tiles(result).items()
    )


@compact.register(Blocked)
def _compact(x: Blocked, labels: str, rows: str, columns: str) -> Blocked:
    """A batch is left as it is, since it cannot be read both by rows and by columns."""
    return x if x.form.count > 1 else x.stored_as(_compacted(x.form, labels, rows, columns))


@functools.cache
def _compacted(old: Form, labels: str, rows: str, columns: str) -> Form:
    names = _names(labels, old)
    first, last = ([n for n, x in enumerate(names) if x[0] in group] for group in (rows, columns))
    sides = sorted(old.order[: old.split]), sorted(old.order[old.split :])
    if first in sides or (last and last in sides) or len(first) in (0, len(names)):
        return old
    return old.with_order([*first, *(n for n in range(len(names)) if n not in first)], len(first))
