"""The contraction of two tensors, which every product is made of, and how dense ones do it."""

import functools
import math
import operator
import string
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tnexci.engine import Array
from tnexci.tensor.legs import transpose

Shape = tuple[int, ...]

_LONG_SUM = 2**13  # summed in one go, this many terms would lose a digit of single precision


class Contraction(NamedTuple):
    """Labels for the legs of two tensors and their product. Those not in the result are summed.

    The last three only say how to compute it: as matrices (rows, inner) times (inner, columns),
    in a loop over all other legs. A leg that only the result has is of size one.
    """

    left: str
    right: str
    result: str
    rows: str
    inner: str
    columns: str


def contract(x: Array, y: Array, how: Contraction) -> Array:
    return contracting(x, how, True)(y)


@functools.singledispatch
def contracting(fixed: Array, how: Contraction, is_left: bool) -> Callable[[Array], Array]:
    """The contraction as a function of the other tensor. Each kind of tensor registers its own."""
    prepared: dict[Shape, tuple[Array, ...]] = {}

    def apply(x: Array) -> Array:
        if (plan := prepared.get(x.shape)) is None:
            held, *rest = _plan(how, is_left, fixed.shape, x.shape)
            plan = prepared[x.shape] = held.matrices(fixed), *rest
        matrices, other, result, times, summed = plan
        x = other.matrices(x)
        product = times(matrices, x) if is_left else times(x, matrices)
        return result.tensor(product.sum(summed) if summed else product)

    return apply


def matmul(x: Array, y: Array) -> Array:
    """`@`, for the kinds of tensor that are no array."""
    a, b, result = _broadcast(x.shape[:-2], y.shape[:-2])
    return contract(x, y, Contraction(a + "ab", b + "bc", result + "ac", *"abc"))


def multiply(x: Array, y: Array) -> Array:
    """`*`, for the kinds of tensor that are no array."""
    return contract(x, y, Contraction(*_broadcast(x.shape, y.shape), "", "", ""))


@functools.lru_cache(maxsize=4096)
def _broadcast(xs: Shape, ys: Shape) -> tuple[str, str, str]:
    """Labels for NumPy's broadcasting, in which a stretched leg of size one stands apart."""
    full, letters = np.broadcast_shapes(xs, ys), string.ascii_lowercase
    x, y, result = (
        "".join(
            letters[i] if int(s[i]) == full[i] else letters[i].upper() for i in range(-len(s), 0)
        )
        for s in (xs, ys, full)
    )
    return x, y, result


@functools.singledispatch
def compact(x: Array, labels: str, rows: str, columns: str) -> Array:
    """The same tensor, stored so that no contraction with these groups of legs copies it."""
    if len(rows) < 2 and len(columns) < 2:
        return x
    form = _form(labels, x.shape, _looped(labels, rows + columns), rows, columns)
    return form.tensor(form.matrices(x))


class _Form(NamedTuple):
    """How a tensor is turned into a stack of matrices, and back. None is a step to skip."""

    axes: Shape | None
    stack: Shape | None
    unfused: Shape
    back: Shape | None

    def matrices(self, x: Array) -> Array:
        x = x if self.axes is None else transpose(x, self.axes)
        return x if self.stack is None else x.reshape(self.stack)

    def tensor(self, x: Array) -> Array:
        x = x if x.shape == self.unfused else x.reshape(self.unfused)
        return x if self.back is None else transpose(x, self.back)


@functools.cache
def _looped(labels: str, grouped: str) -> str:
    return "".join(leg for leg in dict.fromkeys(labels) if leg not in grouped)


@functools.lru_cache(maxsize=2**14)
def _form(labels: str, shape: Shape, looped: str, rows: str, columns: str) -> _Form:
    size = dict(zip(labels, shape, strict=True))
    order = [leg for leg in looped + rows + columns if leg in size]
    loops = looped.lstrip(_looped(looped, labels))  # broadcasting supplies the leading ones
    stack = tuple(math.prod(size.get(leg, 1) for leg in legs) for legs in (*loops, rows, columns))
    unfused, axes, back = tuple(size[leg] for leg in order), None, None
    if order != list(labels):
        axes, back = tuple(map(labels.index, order)), tuple(map(order.index, labels))
    return _Form(axes, None if stack == unfused else stack, unfused, back)


@functools.lru_cache(maxsize=2**14)
def _plan(how: Contraction, is_left: bool, fixed: Shape, other: Shape) -> tuple[Any, ...]:
    """The forms of these two and of the result, how to multiply, and the loops to sum over."""
    xs, ys = (fixed, other) if is_left else (other, fixed)
    left, right, result, rows, inner, columns = how
    size = dict.fromkeys(result, 1) | dict(zip(left + right, (*xs, *ys), strict=True))
    terms = math.prod(size[leg] for leg in inner)
    if terms >= _LONG_SUM and not rows + columns:
        inner = inner[-1]
    looped = _looped(result + left + right, rows + inner + columns)
    summed = [i - len(looped) - 2 for i, x in enumerate(looped) if x not in result and size[x] > 1]
    forms = _form(left, xs, looped, rows, inner), _form(right, ys, looped, inner, columns)
    product = _form(result, tuple(size[leg] for leg in result), looped, rows, columns)
    times = operator.matmul if terms > 1 else operator.mul  # far faster for an outer product
    return *(forms if is_left else forms[::-1]), product, times, tuple(summed)
