"""The poles of spectra on a lattice, with no bonds outside the network."""

import functools
import math
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.interpolation.interpolant import Interpolant
from tnexci.interpolation.region import Zone
from tnexci.interpolation.spectrum import InterpolatedSpectrum, roughness, spectra_at
from tnexci.models.fingerprint import of_state
from tnexci.neutron.amplitudes import Cloud, Modes, spins_and_positions
from tnexci.neutron.catalogues.base import NEEDS_GRID, Catalogue, Interpolating, Run
from tnexci.neutron.catalogues.plane import Plane
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.result.sample import Sample, samples_of
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.result.spectrum import UNEVEN, Spectrum
from tnexci.support.diagnostics import Diagnostic, warn
from tnexci.system.lattice import same_lattice
from tnexci.system.momenta import format_momentum


class NetworkCatalogue(Catalogue):
    """Each spectrum serves its momentum in any zone. Those between a grid's or a path's follow."""

    def __init__(self, given: Run | Spectrum | list[Any]) -> None:
        super().__init__(given)
        spins: Any = getattr(given, "state", None) or next(filter(None, self.spectra))
        self.lattice, self._d, self._errors = spins.lattice, spins.physical_dim, list[float]()
        self.spins, self._positions = spins_and_positions(self.lattice)
        self._plane = Plane(self.lattice, self.every, len(self.momenta))

    def cloud(
        self, k: np.ndarray, firsts: Any = None, *, apart: bool = False, strict: bool = True
    ) -> tuple[Cloud, np.ndarray]:
        clouds, missing = [], np.ones(len(k), bool)
        for n, momentum in enumerate(k):
            if match := self.find(momentum[:2], None if firsts is None else firsts[n], strict):
                (modes, shift), missing[n] = match, False
                clouds.append(modes.cloud(n)._replace(shares=modes.at(shift, momentum[2])))
                if apart:
                    modes.check_separable()
        return Cloud.joined(clouds, len(self.spins)), missing

    def around(self, k: np.ndarray) -> Cloud:
        if (interpolant := self.everywhere) is None:
            raise InputError(NEEDS_GRID)
        centre = k[len(k) // 2, :2]
        if -1 not in self.read:  # which also refuses spectra that neutrons cannot use
            self.read[-1] = self._modes_of(self.between(centre) or interpolant.outline)
        spots = interpolant.nodes.locate(centre[None])
        self._errors += interpolant.errors(spots.coordinates).tolist()
        cloud = Cloud.between(interpolant, k[:, :2])
        phases = np.exp(1j * np.outer(k[cloud.owners, 2], self._positions[:, 2]))
        return cloud._replace(shares=phases[..., None] * cloud.shares)

    def like(self, momenta: np.ndarray) -> list[Spectrum | None]:
        by_k = {each.k: each for each in filter(None, [*self.spectra, *self.further])}
        return [
            match and (by_k.get(match[0].k) or self.between(np.array(match[0].k)))
            for match in map(self.find, momenta)
        ]

    def speed(self) -> tuple[float, float] | None:
        if (interpolant := self.everywhere) is None:
            return None
        top, period = interpolant.bandwidth, np.linalg.norm(interpolant.nodes.region.basis[0])
        return top, float(0.8 * top * math.tau / period)

    def doubts(self) -> list[Diagnostic]:
        errors, self._errors = self._errors, []
        return roughness(float(np.mean(errors))) if errors else []

    def modes(self, index: int) -> Modes | None:
        if index not in self.read:
            spectrum, d = self.spectrum(index), self._d
            if spectrum is not None and not (
                spectrum.physical_dim == d and same_lattice(spectrum.lattice, self.lattice, d)
            ):
                raise InputError("the spectra are not all on the same lattice, with the same spins")
            self.read[index] = None if spectrum is None else self._modes_of(spectrum)
        return self.read[index]

    def _modes_of(self, spectrum: Spectrum) -> Modes:
        warn([UNEVEN] if spectrum.is_uneven and not self.read else [])
        return Modes.of(spectrum)

    def find(
        self, k: np.ndarray, first: int | None = None, strict: bool = True
    ) -> tuple[Modes, np.ndarray] | None:
        """The modes at k less a reciprocal vector, and that vector; None if they failed.

        The nearest zone is preferred, and within it the spectrum numbered `first`.
        """
        matches = self._plane.matches(k)
        if not len(matches):
            if (spectrum := self.between(k)) is not None:
                self._errors.append(spectrum.interpolation_error)
                latest = self.read[-1] = self._modes_of(spectrum)  # which stands for them all
                return latest, 0 * k
            if self._plane.has_unknown or not strict:
                return None  # it may be one of those that failed
            nearest = self.every[self._plane.nearest(k)]
            raise InputError(
                f"there is no spectrum at k = {format_momentum(tuple(k))} or a reciprocal vector "
                f"from it; the nearest is at {format_momentum(nearest)}. `Experiment.momenta` "
                "gives the k to compute for any Q and its domains"
            )
        shifts = np.round(self._plane.fractions(k - self.every[matches]))
        for i in np.lexsort((matches != first, np.abs(shifts).sum(axis=1))):
            if (modes := self.modes(int(matches[i]))) is not None:
                return modes, shifts[i] @ self.lattice.reciprocal_vectors
        return None

    def between(self, k: np.ndarray) -> Spectrum | None:
        return next(spectra_at(self.interpolant, k[None])) if self.interpolant else None

    @property
    def everywhere(self) -> Interpolant | None:
        """The `interpolant`, if it covers every zone."""
        known = self.interpolant
        return known if known and known.nodes.region.axes > 1 and known.nodes.periodic else None

    @functools.cached_property
    def interpolant(self) -> Interpolant | None:
        if isinstance(self.given, Interpolating) and (of_run := self.given.interpolant()):
            return of_run
        spectra = [spectrum for spectrum in self.spectra if spectrum is not None]
        for spectrum in spectra:
            if isinstance(spectrum, InterpolatedSpectrum):
                return spectrum.interpolant
        if len(spectra) < len(self.momenta) or (regular := self._plane.regular) is None:
            return None
        self.grid()  # which refuses spectra that neutrons cannot use
        kinds = {(type(each), each.state and of_state(each.state)) for each in spectra}
        if len(kinds) > 1 or not all(isinstance(each, SolvedSpectrum | Sample) for each in spectra):
            return None
        goal = spectra[0].goal or SpectrumOptions().goal(
            self.lattice, spectra[0].coupling, spectra[0].energy_scale
        )
        samples = list(samples_of((spectra[index] for index in regular[1]), None))
        return Interpolant(Zone(self.lattice, self.momenta, regular[0]), samples, goal)

    def grid(self) -> tuple[list[Modes], tuple[int, int]]:
        """The modes in the order of `Plane.grid`, and its shape."""
        shape, indices = self._plane.grid(self.modes)
        return list(filter(None, map(self.modes, indices.tolist()))), shape
