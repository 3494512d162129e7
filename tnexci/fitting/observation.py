"""From spin waves or a run's spectra to the numbers that were measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from tnexci.errors import InputError
from tnexci.fitting.data.measurement import DataSet
from tnexci.models.bulk.momenta import as_transfer
from tnexci.models.model import Model
from tnexci.neutron import Experiment
from tnexci.runs.archive.result import Result
from tnexci.spectra.matrices.operators import Operator
from tnexci.spectra.result.bulk import spin_vector
from tnexci.waves.modes import Waves
from tnexci.waves.spectrum import spectra_of

BACKGROUNDS = "none", "constant", "linear"  # in the energy
_FAINT = 0.01  # of the brightest mode at its momentum: no peak is taken for such a one
_DARK = 1e-8  # likewise, for a band that the data name
_SHARED = 2.0  # the cost for two bands to take one pole: that of a pole e times too faint
_MOST_STRETCHES = 80  # each costs a spectrum of spin waves


class PoleRows(NamedTuple):
    """As [momentum, pole], in the data's unit. A momentum with fewer poles ends in NaN."""

    energies: np.ndarray
    intensities: np.ndarray


@dataclass(frozen=True, eq=False)
class Observation:
    """With an experiment, intensities are those of neutrons; else the operators' summed weights."""

    data: DataSet
    operators: Sequence[Operator]
    experiment: Experiment | None
    background: str
    directions: int  # on each sphere of a powder

    def of_waves(self, model: Model, waves: Waves) -> np.ndarray:
        if self.data.bins is not None:
            return self.signal(model, waves)
        if self.data.bands is not None:
            return self.bands(model, waves)[0]
        return self.matched(self.wave_levels(model, waves, self.data.distinct[0]))

    def bands(self, model: Model, waves: Waves) -> tuple[np.ndarray, np.ndarray]:
        """The energy of each row's band, and its intensity over that of the brightest there."""
        (momenta, which), bands = self.data.distinct, self.data.bands
        assert bands is not None
        energies, intensities = self._summed(model, waves, momenta)
        if bands.max() >= energies.shape[1]:
            raise InputError(
                f"the data name band {bands.max()}, but this order has only {energies.shape[1]}, "
                "counted from 0. Leave the bands out, start nearer, or name the model's order"
            )
        chosen = which, np.argsort(energies, axis=1)[which, bands]
        return energies[chosen], _shares(intensities)[chosen]

    def wave_levels(self, model: Model, waves: Waves, momenta: np.ndarray) -> PoleRows:
        if self.experiment is None:
            return self._summed(model, waves, momenta)
        return self._seen(model, self._spectrum(model, waves), momenta)

    def run_levels(self, result: Result) -> PoleRows:
        """The poles of a run at the data's distinct momenta."""
        if self.experiment is not None:
            return self._seen(result.model, result, self.data.distinct[0])
        spectra, operators = list(filter(None, result.spectra)), result.operators or self.operators
        table = np.full((2, len(spectra), max(x.rank for x in spectra)), np.nan)
        for n, x in enumerate(spectra):
            weights = sum(np.abs(x.finite_amplitudes(op)) ** 2 for op in operators)
            table[:, n, : x.rank] = x.energies, weights * ~x.diverging
        return PoleRows(*table)

    def matched(
        self,
        levels: PoleRows,
        guide: tuple[np.ndarray, np.ndarray] | None = None,
        is_rough: bool = False,
    ) -> np.ndarray:
        """For each row, the energy of the pole that its peak most likely is.

        Likely is a pole that is near, in units of the present misfit, and as bright as expected.
        A `guide` has the energies and shares to look for in place of the data's. If the levels
        are `is_rough`, they may all be off by one factor.
        """
        data, which = self.data, self.data.distinct[1]
        energies, intensities = (x[which] for x in levels)
        targets, expected = guide or (data.values, np.ones(len(which)))
        if guide is None and data.intensities is not None:
            brightest = np.zeros(which.max() + 1)
            np.maximum.at(brightest, which, data.intensities)
            expected = data.intensities / brightest[which]
        if data.windows is not None:  # a mode just outside must still be able to move in
            low, high = data.windows[:, :1], data.windows[:, 1:]
            inside = (energies > 0.8 * low) & (energies < 1.25 * high)
            intensities = np.where(inside | ~inside.any(axis=1, keepdims=True), intensities, np.nan)
        shares, expected = _shares(intensities), np.maximum(expected, _DARK)[:, None]
        is_seen = (shares >= _FAINT * expected) | (expected == _DARK)
        is_seen &= ~np.isnan(intensities)
        if guide is None and data.bands is not None:  # with no spin waves to tell which is which
            ordered = np.sort(np.where(is_seen, energies, np.inf), axis=1)
            return ordered[np.arange(len(which)), np.minimum(data.bands, is_seen.sum(axis=1) - 1)]
        surprise = np.where(
            is_seen, 2 * np.abs(np.log(np.maximum(shares, _DARK) / expected)), np.inf
        )
        best = np.inf, surprise
        for factor in np.geomspace(0.6, 1 / 0.6, 51) if is_rough else (1.0,):
            misses = np.nan_to_num(energies) / factor - targets[:, None]
            gaps = (misses / data.errors[:, None]) ** 2
            misfit = max(np.where(is_seen, gaps, np.inf).min(axis=1).mean(), 1)
            costs = gaps / misfit + surprise
            if (total := costs.min(axis=1).mean() + np.log(misfit)) < best[0]:
                best = total, costs
        if data.bands is not None:
            return _banded(energies, best[1], which, data.bands)
        return np.asarray(energies[np.arange(len(which)), best[1].argmin(axis=1)])

    def signal(self, model: Model, source: Waves | Result) -> np.ndarray:
        """In each bin, before the scale and the background."""
        assert self.data.bins is not None
        omega, at = np.unique(self.data.bins, return_inverse=True)
        return np.asarray(self.curves(model, source, omega)[self.data.distinct[1], at])

    def curves(
        self, model: Model, source: Waves | Result, omega: np.ndarray, stretch: float = 1.0
    ) -> np.ndarray:
        """The intensity as [distinct momentum, ω], with every pole's energy times `stretch`."""
        experiment = self.experiment
        assert experiment is not None
        if stretch != 1:
            experiment = changed(experiment, energy=stretch * experiment.energy)
        momenta = self.data.distinct[0]
        spectra = self._spectrum(model, source) if isinstance(source, Waves) else source
        if self.data.is_powder:
            return experiment.powder(spectra, omega, momenta[:, 0], directions=self.directions)
        return experiment.intensity(spectra, omega, self._transfers(model, momenta))

    @property
    def stretches(self) -> np.ndarray:
        """Factors on all energies, of which one lays peaks on peaks. Modes need none."""
        if self.experiment is None or self.data.bins is None:
            return np.ones(1)
        widths = np.abs(self.data.bins).max() / self.experiment.keywords["fwhm"]
        return np.geomspace(0.5, 2, min(2 + int(2 * widths), _MOST_STRETCHES))

    def scaled(self, predicted: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The prediction with the scale and the background that suit these values, and those."""
        if (bins := self.data.bins) is None:
            return predicted, np.zeros(0)
        terms = np.column_stack(
            [predicted, *(bins**n for n in range(BACKGROUNDS.index(self.background)))]
        )
        weighted = terms / self.data.errors[:, None]
        norms = np.linalg.norm(weighted, axis=0) + 1e-300
        factors = (
            np.linalg.lstsq(weighted / norms, values / self.data.errors, rcond=None)[0] / norms
        )
        if factors[0] < 0:  # a spectrum upside down is no fit
            return self.scaled(0 * predicted, values)
        return terms @ factors, factors

    def residuals(self, predicted: np.ndarray) -> np.ndarray:
        values = self.data.values
        return np.asarray((values - self.scaled(predicted, values)[0]) / self.data.errors)

    def _summed(self, model: Model, waves: Waves, momenta: np.ndarray) -> PoleRows:
        """An unstable mode gets a negative energy, which pushes a fit back."""
        energies, diverging, shares, rates = waves.table(as_transfer(model, momenta))
        vectors = np.array(list(map(spin_vector, self.operators))).T
        weights = np.sum(np.abs(shares.sum(axis=2) @ vectors) ** 2, axis=-1) * ~diverging
        unit = self.experiment.energy if self.experiment else 1.0
        return PoleRows(unit * np.where(np.isnan(energies), -rates, energies), weights)

    def _seen(self, model: Model, spectra: Any, momenta: np.ndarray) -> PoleRows:
        assert self.experiment is not None
        return PoleRows(
            *(x.T for x in self.experiment.branches(spectra, self._transfers(model, momenta)))
        )

    def _transfers(self, model: Model, momenta: np.ndarray) -> np.ndarray:
        assert self.experiment is not None
        is_flat = model.crystal is None and not momenta[:, 2].any()  # then [neutron] has the qz
        return momenta[:, : 3 - is_flat] / self.experiment.length_on(model.crystal)

    @staticmethod
    def _spectrum(model: Model, waves: Waves) -> Any:
        """A spectrum of spin waves. Any one of them gives the intensities at every momentum."""
        return next(spectra_of(model, waves, [(0.1, 0.2, 0.3)[: 3 if model.crystal else 2]]))


def changed(experiment: Experiment, **keywords: Any) -> Experiment:
    return Experiment(**experiment.keywords | keywords)


def _banded(
    energies: np.ndarray, costs: np.ndarray, which: np.ndarray, bands: np.ndarray
) -> np.ndarray:
    """Bands that spin waves make equal take a pole each if they can, and always in their order."""
    matched = np.zeros(len(which))
    for rows in (np.flatnonzero(which == n) for n in range(which.max() + 1)):
        _, first, back = np.unique(bands[rows], return_index=True, return_inverse=True)
        copies = np.hstack([costs[rows[first]] + _SHARED * n for n in range(len(first))])
        poles = scipy.optimize.linear_sum_assignment(copies)[1] % costs.shape[1]
        matched[rows] = np.sort(energies[rows[0], poles])[back]
    return matched


def _shares(intensities: np.ndarray) -> np.ndarray:
    """Intensities over the brightest of each row. Where all are dark, they count alike."""
    floored = np.nan_to_num(np.maximum(intensities, 1e-14))
    return np.asarray(floored / floored.max(axis=1, keepdims=True))
