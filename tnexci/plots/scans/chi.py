"""A result against χ, which shows whether it has converged."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tnexci.errors import InputError
from tnexci.plots import style
from tnexci.plots.quantity import lowest_pole
from tnexci.probes.probe import Probe
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.spectra.scan import ChiScan
from tnexci.support.checks import instance, one_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {
    "pole": r"lowest pole $\omega$",
    "energy": "energy per spin",
    "correlation_length": "correlation length",
    "truncation_error": "truncation error",
}


def chi_scan(
    scan: ChiScan,
    quantity: str | None = None,
    *,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one quantity of a scan against χ.

    The bars on a pole are its `numerical_errors`. The figure says that they leave out finite D.

    Args:
        scan: From `scan_chi`.
        quantity: "pole" for the lowest pole of each operator, or the lowest state if the scan named
            none; "energy", "correlation_length" or "truncation_error". By default the pole if the
            scan has spectra, and else the energy.
        title: Plain text to put above the plot.
        ax: Where to draw; by default, in a new figure.
    """
    from matplotlib.ticker import MaxNLocator

    spectra = instance("scan", scan, ChiScan).spectra
    default = "energy" if spectra is None else "pole"
    quantity = one_of("quantity", default if quantity is None else quantity, _LABELS)
    if quantity == "pole" and spectra is None:
        raise InputError("this scan has no poles to draw; give scan_chi a momentum k")
    ax = style.axes(ax, style.SQUARE, title)
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)
    if spectra is not None and quantity == "pole":
        _draw_poles(ax, scan.chis, spectra)
    else:
        values = getattr(scan, "energies" if quantity == "energy" else quantity + "s")
        ax.plot(scan.chis, values, "o-", ms=4, lw=0.8)
        if quantity == "truncation_error" and values.any():
            ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=r"$\chi$", ylabel=_LABELS[quantity])
    return ax


def _draw_poles(ax: "Axes", chis: np.ndarray, spectra: tuple[Spectrum, ...]) -> None:
    entries: list[Any] = []
    for number, operator in enumerate(spectra[0].operators or [None], 1):
        energies, errors = np.array([pole_and_error(s, operator) for s in spectra], float).T
        if not np.isnan(energies).all():
            # Hollow and of different shapes, since symmetry often makes two poles equal.
            marker: dict[str, Any] = {"marker": "oxs+D^"[(number - 1) % 6], "ms": 6, "mfc": "none"}
            bars = ax.errorbar(chis, energies, errors, lw=0.8, capsize=2, **marker)
            name = "lowest state" if operator is None else f"operator {number}"
            label = operator.name if isinstance(operator, Probe) else operator
            entries.append((bars, label if isinstance(label, str) else name))
    if not entries:
        raise InputError("there is nothing to draw: the operators create no state at this k")
    note = "bars leave out the error from finite D"
    style.legend(ax, entries, title=note, title_fontsize="x-small")


def pole_and_error(spectrum: Spectrum, operator: Any) -> tuple[float, float] | tuple[None, None]:
    """For the operator's lowest pole, or for the lowest state if it is None."""
    if not spectrum.rank:
        return None, None
    index = 0
    if operator is not None:
        if (pole := lowest_pole(spectrum, operator)) is None:
            return None, None
        index = int(np.argmin(np.abs(spectrum.energies - pole.energy)))
    return float(spectrum.energies[index]), float(spectrum.numerical_errors[index])
