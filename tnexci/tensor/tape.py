"""The built-in differentiation strategy, for engines that have none of their own.

Running a function on `Traced` arrays records, for each operation, its linear rule and the
transposed rule. Replaying the record forwards carries tangents, and backwards cotangents. The
rules are ordinary array code, so a replay can be recorded in turn: that gives second derivatives.
"""

import functools
import string
from collections.abc import Callable, Sequence

import autoray

from tnexci.engine import Array, Pure, Strategy
from tnexci.tensor.contraction import (
    Contraction,
    Shape,
    compact,
    contract,
    contracting,
    matmul,
    multiply,
)
from tnexci.tensor.legs import Leg, facing, legs, split, transpose

Arrays = Sequence[Array]
Rule = Callable[[Array], Array]  # acts on arrays with one leading batch axis

_Link = tuple[int, Rule, Rule]  # an earlier step, and the rules from it and back to it


class Traced:
    """An array under differentiation. Constants are wrapped too, so engines never mix with it."""

    __slots__ = ("index", "shape", "steps", "value")
    __array_ufunc__ = None

    def __init__(self, value: Array, steps: list[list[_Link]], index: int | None) -> None:
        self.value, self.steps, self.index = value, steps, index
        self.shape = legs(value)

    def reshape(self, shape: Shape) -> "Traced":
        value = split(self.value, *shape)
        return _record(value, (self, _regrouping(legs(value)), _regrouping(self.shape)))

    def transpose(self, axes: Sequence[int]) -> "Traced":
        forth = (0, *(axis + 1 for axis in axes))
        back = tuple(forth.index(axis) for axis in range(len(forth)))
        return _record(
            transpose(self.value, axes),
            (self, lambda t: transpose(t, forth), lambda g: transpose(g, back)),
        )

    def inv(self) -> "Traced":
        y = autoray.do("linalg.inv", self.value)
        z = transpose(y)
        return _record(y, (self, lambda t: -(y @ t @ y), lambda g: -(z @ g @ z)))

    def reciprocal(self) -> "Traced":
        y = autoray.do("reciprocal", self.value)
        slope = -(y * y)
        return _record(y, (self, lambda t: t * slope, lambda g: g * slope))

    def __matmul__(self, other: "Traced") -> "Traced":
        return matmul(self, other)

    def __mul__(self, other: "Traced | complex") -> "Traced":
        if not isinstance(other, Traced):
            return _record(self.value * other, (self, lambda t: t * other, lambda g: g * other))
        return multiply(self, other)

    def __add__(self, other: "Traced") -> "Traced":
        if self.shape != other.shape:
            raise ValueError(f"cannot add traced shapes {self.shape} and {other.shape}")
        return _record(self.value + other.value, (self, _same, _same), (other, _same, _same))

    def __neg__(self) -> "Traced":
        return self * -1.0


@contracting.register(Traced)
def _contracting(fixed: Traced, how: Contraction, is_left: bool) -> Rule:
    return lambda x: _contract(fixed, x, how) if is_left else _contract(x, fixed, how)


@facing.register(Traced)
def _facing(operator: Traced, physical: Leg) -> Traced:
    """Operators are constants."""
    return Traced(facing(operator.value, physical), operator.steps, operator.index)


@compact.register(Traced)
def _compact(x: Traced, labels: str, rows: str, columns: str) -> Traced:
    batch = next(digit for digit in string.digits if digit not in labels)
    value = compact(x.value, labels, rows, columns)
    return _record(value, (x, lambda t: compact(t, batch + labels, rows, columns), _same))


def _contract(left: Traced, right: Traced, how: Contraction) -> Traced:
    """The tape's one product. Each of its four rules is a contraction again."""
    x, y = left.value, right.value
    # Whatever is used more than once is copied beforehand.
    x = x if right.index is None else compact(x, how.left, how.rows, how.inner)
    y = y if left.index is None else compact(y, how.right, how.inner, how.columns)
    push_x, pull_x, push_y, pull_y = _rules(how)
    product = _record(
        contract(x, y, how),
        (left, contracting(y, push_x, False), contracting(y, pull_x, False)),
        (right, contracting(x, push_y, True), contracting(x, pull_y, True)),
    )
    if left.index is None or right.index is None:
        return product
    groups = pull_x.left, how.rows, how.columns
    return _record(product.value, (product, _same, lambda g: compact(g, *groups)))


@functools.cache
def _rules(how: Contraction) -> tuple[Contraction, ...]:
    """The batch is one more leg, which is looped over."""
    x, y, result, rows, inner, columns = how
    batch = next(digit for digit in string.digits if digit not in x + y)
    return (
        Contraction(batch + x, y, batch + result, rows, inner, columns),
        Contraction(batch + result, y, batch + x, rows, columns, inner),
        Contraction(x, batch + y, batch + result, rows, inner, columns),
        Contraction(x, batch + result, batch + y, inner, rows, columns),
    )


def _record(value: Array, *operands: tuple[Traced, Rule, Rule]) -> Traced:
    steps = operands[0][0].steps
    links = [(x.index, push, pull) for x, push, pull in operands if x.index is not None]
    if not links:
        return Traced(value, steps, None)
    steps.append(links)
    return Traced(value, steps, len(steps) - 1)


def _same(t: Array) -> Array:
    return t


def _regrouping(new: Shape) -> Rule:
    return lambda t: split(t, legs(t)[0], *new)


class Tape:
    """The record of one run of a pure function: a `LinearMap`."""

    def __init__(self, fn: Pure, args: Arrays, wrt: tuple[int, ...]) -> None:
        steps: list[list[_Link]] = [[] for _ in wrt]
        traced = [Traced(x, steps, wrt.index(i) if i in wrt else None) for i, x in enumerate(args)]
        self._inputs, self._outputs = len(wrt), [output.index for output in fn(*traced)]
        # Links that no output needs are dropped, which frees the arrays that their rules hold.
        needed = set(self._outputs)
        self._backwards: list[tuple[int, int, Rule, Rule, bool]] = []
        for target in reversed(range(len(steps))):
            for source, push, pull in steps[target][::-1] if target in needed else ():
                self._backwards.append((source, target, push, pull, source not in needed))
                needed.add(source)
        steps.clear()

    def push(self, tangents: Sequence[Array | None]) -> list[Array | None]:
        live: dict[int | None, Array] = {i: t for i, t in enumerate(tangents) if t is not None}
        for source, target, push, _, is_last_use in reversed(self._backwards):
            if source in live:
                t = live.pop(source) if is_last_use else live[source]
                live[target] = live[target] + push(t) if target in live else push(t)
        return [live.get(index) for index in self._outputs]

    def pull(self, cotangents: Sequence[Array | None]) -> list[Array | None]:
        live: dict[int | None, Array] = {}
        for output, g in zip(self._outputs, cotangents, strict=True):
            if output is not None and g is not None:
                live[output] = live[output] + g if output in live else g
        current, g = None, None
        for source, target, _, pull, _ in self._backwards:
            if target != current:
                current, g = target, live.pop(target, None)
            if g is not None:
                live[source] = live[source] + pull(g) if source in live else pull(g)
        return [live.get(index) for index in range(self._inputs)]


def _jvp(fn: Pure, args: Arrays, wrt: tuple[int, ...], tangents: Arrays) -> tuple[Array, ...]:
    return _unbatched(Tape(fn, args, wrt).push, tangents, lambda i: fn(*args)[i])


def _vjp(fn: Pure, args: Arrays, wrt: tuple[int, ...], cotangents: Arrays) -> tuple[Array, ...]:
    return _unbatched(Tape(fn, args, wrt).pull, cotangents, lambda i: args[wrt[i]])


def _unbatched(replay: Callable, vectors: Arrays, like: Callable) -> tuple[Array, ...]:
    results = enumerate(replay([split(x, 1, *legs(x)) for x in vectors]))
    return tuple(like(i) * 0.0 if x is None else split(x, *legs(x)[1:]) for i, x in results)


TAPE = Strategy(_jvp, _vjp, Tape)

autoray.register_backend(Traced, "tnexci_tape")
for _name in ("transpose", "reciprocal", "linalg.inv"):
    autoray.register_function("tnexci_tape", _name, getattr(Traced, _name.removeprefix("linalg.")))
