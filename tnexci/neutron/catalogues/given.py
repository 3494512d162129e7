"""From whatever a user passes as spectra to the catalogue of their kind."""

from typing import Any

from tnexci.errors import InputError
from tnexci.ladder.result import Ladder
from tnexci.models.bulk.model import BulkModel
from tnexci.neutron.catalogues.base import Run
from tnexci.neutron.catalogues.bulk import BulkCatalogue
from tnexci.neutron.catalogues.layers import LayerCatalogue
from tnexci.neutron.catalogues.network import NetworkCatalogue
from tnexci.neutron.catalogues.waves import WaveCatalogue
from tnexci.spectra.result.bulk import StackedSpectrum
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.spectra.scan import ChiScan
from tnexci.support.checks import as_list
from tnexci.waves.spectrum import WaveSpectrum


def catalogue_of(given: Any) -> BulkCatalogue | NetworkCatalogue:
    """Of a Spectrum, a list of them with None for failures, or the Result of a run."""
    if isinstance(given, BulkCatalogue | NetworkCatalogue):
        return given
    first = _first_of(given := _as_spectra(given))
    if isinstance(first, WaveSpectrum):
        return WaveCatalogue(given, first)
    if isinstance(first, StackedSpectrum):
        return LayerCatalogue(given, first)
    return NetworkCatalogue(given)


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


def _as_spectra(given: object) -> Run | Spectrum | list[Any]:
    refuse_scan(given)
    if isinstance(given, Run | Spectrum):
        return given
    listed = as_list(given, "spectra")
    present = [spectrum for spectrum in listed if spectrum is not None]
    if not present or not all(isinstance(spectrum, Spectrum) for spectrum in present):
        raise InputError("spectra must be a Spectrum, a list of them or a run's Result")
    return list(listed)


def _first_of(given: Run | Spectrum | list[Any]) -> Spectrum | None:
    """The spectrum that tells their kind; None for the run of a plain network."""
    if not isinstance(given, Run):
        return given if isinstance(given, Spectrum) else next(filter(None, given))
    if getattr(given, "state", None) and not isinstance(getattr(given, "model", None), BulkModel):
        return None
    if (first := next(filter(None, given.spectra), None)) is None:
        raise InputError("no momentum of this run has a spectrum")
    return first
