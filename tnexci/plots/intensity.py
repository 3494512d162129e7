"""What a plot shows for a neutron experiment, and the choice between that and S(k, ω)."""

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.neutron import Experiment
from tnexci.neutron.amplitudes import Modes
from tnexci.plots.photoemission import SpectralFunction
from tnexci.plots.quantity import Levels, Quantity
from tnexci.plots.source import Source, eta_of, gather
from tnexci.spectra.result.channels import Channels
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.diagnostics import warn
from tnexci.system.lattice import Lattice, refuse_fermions
from tnexci.system.spins import COMPONENTS


def quantity(
    momenta: Any, spectra: Any, operators: Any, neutron: Experiment | None, eta: float | None = None
) -> Quantity:
    if neutron is None:
        source = gather(momenta, spectra, operators)
        eta = eta_of(source.run) if eta is None else eta
        return (SpectralFunction if source.is_of_fermions else Quantity)(source, eta)
    if operators is not None or eta is not None:
        raise InputError(
            "a neutron experiment sees all three components and has its own fwhm, "
            "so give neither operators nor eta"
        )
    return Intensity(gather(momenta, spectra, COMPONENTS, in_order=False), neutron)


class Intensity(Quantity):
    """In meV and inverse ångströms. Any of the spectra may serve a momentum or its domains."""

    length: float
    weight_label = "intensity"
    weight_unit = r"$\mu_B^2$ per spin"

    def __init__(self, source: Source, experiment: Experiment) -> None:
        if not isinstance(experiment, Experiment):
            raise InputError(f"neutron must be a tnexci.neutron.Experiment, not {experiment!r}")
        if state := source.done[0].state:
            refuse_fermions(state.lattice, "a neutron experiment")
        super().__init__(source)
        self.experiment, self.pool, space = experiment, source.pool, source.space
        self.factor, self.length = experiment.energy, experiment.length_on(self.pool.crystal)
        self._done = source.done + [s for s in source.domain_spectra if s is not None]
        if isinstance(space, Lattice) and not source.bulk and experiment.tells_spins_apart(space):
            # For the range of energies.
            channels = Channels.of(space, source.done[0].physical_dim, COMPONENTS)
            self.operators = tuple(part.matrix for part in channels.parts or ())
            for spectrum in source.done:
                Modes.of(spectrum).check_separable()
        if not source.in_order:
            self.source = replace(source, spectra=self.pool.like(source.momenta))
            if not self.source.done:
                raise InputError("there is nothing to draw: no momentum has a spectrum")
        fwhm, self.width = experiment.fwhm, self.factor * self.width
        if fwhm is not None:
            at = np.array([self.factor * self.source.done[0].energy_scale])
            self.width = abs(float(np.mean(fwhm(at)))) / 2 if callable(fwhm) else fwhm / 2
        self.unit, self.energy_label = "meV", r"$\hbar\omega$  (meV)"
        self.label = r"$I(\mathbf{Q}, \omega)$  ($\mu_B^2$ / meV per spin)"
        self.static_label = r"$\int I(\mathbf{Q}, \omega)\,d\omega$  ($\mu_B^2$ per spin)"
        if channel := experiment.keywords["channel"]:
            self.label, self.static_label = (
                f"{channel}\n{x}" for x in (self.label, self.static_label)
            )

    def values(self, omega: Any, owners: Iterable[int] | None, points: np.ndarray) -> np.ndarray:
        values, doubts = self.experiment.evaluate(self.pool, omega, points / self.length)
        warn(each for each in doubts if each.code != "missing-momenta")  # the plot shows its gaps
        return values

    def weights(self, spectrum: Spectrum) -> np.ndarray:
        if not self.source.bulk:
            return super().weights(spectrum)
        # Modes that cancel at their own momentum need not do so in a powder, or for several ions.
        shares = np.sum(np.abs(spectrum.shares) ** 2, axis=(1, 2)) if spectrum.rank else 0.0
        return np.asarray(super().weights(spectrum) + shares)

    def poles(self, index: int) -> Levels | None:
        k = self.source.momenta[index : index + 1]
        if np.isnan(self.values(None, [index], k)).any():
            return None
        poles = self.experiment.poles(self.pool, k[0] / self.length)
        # Domains bring poles from other spectra, and interpolated poles are in none. So each pole
        # takes the error of the known pole that is nearest in energy.
        energies, errors, converged = self._known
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
