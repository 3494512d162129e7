"""Warnings about a finished spectrum, each with its likely cause and a remedy."""

from collections.abc import Iterator

import numpy as np

from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.result.uncertainty import matrix_error
from tnexci.spectra.symmetry.detection import changes_number
from tnexci.support.diagnostics import Diagnostic
from tnexci.system.momenta import format_momentum

OF_STABILITY = ("unstable", "negative-energy")  # which a layer cannot tell without its outer bonds

_LARGE_ERROR = 0.05  # of H and N
_LEAST_SHARE = 0.98  # of s(k), for the poles to carry
_UNSTABLE = 0.01  # of the first moment, for unstable modes to take
_FAINT = 1e-3  # an s(k) below this share of its usual size is not missed
_NOT_LOWEST = (
    "So the state is not the ground state of this model: check the couplings and the rotation, or "
    "optimise it further, with a cell or frame that holds this momentum."
)
_DOPED = (
    "So at this chemical potential the ground state has another number of fermions. Choose one "
    "inside the gap, or fix the filling."
)


def _error(spectrum: SolvedSpectrum) -> float:
    """Of the matrices. The cut is the measured one, which a symmetry can hide."""
    estimated = matrix_error(spectrum.blocks, spectrum.origin, spectrum.coupling)
    return max(spectrum.report.cut, estimated / spectrum.coupling)


def check_variational(spectrum: SolvedSpectrum, has_filling: bool = False) -> Iterator[Diagnostic]:
    """At a fixed filling, the energy of a state with more or fewer fermions has no natural zero."""
    chi, at = spectrum.origin.chi, f"at k = {format_momentum(spectrum.k)}"
    if (error := _error(spectrum)) > _LARGE_ERROR:
        yield Diagnostic(
            "small-chi",
            f"chi = {chi} is too small for this state: H and N have errors of about "
            f"{error:.0%} {at}, and energies and weights may be off by as much. Raise chi.",
        )
    if (share := spectrum.weight_share(_FAINT)) < _LEAST_SHARE:
        yield Diagnostic(
            "missing-weight",
            f"weight is missing {at}: the poles carry only {share:.1%} of s(k). "
            f"The rest lies in states whose norm is below the error of H at chi = {chi}. "
            "Raise chi.",
        )
    dopes = _dopes(spectrum)
    yield from _negative(spectrum, ~dopes, at)
    if not has_filling:
        yield from _negative(spectrum, dopes, at, _DOPED)


def _dopes(spectrum: SolvedSpectrum) -> np.ndarray:
    """Which states have another number of fermions than the ground state."""
    if spectrum.lattice.particles is None:
        return np.zeros(spectrum.rank, bool)
    changing = changes_number(spectrum.state)
    shares = [np.sum(np.abs(x.vectors[:1, changing]) ** 2) for x in spectrum.blocks]
    pairs = zip(shares, spectrum.solutions, strict=True)
    return spectrum.in_order([np.full(len(m.energies), x > 0.5) for x, m in pairs]).astype(bool)


def check_rpa(spectrum: SolvedSpectrum) -> Iterator[Diagnostic]:
    at = f"at k = {format_momentum(spectrum.k)}"
    if (error := _error(spectrum)) > _LARGE_ERROR:
        yield Diagnostic(
            "small-chi",
            f"chi = {spectrum.origin.chi} is too small for this state, or it is not at a minimum: "
            f"the RPA's matrices have errors of about {error:.0%} {at}, and energies and weights "
            "may be off by as much. Raise chi, or optimise the state further.",
        )
    if (lost := 1 - spectrum.weight_share(_FAINT)) > _UNSTABLE:
        yield Diagnostic(
            "unstable",
            f"the state is unstable {at}: modes that grow at a rate of up to "
            f"{spectrum.instabilities.max(initial=0):.3g} take {lost:.0%} of the first moment, "
            "and are not among the poles. Optimise it on a larger cell, or in a frame, that holds "
            f"the wave vector {format_momentum(spectrum.k)}; or with no symmetry constraint.",
        )
    # A saddle has faint modes of negative energy too, which mean no more than faint unstable ones.
    weights = np.nan_to_num([spectrum.weights(op) for op in spectrum.shown_operators], posinf=0)
    yield from _negative(spectrum, (_UNSTABLE * weights.sum(axis=1) < weights.T).any(axis=1), at)


def check_stability(spectrum: SolvedSpectrum) -> Iterator[Diagnostic]:
    check = check_rpa if spectrum.method == "rpa" else check_variational
    return (each for each in check(spectrum) if each.code in OF_STABILITY)


def _negative(
    spectrum: SolvedSpectrum, notable: np.ndarray, at: str, meaning: str = _NOT_LOWEST
) -> Iterator[Diagnostic]:
    # Above this, the sign is rounding: a Goldstone mode of an exact state.
    for index in np.flatnonzero(notable & (spectrum.energies < -1e-6 * spectrum.coupling))[:1]:
        energy, error = spectrum.energies[index], spectrum.numerical_errors[index]
        cause = (
            "That is within twice its error, so it may be zero or an artefact: raise chi."
            if -energy < 2 * np.abs(error)
            else meaning
        )
        fault = f"an energy {at} is negative, {energy:.3g} ± {error:.1g}, and has been kept."
        yield Diagnostic("negative-energy", f"{fault} {cause}")
