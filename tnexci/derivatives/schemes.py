"""The three ways to differentiate the projectors. The rest of the step is the same in all."""

from collections.abc import Callable
from dataclasses import dataclass

from tnexci.ctm import step
from tnexci.ctm.graph import Layout, Node
from tnexci.derivatives.svd import svd_nodes
from tnexci.engine import Engine
from tnexci.errors import InputError
from tnexci.support.checks import as_real, one_of

SVD_GAUGE = 1e-3
_LARGEST_GAUGE = 0.1

_PROJECTORS: dict[str, Callable[[Layout], list[Node]]] = {
    "holomorphic": step.holomorphic_nodes,
    "svd": svd_nodes,
    "frozen": lambda _: [],  # P and P̃ keep their values at the fixed point
}
SCHEMES = tuple(_PROJECTORS)


@dataclass(frozen=True)
class Scheme:
    name: str = "holomorphic"
    gauge: float = 0.0  # the η of the SVD's diagonal gauge

    def projector_nodes(self, layout: Layout) -> list[Node]:
        return _PROJECTORS[self.name](layout)


DEFAULT = Scheme()


def as_scheme(engine: Engine, name: object, svd_gauge: object) -> Scheme:
    name = one_of("scheme", name, SCHEMES)
    if name != "svd":
        if svd_gauge is not None:
            raise InputError(f"svd_gauge belongs to scheme='svd'; scheme={name!r} has no gauge")
        return Scheme(name)
    gauge = SVD_GAUGE if svd_gauge is None else as_real(svd_gauge, "svd_gauge")
    if not 0 <= gauge <= _LARGEST_GAUGE:
        raise InputError(f"svd_gauge must be from 0 to {_LARGEST_GAUGE}, not {svd_gauge!r}")
    if not engine.differentiates_svd:
        raise InputError(
            f"scheme='svd' differentiates an SVD, which the {engine.name} backend cannot do; "
            "contract with backend='torch' or 'jax', or use the default scheme"
        )
    return Scheme(name, gauge)
