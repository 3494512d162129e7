"""A spectrum at a momentum that was not solved."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from tnexci.errors import InputError
from tnexci.interpolation.family import PoleSet, one_by_one
from tnexci.interpolation.interpolant import Interpolant
from tnexci.probes.probe import Probe, repeats
from tnexci.spectra.matrices import lineshape
from tnexci.spectra.matrices.operators import Operator, driven, frame_momenta, named, probes_among
from tnexci.spectra.result.intensity_errors import IntensityErrors
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.checks import as_vector, read_only
from tnexci.support.diagnostics import Diagnostic
from tnexci.system.momenta import format_momentum

_ROUGH = 0.1  # the error from which an interpolation that nobody aimed at is warned of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InterpolatedSpectrum(Spectrum):
    """Users know it as a `Spectrum` whose solver is "interpolated". It has poles, but no states."""

    interpolant: Interpolant
    spot: np.ndarray
    poles: PoleSet  # ascending

    @property
    def energies(self) -> np.ndarray:
        return read_only(self.poles.energies)

    @property
    def method(self) -> str:
        return self.interpolant.outline.method

    @property
    def solver(self) -> str:
        return "interpolated"

    @property
    def interpolation_error(self) -> float:
        return float(self.interpolant.errors(self.spot[None])[0])

    @property
    def instabilities(self) -> np.ndarray:
        """Those of the nearest solved momentum."""
        return self.interpolant.samples[self._nearest].instabilities

    @property
    def converged(self) -> np.ndarray:
        return np.zeros(self.rank, bool)

    @functools.cached_property
    def numerical_errors(self) -> np.ndarray:
        """Those at the nearest solved momentum, with how far the poles move if it is left out."""
        sample = self.interpolant.samples[self._nearest]
        (without,) = self.interpolant.poles(self.spot[None], np.array([self._nearest]))
        others = np.append(without.energies[without.amplitudes.any(axis=2)], np.inf)
        shifts = np.abs(np.subtract.outer(self.energies, others)).min(axis=1)
        is_seen = sample.poles.amplitudes.any(axis=1) | (not sample.poles.amplitudes.any())
        known = np.append(sample.poles.energies[is_seen], np.inf)
        closest = np.abs(np.subtract.outer(self.energies, known)).argmin(axis=1)
        return read_only(np.hypot(shifts, np.append(sample.errors[is_seen], 0)[closest]))

    def intensity_errors(self, operator: Operator, eta: float) -> IntensityErrors:
        """Those at the nearest solved momentum, over all operators, and that of interpolating."""
        self.check_covers(operator)
        sample = self.interpolant.samples[self._nearest]
        # Each error goes as 1/η from the width at which it was measured, and those can differ.
        solved, finer = sample.intensity_errors, sample.outline.width / eta
        between = self.interpolation_error * self.interpolant.goal.eta / eta
        chi, rest = finer * solved.chi, np.hypot(finer * solved.columns, between)
        return IntensityErrors(chi, rest, np.full(self.rank, np.hypot(chi, rest)), solved.area)

    @property
    def _nearest(self) -> int:
        nodes = self.interpolant.nodes
        return int(nodes.spots.owners[nodes.nearest(self.spot[None], 1)[1].item()])

    def finite_amplitudes(self, operator: Operator) -> np.ndarray:
        return np.asarray(self.poles.amplitudes @ self._mixing(operator))

    def check_covers(self, operator: Any) -> None:
        self._mixing(operator)

    def _mixing(self, operator: Operator) -> np.ndarray:
        return self.interpolant.channels.mixing([operator], self.k)[:, 0]

    def structure_factor(self, operator: Any) -> float:
        if isinstance(named(operator, self.operators), Probe):
            return self.sources.structure_factor(operator)  # which refuses it
        mixing = self._mixing(operator)
        return max(float(np.vdot(mixing, self.interpolant.static(self.spot) @ mixing).real), 0.0)

    def susceptibility(self, operator: Any) -> float:
        if self.interpolant.is_rpa:  # it takes the poles at −k and the unstable modes too
            self._refuse("susceptibility in the RPA")
        return super().susceptibility(operator)

    def _curve(self, operator: Operator, omega: np.ndarray, eta: float) -> np.ndarray:
        if not self.interpolant.is_rpa:
            return super()._curve(operator, omega, eta)
        return lineshape.odd_lorentzians(self.energies, self.first_moments(operator), omega, eta)

    @property
    def solutions(self) -> NoReturn:
        self._refuse("states")

    @property
    def report(self) -> NoReturn:
        self._refuse("report of its own")

    @property
    def sectors(self) -> None:
        return None

    def with_rank(self, rank: int | None) -> Spectrum:
        return self if rank is None else self._refuse("basis to cut")

    def _refuse(self, what: str) -> NoReturn:
        raise InputError(
            f"the spectrum at k = {format_momentum(self.k)} is interpolated, and has no {what}; "
            "take one for which `result.solved` is true, or solve this k with `excitations`"
        )

    def __repr__(self) -> str:
        return f"<Spectrum at k = {format_momentum(self.k)}: {self.rank} poles, interpolated>"

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {}
        for name, operator in zip(self.operator_names, self.shown_operators, strict=True):
            weights = self.weights(operator)
            energy, weight = lineshape.lowest_pole(self.energies, weights, 1e-5 * self.coupling)
            rows[name] = f"lowest pole {energy:.5f}, weight {weight:.4f}" if weight else "no weight"
        rows["interpolation"] = f"S(k, ω) is off by about {self.interpolation_error:.1%}"
        return f"Interpolated spectrum at k = {format_momentum(self.k)}", rows


def spectra_at(interpolant: Interpolant, momenta: np.ndarray) -> Iterator[Spectrum | None]:
    """For each momentum in turn; None outside the region."""
    spots, outline = interpolant.nodes.locate(momenta), interpolant.outline
    each = zip(spots.coordinates, one_by_one(interpolant.poles(spots.coordinates)), strict=True)
    for k, is_inside in zip(momenta, np.isin(np.arange(len(momenta)), spots.owners), strict=True):
        if not is_inside:
            yield None
            continue
        spot, poles = next(each)
        yield InterpolatedSpectrum(
            *(outline.state, as_vector(k, "k"), interpolant.channels.operators, outline.goal),
            *((), outline.coupling, outline.origin),
            interpolant=interpolant,
            spot=spot,
            poles=poles,
        )


def moved(spectrum: Spectrum, k: np.ndarray, operators: Sequence[Operator]) -> Spectrum | None:
    """The same poles seen from another zone, with the weights of these operators there.

    It is the spectrum itself if the weights repeat, and None if they are not known.
    """
    state, lattice = spectrum.state, spectrum.state.lattice
    shift, plain = k - spectrum.k, [op for op in operators if not isinstance(op, Probe)]
    if not all(repeats(op, lattice, state.physical_dim, shift) for op in probes_among(operators)):
        return None
    if not plain or (lattice.spin_count == 1 and lattice.pattern is None):
        return spectrum
    there = replace(spectrum, k=as_vector(k, "k"))
    if isinstance(spectrum, InterpolatedSpectrum):
        return None if spectrum.interpolant.channels.parts is None else there
    for q in frame_momenta(state, spectrum.k):
        rows = np.array([driven(state, there.k, op, q) for op in plain])
        if not spectrum.coverage.reaches(q, rows):
            return None
    return there


def roughness(error: float) -> list[Diagnostic]:
    message = (
        f"between the solved momenta S(k, ω) is interpolated with an error of about {error:.0%} "
        "that comes from the grid or path; solve more momenta, as `interpolate` in a run does"
    )
    return [Diagnostic("coarse-grid", message)] if error > _ROUGH else []
