"""What every catalogue can be asked for."""

import math
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from tnexci.crystals.crystal import Crystal
from tnexci.errors import InputError
from tnexci.interpolation.interpolant import Interpolant
from tnexci.models.bulk.momenta import from_plane
from tnexci.models.fingerprint import of_model
from tnexci.models.model import Model
from tnexci.neutron.amplitudes import Cloud, Modes
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.diagnostics import Diagnostic
from tnexci.system.lattice import Lattice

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
        self.given, self.single = given, isinstance(given, Spectrum)
        self.further: Sequence[Spectrum | None] = ()
        self.spectra: Sequence[Spectrum | None]
        further: Any = ()
        if isinstance(given, Run):
            self.further, further = given.domain_spectra, given.domain_momenta
            self.spectra, momenta = given.spectra, list(given.momenta)
            if len(further) and len(further[0]) < len(momenta[0]):  # within a crystal's layer
                further = from_plane(self.model, further)
        else:
            self.spectra = [given] if isinstance(given, Spectrum) else given
            first = next(filter(None, self.spectra))
            self._check_alike(first)
            momenta = [(math.nan,) * len(first.k) if s is None else s.k for s in self.spectra]
        self.momenta = np.array(momenta, float)
        self.every = np.vstack([self.momenta, np.reshape(further, (-1, self.momenta.shape[1]))])
        self.read: dict[int, Modes | None] = {}

    def spectrum(self, index: int) -> Spectrum | None:
        beyond = index - len(self.momenta)
        return self.spectra[index] if beyond < 0 else self.further[beyond]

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

        if any(origin(spectrum) != origin(first) for spectrum in filter(None, self.spectra)):
            raise InputError("the spectra are not all of the same model, by the same method")
