"""The gradient of a plaquette that a half turn leaves alone, from its western half.

Once averaged over that turn, the eastern half hands back the same. So only the east's products need
a tangent, and only the west's a cotangent, which halves the work. A mirror would not do: it does
not keep the gauge of the projectors, and half a window depends on that.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from tnexci.ctm.graph import Node
from tnexci.ctm.observables.windows import PLAQUETTE, Window
from tnexci.derivatives import low_rank
from tnexci.derivatives.chain import whole_gradient
from tnexci.engine import Array, Engine, Pure
from tnexci.tensor.arrays import divide, pairing, scaled


@dataclass(frozen=True)
class _Western:
    vjp: Callable[..., tuple[Array, ...]]
    window: Window
    wrt: tuple[int, ...]

    def __call__(self, *arrays: Array) -> tuple[Array, ...]:
        *args, weight = arrays
        value, norm = (
            self.vjp(replace(self.window, products=p, is_divided=False), args, self.wrt, [weight])
            for p in (self.window.products, ((1.0, self.window.plain),))
        )
        # Both are linear in the first corner. Read off there, they need no product of the west.
        total, size = (pairing(pulled[0], args[0]) for pulled in (value, norm))
        mean, scale = divide(total, size), divide(weight * 2.0, size)
        return tuple(scaled(v + scaled(n, -mean), scale) for v, n in zip(value, norm, strict=True))


@dataclass(frozen=True)
class _Doubled:
    gradient: Pure

    def __call__(self, *arrays: Array) -> tuple[Array, ...]:
        return self.gradient(*arrays[:-1], arrays[-1] * 2.0)


def halved_gradient(
    engine: Engine, node: Node, wrt: tuple[int, ...]
) -> tuple[Pure, tuple[int, ...]]:
    """In place of `whole_gradient`, for a window whose corners and edges all vary."""
    window, western = node.fn, tuple(i for i in wrt if i in PLAQUETTE.western_ports)
    if window is low_rank.plaquette:
        return _Doubled(whole_gradient(engine, node, western)[0]), western
    if isinstance(window, Window) and window.is_plaquette:
        return _Western(engine.vjp, window, western), western
    return whole_gradient(engine, node, wrt)
