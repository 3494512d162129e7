"""What the ratio of a mode to spin waves is for energies, for intensities.

At each momentum, the curve of spin waves is stretched in energy and scaled until it lies on the
quantum one. It then moves with the parameters nearly as the quantum peaks do.
"""

import math

import numpy as np
import scipy

from tnexci.fitting.classical import WaveTheory
from tnexci.fitting.quantum import Calculation
from tnexci.support.diagnostics import collected

_MOST = 2.0  # the largest stretch of all momenta, and of one against the others
_STEPS = 4  # to a FWHM, which leaves cubic splines an error of 1% in the slope
_BRIGHTEST = 4.0  # beyond which spin waves describe another mode than the quantum model


class StretchedWaves:
    """`likeness` is the share of the quantum curves' square that the stretched ones explain."""

    def __init__(self, guide: WaveTheory, calculation: Calculation) -> None:
        self._guide, self._observation = guide, guide.job.observation
        bins, experiment = self._observation.data.bins, self._observation.experiment
        assert bins is not None and experiment is not None
        fwhm = experiment.keywords["fwhm"]
        low, high = _MOST * min(bins.min(), 0), _MOST * max(bins.max(), 0)
        self._omega = np.arange(low - 2 * fwhm, high + 2 * fwhm, fwhm / _STEPS)
        point, result, self._stretch = calculation.point, calculation.result, 1.0
        with collected():
            quantum = self._observation.curves(result.model, result, self._omega)
        factors, overlaps, _ = self._compared(self._curves(point), quantum)
        # This stretch acts on the poles, so that peaks keep the width of the resolution.
        self._stretch = float(factors[overlaps.sum(axis=1).argmax()])
        factors, overlaps, weights = self._compared(curves := self._curves(point), quantum)
        best, which = overlaps.argmax(axis=0), self._observation.data.distinct[1]
        self.likeness = float(overlaps.max(axis=0).sum() / (np.sum(quantum**2) + 1e-300))
        self._weights = weights[best[which], which]
        self._places = which, self._index(bins / factors[best[which]])
        self._here = self._binned(curves)

    def change(self, point: np.ndarray) -> np.ndarray:
        """In each bin, from the calculation's point to this one."""
        return self._binned(self._curves(point)) - self._here

    def _curves(self, point: np.ndarray) -> np.ndarray:
        with collected():
            model, waves = self._guide.at(point)
            return self._observation.curves(model, waves, self._omega, self._stretch)

    def _binned(self, curves: np.ndarray) -> np.ndarray:
        return np.asarray(self._weights * scipy.ndimage.map_coordinates(curves, self._places))

    def _index(self, omega: np.ndarray) -> np.ndarray:
        return np.asarray((omega - self._omega[0]) / (self._omega[1] - self._omega[0]))

    def _compared(
        self, curves: np.ndarray, quantum: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Stretches; and as [stretch, momentum] the square explained, and the weight that does."""
        count = math.ceil(math.log(_MOST) * len(self._omega))  # so that no peak skips a step
        factors, overlaps, weights = np.geomspace(1 / _MOST, _MOST, 2 * count + 1), [], []
        line = scipy.interpolate.make_interp_spline(self._omega, curves, 1, axis=1)
        for factor in factors:
            moved = np.nan_to_num(line(self._omega / factor, extrapolate=False))
            shared, square = np.sum(moved * quantum, axis=1), np.sum(moved**2, axis=1)
            weights.append(weight := np.clip(shared / (square + 1e-300), 0, _BRIGHTEST))
            overlaps.append(weight * (2 * shared - weight * square))
        return factors, np.array(overlaps), np.array(weights)
