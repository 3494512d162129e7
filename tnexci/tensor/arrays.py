"""The few array operations that everything differentiable is built from, on any engine."""

import functools
import math
from collections.abc import Sequence

import opt_einsum
from autoray import astype, do, get_dtype_name

from tnexci.engine import Array
from tnexci.tensor.legs import fuse, legs, split

_LONG_SUM = 2**13  # summed in one go, this many terms would lose a digit of single precision


def is_complex(x: Array) -> bool:
    return str(get_dtype_name(x)).startswith("complex")


def is_single(x: Array) -> bool:
    return get_dtype_name(x) in ("float32", "complex64")


def with_precision(x: Array, single: bool) -> Array:
    names = ("float64", "complex128"), ("float32", "complex64")
    wanted = names[single][is_complex(x)]
    return x if get_dtype_name(x) == wanted else astype(x, wanted)


def transpose(x: Array, axes: Sequence[int] = (1, 0)) -> Array:
    axes = tuple(axes)
    return x if axes == tuple(range(len(axes))) else do("transpose", x, axes)


def dagger(x: Array) -> Array:
    return transpose(do("conj", x))


def norm(x: Array) -> Array:
    return do("linalg.norm", x.reshape((-1,)))


def pairing(x: Array, y: Array) -> Array:
    """Σ x·y over all elements, with no conjugation, as a 1 × 1 matrix."""
    if math.prod(x.shape) < _LONG_SUM:
        return x.reshape((1, -1)) @ y.reshape((-1, 1))
    width = x.shape[-1]
    return (x.reshape((-1, 1, width)) @ y.reshape((-1, width, 1))).reshape((1, 1, -1)).sum((2,))


def divide(x: Array, scalar: Array) -> Array:
    """x over a 1 × 1 matrix."""
    return x * do("reciprocal", scalar)


def einsum(equation: str, *operands: Array) -> Array:
    """As matrix products, in the order that opt_einsum plans.

    Each leg appears on two operands, or on one and in the result.
    """
    inputs, output = equation.split("->")
    pending = list(zip(inputs.split(","), operands, strict=True))
    for pair in _path(equation, tuple(tuple(x.shape) for x in operands)):
        second, first = (pending.pop(i) for i in sorted(pair, reverse=True))
        pending.append(_multiply(first, second, output))
    ((labels, result),) = pending
    return _arrange(result, labels, output)


@functools.lru_cache(maxsize=4096)
def _path(equation: str, shapes: tuple[tuple[int, ...], ...]) -> list[tuple[int, ...]]:
    if len(shapes) == 1:
        return []
    return list(opt_einsum.contract_path(equation, *shapes, shapes=True, optimize="optimal")[0])


def _arrange(x: Array, labels: str, order: str) -> Array:
    return transpose(x, [labels.index(leg) for leg in order])


def _multiply(one: tuple[str, Array], two: tuple[str, Array], output: str) -> tuple[str, Array]:
    # Whoever holds the result's last leg goes second, so that later copies run over it.
    (a, x), (b, y) = (two, one) if output[-1:] in one[0] else (one, two)
    larger = a if math.prod(x.shape) >= math.prod(y.shape) else b  # spared a copy if possible
    shared = "".join(leg for leg in larger if leg in a and leg in b)
    rows, columns = ("".join(leg for leg in own if leg not in shared) for own in (a, b))
    x, y = _arrange(x, a, rows + shared), _arrange(y, b, shared + columns)
    product = fuse(x, len(rows), len(shared)) @ fuse(y, len(shared), len(columns))
    return rows + columns, split(product, *legs(x)[: len(rows)], *legs(y)[len(shared) :])
