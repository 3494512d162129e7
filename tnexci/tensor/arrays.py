"""The few array operations that everything differentiable is built from, on any engine."""

import functools
import math
import string

import opt_einsum
from autoray import astype, do, get_dtype_name

from tnexci.engine import Array
from tnexci.tensor.contraction import Contraction, contract
from tnexci.tensor.legs import Leg, legs, transpose

_SCALAR = "()"  # the two legs of a number, which is kept as a 1 × 1 matrix


def is_complex(x: Array) -> bool:
    return str(get_dtype_name(x)).startswith("complex")


def is_single(x: Array) -> bool:
    return get_dtype_name(x) in ("float32", "complex64")


def with_precision(x: Array, single: bool) -> Array:
    names = ("float64", "complex128"), ("float32", "complex64")
    wanted = names[single][is_complex(x)]
    return x if get_dtype_name(x) == wanted else astype(x, wanted)


@functools.singledispatch
def dagger(x: Array) -> Array:
    return transpose(do("conj", x))


@functools.singledispatch
def norm(x: Array) -> Array:
    return do("linalg.norm", x.reshape((-1,)))


@functools.singledispatch
def inner(x: Array, y: Array) -> Array:
    """Σ conj(x)·y over all elements, as a plain number of the engine."""
    return do("sum", do("conj", x) * y)


@functools.singledispatch
def elements(x: Array) -> int:
    """How many numbers it stores."""
    return math.prod(x.shape)


def pairing(x: Array, y: Array) -> Array:
    """Σ x·y over all elements, with no conjugation, as a 1 × 1 matrix."""
    labels = string.ascii_letters[: len(legs(x))]
    return contract(x, y, Contraction(labels, labels, _SCALAR, "", labels, ""))


def scaled(x: Array, scalar: Array) -> Array:
    """x times a 1 × 1 matrix."""
    labels = string.ascii_letters[: len(legs(x))]
    return contract(scalar, x, Contraction(_SCALAR, labels, labels, "", "", labels))


def divide(x: Array, scalar: Array) -> Array:
    return scaled(x, do("reciprocal", scalar))


def einsum(equation: str, *operands: Array) -> Array:
    """By pairs, in the order that opt_einsum plans.

    Each leg appears on two operands, or on one and in the result.
    """
    if len(operands) == 1:
        labels, result = equation.split("->")
        return transpose(operands[0], [labels.index(leg) for leg in result])
    pending = list(operands)
    for i, j, how in _pairs(equation, tuple(map(legs, operands))):
        pending.append(contract(pending[i], pending[j], how))
        del pending[max(i, j)], pending[min(i, j)]
    return pending[0]


@functools.lru_cache(maxsize=4096)
def _pairs(equation: str, sizes: tuple[tuple[Leg, ...], ...]) -> list[tuple[int, int, Contraction]]:
    inputs, output = equation.split("->")
    pending, steps = inputs.split(","), []
    size = dict(zip("".join(pending), sum(sizes, ()), strict=True))
    for pair in opt_einsum.contract_path(equation, *sizes, shapes=True, optimize="optimal")[0]:
        # Whoever holds the result's last leg goes second, so that later copies run over it.
        i, j = sorted(pair, reverse=output[-1:] in pending[min(pair)])
        a, b = pending[i], pending[j]
        larger = max(a, b, key=lambda labels: math.prod(size[leg] for leg in labels))
        inner = "".join(leg for leg in larger if leg in a and leg in b)  # which spares it a copy
        rows, columns = ("".join(leg for leg in labels if leg not in inner) for labels in (a, b))
        pending = [labels for n, labels in enumerate(pending) if n not in pair]
        pending.append(rows + columns if pending else output)
        steps.append((i, j, Contraction(a, b, pending[-1], rows, inner, columns)))
    return steps
