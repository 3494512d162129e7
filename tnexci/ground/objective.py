"""The energy as a function of the tensors, with its gradient and a metric to precondition it."""

import functools
import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tnexci.ctm.contract import converge, engine_for
from tnexci.ctm.field import felt
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.ctm.graph import Layout, Values
from tnexci.ctm.observables.placement import Observable, observable
from tnexci.ctm.observables.products import model_products
from tnexci.derivatives.footprint import estimate
from tnexci.derivatives.gradient import Slope, slope
from tnexci.derivatives.response import Response
from tnexci.engine import Engine, get_engine
from tnexci.errors import ConvergenceError
from tnexci.ground.gauge import gauge_directions
from tnexci.ground.space import Space, owners
from tnexci.models.model import Model
from tnexci.policy import for_job
from tnexci.system.state import IPEPS
from tnexci.tensor.memory import bond_dimension, budget

_TURN = 1e-7  # the step of the finite difference in a spiral's angle
_PLIANCY = 4.0  # of such an angle, on the scale of the tensors' preconditioner
_REMEASURE = 30  # points after which the error of single precision is measured again


class Step(NamedTuple):
    """Where one step of the optimiser arrived.

    Attributes:
        energy: Per spin.
        gradient: The norm of the gradient.
        chi: The χ in use.
    """

    energy: float
    gradient: float
    chi: int


@dataclass(eq=False)
class Objective:
    """The energy per spin in units of the largest coupling, so that tolerances have no unit."""

    space: Space
    model: Model
    backend: str
    device: str | None
    memory: float | None = None
    differentiation: str = "auto"
    blocks: bool | str = "auto"

    def __post_init__(self) -> None:
        state = self.space.template
        # Only symmetric changes are ever made, so one direction of the CTM stands for all four.
        self.period, self.owners = 1 if self.space.c4v else 4, owners(state)
        # Larger D has more weak directions that matter, and converges sooner with less damping.
        self.damping = 1.0 if bond_dimension(state) < 3 else 0.1
        self.hamiltonian = self._in_frame(state, self.model)
        self.unit = self.model.scale * state.cell.size * state.lattice.spin_count

    def hamiltonian_in(self, env: FixedPoint, state: IPEPS) -> Observable:
        """In this state's frame, with the field that any bonds outside make of these tensors."""
        model = felt(env, self.model, state)
        is_constant = model is self.model and not self.space.free
        return self.hamiltonian if is_constant else self._in_frame(state, model)

    def _in_frame(self, state: IPEPS, model: Model) -> Observable:
        return observable(Layout(state.cell, self.period), model_products(state, model))

    def _engine(self, state: IPEPS, chi: int) -> Engine:
        """Blocks serve only for charges that no step can break, whatever zeros a state has."""
        engine = get_engine(self.backend, self.device, self.differentiation)
        return engine_for(state, chi, engine, self.space.charges is not None and self.blocks)

    def footprint(self, chi: int) -> float:
        """Roughly the bytes of a gradient and its preconditioner."""
        state, bond = self.space.template, bond_dimension(self.space.template)
        is_real = not self.space.is_complex
        metrics = (2 * len(state.tensors) + 4) * bond**8 * (8 if is_real else 16)
        noise = np.random.default_rng(0).random(self.space.allowed.shape)
        engine = self._engine(self.space.state(self.space.vector(noise)), chi)
        size = estimate(state, chi, self.period, self.hamiltonian, is_real, engine)
        return size.gradient + metrics

    def at(
        self,
        vector: np.ndarray,
        chi: int,
        norm: float,
        start: FixedPoint | None,
        hints: "Hints | None" = None,
    ) -> "Point":
        """The energy and gradient here, as accurately as a gradient of size `norm` calls for."""
        state = self.space.state(vector)
        tolerance, rough, _ = for_job(state, chi).search_tolerances(norm)
        engine = self._engine(state, chi)
        env = converge(
            state,
            chi,
            engine,
            tolerance,
            start=start,
            budget=budget(engine, self.memory),
            # A trial point that converges much more slowly is cheaper to replace than to finish.
            max_steps=1000 if start is None else min(80 + 3 * start.steps, 1000),
            persist=start is None,
            rough=0.0 if start is None else rough,
        )
        return Point(self, vector, env, chi, tolerance, norm, hints or Hints({}))


class Hints(NamedTuple):
    """What one point hands on to the next, beside its environment."""

    multipliers: Values
    rounding: float = math.inf  # what single precision did to the gradient, when last measured
    age: float = math.inf  # of that measurement, in points


class Point:
    """One state's energy and gradient. `norm` is the size that the gradient is expected to have."""

    def __init__(
        self,
        objective: Objective,
        vector: np.ndarray,
        env: FixedPoint,
        chi: int,
        ctm_tolerance: float,
        norm: float,
        hints: Hints,
    ) -> None:
        self.objective, self.space, self.vector, self.env = objective, objective.space, vector, env
        self.chi, self._policy = chi, for_job(env.state, chi)
        self.noise, self.floor = self._policy.search_limits(ctm_tolerance, env.truncation_error)
        self._norms = np.array([np.linalg.norm(x) for x in self.space.tensors(vector)])
        self._gauge = gauge_directions(self.space, vector)
        with env.engine.scope():
            first_order, self._hints = self._slope(norm, hints)
        energy = first_order.energy if self._policy.searches_roughly else first_order.plain_energy
        self.energy, self.gradient = energy / objective.unit, self._projected(first_order.gradient)
        for n in range(len(self.space.free)):
            turned = self.vector.copy()
            self.space.angles(turned)[n] += _TURN
            rise = self._energy_in(turned) - first_order.plain_energy / objective.unit
            self.space.angles(self.gradient)[n] = rise / _TURN

    def as_step(self) -> Step:
        return Step(self.energy * self.objective.model.scale, self.gradient_norm, self.env.chi)

    def moved(self, step: np.ndarray) -> "Point":
        """A point nearby, whose contraction and solve start from this one's."""
        norm = self.gradient_norm
        return self.objective.at(self.vector + step, self.chi, norm, self.env, self._hints)

    def _slope(self, norm: float, hints: Hints) -> tuple[Slope, Hints]:
        """In single precision, if that pays and its error is small beside the gradient."""
        objective, env, free = self.objective, self.env, self.space.free
        hamiltonian = objective.hamiltonian_in(env, env.state)
        *_, tolerance = self._policy.search_tolerances(norm)

        def computed(single: bool, guess: Values) -> Slope:
            slack = math.inf if single else 0.0
            response = Response(env, objective.period, hamiltonian.is_complex, slack=slack)
            return slope(response, hamiltonian, tolerance, guess)

        if not self._policy.searches_roughly:
            return computed(False, {}), hints
        slack = 0.0 if free else self._policy.gradient_slack(norm, self.noise, self.floor)
        is_due = slack > 0 and hints.age >= _REMEASURE
        single = not is_due and hints.rounding < slack
        first_order = computed(single, hints.multipliers)
        if not is_due:
            return first_order, Hints(first_order.multipliers, hints.rounding, hints.age + 1)
        rounding = math.inf
        with suppress(ConvergenceError):
            # From the same guess, so that the error of the solve is the same and drops out.
            error = computed(True, hints.multipliers).gradient - first_order.gradient
            rounding = self._length(self._projected(error))
        return first_order, Hints(first_order.multipliers, rounding, 0)

    def _projected(self, row: np.ndarray) -> np.ndarray:
        """∂e/∂Ā of each site, as a gradient in the space."""
        summed = np.zeros(self.space.allowed.shape, row.dtype)
        for owner, block in zip(
            self.objective.owners, row.reshape(-1, *summed.shape[1:]), strict=True
        ):
            summed[owner] += 2 * block / (self._norms[owner] * self.objective.unit)
        return self.without_gauge(self.space.vector(summed))

    def without_gauge(self, vector: np.ndarray) -> np.ndarray:
        """The part of a step or gradient that changes more than the gauge of the bonds."""
        return np.asarray(vector - self._gauge @ vector @ self._gauge)

    def _energy_in(self, turned: np.ndarray) -> float:
        """That of the same tensors in another frame, which leaves the environment as it is."""
        hamiltonian, env = (
            self.objective.hamiltonian_in(self.env, self.space.state(turned)),
            self.env,
        )
        values = env.tensors(Layout(env.state.cell, self.objective.period), hamiltonian.is_complex)
        with env.engine.scope():
            total = hamiltonian.total(env.engine, hamiltonian.with_operators(env.engine, values))
        return total.real / self.objective.unit

    @functools.cached_property
    def gradient_norm(self) -> float:
        """The norm of the gradient for tensors of unit norm, comparable between cells."""
        return self._length(self.gradient)

    def _length(self, gradient: np.ndarray) -> float:
        blocks = self.space.tensors(gradient)
        norms = self._norms * [np.linalg.norm(block) for block in blocks]
        return math.hypot(*norms * math.sqrt(len(blocks)), *self.space.angles(gradient))

    def precondition(self, vector: np.ndarray) -> np.ndarray:
        """Divide by the norm matrix of each site alone, which undoes most of the ill conditioning.

        Directions that hardly change the state are damped, the less the nearer the minimum is.
        """
        damping = min(max(self.objective.damping * self.gradient_norm, 1e-6), 0.1)
        tensors = self.space.tensors(vector)
        rows = tensors.reshape(*tensors.shape[:2], -1)
        images = np.zeros(rows.shape, np.result_type(rows, self._metrics[0][0][2]))
        for owner, (metric, norm) in enumerate(zip(self._metrics, self._norms, strict=True)):
            largest = max(values[-1] for _, values, _ in metric)
            for sector, values, basis in metric:
                weights = norm**2 / (values + damping * largest)
                images[owner][:, sector] = (
                    rows[owner][:, sector] @ basis.conj() * weights
                ) @ basis.T
        result = self.space.vector(images.reshape(tensors.shape))
        self.space.angles(result)[:] = _PLIANCY * self.space.angles(vector)
        return result

    @functools.cached_property
    def _metrics(self) -> list[list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
        """Of each tensor's metric, each of the space's sectors with its eigenvalues and vectors."""
        sums: dict[int, np.ndarray] = {}
        for site, owner in enumerate(self.objective.owners):
            sums[owner] = sums.get(owner, 0) + self.env.local_metric(site)

        def solved(owner: int, sector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            values, basis = np.linalg.eigh(sums[owner][np.ix_(sector, sector)])
            return sector, np.abs(values), basis

        return [[solved(n, x) for x in sectors] for n, sectors in enumerate(self.space.sectors)]


def likeliest_states(env: FixedPoint) -> np.ndarray:
    """For each tensor, the state that its spins are most likely to be in."""
    sites = {owner: site for site, owner in enumerate(owners(env.state))}
    return np.array([np.linalg.eigh(env.density(sites[n]))[1][:, -1] for n in sorted(sites)])
