"""The spectra that a call was given, and which of them serves a momentum."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from tnexci.errors import InputError
from tnexci.interpolation.interpolant import Interpolant
from tnexci.interpolation.region import Zone
from tnexci.interpolation.spectrum import InterpolatedSpectrum, roughness, spectra_at
from tnexci.ladder.result import Ladder
from tnexci.models.fingerprint import of_state
from tnexci.neutron.amplitudes import Modes
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.result.sample import Sample, samples_of
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.result.spectrum import UNEVEN, Spectrum
from tnexci.spectra.scan import ChiScan
from tnexci.support.checks import as_list
from tnexci.support.diagnostics import Diagnostic, warn
from tnexci.system.lattice import same_lattice
from tnexci.system.momenta import SAME_FRACTION, find_grid, format_momentum, fractions_of


@runtime_checkable
class Run(Protocol):
    """Spectra beside the momenta that were asked for, as in a Result, which may read them late."""

    @property
    def spectra(self) -> Sequence[Spectrum | None]: ...
    @property
    def momenta(self) -> Any: ...
    @property
    def domain_spectra(self) -> Sequence[Spectrum | None]: ...
    @property
    def domain_momenta(self) -> np.ndarray: ...


@runtime_checkable
class Interpolating(Protocol):
    def interpolant(self) -> Interpolant | None: ...


def refuse_scan(given: object) -> None:
    if isinstance(given, ChiScan):
        raise InputError(
            "a ChiScan holds one momentum at several χ; give one of its spectra, such as "
            "scan.spectra[-1], or draw it with plots.chi_scan"
        )
    if isinstance(given, Ladder):
        raise InputError(
            "a Ladder holds one momentum at several D; give one of its spectra, such as "
            "ladder.spectra[-1], or draw it with plots.ladder"
        )


class Catalogue:
    """A Spectrum, a list of them with None for failures, or the Result of a run.

    `momenta` has one row for each, which is NaN for a None in a plain list. Those that a run
    added for its domains are not among them, but are found. So is any momentum between
    those of a grid, or of a run's path.
    """

    def __init__(self, given: object) -> None:
        refuse_scan(given)
        self._given, self._errors = given, list[float]()
        self.single = isinstance(given, Spectrum)
        self._further: Sequence[Spectrum | None] = ()
        further = np.zeros((0, 2))
        if isinstance(given, Run):
            self._further, further = given.domain_spectra, given.domain_momenta
            self._spectra, momenta = given.spectra, list(given.momenta)
            spins: Any = getattr(given, "state", None) or next(filter(None, given.spectra))
        else:
            self._spectra = [given] if isinstance(given, Spectrum) else as_list(given, "spectra")
            present = [spectrum for spectrum in self._spectra if spectrum is not None]
            if not present or not all(isinstance(spectrum, Spectrum) for spectrum in present):
                raise InputError("spectra must be a Spectrum, a list of them or a run's Result")
            spins = present[0]
            momenta = [(math.nan,) * 2 if s is None else s.k for s in self._spectra]
        self.lattice, self._d = spins.lattice, spins.physical_dim
        self.momenta = np.array(momenta, float)
        self._every = np.concatenate([self.momenta, further])
        self.read: dict[int, Modes | None] = {}

    @classmethod
    def of(cls, given: object) -> "Catalogue":
        return given if isinstance(given, cls) else cls(given)

    def modes(self, index: int) -> Modes | None:
        if index not in self.read:
            beyond, d = index - len(self.momenta), self._d
            spectrum = self._spectra[index] if beyond < 0 else self._further[beyond]
            if spectrum is not None and not (
                spectrum.physical_dim == d and same_lattice(spectrum.lattice, self.lattice, d)
            ):
                raise InputError("the spectra are not all on the same lattice, with the same spins")
            self.read[index] = None if spectrum is None else self._modes_of(spectrum)
        return self.read[index]

    def _modes_of(self, spectrum: Spectrum) -> Modes:
        warn([UNEVEN] if spectrum.is_uneven and not self.read else [])
        return Modes.of(spectrum)

    def find(self, k: np.ndarray, first: int | None = None) -> tuple[Modes, np.ndarray] | None:
        """The modes at k less a reciprocal vector, and that vector; None if they failed.

        The nearest zone is preferred, and within it the spectrum numbered `first`.
        """
        known, tree = self._tree
        folded = self._fractions(k) % 1
        matches = known[tree.query_ball_point(folded, SAME_FRACTION)]
        if not len(matches):
            if (spectrum := self.between(k)) is not None:
                self._errors.append(spectrum.interpolation_error)
                latest = self.read[-1] = self._modes_of(spectrum)  # which stands for them all
                return latest, 0 * k
            if len(known) < len(self._every):
                return None  # it may be one of those that failed
            nearest = self._every[known[tree.query(folded)[1]]]
            raise InputError(
                f"there is no spectrum at k = {format_momentum(tuple(k))} or a reciprocal vector "
                f"from it; the nearest is at {format_momentum(nearest)}. `Experiment.momenta` "
                "gives the k to compute for any Q and its domains"
            )
        shifts = np.round(self._fractions(k - self._every[matches]))
        for i in np.lexsort((matches != first, np.abs(shifts).sum(axis=1))):
            if (modes := self.modes(int(matches[i]))) is not None:
                return modes, shifts[i] @ self.lattice.reciprocal_vectors
        return None

    def between(self, k: np.ndarray) -> Spectrum | None:
        return next(spectra_at(self.interpolant, k[None])) if self.interpolant else None

    def around(self, k: np.ndarray) -> Interpolant:
        """For an average over the momenta around these."""
        if (found := self.everywhere) is None:
            raise InputError(
                "q_fwhm averages over the momenta around each Q, so it needs the spectra of a "
                "whole grid, with the states of each spin of a tensor"
            )
        if -1 not in self.read:  # which also refuses spectra that neutrons cannot use
            self.read[-1] = self._modes_of(self.between(k[0]) or found.outline)
        self._errors += found.errors(found.nodes.locate(k).coordinates).tolist()
        return found

    def doubts(self) -> list[Diagnostic]:
        """About what has been interpolated since this was last asked."""
        errors, self._errors = self._errors, []
        return roughness(float(np.mean(errors))) if errors else []

    @property
    def everywhere(self) -> Interpolant | None:
        """The `interpolant`, if it covers every zone."""
        found = self.interpolant
        return found if found and found.nodes.region.axes > 1 and found.nodes.periodic else None

    @functools.cached_property
    def interpolant(self) -> Interpolant | None:
        if isinstance(self._given, Interpolating) and (found := self._given.interpolant()):
            return found
        spectra = [spectrum for spectrum in self._spectra if spectrum is not None]
        for spectrum in spectra:
            if isinstance(spectrum, InterpolatedSpectrum):
                return spectrum.interpolant
        if len(spectra) < len(self.momenta) or self._regular is None:
            return None
        self.grid()  # which refuses spectra that neutrons cannot use
        kinds = {(type(each), each.state and of_state(each.state)) for each in spectra}
        if len(kinds) > 1 or not all(isinstance(each, SolvedSpectrum | Sample) for each in spectra):
            return None
        goal = spectra[0].goal or SpectrumOptions().goal(
            spectra[0].coupling, spectra[0].energy_scale
        )
        samples = list(samples_of((spectra[index] for index in self._regular[1]), None))
        return Interpolant(Zone(self.lattice, self.momenta, self._regular[0]), samples, goal)

    @functools.cached_property
    def _regular(self) -> tuple[tuple[int, int], np.ndarray] | None:
        return find_grid(self._fractions(self.momenta - self.momenta[0]))

    def grid(self) -> tuple[list[Modes], tuple[int, int]]:
        """The modes at k0 + m1 b1 / n1 + m2 b2 / n2, with m2 running fastest, and (n1, n2)."""
        every = [self.modes(index) for index in range(len(self.momenta))]
        found = [modes for modes in every if modes is not None]
        if len(found) < len(every):
            raise InputError(
                f"an average needs every momentum of the grid, but {len(every) - len(found)} of "
                f"{len(every)} failed or are not done"
            )
        if self._regular is None:
            raise InputError(
                "an average needs spectra on a regular grid of at least 2 × 2 over the whole "
                "Brillouin zone, such as `lattice.grid(12)`"
            )
        shape, first = self._regular
        return [found[index] for index in first], shape

    def _fractions(self, k: np.ndarray) -> np.ndarray:
        return fractions_of(k, self.lattice.vectors)

    @functools.cached_property
    def _tree(self) -> tuple[np.ndarray, Any]:
        from scipy.spatial import KDTree

        known = np.flatnonzero(~np.isnan(self._every[:, 0]))
        # Twice, because a tiny negative number folds to exactly 1.
        return known, KDTree(self._fractions(self._every[known]) % 1 % 1, boxsize=1)
