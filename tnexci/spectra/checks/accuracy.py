"""Warnings about a finished spectrum, each with its likely cause and a remedy."""

from collections.abc import Iterator

import numpy as np

from tnexci.spectra.result.spectrum import Spectrum
from tnexci.spectra.result.uncertainty import matrix_error
from tnexci.support.diagnostics import Diagnostic
from tnexci.system.momenta import format_momentum

_LARGE_ERROR = 0.05  # of H and N
_LEAST_SHARE = 0.98  # of s(k), for the poles to carry
_FAINT = 1e-3  # an s(k) below this share of its usual size is not missed


def check_accuracy(spectrum: Spectrum) -> Iterator[Diagnostic]:
    report, at = spectrum.report, f"at k = {format_momentum(spectrum.k)}"
    # The cut is their measured error, which a symmetry can hide.
    estimated = matrix_error(spectrum.blocks, spectrum.origin, spectrum.coupling)
    if (error := max(report.cut, estimated / spectrum.coupling)) > _LARGE_ERROR:
        yield Diagnostic(
            "small-chi",
            f"chi = {report.chi} is too small for this state: H and N have errors of about "
            f"{error:.0%} {at}, and energies and weights may be off by as much. Raise chi.",
        )
    if (share := spectrum.weight_share(_FAINT)) < _LEAST_SHARE:
        yield Diagnostic(
            "missing-weight",
            f"weight is missing {at}: the poles carry only {share:.1%} of s(k). "
            f"The rest lies in states whose norm is below the error of H at chi = {report.chi}. "
            "Raise chi.",
        )
    # Below this, the sign is rounding: a Goldstone mode of an exact state.
    if spectrum.rank and spectrum.energies[0] < -1e-6 * spectrum.coupling:
        energy, error = spectrum.energies[0], spectrum.numerical_errors[0]
        cause = (
            "That is within twice its error, so it may be zero or an artefact: raise chi."
            if -energy < 2 * np.abs(error)
            else "So the state is not the ground state of this model: check the couplings and the "
            "rotation, or optimise it further, with a cell or frame that holds this momentum."
        )
        found = f"an energy {at} is negative, {energy:.3g} ± {error:.1g}, and has been kept."
        yield Diagnostic("negative-energy", f"{found} {cause}")
