"""The chain rule over a wired contraction.

The engine differentiates each node. Here tangents are carried from node to node and shifted on
the way, so no engine needs a derivative rule for the shift. Missing entries stand for zero.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

from tnexci.ctm.graph import Key, Node, Values, Wire, eager_order, largest
from tnexci.derivatives.shift import Shift
from tnexci.engine import Array, Engine, Pure
from tnexci.support import threads


def _varied(node: Node, active: Collection[Key]) -> tuple[int, ...]:
    return tuple(i for i, wire in enumerate(node.inputs) if wire.key in active)


def _read(
    engine: Engine, batches: Values, wires: Iterable[Wire], shift: Shift
) -> list[Array | None]:
    return [
        shift(engine, batches[key], offset) if key in batches else None for key, offset in wires
    ]


def _added(one: Array, other: Array) -> tuple[Array]:
    return (one + other,)


def _accumulate(
    engine: Engine,
    total: Values,
    wires: Iterable[Wire],
    batches: Iterable[Array | None],
    shift: Shift,
) -> None:
    for (key, offset), batch in zip(wires, batches, strict=True):
        if batch is not None:
            batch = shift(engine, batch, offset)
            total[key] = engine.compile(_added)(total[key], batch)[0] if key in total else batch


def _any(batches: Sequence[Array | None]) -> bool:
    return any(batch is not None for batch in batches)


class Linearized:
    """The first derivative of the nodes with respect to the `active` tensors."""

    def __init__(
        self, engine: Engine, nodes: Iterable[Node], values: Values, active: Iterable[Key]
    ) -> None:
        self.active, self._size = set(active), largest(values)
        self._engine, self._maps = engine, []
        for node in eager_order(nodes):
            if wrt := _varied(node, self.active):
                linear = engine.linearize(node.fn, node.arguments(values), wrt)
                wires = [node.inputs[i] for i in wrt], [Wire(key) for key in node.outputs]
                self._maps.append((linear, *wires))
                self.active.update(node.outputs)
        self._last_use = {w.key: linear for linear, inputs, _ in self._maps for w in inputs}

    def push(self, tangents: Values, shift: Shift, keep: bool = True) -> Values:
        """The tangents of every tensor, or without `keep` only those that no node reads.

        Any that is given for a node's output is added to it.
        """
        threads.suit(self._size)
        tangents = dict(tangents)
        for linear, inputs, outputs in self._maps:
            if _any(batches := _read(self._engine, tangents, inputs, shift)):
                _accumulate(self._engine, tangents, outputs, linear.push(batches), shift)
            for wire in () if keep else inputs:
                if self._last_use[wire.key] is linear:
                    tangents.pop(wire.key, None)
        return tangents

    def pull(self, cotangents: Values, shift: Shift, keep: bool = False) -> Values:
        """The transpose of `push`. With `keep`, the cotangents of outputs are returned too."""
        threads.suit(self._size)
        cotangents = dict(cotangents)
        take = cotangents.get if keep else lambda key: cotangents.pop(key, None)
        for linear, inputs, outputs in reversed(self._maps):
            if _any(batches := [take(wire.key) for wire in outputs]):
                _accumulate(self._engine, cotangents, inputs, linear.pull(batches), shift)
        return cotangents


@dataclass(frozen=True)
class _Derivative:
    """An engine's jvp or vjp of `fn`, as a pure function of its arguments and then the vectors."""

    transform: Callable[..., tuple[Array, ...]]
    fn: Pure
    count: int
    wrt: tuple[int, ...]

    def __call__(self, *arrays: Array) -> tuple[Array, ...]:
        return self.transform(self.fn, arrays[: self.count], self.wrt, arrays[self.count :])


def gradient(
    engine: Engine, nodes: Iterable[Node], values: Values, weights: Values, active: Collection[Key]
) -> Values:
    """Pull `weights` back through independent nodes, once and at k = 0. Batches of one."""
    total: Values = {}
    for node in nodes:
        wrt = _varied(node, active)
        fn = engine.compile(_Derivative(engine.vjp, node.fn, len(node.inputs), wrt))
        pulled = fn(*node.arguments(values), *(weights[key][0] for key in node.outputs))
        _accumulate(
            engine, total, [node.inputs[i] for i in wrt], [g[None] for g in pulled], Shift()
        )
    return total


def directional(engine: Engine, nodes: Iterable[Node], values: Values, tangents: Values) -> Values:
    """Push `tangents` through independent nodes, once and at k = 0. Batches of one."""
    total: Values = {}
    for node in nodes:
        if wrt := _varied(node, tangents):
            fn = engine.compile(_Derivative(engine.jvp, node.fn, len(node.inputs), wrt))
            pushed = fn(*node.arguments(values), *(node.inputs[i].read(tangents)[0] for i in wrt))
            total.update(zip(node.outputs, [t[None] for t in pushed], strict=True))
    return total


def whole_gradient(
    engine: Engine, node: Node, wrt: tuple[int, ...]
) -> tuple[Pure, tuple[int, ...]]:
    """A function of the node's inputs and cotangents, and the inputs whose gradients it gives."""
    return _Derivative(engine.vjp, node.fn, len(node.inputs), wrt), wrt


class Curvature:
    """Forward over reverse: how `inner` tangents change the gradient that a node hands back.

    `weights` holds the cotangent of every output at the fixed point. The results are cotangents
    of the `outer` tensors, still to be pulled back through the nodes before them.
    """

    def __init__(
        self,
        engine: Engine,
        nodes: Iterable[Node],
        values: Values,
        weights: Values,
        inner: Collection[Key],
        outer: Collection[Key],
        derive: Callable[..., tuple[Pure, tuple[int, ...]]] = whole_gradient,
    ) -> None:
        self._engine, self._maps = engine, []
        for node in nodes:
            kets, bras = _varied(node, inner), _varied(node, outer)
            if kets and bras and not node.linear and all(key in weights for key in node.outputs):
                args = [*node.arguments(values), *(weights[key][0] for key in node.outputs)]
                fn, bras = derive(engine, node, bras)
                wires = [node.inputs[i] for i in kets], [node.inputs[i] for i in bras]
                self._maps.append((engine.linearize(fn, args, kets), *wires))

    def apply(self, tangents: Values, shift: Shift, cotangents: Values) -> None:
        """Add to these cotangents."""
        for linear, kets, bras in self._maps:
            if _any(batches := _read(self._engine, tangents, kets, shift)):
                _accumulate(self._engine, cotangents, bras, linear.push(batches), shift.reversed())


def mixed(
    engine: Engine, nodes: Iterable[Node], values: Values, ket: Values, bra: Values, shift: Shift
) -> Values:
    """Forward over forward: what each node adds to the mixed second derivative of its outputs.

    `ket` and `bra` hold one tangent each. If they are split, only the real part is returned.
    """
    total: Values = {}
    for node in nodes:
        kets, bras = _varied(node, ket), _varied(node, bra)
        if node.linear or not (kets and bras):
            continue
        count = len(node.inputs)
        inner = _Derivative(engine.jvp, node.fn, count, bras)
        fn = engine.compile(_Derivative(engine.jvp, inner, count + len(bras), kets))
        u = [shift(engine, ket[key], r) for key, r in (node.inputs[i] for i in kets)]
        v = [shift.reversed()(engine, bra[key], r) for key, r in (node.inputs[i] for i in bras)]
        for part, sign in ((0, 1.0), (1, -1.0))[: 1 + shift.split]:
            outputs = fn(*node.arguments(values), *(t[part] for t in (*v, *u)))
            _accumulate(
                engine, total, map(Wire, node.outputs), [sign * y[None] for y in outputs], Shift()
            )
    return total
