"""H_k and N_k as things to apply: sets up the derivatives once, and feeds them in batches."""

import math

import numpy as np
from tqdm import tqdm

from tnexci import memory as sizes
from tnexci.ctm.contractions import turn
from tnexci.ctm.environment import Environment, model_products
from tnexci.ctm.graph import Layout
from tnexci.ctm.windows import Observable, observable
from tnexci.derivatives.energy import EnergyDerivatives
from tnexci.derivatives.response import Response
from tnexci.derivatives.shift import Momentum
from tnexci.options import instance, positive_number
from tnexci.spectra.footprint import Footprint, batch_size, estimate
from tnexci.system.model import Model

_NOTHING = Observable([], {}, 0.0)


class Problem:
    """The sums for one environment and model; with no model, only N.

    `tolerance` is the relative residual of each linear solve, and `memory` a budget in GiB.
    """

    def __init__(
        self,
        env: Environment,
        model: Model | None,
        tolerance: float,
        memory: float | None = None,
    ) -> None:
        self.env, self.model = instance("env", env, Environment), model
        self.tolerance = positive_number("solve_tolerance", tolerance, below=0.1)
        self.state = env.state
        self.length = sum(tensor.size for tensor in self.state.site_tensors)
        self._products = None if model is None else model_products(self.state, model)
        self._budget = sizes.budget(env._engine, memory)
        if memory is None:
            self._budget += env._cache.get("held", 0)  # reused or released, so as good as free
        self.is_real = not (
            np.iscomplexobj(self.state.site_tensors[0]) or self._hamiltonian(4).is_complex
        )
        self.columns = 0
        self.steps = 0
        self.shown: tqdm | None = None

    def apply(self, k: Momentum, rows: np.ndarray, period: int = 4) -> tuple[np.ndarray, ...]:
        """H_k·B and N_k·B for each row B.

        A `period` below 4 promises that the model and every B share that rotation symmetry.
        """
        batches = math.ceil(len(rows) / self.batch_size(period))
        width = math.ceil(len(rows) / batches)  # all alike, so that a compiler sees one shape
        padded = np.pad(rows, ((0, batches * width - len(rows)), (0, 0)))
        results = []
        with self.env._engine.scope():
            derivatives = self._derivatives(period)
            for start in range(0, len(rows), width):
                results.append(derivatives.apply(k, padded[start : start + width]))
                done = min(width, len(rows) - start)
                self.columns += done
                if self.shown is not None:
                    self.shown.update(done)
        self.steps = max(self.steps, derivatives.response.most_steps)
        images = (np.concatenate(parts)[: len(rows)] for parts in zip(*results, strict=True))
        return tuple(self._averaged(image, period) for image in images)

    def moment(self, k: Momentum, row: np.ndarray) -> tuple[float, float]:
        """B†·H_k·B and B†·N_k·B."""
        self.batch_size(4)
        with self.env._engine.scope():
            return self._derivatives(4).moment(k, row)

    def batch_size(self, period: int) -> int:
        """How many columns to solve together. Refuses the job if even one does not fit."""
        return batch_size(self.env, self.footprint(period), self._budget)

    def footprint(self, period: int) -> Footprint:
        return estimate(self.state, self.env.chi, period, self._hamiltonian(period), self.is_real)

    def _hamiltonian(self, period: int) -> Observable:
        if self._products is None:
            return _NOTHING
        return observable(Layout(self.state.cell, period), self._products)

    def _derivatives(self, period: int) -> EnergyDerivatives:
        """Kept on the environment for the next call; only the latest, to bound the memory."""
        cache, identity = self.env._cache, (self.model, self.tolerance, period)
        if cache.get("identity") != identity:
            cache.pop("identity", None)
            cache.pop("derivatives", None)
            response = Response(self.env, period, make_complex=not self.is_real)
            derivatives = EnergyDerivatives(response, self._hamiltonian(period), self.tolerance)
            held = self.footprint(period).fixed
            cache.update(identity=identity, derivatives=derivatives, held=held)
        found: EnergyDerivatives = cache["derivatives"]
        return found

    def _averaged(self, rows: np.ndarray, period: int) -> np.ndarray:
        """With directions shared, a derivative is right only once averaged over the rotations."""
        if period == 4:
            return rows
        index = np.arange(self.length).reshape(self.state.site_tensors[0].shape)
        return np.mean([rows[:, turn(index, i).ravel()] for i in range(0, 4, period)], axis=0)
