"""The corners and edges that a contraction converged to, from which all sums are made."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np
from autoray import astype

from tnexci.ctm import step, transfer
from tnexci.ctm.contractions import join_edges, side
from tnexci.ctm.convergence.remedies import Remedy
from tnexci.ctm.graph import Key, Layout, Offset, Values, evaluate
from tnexci.ctm.observables.placement import observable
from tnexci.ctm.observables.products import Product, model_products
from tnexci.engine import Array, Engine
from tnexci.models.model import Model
from tnexci.support import threads
from tnexci.system.state import IPEPS
from tnexci.tensor.arrays import einsum
from tnexci.tensor.blocked.engine import dense_engine
from tnexci.tensor.host import site_metric, tensor
from tnexci.tensor.legs import fuse, legs
from tnexci.tensor.memory import corner_elements, stored_share

Cache = TypeVar("Cache")


def _ring(*tensors: Array) -> tuple[Array]:
    c, t = tensors[:4], tensors[4:]
    halves = (join_edges(side(c[i - 1], t[i - 1], c[i]), t[i]) for i in (0, 2))
    return (fuse(einsum("WNwnad,ESesda->NESWnesw", *halves), 4, 4),)


@dataclass(eq=False)
class FixedPoint:
    """The inside of an `Environment`, which describes the figures.

    `state` is in the gauge in which it was contracted, which need not be the user's.
    """

    state: IPEPS
    engine: Engine
    layout: Layout
    values: Values
    chi: int
    steps: int = 0
    residual: float = 0.0
    truncation_error: float = 0.0
    remedies: tuple[Remedy, ...] = ()
    length: float | None = None  # the correlation length, once it is known
    _caches: dict[type, object] = field(default_factory=dict, init=False)

    def cache(self, kind: type[Cache]) -> Cache:
        """What one module keeps for the next momentum, in an object of a class of its own."""
        return cast(Cache, self._caches.setdefault(kind, kind()))

    def release(self) -> None:
        """Empty every cache. The linearised step among them is most of the memory."""
        self._caches.clear()

    @functools.cached_property
    def dense(self) -> "FixedPoint":
        """The same numbers in dense tensors."""
        engine = dense_engine(self.engine)
        values = {key: engine.asarray(self.engine.to_numpy(x)) for key, x in self.values.items()}
        return replace(self, engine=engine, values=values)

    def tensors(self, layout: Layout, make_complex: bool = False) -> Values:
        """Site tensors, corners, edges and projectors, for every direction of `layout`."""
        engine, period = self.engine, self.layout.period
        with engine.scope():
            values = step.site_values(engine, self.state.site_tensors)
            for key in layout.keys(*{key.kind for key in self.values}):
                values[key] = self.values[key._replace(direction=key.direction % period)]
            if make_complex:
                values = {key: astype(x, "complex128") for key, x in values.items()}
            return evaluate(engine, step.turn_nodes(layout), values)

    def measure(self, products: Sequence[Sequence[Product]]) -> complex:
        layout, engine = Layout(self.state.cell), self.engine
        summed = observable(layout, products, plaquettes=True)
        with engine.scope(), threads.managed():
            threads.suit(round(corner_elements(self.state, self.chi) * stored_share(engine)))
            values = summed.with_operators(engine, self.tensors(layout, summed.is_complex))
            return summed.total(engine, values)

    def correlations(self, site: int, bases: Mapping[Offset, np.ndarray]) -> np.ndarray:
        """The mean of every product of one operator from each basis, at offsets from this site."""
        layout, engine = Layout(self.state.cell), self.engine
        products: list[Product] = [
            (1.0, dict(zip(bases, chosen, strict=True)))
            for chosen in itertools.product(*bases.values())
        ]
        table = observable(layout, [*[[]] * site, products])
        with engine.scope(), threads.managed():
            values = table.with_operators(engine, self.tensors(layout, table.is_complex))
            each = table.windows[0].each(*table.nodes[0].arguments(values))
            norm, *means = (engine.to_numpy(x).item() for x in each)
        return np.asarray(np.reshape(means, [len(basis) for basis in bases.values()]) / norm)

    def energy(self, model: Model, state: IPEPS | None = None) -> float:
        """Per spin. With `state`, that of the same tensors in its frame."""
        state = state or self.state
        total = self.measure(model_products(state, model))
        return total.real / (state.cell.size * state.lattice.spin_count)

    def local_metric(self, site: int) -> np.ndarray:
        """The network without one site, from its ket's bonds to its bra's, for a unit state."""
        engine, values = self.engine, self.tensors(Layout(self.state.cell))
        c, t = ([values[Key(kind, i, site)] for i in range(4)] for kind in "CT")
        with engine.scope():
            matrix = site_metric(engine, engine.compile(_ring)(*c, *t)[0])
        ket = self.state.site_tensors[site].reshape(self.state.physical_dim, -1)
        matrix = matrix / np.vdot(ket, ket @ matrix.T)
        return (matrix + matrix.conj().T) / 2

    def density(self, site: int) -> np.ndarray:
        """The density matrix of one site's spins, in the frame of the stored tensors."""
        ket = self.state.site_tensors[site].reshape(self.state.physical_dim, -1)
        return np.asarray(ket @ self.local_metric(site).T @ ket.conj().T)

    def correlation_length(self) -> float:
        if self.length is None:
            values = self.tensors(Layout(self.state.cell))
            with self.engine.scope(), threads.managed():
                self.length = transfer.correlation_length(self.engine, self.layout, values)
        return self.length

    def __getstate__(self) -> dict[str, Any]:
        host = {key: (self.engine.to_numpy(x), legs(x)) for key, x in self.values.items()}
        return {k: x for k, x in vars(self).items() if k != "dense"} | {
            "values": host,
            "_caches": {},
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
        self.values = {key: tensor(self.engine, *x) for key, x in self.values.items()}
