"""What a plot is drawn from: the result of a run, or momenta and their spectra."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.options import instance
from tnexci.spectra.arguments import as_operators
from tnexci.spectra.spectrum import Spectrum
from tnexci.system.checks import as_list
from tnexci.system.lattice import Lattice
from tnexci.system.momenta import MomentumPath


@dataclass(frozen=True, eq=False)
class Source:
    momenta: np.ndarray  # one to a row
    spectra: list[Spectrum | None]  # None where there is no result
    operators: tuple[Any, ...]
    path: MomentumPath | None

    @property
    def done(self) -> list[Spectrum]:
        return [spectrum for spectrum in self.spectra if spectrum is not None]

    @property
    def missing(self) -> np.ndarray:
        return np.array([spectrum is None for spectrum in self.spectra])

    @property
    def lattice(self) -> Lattice:
        return self.done[0].state.lattice

    def along_path(self) -> MomentumPath:
        if self.path is None:
            raise InputError(
                "this plot runs along a path, so its momenta must come from lattice.path, or from "
                "a run file's `path`; for other momenta draw cuts or a map"
            )
        return self.path


def gather(momenta: Any, spectra: Any, operators: Any) -> Source:
    """From a Result, from momenta and spectra, or from spectra alone, which know their momenta."""
    if hasattr(momenta, "spectra") and hasattr(momenta, "momenta"):
        # A result brings its spectra, so operators may follow it directly.
        if spectra is not None and operators is not None:
            raise InputError("a result holds its own spectra, so give none")
        operators = spectra if operators is None else operators
        operators = momenta.operators if operators is None else operators
        momenta, spectra = momenta.momenta, momenta.spectra
    elif isinstance(momenta, Spectrum):
        operators = spectra if operators is None else operators
        momenta, spectra = [momenta.k], [momenta]
    elif spectra is None:
        raise InputError("give the result of a run, or momenta and then their spectra")

    spectra = as_list(spectra, "the spectra")
    done = [instance("each spectrum", s, Spectrum) for s in spectra if s is not None]
    if not done:
        raise InputError("there is nothing to draw: no momentum has a spectrum")
    lattice = done[0].state.lattice
    points = [lattice.momentum(k) for k in as_list(momenta, "the momenta")]
    if len(points) != len(spectra) or not np.allclose(
        [k for k, s in zip(points, spectra, strict=True) if s is not None], [s.k for s in done]
    ):
        raise InputError(
            f"give one spectrum, or None, for each of the {len(points)} momenta, in order"
        )
    chosen = as_operators(operators) or done[0].operators or ("Sx", "Sy", "Sz")
    path = momenta if isinstance(momenta, MomentumPath) else None
    return Source(np.array(points), spectra, chosen, path)
