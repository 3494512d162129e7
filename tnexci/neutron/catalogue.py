"""The spectra that a call was given, as one source of the poles at any momenta."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from tnexci.crystals.crystal import Crystal
from tnexci.errors import InputError
from tnexci.interpolation.interpolant import Interpolant
from tnexci.interpolation.region import Zone
from tnexci.interpolation.spectrum import InterpolatedSpectrum, roughness, spectra_at
from tnexci.ladder.result import Ladder
from tnexci.models.bulk.model import BulkModel, from_plane
from tnexci.models.fingerprint import of_model, of_state
from tnexci.models.model import Model
from tnexci.neutron.amplitudes import Cloud, Modes, spins_and_positions
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.result.sample import Sample, samples_of
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.result.spectrum import UNEVEN, Spectrum
from tnexci.spectra.scan import ChiScan
from tnexci.support.checks import as_list
from tnexci.support.diagnostics import Diagnostic, warn
from tnexci.system.lattice import Lattice, same_lattice
from tnexci.system.momenta import SAME_FRACTION, find_grid, format_momentum, fractions_of

NEEDS_GRID = (
    "q_fwhm averages over the momenta around each Q, so it needs the spectra of a whole grid, with "
    "the states of each spin of a tensor"
)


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


def as_spectra(given: object) -> Run | Spectrum | list[Any]:
    refuse_scan(given)
    if isinstance(given, Run | Spectrum):
        return given
    listed = as_list(given, "spectra")
    present = [spectrum for spectrum in listed if spectrum is not None]
    if not present or not all(isinstance(spectrum, Spectrum) for spectrum in present):
        raise InputError("spectra must be a Spectrum, a list of them or a run's Result")
    return list(listed)


def first_of(given: Run | Spectrum | list[Any]) -> Spectrum | None:
    """The spectrum that tells their kind; None for the run of a plain network."""
    if not isinstance(given, Run):
        return given if isinstance(given, Spectrum) else next(filter(None, given))
    if getattr(given, "state", None) and not isinstance(getattr(given, "model", None), BulkModel):
        return None
    if (first := next(filter(None, given.spectra), None)) is None:
        raise InputError("no momentum of this run has a spectrum")
    return first


class Plane:
    """Momenta within a lattice's plane, which are found from any zone. Some may be NaN."""

    def __init__(self, lattice: Lattice, momenta: np.ndarray, count: int) -> None:
        """The first `count` of them may form a grid."""
        self.lattice, self.momenta, self._count = lattice, momenta, count
        self._known = np.flatnonzero(~np.isnan(momenta[:, 0]))
        self.has_unknown = len(self._known) < len(momenta)

    def fractions(self, k: np.ndarray) -> np.ndarray:
        return fractions_of(k, self.lattice.vectors)

    def matches(self, k: np.ndarray) -> np.ndarray:
        near = self._tree.query_ball_point(self.fractions(k) % 1, SAME_FRACTION, return_sorted=True)
        return np.asarray(self._known[near])

    def nearest(self, k: np.ndarray) -> int:
        return int(self._known[self._tree.query(self.fractions(k) % 1)[1]])

    @functools.cached_property
    def regular(self) -> tuple[tuple[int, int], np.ndarray] | None:
        if self.has_unknown:
            return None
        return find_grid(self.fractions(self.momenta[: self._count] - self.momenta[0]))

    def grid(self, read: Callable[[int], object]) -> tuple[tuple[int, int], np.ndarray]:
        """(n1, n2), and the numbers of k0 + m1 b1 / n1 + m2 b2 / n2, with m2 running fastest."""
        if lacking := sum(read(index) is None for index in range(self._count)):
            raise InputError(
                f"an average needs every momentum of the grid, but {lacking} of {self._count} "
                "failed or are not done"
            )
        if self.regular is None:
            raise InputError(
                "an average needs spectra on a regular grid of at least 2 × 2 over the whole "
                "Brillouin zone, such as `lattice.grid(12)` or the `grid` of a run file"
            )
        return self.regular

    @functools.cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        # Twice, because a tiny negative number folds to exactly 1.
        return KDTree(self.fractions(self.momenta[self._known]) % 1 % 1, boxsize=1)


class Catalogue:
    """The poles that a Spectrum, a list of them with None for failures, or a run can give.

    `momenta` has one row for each, as users give it, which is NaN for a None in a plain list. Those
    that a run added for its domains are not among them, but serve too. Any other k is a stack of
    Cartesian momenta with three components, in the inverse of the model's unit of length.
    """

    model: Model  # only spin waves and layers with bonds outside know theirs
    crystal: Crystal | None = None
    lattice: Lattice  # unless there is a crystal
    spins: np.ndarray  # which spin of a tensor, or of a primitive cell, each share is that of

    def __init__(self, given: Run | Spectrum | list[Any]) -> None:
        self._given, self.single = given, isinstance(given, Spectrum)
        self._further: Sequence[Spectrum | None] = ()
        self._spectra: Sequence[Spectrum | None]
        further: Any = ()
        if isinstance(given, Run):
            self._further, further = given.domain_spectra, given.domain_momenta
            self._spectra, momenta = given.spectra, list(given.momenta)
            if len(further) and len(further[0]) < len(momenta[0]):  # within a crystal's layer
                further = from_plane(self.model, further)
        else:
            self._spectra = [given] if isinstance(given, Spectrum) else given
            first = next(filter(None, self._spectra))
            self._check_alike(first)
            momenta = [(math.nan,) * len(first.k) if s is None else s.k for s in self._spectra]
        self.momenta = np.array(momenta, float)
        self.every = np.vstack([self.momenta, np.reshape(further, (-1, self.momenta.shape[1]))])
        self.read: dict[int, Modes | None] = {}

    def spectrum(self, index: int) -> Spectrum | None:
        beyond = index - len(self.momenta)
        return self._spectra[index] if beyond < 0 else self._further[beyond]

    def cloud(
        self, k: np.ndarray, firsts: Any = None, *, apart: bool = False, strict: bool = True
    ) -> tuple[Cloud, np.ndarray]:
        """The poles at these momenta, and at which of them a spectrum has failed.

        Each prefers the spectrum numbered in `firsts`. With `apart` each share must be right, and
        not only their sum. Unless it is `strict`, a momentum out of reach counts as failed.
        """
        raise NotImplementedError

    def around(self, k: np.ndarray) -> Cloud:
        """The poles at many momenta that lie close together, for an average."""
        raise NotImplementedError

    def like(self, momenta: np.ndarray) -> list[Spectrum | None]:
        """For momenta as users give them, spectra with about the energies and the errors there."""
        raise NotImplementedError

    def speed(self) -> tuple[float, float] | None:
        """The energy that modes reach, and how fast they move with k; None without `around`."""
        raise NotImplementedError

    def doubts(self) -> list[Diagnostic]:
        """About the poles that it has given since this was last asked."""
        raise NotImplementedError

    def _check_alike(self, first: Spectrum) -> None:
        def origin(spectrum: Spectrum) -> object:
            model = getattr(spectrum, "model", None)
            return model and (type(spectrum), of_model(model))

        if any(origin(spectrum) != origin(first) for spectrum in filter(None, self._spectra)):
            raise InputError("the spectra are not all of the same model, by the same method")


class NetworkCatalogue(Catalogue):
    """Each spectrum serves its momentum in any zone. Those between a grid's or a path's follow."""

    def __init__(self, given: Run | Spectrum | list[Any]) -> None:
        super().__init__(given)
        spins: Any = getattr(given, "state", None) or next(filter(None, self._spectra))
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
        by_k = {each.k: each for each in filter(None, [*self._spectra, *self._further])}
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
        if isinstance(self._given, Interpolating) and (of_run := self._given.interpolant()):
            return of_run
        spectra = [spectrum for spectrum in self._spectra if spectrum is not None]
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
            spectra[0].coupling, spectra[0].energy_scale
        )
        samples = list(samples_of((spectra[index] for index in regular[1]), None))
        return Interpolant(Zone(self.lattice, self.momenta, regular[0]), samples, goal)

    def grid(self) -> tuple[list[Modes], tuple[int, int]]:
        """The modes in the order of `Plane.grid`, and its shape."""
        shape, indices = self._plane.grid(self.modes)
        return list(filter(None, map(self.modes, indices.tolist()))), shape
