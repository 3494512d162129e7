"""The converged environment of a state, and what can be measured in it."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from autoray import astype

from tnexci.arrays import is_complex
from tnexci.ctm import step, transfer
from tnexci.ctm.balance import Balanced, balance
from tnexci.ctm.graph import Layout, Offset, Values, evaluate
from tnexci.ctm.products import Product, as_products
from tnexci.ctm.remedies import BALANCED
from tnexci.ctm.windows import Observable, observable
from tnexci.engine import Engine
from tnexci.errors import InputError, PhysicsWarning
from tnexci.support.checks import as_matrix, instance
from tnexci.support.summary import Summarised
from tnexci.system.alternatives import forgotten_rotation
from tnexci.system.model import Model
from tnexci.system.state import IPEPS


def model_products(state: IPEPS, model: Model) -> list[list[Product]]:
    """The Hamiltonian in the state's frame: the products that belong to each site."""
    d = state.physical_dim
    return [
        [product for term in terms for product in as_products(term.offsets, term.matrix, d)]
        for terms in instance("model", model, Model).frame_terms(state)
    ]


class Environment(Summarised):
    """The fixed point of the CTM for one state. Made by `tnexci.contract`.

    Attributes:
        state: The state that was contracted.
        chi: The largest χ in use, which is below the one asked for if that would split a
            multiplet or the state cannot fill it.
        steps: How many CTM steps it took.
        residual: How far one more step moves any corner or edge, each of unit norm.
        truncation_error: The largest discarded singular value, relative to the largest kept.
        remedies: What the contraction resorted to, in order; usually nothing.
    """

    remedies: tuple[str, ...] = ()
    _length: float | None = None
    _doubt: str | None = None  # about the decay of its correlations, once that has been checked

    def __init__(
        self,
        state: IPEPS,
        engine: Engine,
        layout: Layout,
        values: Values,
        *,
        chi: int,
        steps: int,
        residual: float,
        truncation_error: float,
        remedies: tuple[str, ...] = (),
    ) -> None:
        self.state, self.chi, self.steps, self.remedies = state, chi, steps, tuple(remedies)
        self.residual, self.truncation_error = residual, truncation_error
        self._engine, self._layout, self._values = engine, layout, values
        self._cache: dict[str, Any] = {}  # what the sums derive from it, kept for the next momentum

    @property
    def backend(self) -> str:
        """The name of the engine, which everything computed from this environment uses."""
        return self._engine.name

    @property
    def device(self) -> str:
        """Where that engine computes."""
        return self._engine.device

    def energy(self, model: Model) -> float:
        """The energy per spin. Warns if the state plainly lacks its rotation."""
        energy = self._energy(model, self.state)
        if hint := forgotten_rotation(self.state, model, energy, lambda s: self._energy(model, s)):
            message = f"The state is far from this model's ground state. {hint}"
            warnings.warn(message, PhysicsWarning, stacklevel=2)
        return energy

    def _energy(self, model: Model, state: IPEPS) -> float:
        """The energy per spin of `state`, which is this one in any frame."""
        total = self._measure(model_products(state, model))
        return total.real / (state.cell.size * state.lattice.spin_count)

    def expectation(self, operator: Any, sites: Any = (0, 0)) -> float | complex:
        """⟨operator⟩ in the laboratory frame; a float if the operator is Hermitian.

        `sites` is the (x, y) of one tensor, or a list of them for a matrix on several, the first
        being the slowest index.
        """
        state, d = self.state, self.state.physical_dim
        positions = _positions(sites)
        if len(positions) == 1:
            matrix = state.lattice.operator(operator, d)
        else:
            matrix = _matrix(operator, d ** len(positions))
        turned = [
            (coefficient, {r: state.to_frame(factor, r) for r, factor in factors.items()})
            for coefficient, factors in as_products(positions, matrix, d)
        ]
        value = self._measure([turned])
        hermitian = np.linalg.norm(matrix - matrix.conj().T) <= 1e-12 * np.linalg.norm(matrix)
        return value.real if hermitian else value

    def correlation_length(self) -> float:
        """The longest correlation length along a row or column, in steps between tensors."""
        if self._length is None:
            values = self._tensors(Layout(self.state.cell))
            with self._engine.scope():
                self._length = transfer.correlation_length(self._engine, self._layout, values)
        return self._length

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {
            "state": repr(self.state).strip("<>"),
            "steps": f"{self.steps}, to a residual of {self.residual:.1e}",
            "truncation error": f"{self.truncation_error:.1e}",
            "correlation length": f"{self.correlation_length():.3g}",
            "engine": f"{self.backend} on {self.device}",
        }
        if self.remedies:
            rows["remedies"] = "; ".join(self.remedies)
        return f"Environment at chi = {self.chi}", rows

    def __repr__(self) -> str:
        return (
            f"Environment(chi={self.chi}, steps={self.steps}, residual={self.residual:.1e}, "
            f"truncation_error={self.truncation_error:.1e}, backend={self.backend!r})"
        )

    def __getstate__(self) -> dict[str, Any]:
        host = {key: self._engine.to_numpy(x) for key, x in self._values.items()}
        return self.__dict__ | {"_values": host, "_cache": {}}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self.__dict__ = stored
        self._values = {key: self._engine.asarray(x) for key, x in self._values.items()}

    @functools.cached_property
    def _gauge(self) -> Balanced | None:
        """Set if the corners and edges belong to the state in a balanced gauge."""
        return balance(self.state) if BALANCED in self.remedies else None

    @property
    def _inner(self) -> "Environment":
        """The same, with the state in the gauge that was contracted. All sums are done there."""
        if self._gauge is None:
            return self
        if "inner" not in self._cache:
            self._cache["inner"] = self._relabelled(self._gauge.state, self.remedies[1:])
        inner: Environment = self._cache["inner"]
        return inner

    def _standing_for(self, state: IPEPS) -> "Environment":
        """The inverse of `_inner`, for the state that was balanced."""
        return self._relabelled(state, (BALANCED, *self.remedies))

    def _relabelled(self, state: IPEPS, remedies: tuple[str, ...]) -> "Environment":
        other = object.__new__(Environment)
        other.__dict__.update(self.__dict__, state=state, remedies=remedies)
        other.__dict__.pop("_gauge", None)
        return other

    def _tensors(self, layout: Layout, make_complex: bool = False) -> Values:
        """Site tensors, corners, edges and projectors, for every direction of `layout`."""
        engine, period = self._engine, self._layout.period
        with engine.scope():
            values = step.site_values([engine.asarray(x) for x in self._inner.state.site_tensors])
            for key in layout.keys(*{key.kind for key in self._values}):
                values[key] = self._values[key._replace(direction=key.direction % period)]
            if make_complex:
                values = {key: astype(x, "complex128") for key, x in values.items()}
            return evaluate(engine, step.turn_nodes(layout), values)

    def _measure(self, products: Sequence[Sequence[Product]]) -> complex:
        layout, engine = Layout(self.state.cell), self._engine
        summed = observable(layout, products, plaquettes=True)
        with engine.scope():
            values = with_operators(engine, self._tensors(layout, summed.is_complex), summed)
            return total(engine, summed, values)


def with_operators(engine: Engine, values: Values, summed: Observable) -> Values:
    """The values and the observable's operators, all of one type: torch mixes none."""
    dtype = complex if is_complex(next(iter(values.values()))) else float
    return values | {key: engine.asarray(x.astype(dtype)) for key, x in summed.operators.items()}


def total(engine: Engine, summed: Observable, values: Values) -> complex:
    values = evaluate(engine, summed.nodes, values)
    windows = (engine.to_numpy(values[node.outputs[0]]).item() for node in summed.nodes)
    return complex(summed.constant + sum(windows))


def _positions(sites: Any) -> list[Offset]:
    try:
        table = np.atleast_2d(np.asarray(sites))
    except ValueError:
        table = np.empty(0)
    if table.ndim != 2 or table.shape[1] != 2 or table.dtype.kind not in "iu" or not len(table):
        raise InputError(f"sites must be a whole-number (x, y) or a list of them, not {sites!r}")
    positions = [(int(x), int(y)) for x, y in table]
    if len(set(positions)) < len(positions):
        raise InputError(f"a site is listed twice in {sites!r}")
    return positions


def _matrix(operator: Any, size: int) -> np.ndarray:
    if isinstance(operator, str) or len(matrix := as_matrix(operator, "the operator")) != size:
        raise InputError(f"an operator on these sites must be a {size} × {size} matrix")
    return matrix
