"""H_k and N_k as things to apply, with their derivatives set up once."""

import contextlib
import functools
import os
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from tnexci.bonds.diagnosis import is_filled_product
from tnexci.ctm.contractions import turn
from tnexci.ctm.environment import Environment
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.ctm.graph import Layout
from tnexci.ctm.observables.placement import Observable, observable
from tnexci.ctm.observables.products import Product, model_products
from tnexci.derivatives.energy import EnergyDerivatives
from tnexci.derivatives.footprint import Footprint, charges_in, estimate
from tnexci.derivatives.gradient import slope
from tnexci.derivatives.response import Response
from tnexci.derivatives.schemes import DEFAULT, SCHEMES, Scheme
from tnexci.derivatives.shift import Momentum
from tnexci.derivatives.source import source
from tnexci.derivatives.tiling import Tiling
from tnexci.engine import Engine
from tnexci.models.fingerprint import of_model
from tnexci.models.model import Model
from tnexci.policy import for_job
from tnexci.spectra.matrices import expanded_cell
from tnexci.spectra.matrices.batches import Batches
from tnexci.spectra.matrices.probes import FrameProbe
from tnexci.spectra.matrices.saved_columns import Images, SavedColumns
from tnexci.support.checks import instance, one_of, positive_number
from tnexci.tensor import memory as sizes
from tnexci.tensor.blocked.storage import forget_gathers

PHASES = ("shift", "cell")
_NOTHING = Observable([], {}, 0.0)
_WITH_M = 1.3  # the memory with M, relative to that without


@dataclass
class SumOptions:
    """How the sums are done, as `excitations` describes it. Making one checks them."""

    solve_tolerance: float | None = None
    scheme: str = DEFAULT.name
    phases: str = PHASES[0]
    svd_gauge: float | None = None

    def __post_init__(self) -> None:
        if (tolerance := self.solve_tolerance) is not None:
            self.solve_tolerance = positive_number("solve_tolerance", tolerance, below=0.1)
        self.scheme = one_of("scheme", self.scheme, SCHEMES)
        self.phases = one_of("phases", self.phases, PHASES)
        self.checked_scheme()

    @property
    def halves(self) -> int:
        """The tensors that make up a mode. With two, M is wanted beside H and N."""
        return 1

    @property
    def curve_error(self) -> float:
        """What S(k, ω) may be off by; 0 if it is to be as exact as χ allows."""
        return 0.0

    def checked_scheme(self, engine: Engine | None = None) -> Scheme:
        scheme = SCHEMES[self.scheme].with_gauge(self.svd_gauge)
        if engine is not None:
            scheme.check(engine)
        return scheme


class _Latest:
    """The derivatives of the last call, for the next. Keeping more would cost too much memory."""

    made_for: Hashable = None
    derivatives: EnergyDerivatives | None = None
    size = 0.0  # in bytes


class _Products(dict[Hashable, list[list[Product]]]):
    """Cache of the last model's operator products, since every momentum needs them."""


class LatticeSums:
    """The sums for one fixed point and model; with no model, only N.

    `memory` is a budget in GiB, and `checkpoint` a folder in which solved columns are kept.
    """

    def __init__(
        self,
        env: FixedPoint,
        model: Model | None,
        options: SumOptions,
        memory: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self.env, self.model, self.state = env, model, env.state
        self.scheme, self.phases = options.checked_scheme(), options.phases
        self.policy = for_job(env.state, env.chi).for_solves(
            env.truncation_error, options.solve_tolerance, options.curve_error
        )
        if self.scheme.is_holomorphic and (self.policy.is_sizeable or model is None):
            self.policy = self.policy.with_rounding()
        if self.scheme == DEFAULT:
            self.policy = self.policy.with_low_rank(env.truncation_error)
        self.tolerance, self.halves = self.policy.residual, options.halves
        self.length = sum(tensor.size for tensor in self.state.site_tensors)
        self._radius = 0  # of the partial contraction, once one has been sized
        # Equal for equal models, so that one which is built anew still finds what was kept.
        name, latest = model and of_model(model, decimals=None), env.cache(_Products)
        if model is not None and name not in latest:
            latest.clear()
            latest[name] = model_products(self.state, model)
        self._products, self._hamiltonians = latest.get(name), dict[int, Observable]()
        self.memory, budget = memory, sizes.budget(env.engine, memory)
        if memory is None:
            budget += env.cache(_Latest).size  # reused or released, so as good as free
        self.is_real = not (
            np.iscomplexobj(self.state.site_tensors[0]) or self.hamiltonian(4).is_complex
        )
        self.identity = name, self.policy, self.scheme, self.halves
        self.batches = Batches(env, budget, self.policy.size >= self.policy.shared_from)
        if checkpoint is not None and model is not None:
            scheme = f"Scheme(name={self.scheme.name!r}, gauge={self.scheme.gauge!r})"
            method = f"{self.tolerance!r} {scheme} {self.phases}"  # as saved columns have it
            method += " and M" if self.halves == 2 else ""
            self.batches.saved = SavedColumns(checkpoint, env, model, method)

    @classmethod
    def of(
        cls,
        env: Environment,
        model: Model | None,
        options: SumOptions,
        memory: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> "LatticeSums":
        """The sums for the environment that a user gave."""
        fixed = instance("env", env, Environment).fixed_point
        return cls(
            options.checked_scheme(fixed.engine).environment(fixed),
            model,
            options,
            memory,
            checkpoint,
        )

    @property
    def coupling(self) -> float:
        """The model's largest, which is the unit of H's errors."""
        return 1.0 if self.model is None else self.model.scale

    def norms_on(self, env: FixedPoint, tolerance: float) -> "LatticeSums":
        """N alone, for the same state at another χ. Its columns are saved with these."""
        other = LatticeSums(env, None, SumOptions(tolerance), self.memory)
        other.batches.saved = self.batches.saved
        other.batches.label = (f"N at {env.chi} to {tolerance!r}",)
        return other

    def apply(self, k: Momentum, rows: np.ndarray, period: int = 4) -> Images:
        """H_k·B and N_k·B for each row B, and for two `halves` also M_k·B.

        A `period` below 4 promises that the model and every B share that rotation symmetry.
        """
        if self.phases == "cell":
            images = self._expanded(k, rows)
        else:
            solve = functools.partial(self._shifted, k, period)
            footprint = self.footprint(period, charges_in(rows, self.env))
            images = self.batches.images((period, k), rows, solve, footprint)
            images = tuple(self._averaged(image, period) for image in images)
        return (*images[:2], 0 * images[2]) if self.is_eigenstate else images

    @functools.cached_property
    def is_eigenstate(self) -> bool:
        """For the RPA: M and the gradient then vanish, but filled bonds would make them count."""
        model = self.model
        return self.halves == 2 and model is not None and is_filled_product(self.env, model)

    def moment(self, k: Momentum, row: np.ndarray) -> tuple[float, float]:
        """B†·H_k·B and B†·N_k·B."""
        if self.phases == "cell":
            h, n = self._expanded(k, row[None])
            return float(np.vdot(row, h[0]).real), float(np.vdot(row, n[0]).real)
        with self._derivatives(4) as derivatives:
            return derivatives.moment(k, row)

    def energy(self, period: int) -> float:
        """The energy per spin, in the windows that H uses."""
        with self._derivatives(period) as derivatives:
            return derivatives.energy() / (self.state.cell.size * self.state.lattice.spin_count)

    def gradient(self, period: int) -> np.ndarray:
        """∂e/∂Ā, as one row."""
        with self._derivatives(period) as derivatives:
            return self._averaged(derivatives.slope.gradient[None], period)[0]

    def source(self, probe: FrameProbe, k: Momentum) -> np.ndarray:
        """What stands for N·B of a probe: one row for each of the `halves`."""
        if not (terms := probe.windows(k, self.is_real)):
            return np.zeros((self.halves, self.length), complex)
        for _, term in terms:
            self.batches.width(self._estimate(4, term))
        with self._derivatives(4) as derivatives:
            return source(derivatives.response, terms, k, self.tolerance, self.halves)

    def rounding(self, period: int) -> float:
        """The relative error of the arithmetic, which no tolerance of the solves removes."""
        with self._derivatives(period) as derivatives:
            return self.policy.rounding[derivatives.response.single]

    def other_gradient(self, period: int, products: list[list[Product]]) -> np.ndarray | None:
        """`gradient` for other terms, in plaquettes; None if the set-up for H cannot serve them."""
        terms = observable(Layout(self.state.cell, period), products, plaquettes=True)
        size = self._estimate(period, terms)
        if size.fixed > self.batches.budget or (terms.is_complex and self.is_real):
            return None
        with self._derivatives(period) as derivatives:
            gradient = slope(derivatives.response, terms, 1e-3).gradient
            return self._averaged(gradient[None], period)[0]

    def footprint(self, period: int, charges: int = 1) -> Footprint:
        """The memory needed for rows that hold so many total charges."""
        size = self._estimate(period, self.hamiltonian(period), charges)
        fixed, each = self.scheme.memory_factors
        with_m = _WITH_M if self.halves == 2 else 1
        return size._replace(fixed=size.fixed * with_m * fixed, per_column=size.per_column * each)

    def _estimate(self, period: int, terms: Observable, charges: int = 1) -> Footprint:
        env = self.env
        return estimate(self.state, env.chi, period, terms, self.is_real, env.engine, charges)

    def _shifted(self, k: Momentum, period: int, rows: np.ndarray, width: int) -> Images:
        with self._derivatives(period) as derivatives:
            return derivatives.apply(k, rows, width)

    def _expanded(self, k: Momentum, rows: np.ndarray) -> Images:
        """`apply` on the cell that holds k, or on a part of it if that is smaller."""
        radius = self._radius or expanded_cell.first_radius(
            self.env.correlation_length(), self.tolerance
        )
        self._radius = radius
        if cell := expanded_cell.commensurate(k, (2 * radius + 1) ** 2):
            return expanded_cell.whole_cell(self._on_cell, cell, rows)
        images, self._radius = expanded_cell.partial_cell(
            self._on_cell, k, rows, radius, self.tolerance, self.coupling
        )
        return images

    def _on_cell(
        self, cell: Tiling, rows: np.ndarray, factors: np.ndarray, readings: np.ndarray
    ) -> Images:
        def solve(batch: np.ndarray, width: int) -> Images:
            with self._derivatives(4) as derivatives:
                images = derivatives.apply(cell, np.kron(factors, batch), width)
            return tuple(readings @ x.reshape(len(batch), cell.size, -1) for x in images)

        task = 4, repr(cell), factors, readings
        footprint = self.footprint(4, charges_in(rows, self.env))
        return self.batches.images(task, rows, solve, footprint, cell.size)

    def hamiltonian(self, period: int) -> Observable:
        if self._products is None:
            return _NOTHING
        if period not in self._hamiltonians:
            # With frozen projectors, a 2 × 1 window is still off by 1e-3 at D = 2's largest χ.
            layout, plaquettes = Layout(self.state.cell, period), not self.scheme.is_exact
            self._hamiltonians[period] = observable(layout, self._products, plaquettes)
        return self._hamiltonians[period]

    @contextlib.contextmanager
    def _derivatives(self, period: int) -> Iterator[EnergyDerivatives]:
        """The derivatives, within the engine's scope. Refused if they do not fit in memory."""
        latest, footprint = self.env.cache(_Latest), self.footprint(period)
        self.batches.width(footprint)
        with self.env.engine.scope():
            if latest.derivatives is None or latest.made_for != (self.identity, period):
                latest.derivatives = None  # freed before the next is allocated
                forget_gathers()
                slack = self.policy.slack
                response = Response(self.env, period, not self.is_real, self.scheme, slack)
                latest.made_for, latest.size = (self.identity, period), footprint.fixed
                latest.derivatives = EnergyDerivatives(
                    response, self.hamiltonian(period), self.policy, self.halves
                )
            yield latest.derivatives

    def _averaged(self, rows: np.ndarray, period: int) -> np.ndarray:
        """With directions shared, a derivative is right only once averaged over the rotations."""
        if period == 4:
            return rows
        index = np.arange(self.length).reshape(self.state.site_tensors[0].shape)
        return np.mean([rows[:, turn(index, i).ravel()] for i in range(0, 4, period)], axis=0)
