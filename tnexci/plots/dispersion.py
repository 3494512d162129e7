"""S(k, ω) along a path, as a colour map."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tnexci.neutron import Experiment
from tnexci.plots import style
from tnexci.plots.intensity import quantity
from tnexci.plots.ladder import mark_limit
from tnexci.spectra.result.spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def dispersion(
    path: Any,
    spectra: Sequence[Spectrum | None] | None = None,
    operators: Any = None,
    *,
    eta: float | None = None,
    window: tuple[float, float] | None = None,
    log: bool = True,
    vmax: float | None = None,
    neutron: Experiment | None = None,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw S(k, ω), summed over the operators, with the lowest pole at each momentum marked.

    For a run with several D, a band shows that pole at infinite D, with its error.

    Args:
        path: From `lattice.path`, or the result of a run along a path.
        spectra: One for each of the path's momenta, or None for a gap. A result has its own.
        operators: One or a list; by default those of the spectra, or else Sx, Sy and Sz.
        eta: The half width of a pole; by default a tenth of the largest coupling, or the
            resolution of the adaptive solver.
        window: The range of energies; by default, enough for 90% of the weight at most momenta,
            and for every negative energy.
        log: Whether colours are logarithmic, which shows continua beside a Goldstone mode.
        vmax: The top of the colour scale; by default the highest peak, unless a few momenta
            dominate.
        neutron: An experiment, to show its intensity instead, with energies in meV. The spectra
            may then be any that hold the momenta and their domains, in any order and any zone.
        title: Shown as plain text.
        ax: Where to draw; by default, in a new figure.
    """
    shown = quantity(path, spectra, operators, neutron, eta)
    source, path = shown.source, shown.source.along_path()
    low, high = shown.energy_range(window, source.done)
    edges = shown.energy_edges(low, high)
    values = shown.values((edges[1:] + edges[:-1]) / 2, range(len(path)), path.momenta).T
    missing = np.isnan(values[0])
    peaks = style.present(values.max(axis=0))
    # A logarithmic scale has room for a diverging momentum, up to a point.
    top = min(peaks.max(), 10 * np.median(peaks)) or peaks.max() if log else style.ceiling(peaks)
    norm = style.scale(top, vmax, log)

    ax, x = style.axes(ax, style.WIDE, title), path.distances
    style.colour_map(ax, style.cell_edges(x), edges, values, norm, shown.label)
    entries: style.Entries = []
    if neutron is None:
        lowest = np.array([shown.lowest(spectrum) for spectrum in source.spectra])
        inside = np.where(style.in_range(lowest, low, high), lowest, np.nan)
        size = float(np.clip(150 / len(x), 1.2, 3))  # many dots would hide the mode under them
        options: dict[str, Any] = {"ms": size, "mec": "black", "mew": size / 6, "clip_on": False}
        entries.append((ax.plot(x, inside, "wo", label="lowest pole", **options)[0], "lowest pole"))
        entries += mark_limit(ax, shown, x, "cyan")
    entries += style.mark_negative(ax, x, shown.negatives(), low, high, "white")
    entries += style.mark_path(ax, path, missing, "white", shown.length)
    ax.set(ylim=(low, high), ylabel=shown.energy_label)
    style.legend(ax, entries, loc="upper right", handlelength=1.2)
    return ax
