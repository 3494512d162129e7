"""The least χ² of the quantum model, from a few of its calculations.

Around a calculation, spin waves tell how the prediction changes: for modes, each keeps its ratio to
them, and intensities follow `StretchedWaves`. What they miss is linear in the parameters, with
slopes from true differences. Those are taken only near the end, where they give the covariance, or
from the start if spin waves are no guide.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tnexci.bonds.measure import measured
from tnexci.fitting.classical import WaveTheory, has_same_order
from tnexci.fitting.least_squares import Solution, aligned, minimised
from tnexci.fitting.quantum import Calculation, QuantumTheory
from tnexci.fitting.stretched import StretchedWaves
from tnexci.support.diagnostics import collected
from tnexci.waves.modes import Waves

# In units of each parameter's size.
_DIFFERENCE = 0.01  # far above the noise of a search and a solve
_LONGEST = 0.04  # where modes hardly move, to stay above the 0.1% by which adaptive poles scatter
_NEAR = 0.015  # how far slopes stay good to a tenth, even that of a small gap
_SETTLED = 1e-3  # a step whose own error is a few percent of it, and so needs no calculation
_REACH = 0.3

_SLIGHT = 0.04  # in χ²: a step of a fifth of the errors from the data needs no calculation either
_MOST_ROUNDS = 20
_RATIOS = 0.25, 4.0  # beyond which spin waves describe another mode than the quantum model
_ALIKE = 0.5  # the same for intensities, as a `likeness`


class Anchor(NamedTuple):
    """A calculation, and what spin waves make of it at other points."""

    calculation: Calculation
    predicted: np.ndarray
    around: Callable[[np.ndarray], np.ndarray]
    chi2: float
    waves: Waves | None
    likeness: float = 1.0  # of intensities to those of spin waves

    @property
    def point(self) -> np.ndarray:
        return self.calculation.point


class Correction:
    """It keeps its last calculation and its slopes from one D to the next."""

    def __init__(self, quantum: QuantumTheory, guide: WaveTheory | None) -> None:
        self.quantum, self.guide = quantum, guide
        self.varied, self.observation = quantum.job.varied, quantum.job.observation
        self._slopes = np.zeros((len(self.observation.data.values), len(self.varied.names)))
        self._rung: dict[str, Any] = {}
        self.anchor: Anchor | None = None

    def solved(self, rung: dict[str, Any], start: np.ndarray) -> tuple[Solution, np.ndarray]:
        """The least χ² at the D of this rung, and the prediction there."""
        self._rung, is_first = rung, self.anchor is None
        self.varied.resize(start)
        base = self._anchored(start, self.anchor)
        if is_first and self.guide and self._is_misled(base, self.guide):
            self.guide = None
            self.varied.resize(self.varied.start)
            base = self._anchored(self.varied.start, None)
        sloped, reach = None, _REACH  # where the slopes were last taken
        last, before = None, np.inf  # the last minimum, and the step before it
        needs_slopes, is_settled = is_first and self.guide is None, False
        for number in range(_MOST_ROUNDS):
            self.quantum.shown.set_postfix(D=rung["state"]["D"], chi2=f"{base.chi2:.4g}")
            if needs_slopes:
                self._slopes, sloped = self._differences(base, last), base.point
            is_sloped = sloped is not None and self.varied.distance(sloped, base.point) < _NEAR
            solution = self._minimum(base, reach, is_first and not number)
            last, step = solution, self.varied.distance(solution.point, base.point)
            creeps = sloped is None and before / 2 < step < 3 * _NEAR
            if needs_slopes := (step < _NEAR / 2 or creeps) and not is_sloped:
                continue
            is_slight = step < min(_NEAR, reach / 2) and base.chi2 - solution.chi2 < _SLIGHT
            if is_settled := step < _SETTLED or (is_slight and is_sloped):
                break
            trial, before = self._anchored(solution.point, base), step
            is_better = trial.chi2 < base.chi2
            if self.guide is None and step > _DIFFERENCE:  # Broyden's update
                moved = (trial.point - base.point) / self.varied.sizes
                missed = trial.predicted - self._predicted(base, trial.point)
                self._slopes += np.outer(missed, moved / self.varied.sizes) / (moved @ moved)
            if is_better:
                base, reach = trial, min(max(reach, 2 * step), _REACH)
            elif is_sloped:
                reach = step / 3
            needs_slopes = not is_better and not is_sloped
        # A step that only the shrinking reach ended is good if the full one would gain little.
        is_converged = is_settled and is_sloped
        if is_converged and reach < 1.01 * _SETTLED:
            free = self._minimum(base, _REACH)
            is_close = self.varied.distance(free.point, base.point) < _DIFFERENCE
            is_converged = is_close or solution.chi2 - free.chi2 < max(1, 0.02 * solution.chi2)
        self.anchor = base
        return solution._replace(is_converged=is_converged), self._predicted(base, solution.point)

    def _predicted(self, base: Anchor, point: np.ndarray) -> np.ndarray:
        return np.asarray(base.around(point) + self._slopes @ (point - base.point))

    def _minimum(self, base: Anchor, reach: float, is_far: bool = False) -> Solution:
        def residuals(point: np.ndarray) -> np.ndarray:
            return self.observation.residuals(self._predicted(base, point))

        stretches = self.observation.stretches if is_far and self.guide else np.ones(1)
        start = aligned(residuals, self.varied, base.point, stretches)
        return minimised(residuals, self.varied, start, reach)

    def _moves(self, base: Anchor, last: Solution | None) -> np.ndarray:
        """Rows: towards the `last` minimum along its principal axes, if the bounds allow that.

        Otherwise a slope that the data hardly fix is the small difference of two large ones.
        """
        varied, point, data = self.varied, base.point, self.observation.data
        if last is not None:
            axes = np.linalg.svd(last.jacobian * varied.sizes, full_matrices=False).Vh
            lengths = np.full(len(axes), _DIFFERENCE)
            if data.bins is None and any(x and x.goal for x in base.calculation.result.spectra):
                slopes = (axes * varied.sizes) @ last.jacobian.T * data.errors
                rates = np.linalg.norm(slopes, axis=1) / np.linalg.norm(data.values)
                lengths /= np.clip(rates, _DIFFERENCE / _LONGEST, 1)
            signs = np.copysign(lengths, axes @ ((last.point - point) / varied.sizes))
            moves = signs[:, None] * axes * varied.sizes
            if ((varied.lower <= point + moves) & (point + moves <= varied.upper)).all():
                return np.asarray(moves)
        return np.diag(varied.steps(point, _DIFFERENCE))

    def _differences(self, base: Anchor, last: Solution | None) -> np.ndarray:
        """The slopes of what `around` misses. Modes grow with the overall scale, as is known."""
        scale = self.varied.scaling(base.point) * (self.observation.data.bins is None)
        moves, missed = self._moves(base, last), 0 * self._slopes.T
        # The scale stands in for the move that has most of its effect, and so for no weak one.
        along = np.abs(np.linalg.solve(moves.T, scale))
        along *= 1 if last is None else np.linalg.norm(moves @ last.jacobian.T, axis=1)
        for n, move in enumerate(moves):
            if scale.any() and n == along.argmax():
                moves[n], missed[n] = scale, 0 if self.guide else base.predicted
                continue
            moved = self.quantum.at(
                base.point + move, self._rung, base.calculation, self.guide is not None, True
            )
            expected = base.around(moved.point)
            moves[n] = moved.point - base.point
            missed[n] = self._observed(moved, expected) - expected
        return np.linalg.solve(moves, missed).T

    def _observed(self, calculation: Calculation, expected: np.ndarray | None) -> np.ndarray:
        observation, result = self.observation, calculation.result
        with collected() as lines:
            guide = None
            if self.guide and observation.data.bands is not None:
                energies, shares = observation.bands(*self.guide.at(calculation.point))
                guide = energies if expected is None else expected, shares
            if observation.data.bins is not None:
                predicted = observation.signal(result.model, result)
            else:
                levels = observation.run_levels(result)
                predicted = observation.matched(levels, guide, expected is None)
        calculation.lines.extend(lines)
        return predicted

    def _anchored(self, point: np.ndarray, last: Anchor | None) -> Anchor:
        """The search starts from the `last` state, unless the classical order has changed."""
        guide, start = self.guide, last and last.calculation
        waves, is_kept = guide.at(point)[1] if guide else None, False
        if waves and last and last.waves:
            now, before = (x.oscillations.order.q for x in (waves, last.waves))
            is_kept = has_same_order(last.waves, waves) and np.allclose(now, before, atol=1e-4)
            start = start if is_kept or "rotation" in self._rung["state"] else None
        calculation = self.quantum.at(point, self._rung, start, is_kept)
        point = calculation.point
        predicted = self._observed(calculation, last and self._predicted(last, point))
        chi2 = float(np.sum(self.observation.residuals(predicted) ** 2))
        if guide and self.observation.data.bins is not None:
            like = StretchedWaves(guide, calculation)
            return Anchor(
                calculation,
                predicted,
                lambda x: predicted + like.change(x),
                chi2,
                waves,
                like.likeness,
            )
        around = self._carried(guide, point, predicted) if guide else lambda _: predicted
        return Anchor(calculation, predicted, around, chi2, waves)

    def _carried(
        self, guide: WaveTheory, point: np.ndarray, predicted: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        classical = guide.predicted(point)
        has_ratio = classical > 1e-6 * np.abs(classical).max()  # a Goldstone mode has none
        ratios = np.where(has_ratio, predicted / np.where(has_ratio, classical, 1), 1)
        return lambda x: predicted + ratios * (guide.predicted(x) - classical)

    def _is_misled(self, first: Anchor, guide: WaveTheory) -> bool:
        """Whether the quantum state lacks the classical order, or has quite other modes."""
        assert first.waves is not None
        moment = measured(first.calculation.result.environment.fixed_point).moment
        if moment < 0.1 * np.linalg.norm(first.waves.moments, axis=1).mean():
            return True
        if self.observation.data.bins is not None:
            return first.likeness < _ALIKE
        classical = guide.predicted(first.point)
        low, high = (x * classical for x in _RATIOS)
        is_odd = (first.predicted < low) | (first.predicted > high)
        return bool(np.mean(is_odd & (classical > 1e-6 * classical.max())) > 0.2)
