"""The built-in differentiation strategy, for engines that have none of their own.

Running a function on `Traced` arrays records, for each operation, its linear rule and the
transposed rule. Replaying the record forwards carries tangents, and backwards cotangents. The
rules are ordinary array code, so a replay can be recorded in turn: that gives second derivatives.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import autoray

from tnexci.engine import Array, Engine, LinearMap, Pure

__all__ = ["TapeEngine"]

Rule = Callable[[Array], Array]  # acts on arrays with one leading batch axis
Shape = tuple[int, ...]


class _Link(NamedTuple):
    source: int
    push: Rule
    pull: Rule


class Traced:
    """An array under differentiation. Constants are wrapped too, so engines never mix with it."""

    __slots__ = ("index", "shape", "steps", "value")
    __array_ufunc__ = None

    def __init__(self, value: Array, steps: list[list[_Link]], index: int | None) -> None:
        self.value, self.steps, self.index = value, steps, index
        self.shape: Shape = tuple(value.shape)

    def reshape(self, shape: Shape) -> "Traced":
        value = self.value.reshape(shape)
        old, new = self.shape, tuple(value.shape)
        return _record(
            value,
            (self, lambda t: t.reshape((-1, *new)), lambda g: g.reshape((-1, *old))),
        )

    def transpose(self, axes: Sequence[int]) -> "Traced":
        forth = (0, *(axis + 1 for axis in axes))
        back = tuple(forth.index(axis) for axis in range(len(forth)))
        return _record(
            _turned(self.value, tuple(axes)),
            (self, lambda t: _turned(t, forth), lambda g: _turned(g, back)),
        )

    def sum(self, axis: Shape) -> "Traced":
        old, shifted = self.shape, tuple(i + 1 for i in axis)
        kept = tuple(1 if i in axis else size for i, size in enumerate(old))

        def spread(g: Array) -> Array:
            return autoray.do("broadcast_to", g.reshape((-1, *kept)), (g.shape[0], *old))

        return _record(self.value.sum(axis), (self, lambda t: t.sum(shifted), spread))

    def broadcast_to(self, shape: Shape) -> "Traced":
        """To a shape of the same rank."""

        def spread(t: Array) -> Array:
            return autoray.do("broadcast_to", t, (t.shape[0], *shape))

        value = autoray.do("broadcast_to", self.value, shape)
        return _record(value, (self, spread, _gathered(_same, self.shape)))

    def inv(self) -> "Traced":
        y = autoray.do("linalg.inv", self.value)
        return _record(y, (self, lambda t: -(y @ t @ y), lambda g: -(_flip(y) @ g @ _flip(y))))

    def reciprocal(self) -> "Traced":
        y = autoray.do("reciprocal", self.value)
        slope = -(y * y)
        return _record(y, (self, lambda t: t * slope, lambda g: g * slope))

    def __matmul__(self, other: "Traced") -> "Traced":
        left, right = _same_rank(self, other)
        x, y, xs, ys = left.value, right.value, left.shape[:-2], right.shape[:-2]
        return _record(
            x @ y,
            (left, _times(y, first=False), _gathered(_times(_flip(y), first=False), xs)),
            (right, _times(x, first=True), _gathered(_times(_flip(x), first=True), ys)),
        )

    def __mul__(self, other: "Traced | complex") -> "Traced":
        if not isinstance(other, Traced):
            return _record(self.value * other, (self, lambda t: t * other, lambda g: g * other))
        left, right = _same_rank(self, other)
        x, y = left.value, right.value
        return _record(
            x * y,
            (left, lambda t: t * y, _gathered(lambda g: g * y, left.shape)),
            (right, lambda t: t * x, _gathered(lambda g: g * x, right.shape)),
        )

    def __add__(self, other: "Traced") -> "Traced":
        if self.shape != other.shape:
            raise ValueError(f"cannot add traced shapes {self.shape} and {other.shape}")
        return _record(self.value + other.value, (self, _same, _same), (other, _same, _same))

    def __neg__(self) -> "Traced":
        return self * -1.0


def _record(value: Array, *operands: tuple[Traced, Rule, Rule]) -> Traced:
    steps = operands[0][0].steps
    links = [_Link(x.index, push, pull) for x, push, pull in operands if x.index is not None]
    if not links:
        return Traced(value, steps, None)
    steps.append(links)
    return Traced(value, steps, len(steps) - 1)


def _same(t: Array) -> Array:
    return t


def _turned(x: Array, axes: Shape) -> Array:
    return autoray.do("transpose", x, axes)


def _flip(x: Array) -> Array:
    rank = len(x.shape)
    return _turned(x, (*range(rank - 2), rank - 1, rank - 2))


def _same_rank(x: Traced, y: Traced) -> tuple[Traced, Traced]:
    """Pad with leading ones, so that a batch axis lines up when it is put before either."""
    missing = len(x.shape) - len(y.shape)
    if missing > 0:
        y = y.reshape((1,) * missing + y.shape)
    elif missing < 0:
        x = x.reshape((1,) * -missing + x.shape)
    return x, y


def _times(matrix: Array, first: bool) -> Rule:
    # An outer product is many times slower as a matrix product than as a broadcast.
    if matrix.shape[-1 if first else -2] == 1:
        return lambda t: matrix * t
    return (lambda t: matrix @ t) if first else (lambda t: t @ matrix)


def _gathered(rule: Rule, shape: Shape) -> Rule:
    """The rule, then a sum over the leading axes along which `shape` was broadcast."""

    def gather(g: Array) -> Array:
        g = rule(g)
        axes = tuple(i + 1 for i, size in enumerate(shape) if size != g.shape[i + 1])
        if not axes:
            return g
        return g.sum(axes).reshape((g.shape[0], *shape, *g.shape[len(shape) + 1 :]))

    return gather


def _add(total: Array | None, term: Array) -> Array:
    return term if total is None else total + term


class Tape:
    """The record of one run of a pure function: a `LinearMap`."""

    def __init__(self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...]) -> None:
        self._inputs = len(wrt)
        self._steps: list[list[_Link]] = [[] for _ in wrt]
        traced = [
            Traced(arg, self._steps, wrt.index(i) if i in wrt else None)
            for i, arg in enumerate(args)
        ]
        self._outputs = [output.index for output in fn(*traced)]
        # Dropping steps that no output needs frees the arrays that their rules hold.
        self._last_use: dict[int | None, float] = dict.fromkeys(self._outputs, math.inf)
        for index in reversed(range(len(self._steps))):
            if index not in self._last_use:
                self._steps[index] = []
            for link in self._steps[index]:
                self._last_use.setdefault(link.source, index)

    def push(self, tangents: Sequence[Array | None]) -> list[Array | None]:
        live: dict[int | None, Array] = {i: t for i, t in enumerate(tangents) if t is not None}
        for index, links in enumerate(self._steps):
            for link in links:
                if link.source in live:
                    live[index] = _add(live.get(index), link.push(live[link.source]))
            for link in links:
                if self._last_use[link.source] == index:
                    live.pop(link.source, None)
        return [live.get(index) for index in self._outputs]

    def pull(self, cotangents: Sequence[Array | None]) -> list[Array | None]:
        live: dict[int, Array] = {}
        for output, cotangent in zip(self._outputs, cotangents, strict=True):
            if output is not None and cotangent is not None:
                live[output] = _add(live.get(output), cotangent)
        for index in reversed(range(self._inputs, len(self._steps))):
            if (g := live.pop(index, None)) is not None:
                for link in self._steps[index]:
                    live[link.source] = _add(live.get(link.source), link.pull(g))
        return [live.get(index) for index in range(self._inputs)]


class TapeEngine(Engine):
    """An `Engine` with `jvp`, `vjp` and `linearize` built in, for arrays like NumPy's."""

    memory_overhead = 1.0

    def linearize(self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...]) -> LinearMap:
        return Tape(fn, args, wrt)

    def jvp(
        self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...], tangents: Sequence[Array]
    ) -> tuple[Array, ...]:
        pushed = Tape(fn, args, wrt).push([t.reshape((1, *t.shape)) for t in tangents])
        return _unbatched(pushed, lambda: fn(*args))

    def vjp(
        self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...], cotangents: Sequence[Array]
    ) -> tuple[Array, ...]:
        pulled = Tape(fn, args, wrt).pull([g.reshape((1, *g.shape)) for g in cotangents])
        return _unbatched(pulled, lambda: [args[i] for i in wrt])


def _unbatched(
    results: Sequence[Array | None], like: Callable[[], Sequence[Array]]
) -> tuple[Array, ...]:
    return tuple(
        like()[i] * 0.0 if result is None else result.reshape(tuple(result.shape[1:]))
        for i, result in enumerate(results)
    )


autoray.register_backend(Traced, "tnexci_tape")
for _name in ("transpose", "broadcast_to", "reciprocal", "linalg.inv"):
    autoray.register_function("tnexci_tape", _name, getattr(Traced, _name.removeprefix("linalg.")))
