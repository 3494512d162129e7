"""The magnetisation and the spectrum against the parameter of a sweep."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tnexci.errors import InputError
from tnexci.plots import style
from tnexci.plots.source import eta_of
from tnexci.runs.archive.sweep import Sweep
from tnexci.support.checks import instance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENERGIES = 400
_SHOWN = 0.98  # of the first moment, which the range of energies holds


def sweep(
    scan: Sweep,
    k: Any = None,
    *,
    eta: float | None = None,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the magnetisation against the swept parameter, or with a momentum its S(k, ω).

    Args:
        scan: From `tnexci.sweep`.
        k: One of the job's momenta. The intensity is summed over the job's operators.
        eta: The half width of the Lorentzians; by default the job's, or else as for `dispersion`.
        title: Plain text to put above the plot.
        ax: Where to draw; by default, in a new figure.
    """
    order = np.argsort(instance("scan", scan, Sweep).values)
    if k is not None and not scan.results:
        raise InputError("this sweep has no spectra; give its job a [spectrum]")
    spectra = [] if k is None else [scan.results[n].at(k) for n in order]
    x, ax = scan.values[order], style.axes(ax, style.SQUARE, title)
    ax.set_xlabel(style.printable(scan.parameter), **style.PLAIN)
    if not spectra:
        entries: style.Entries = []
        for name, marker in (("forward", ">"), ("backward", "<")):
            if not np.allclose(along := getattr(scan, name), scan.magnetization, atol=1e-3):
                (line,) = ax.plot(x, along[order], f"{marker}:", mfc="none", color="0.5")
                entries.append((line, name))
        ax.plot(x, scan.magnetization[order], "o-", ms=4)
        ax.set_ylabel("magnetisation per spin")
        style.legend(ax, entries)
        return ax
    eta = eta_of(scan.results[0]) if eta is None else eta
    eta, tops = spectra[0].width if eta is None else eta, [0.0]
    for each in spectra:
        moments = np.cumsum(np.abs(sum(map(each.first_moments, each.shown_operators))))
        tops += each.energies[moments >= _SHOWN * moments.max(initial=0)][:1].tolist()
    omega = np.linspace(0, 1.1 * max(tops) + 5 * eta, _ENERGIES)
    values = np.array(
        [sum(s.broadened(op, omega, eta) for op in s.shown_operators) for s in spectra]
    )
    norm = style.scale(style.ceiling(values.max(axis=1)), None, False)
    style.colour_map(
        ax, style.cell_edges(x), style.cell_edges(omega), values.T, norm, r"$S(\mathbf{k}, \omega)$"
    )
    ax.set_ylabel(r"$\omega$")
    return ax
