"""H_k and N_k as things to apply: sets up the derivatives once, and feeds them in batches."""

import functools
import math
import os
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from tnexci.bonds.diagnosis import is_filled_product
from tnexci.ctm.contractions import turn
from tnexci.ctm.environment import Environment
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.ctm.graph import Layout
from tnexci.ctm.products import Product, model_products
from tnexci.ctm.windows import Observable, observable
from tnexci.derivatives.energy import EnergyDerivatives
from tnexci.derivatives.response import Response
from tnexci.derivatives.schemes import DEFAULT, SCHEMES, Scheme
from tnexci.derivatives.shift import Momentum
from tnexci.derivatives.source import source
from tnexci.derivatives.tiling import Tiling
from tnexci.engine import Engine
from tnexci.models.fingerprint import of_model
from tnexci.models.model import Model
from tnexci.spectra.matrices import expanded_cell
from tnexci.spectra.matrices.footprint import Footprint, batch_size, estimate, shared_batches
from tnexci.spectra.matrices.merged_spins import merged_products, same_parity
from tnexci.spectra.matrices.probes import FrameProbe
from tnexci.spectra.matrices.saved_columns import Keep, SavedColumns
from tnexci.support import threads
from tnexci.support.checks import instance, one_of, positive_number
from tnexci.tensor import memory as sizes

PHASES = ("shift", "cell")
_NOTHING = Observable([], {}, 0.0)
_Apply = Callable[[EnergyDerivatives, np.ndarray, int], tuple[np.ndarray, ...]]
_SIZEABLE_CORNER = 150**2  # from this size on, arithmetic costs more than Python does
_LARGE_CORNER = 1000**2  # from this size on, a column takes seconds
_KET_KET = 1.3  # the memory with M, relative to that without
_FINE = 1e-6  # a tolerance that single precision cannot meet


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
    def ket_ket(self) -> bool:
        """Whether M is wanted beside H and N."""
        return False

    @property
    def loosest(self) -> float:
        """The largest residual that the answer can bear; 0 if it is to be as exact as χ allows."""
        return 0.0

    def checked_scheme(self, engine: Engine | None = None) -> Scheme:
        scheme = SCHEMES[self.scheme].with_gauge(self.svd_gauge)
        if engine is not None:
            scheme.check(engine)
        return scheme


def _evenly(count: int, most: int) -> int:
    """The size of the fewest equal parts that hold so many things."""
    return math.ceil(count / math.ceil(count / most))


class _Latest:
    """The derivatives of the last call, for the next. Keeping more would cost too much memory."""

    made_for: Hashable = None
    derivatives: EnergyDerivatives | None = None
    size = 0.0  # in bytes


class _Products(dict[Hashable, list[list[Product]]]):
    """Those of the last model, which take long to find for large spins."""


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
        self.ket_ket = options.ket_ket
        corner = sizes.corner_elements(env.state, env.chi)
        self.is_sizeable, self._is_large = corner >= _SIZEABLE_CORNER, corner >= _LARGE_CORNER
        self.tolerance = options.solve_tolerance or self._default_tolerance(options.loosest)
        self.length = sum(tensor.size for tensor in self.state.site_tensors)
        self._radius = 0  # of the partial contraction, once one has been sized
        # Equal for equal models, so that one which is built anew still finds what was kept.
        name, latest = model and of_model(model, decimals=None), env.cache(_Products)
        if model is not None and name not in latest:
            latest.clear()
            latest[name] = model_products(self.state, model)
        self._products, self._hamiltonians = latest.get(name), dict[int, Observable]()
        self.memory, self._budget = memory, sizes.budget(env.engine, memory)
        if memory is None:
            self._budget += env.cache(_Latest).size  # reused or released, so as good as free
        self.is_real = not (
            np.iscomplexobj(self.state.site_tensors[0]) or self.hamiltonian(4).is_complex
        )
        self.identity = name, self.tolerance, self.scheme, self.ket_ket
        self.shown: tqdm | None = None
        self.saved: SavedColumns | None = None
        self._label: tuple[str, ...] = ()  # tells its saved columns from those of other sums
        if checkpoint is not None and model is not None:
            scheme = f"Scheme(name={self.scheme.name!r}, gauge={self.scheme.gauge!r})"
            method = f"{self.tolerance!r} {scheme} {self.phases}"  # as saved columns have it
            method += " and M" * self.ket_ket
            self.saved = SavedColumns(checkpoint, env, model, method)

    @classmethod
    def of(
        cls,
        env: Environment,
        model: Model | None,
        options: SumOptions,
        memory: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> "LatticeSums":
        """For the environment that a user gave."""
        fixed = instance("env", env, Environment).fixed_point
        options.checked_scheme(fixed.engine)
        return cls(fixed, model, options, memory, checkpoint)

    def norms_on(self, env: FixedPoint, tolerance: float) -> "LatticeSums":
        """N alone, for the same state at another χ. Its columns are saved with these."""
        other = LatticeSums(env, None, SumOptions(tolerance), self.memory)
        other.saved, other._label = self.saved, (f"N at {env.chi} to {tolerance!r}",)
        return other

    def apply(
        self, k: Momentum, rows: np.ndarray, period: int = 4, charges: np.ndarray | None = None
    ) -> tuple[np.ndarray, ...]:
        """H_k·B and N_k·B for each row B, and with `ket_ket` also M_k·B.

        A `period` below 4 promises that the model and every B share that rotation symmetry.
        `charges` promise that Sz is conserved, and say by how much each element of B changes it.
        """
        if self.phases == "cell":
            images = self._expanded(k, rows)
        else:
            images = self._batched((k,), rows, period, 1, self._cheapest(k, rows, period, charges))
            images = tuple(self._averaged(image, period) for image in images)
        return (*images[:2], 0 * images[2]) if self.is_eigenstate else images

    @functools.cached_property
    def is_eigenstate(self) -> bool:
        """For the RPA: M and the gradient then vanish, but filled bonds would make them count."""
        return self.ket_ket and self.model is not None and is_filled_product(self.env, self.model)

    def moment(self, k: Momentum, row: np.ndarray) -> tuple[float, float]:
        """B†·H_k·B and B†·N_k·B."""
        if self.phases == "cell":
            h, n = self._expanded(k, row[None])
            return float(np.vdot(row, h[0]).real), float(np.vdot(row, n[0]).real)
        self.batch_size(4)
        with self.env.engine.scope():
            return self._derivatives(4).moment(k, row)

    def energy(self, period: int) -> float:
        """The energy per spin, in the windows that H uses."""
        self.batch_size(period)
        with self.env.engine.scope():
            total = self._derivatives(period).energy()
        return total / (self.state.cell.size * self.state.lattice.spin_count)

    def gradient(self, period: int) -> np.ndarray:
        """∂e/∂Ā, as one row."""
        self.batch_size(period)
        with self.env.engine.scope():
            return self._averaged(self._derivatives(period).gradient()[None], period)[0]

    def source(self, probe: FrameProbe, k: Momentum) -> np.ndarray:
        """What stands for N·B of a probe: one row, and with `ket_ket` a second for Y."""
        if not (terms := probe.windows(k, self.is_real)):
            return np.zeros((1 + self.ket_ket, self.length), complex)
        self.batch_size(4)
        for _, term in terms:
            size = estimate(self.state, self.env.chi, 4, term, self.is_real)
            batch_size(self.env, size, self._budget)
        with self.env.engine.scope():
            return source(self._derivatives(4).response, terms, k, self.tolerance, self.ket_ket)

    @property
    def may_round(self) -> bool:
        """Whether to work in single precision, provided that it proves exact enough."""
        pays = self.is_sizeable or self.model is None
        return self.tolerance > _FINE and pays and self.scheme.is_holomorphic

    def rounding(self, period: int) -> float:
        """The relative error of the arithmetic, which no tolerance of the solves removes."""
        with self.env.engine.scope():
            return 3e-6 if self._derivatives(period).response.single else 1e-10

    def other_gradient(self, period: int, products: list[list[Product]]) -> np.ndarray | None:
        """`gradient` for other terms, in plaquettes; None if the set-up for H cannot serve them."""
        terms = observable(Layout(self.state.cell, period), products, plaquettes=True)
        size = estimate(self.state, self.env.chi, period, terms, self.is_real)
        if size.fixed > self._budget or (terms.is_complex and self.is_real):
            return None
        with self.env.engine.scope():
            derivatives = EnergyDerivatives(self._derivatives(period).response, terms, 1e-3)
            return self._averaged(derivatives.gradient()[None], period)[0]

    def batch_size(self, period: int, positions: int = 1) -> int:
        """How many columns to solve together. Refuses the job if even one does not fit."""
        footprint = self.footprint(period)
        if positions > 1:
            sizes.require(
                footprint.fixed + positions * footprint.per_column,
                self._budget,
                f"phases='cell', on {positions} positions,",
                "Take a k with a smaller cell, a larger solve_tolerance, or phases='shift'.",
            )
        return max(1, batch_size(self.env, footprint, self._budget) // positions)

    def footprint(self, period: int) -> Footprint:
        size = estimate(self.state, self.env.chi, period, self.hamiltonian(period), self.is_real)
        size = size._replace(fixed=size.fixed * (_KET_KET if self.ket_ket else 1))
        fixed, each = self.scheme.memory_factors
        return size._replace(fixed=size.fixed * fixed, per_column=size.per_column * each)

    def _cheapest(
        self, k: Momentum, rows: np.ndarray, period: int, charges: np.ndarray | None
    ) -> _Apply:
        # An environment conserves Sz only as far as it has converged, too little for a fine solve.
        kept = same_parity(rows, charges) if charges is not None and self.may_round else None
        if kept is None or (merged := self._merged) is None:
            return lambda own, batch, width: own.apply(k, batch, width)
        terms = self._in_windows(merged, period)
        return lambda own, batch, width: tuple(x * kept for x in own.apply(k, batch, width, terms))

    @functools.cached_property
    def _merged(self) -> list[list[Product]] | None:
        """If that leaves fewer operators in windows of two rows, whose cost goes with them."""
        whole = self.hamiltonian(4)
        if self.model is None or all(window.height == 1 for window in whole.windows):
            return None
        merged = merged_products(self.state, self.model)
        count = len(self._in_windows(merged, 4).operators)
        return merged if count < len(whole.operators) else None

    def _batched(
        self, task: tuple[Any, ...], rows: np.ndarray, period: int, positions: int, apply: _Apply
    ) -> tuple[np.ndarray, ...]:
        """`task` is the texts and arrays that tell `apply` from any other, for the checkpoint."""
        if self.saved is None:
            return self._solved(rows, period, positions, apply)
        return self.saved.images(
            (*self._label, period, *task),
            rows,
            lambda new, keep: self._solved(new, period, positions, apply, keep),
        )

    def _solved(
        self, rows: np.ndarray, period: int, positions: int, apply: _Apply, keep: Keep | None = None
    ) -> tuple[np.ndarray, ...]:
        width = _evenly(len(rows), self.batch_size(period, positions))  # one shape, for a compiler
        most = shared_batches(self.env, self.footprint(period), self._budget, width)
        together = width * _evenly(math.ceil(len(rows) / width), most if positions == 1 else 1)
        padded, results = np.pad(rows, ((0, -len(rows) % width), (0, 0))), []
        with self.env.engine.scope():
            derivatives = self._derivatives(period)
            for start in range(0, len(rows), together):
                results.append(apply(derivatives, padded[start : start + together], width))
                if keep is not None:
                    keep(rows[start : start + together], results[-1])
                if self.shown is not None:
                    self.shown.update(min(together, len(rows) - start))
        threads.suit(0)  # the next columns must not depend on the load, or saved ones would miss
        return tuple(np.concatenate(parts)[: len(rows)] for parts in zip(*results, strict=True))

    def _expanded(self, k: Momentum, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """`apply` on the cell that holds k, or on a part of it if that is smaller."""
        radius = self._radius or expanded_cell.first_radius(
            self.env.correlation_length(), self.tolerance
        )
        self._radius = radius
        if cell := expanded_cell.commensurate(k, (2 * radius + 1) ** 2):
            return expanded_cell.whole_cell(self._on_cell, cell, rows)
        coupling = 1.0 if self.model is None else self.model.scale
        images, self._radius = expanded_cell.partial_cell(
            self._on_cell, k, rows, radius, self.tolerance, coupling
        )
        return images

    def _on_cell(
        self, cell: Tiling, rows: np.ndarray, factors: np.ndarray, readings: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        def apply(own: EnergyDerivatives, batch: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
            images = own.apply(cell, np.kron(factors, batch), width)
            return tuple(readings @ x.reshape(len(batch), cell.size, -1) for x in images)

        return self._batched((repr(cell), factors, readings), rows, 4, cell.size, apply)

    def hamiltonian(self, period: int) -> Observable:
        if self._products is None:
            return _NOTHING
        if period not in self._hamiltonians:
            self._hamiltonians[period] = self._in_windows(self._products, period)
        return self._hamiltonians[period]

    def _in_windows(self, products: list[list[Product]], period: int) -> Observable:
        # With frozen projectors, a 2 × 1 window is still off by 1e-3 at the largest χ of D = 2.
        return observable(Layout(self.state.cell, period), products, not self.scheme.is_exact)

    def _default_tolerance(self, loosest: float) -> float:
        """Below the error from finite χ, by a margin that is the wider the less it costs."""
        share, most = (0.02, 3e-5) if self._is_large else (0.01, _FINE)
        if loosest and self.is_sizeable:
            share, most = 0.2, loosest
        return float(np.clip(share * self.env.truncation_error, 1e-9, most))

    def _derivatives(self, period: int) -> EnergyDerivatives:
        latest = self.env.cache(_Latest)
        if latest.derivatives is None or latest.made_for != (self.identity, period):
            latest.derivatives = None  # freed before the next is allocated
            slack = self.tolerance if self.may_round else 0.0
            response = Response(self.env, period, not self.is_real, self.scheme, slack)
            latest.made_for, latest.size = (self.identity, period), self.footprint(period).fixed
            latest.derivatives = EnergyDerivatives(
                response, self.hamiltonian(period), self.tolerance, self.ket_ket
            )
        return latest.derivatives

    def _averaged(self, rows: np.ndarray, period: int) -> np.ndarray:
        """With directions shared, a derivative is right only once averaged over the rotations."""
        if period == 4:
            return rows
        index = np.arange(self.length).reshape(self.state.site_tensors[0].shape)
        return np.mean([rows[:, turn(index, i).ravel()] for i in range(0, 4, period)], axis=0)
