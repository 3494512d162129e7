"""A spectrum at a momentum that was not solved."""
# mypy: disable-error-code=override

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tnexci.interpolation.family import one_by_one
from tnexci.interpolation.interpolant import Interpolant
from tnexci.probes.probe import Probe, repeats
from tnexci.spectra.matrices.operators import Operator, driven, frame_momenta, probes_among
from tnexci.spectra.result.intensity_errors import IntensityErrors
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.spectra.result.table import PoleTable
from tnexci.support.checks import as_vector, read_only
from tnexci.support.diagnostics import Diagnostic

_ROUGH = 0.1  # the error from which an interpolation that nobody aimed at is warned of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InterpolatedSpectrum(PoleTable):
    """Users know it as a `Spectrum` whose solver is "interpolated"."""

    interpolant: Interpolant
    spot: np.ndarray

    _lacking = (
        "is interpolated, and has no {}; take one for which `result.solved` is true, or solve "
        "this k with `excitations`"
    )

    @functools.cached_property
    def interpolation_error(self) -> float:
        return float(self.interpolant.errors(self.spot[None])[0])

    @functools.cached_property
    def instabilities(self) -> np.ndarray:
        """Those of the nearest solved momentum."""
        return self.interpolant.samples[self._nearest].instabilities

    @functools.cached_property
    def symmetry_error(self) -> float:
        return self.interpolant.samples[self._nearest].symmetry_error

    @functools.cached_property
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
        return read_only(np.hypot(shifts, np.append(sample.numerical_errors[is_seen], 0)[closest]))

    def intensity_errors(self, operator: Operator, eta: float) -> IntensityErrors:
        """Those at the nearest solved momentum, over all operators, and that of interpolating."""
        self.mixing(operator)  # which refuses one that it does not hold
        solved = self.interpolant.samples[self._nearest].intensity_errors(
            self.channels.operators[0], eta
        )
        between = self.interpolation_error * self.interpolant.goal.eta / eta
        chi, rest = solved.chi, np.hypot(solved.columns, between)
        return IntensityErrors(chi, rest, np.full(self.rank, np.hypot(chi, rest)), solved.area)

    @property
    def _nearest(self) -> int:
        nodes = self.interpolant.nodes
        return int(nodes.spots.owners[nodes.nearest(self.spot[None], 1)[1].item()])

    def _static(self, operator: Operator) -> float:
        mixing = self.mixing(operator)
        return max(float(np.vdot(mixing, self.interpolant.static(self.spot) @ mixing).real), 0.0)

    def _summary(self) -> tuple[str, dict[str, str]]:
        title, rows = super()._summary()
        rows["interpolation"] = f"S(k, ω) is off by about {self.interpolation_error:.1%}"
        return f"Interpolated s{title[1:]}", rows


def spectra_at(interpolant: Interpolant, momenta: np.ndarray) -> Iterator[Spectrum | None]:
    """For each momentum in turn; None outside the region."""
    spots, outline = interpolant.nodes.locate(momenta), interpolant.outline
    each = zip(spots.coordinates, one_by_one(interpolant.poles(spots.coordinates)), strict=True)
    whole = all(sample.whole for sample in interpolant.samples)
    for k, is_inside in zip(momenta, np.isin(np.arange(len(momenta)), spots.owners), strict=True):
        if not is_inside:
            yield None
            continue
        spot, poles = next(each)
        yield InterpolatedSpectrum(
            *(as_vector(k, "k"), outline.channels, poles, outline.method, "interpolated"),
            *(outline.coupling, outline.energy_scale, outline.goal, outline.state, whole),
            is_uneven=outline.is_uneven,
            interpolant=interpolant,
            spot=spot,
        )


def moved(spectrum: Spectrum, k: np.ndarray, operators: Sequence[Operator]) -> Spectrum | None:
    """The same poles seen from another zone, with the weights of these operators there.

    It is the spectrum itself if the weights repeat, and None if they are not known.
    """
    lattice, d = spectrum.lattice, spectrum.physical_dim
    shift, plain = k - spectrum.k, [op for op in operators if not isinstance(op, Probe)]
    if not all(repeats(op, lattice, d, shift) for op in probes_among(operators)):
        return None
    if not plain or (lattice.spin_count == 1 and lattice.pattern is None):
        return spectrum
    if isinstance(spectrum, SolvedSpectrum):
        for q in frame_momenta(spectrum.state, spectrum.k):
            rows = np.array([driven(spectrum.state, tuple(k), op, q) for op in plain])
            if not spectrum.coverage.reaches(q, rows):
                return None
    elif not spectrum.has_parts:
        return None
    return relabelled(spectrum, k)


def relabelled(spectrum: Spectrum, k: np.ndarray) -> Spectrum:
    assert isinstance(spectrum, SolvedSpectrum | PoleTable)
    return replace(spectrum, k=as_vector(k, "k"))


def roughness(error: float) -> list[Diagnostic]:
    message = (
        f"between the solved momenta S(k, ω) is interpolated with an error of about {error:.0%} "
        "that comes from the grid or path; solve more momenta, as `interpolate` in a run does"
    )
    return [Diagnostic("coarse-grid", message)] if error > _ROUGH else []
