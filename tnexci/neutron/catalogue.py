"""The spectra that a call was given, and which of them serves a momentum."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from tnexci.errors import InputError
from tnexci.ladder.result import Ladder
from tnexci.neutron.amplitudes import Modes
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.spectra.scan import ChiScan
from tnexci.support.checks import as_list
from tnexci.system.lattice import same_lattice
from tnexci.system.momenta import SAME_FRACTION, find_grid, format_momentum, fractions_of
from tnexci.system.state import IPEPS


@runtime_checkable
class Run(Protocol):
    """Spectra beside the momenta that were asked for, as in a Result, which may read them late."""

    @property
    def spectra(self) -> Sequence[Spectrum | None]: ...
    @property
    def momenta(self) -> Any: ...
    @property
    def state(self) -> IPEPS: ...
    @property
    def domain_spectra(self) -> Sequence[Spectrum | None]: ...
    @property
    def domain_momenta(self) -> np.ndarray: ...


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
    added for its domains are not among them, but are found.
    """

    def __init__(self, given: object) -> None:
        refuse_scan(given)
        self.single = isinstance(given, Spectrum)
        self._further: Sequence[Spectrum | None] = ()
        further = np.zeros((0, 2))
        if isinstance(given, Run):
            self._further, further = given.domain_spectra, given.domain_momenta
            self._spectra, self._state, momenta = given.spectra, given.state, list(given.momenta)
        else:
            self._spectra = [given] if isinstance(given, Spectrum) else as_list(given, "spectra")
            present = [spectrum for spectrum in self._spectra if spectrum is not None]
            if not present or not all(isinstance(spectrum, Spectrum) for spectrum in present):
                raise InputError("spectra must be a Spectrum, a list of them or a run's Result")
            self._state = present[0].state
            momenta = [(math.nan,) * 2 if s is None else s.k for s in self._spectra]
        self.lattice, self.momenta = self._state.lattice, np.array(momenta, float)
        self._every = np.concatenate([self.momenta, further])
        self.read: dict[int, Modes | None] = {}

    def modes(self, index: int) -> Modes | None:
        if index not in self.read:
            beyond, d = index - len(self.momenta), self._state.physical_dim
            spectrum = self._spectra[index] if beyond < 0 else self._further[beyond]
            if spectrum is not None and not (
                spectrum.state.physical_dim == d
                and same_lattice(spectrum.state.lattice, self.lattice, d)
            ):
                raise InputError("the spectra are not all on the same lattice, with the same spins")
            self.read[index] = None if spectrum is None else Modes.of(spectrum)
        return self.read[index]

    def find(self, k: np.ndarray, first: int | None = None) -> tuple[Modes, np.ndarray] | None:
        """The modes at k less a reciprocal vector, and that vector; None if they failed.

        The nearest zone is preferred, and within it the spectrum numbered `first`.
        """
        known, tree = self._tree
        folded = self._fractions(k) % 1
        matches = known[tree.query_ball_point(folded, SAME_FRACTION)]
        if not len(matches):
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

    def grid(self) -> tuple[list[Modes], tuple[int, int]]:
        """The modes at k0 + m1 b1 / n1 + m2 b2 / n2, with m2 running fastest, and (n1, n2)."""
        every = [self.modes(index) for index in range(len(self.momenta))]
        found = [modes for modes in every if modes is not None]
        if len(found) < len(every):
            raise InputError(
                f"an average needs every momentum of the grid, but {len(every) - len(found)} of "
                f"{len(every)} failed or are not done"
            )
        if (regular := find_grid(self._fractions(self.momenta - self.momenta[0]))) is None:
            raise InputError(
                "an average needs spectra on a regular grid of at least 2 × 2 over the whole "
                "Brillouin zone, such as `lattice.grid(12)`"
            )
        shape, first = regular
        return [found[index] for index in first], shape

    def _fractions(self, k: np.ndarray) -> np.ndarray:
        return fractions_of(k, self.lattice.vectors)

    @functools.cached_property
    def _tree(self) -> tuple[np.ndarray, Any]:
        from scipy.spatial import KDTree

        known = np.flatnonzero(~np.isnan(self._every[:, 0]))
        # Twice, because a tiny negative number folds to exactly 1.
        return known, KDTree(self._fractions(self._every[known]) % 1 % 1, boxsize=1)
