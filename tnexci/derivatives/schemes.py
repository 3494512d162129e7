"""The three ways to differentiate the projectors. The rest of the step is the same in all."""

from dataclasses import dataclass

from tnexci.ctm import step
from tnexci.ctm.convergence.remedies import has_two_corners
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.ctm.graph import Layout, Node, Values
from tnexci.derivatives import svd
from tnexci.engine import Engine
from tnexci.errors import InputError
from tnexci.support.checks import as_real
from tnexci.system.lattice import refuse_fermions
from tnexci.tensor.blocked.engine import charges_of, dense_engine

_LARGEST_GAUGE = 0.1


@dataclass(frozen=True)
class Scheme:
    """The default: projectors that are holomorphic functions of the corners."""

    gauge: float = 0.0  # the η of the SVD's diagonal gauge

    name = "holomorphic"
    is_exact = True  # otherwise its error is what it is there to show
    is_holomorphic = True
    memory_factors = 1, 1  # on what is computed once, and on what each column needs

    @classmethod
    def with_gauge(cls, gauge: object) -> "Scheme":
        if gauge is not None:
            raise InputError(f"svd_gauge belongs to scheme='svd'; scheme={cls.name!r} has no gauge")
        return cls()

    def options(self) -> dict[str, float]:
        """The keywords that this scheme takes, with the defaults filled in."""
        return {}

    def check(self, engine: Engine) -> None:
        """Refuse an engine that cannot do this."""

    def environment(self, env: FixedPoint) -> FixedPoint:
        """The form of the environment that these projectors can work on."""
        return env

    def engine(self, engine: Engine) -> Engine:
        """The form of the environment's engine that differentiates these projectors."""
        return engine

    def projector_nodes(self, layout: Layout) -> list[Node]:
        return step.holomorphic_nodes(layout)

    def settled(self, env: FixedPoint, layout: Layout, nodes: list[Node], values: Values) -> Values:
        """The values at the fixed point of these nodes."""
        return values


class Frozen(Scheme):
    """P and P̃ keep their values at the fixed point."""

    name = "frozen"
    is_exact = False

    def projector_nodes(self, layout: Layout) -> list[Node]:
        return []


class Svd(Scheme):
    """The paper's: the engine differentiates the truncated SVD."""

    name = "svd"
    is_holomorphic = False
    memory_factors = 3, 2  # it holds whole corners where the others hold n × χ blocks

    @classmethod
    def with_gauge(cls, gauge: object) -> Scheme:
        eta = 1e-3 if gauge is None else as_real(gauge, "svd_gauge")
        if not 0 <= eta <= _LARGEST_GAUGE:
            raise InputError(f"svd_gauge must be from 0 to {_LARGEST_GAUGE}, not {gauge!r}")
        return cls(eta)

    def options(self) -> dict[str, float]:
        return {"svd_gauge": self.gauge}

    def check(self, engine: Engine) -> None:
        if not (engine := dense_engine(engine)).differentiates_svd:
            raise InputError(
                f"scheme='svd' differentiates an SVD, which the {engine.name} backend cannot do "
                f"with differentiation={engine.differentiation!r}; contract with backend='torch' "
                "or 'jax' and its native derivatives, or use the default scheme"
            )

    def environment(self, env: FixedPoint) -> FixedPoint:
        refuse_fermions(env.state.lattice, "scheme='svd'")
        return env if charges_of(env.engine) is None else env.dense

    def engine(self, engine: Engine) -> Engine:
        return engine.for_svd()

    def projector_nodes(self, layout: Layout) -> list[Node]:
        return svd.svd_nodes(layout)

    def settled(self, env: FixedPoint, layout: Layout, nodes: list[Node], values: Values) -> Values:
        if has_two_corners(env.remedies):
            raise InputError(
                "scheme='svd' differentiates one-corner projectors, with which this state did "
                "not converge at this chi; try another chi, or use the default scheme"
            )
        return svd.fixed_point(env.engine, layout, nodes, values, self.gauge, env.residual)


SCHEMES = {scheme.name: scheme for scheme in (Scheme, Svd, Frozen)}
DEFAULT = Scheme()
