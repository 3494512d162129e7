"""What a plot shows for a neutron experiment, and the choice between that and S(k, ω)."""

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.neutron import Experiment
from tnexci.neutron.amplitudes import Modes
from tnexci.neutron.catalogue import Catalogue
from tnexci.plots.quantity import Levels, Quantity
from tnexci.plots.source import Source, gather
from tnexci.spectra.result.channels import Channels
from tnexci.support.diagnostics import warn
from tnexci.system.spins import COMPONENTS


def quantity(
    momenta: Any, spectra: Any, operators: Any, neutron: Experiment | None, eta: float | None = None
) -> Quantity:
    if neutron is None:
        return Quantity(gather(momenta, spectra, operators), eta)
    if operators is not None or eta is not None:
        raise InputError(
            "a neutron experiment sees all three components and has its own fwhm, "
            "so give neither operators nor eta"
        )
    return Intensity(gather(momenta, spectra, COMPONENTS, in_order=False), neutron)


class Intensity(Quantity):
    """In meV and inverse ångströms. Any of the spectra may serve a momentum or its domains."""

    weight_label = "intensity"
    weight_unit = r"$\mu_B^2$ per spin"

    def __init__(self, source: Source, experiment: Experiment) -> None:
        if not isinstance(experiment, Experiment):
            raise InputError(f"neutron must be a tnexci.neutron.Experiment, not {experiment!r}")
        super().__init__(source)
        self.experiment = experiment
        self._done = source.done + [s for s in source.domain_spectra if s is not None]
        if experiment.tells_spins_apart(source.lattice):  # for the range of energies
            channels = Channels.of(source.lattice, source.done[0].physical_dim, COMPONENTS)
            self.operators = tuple(part.matrix for part in channels.parts or ())
            for spectrum in source.done:
                Modes.of(spectrum).check_separable()
        # In order, the source tells a failed momentum from one never asked for, as a Result does.
        # One catalogue serves every call, so that no spectrum is read or interpolated twice.
        self.pool = Catalogue(source.run or (source if source.in_order else source.spectra))
        if not source.in_order:
            by_k = {spectrum.k: spectrum for spectrum in self._done}
            matches = map(self.pool.find, source.momenta)
            each = (
                match and (by_k.get(match[0].k) or self.pool.between(np.array(match[0].k)))
                for match in matches
            )
            self.source = replace(source, spectra=list(each))
            if not self.source.done:
                raise InputError("there is nothing to draw: no momentum has a spectrum")
        self.factor, self.length = experiment.energy, experiment.length
        fwhm, self.width = experiment.fwhm, self.factor * self.width
        if fwhm is not None:
            at = np.array([self.factor * self.source.done[0].energy_scale])
            self.width = abs(float(np.mean(fwhm(at)))) / 2 if callable(fwhm) else fwhm / 2
        self.unit, self.energy_label = "meV", r"$\hbar\omega$  (meV)"
        self.label = r"$I(\mathbf{Q}, \omega)$  ($\mu_B^2$ / meV per spin)"
        self.static_label = r"$\int I(\mathbf{Q}, \omega)\,d\omega$  ($\mu_B^2$ per spin)"

    def values(self, omega: Any, owners: Iterable[int] | None, points: np.ndarray) -> np.ndarray:
        values, doubts = self.experiment.evaluate(self.pool, omega, points / self.experiment.length)
        warn(each for each in doubts if each.code != "missing-momenta")  # the plot shows its gaps
        return values

    def poles(self, index: int) -> Levels | None:
        k = self.source.momenta[index : index + 1]
        if np.isnan(self.values(None, [index], k)).any():
            return None
        poles = self.experiment.poles(self.pool, k[0] / self.experiment.length)
        # Domains bring poles from other spectra, which only their energies identify.
        energies, errors, converged = self._known
        # One that was interpolated takes the error of the nearest.
        gaps = np.abs(np.subtract.outer(poles.energies, energies))
        same = gaps <= gaps.min(axis=1, keepdims=True, initial=np.inf) + 1e-12 * self.width
        worst = np.where(same, errors, 0).max(axis=1, initial=0)
        return Levels(poles.energies, poles.intensities, worst, (converged | ~same).all(axis=1))

    @functools.cached_property
    def _known(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        energies, errors, converged = (
            np.concatenate([getattr(spectrum, name) for spectrum in self._done + self.source.done])
            for name in ("energies", "numerical_errors", "converged")
        )
        return self.factor * energies, self.factor * errors, converged.astype(bool)
