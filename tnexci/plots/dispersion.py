"""S(k, ω) along a path, as a colour map."""

import math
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

_COLUMNS = 300  # of a map that is interpolated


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

    For a run with several D, a band shows that pole at infinite D, with its error. A run with
    `interpolate` is drawn between its momenta too, with marks at those that were solved.
    Operators that remove or add a fermion give A(k, ω), with removal at negative ω.

    Args:
        path: From `lattice.path`, or the result of a run along a path.
        spectra: One for each of the path's momenta, or None for a gap. A result has its own.
        operators: One or a list; by default those of the spectra, or else Sx, Sy and Sz. If some of
            those remove or add a fermion, it is only these.
        eta: The half width of a pole; by default the run file's, the resolution of the adaptive
            solver, or else the default of `excitations`.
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
    omega, x = (edges[1:] + edges[:-1]) / 2, path.distances
    parts = math.ceil(_COLUMNS / len(path)) if source.between else 1
    columns = np.interp(np.arange(parts * (len(x) - 1) + 1) / parts, range(len(x)), x)
    values = np.zeros((len(omega), len(columns)))
    values[:, ::parts] = shown.values(omega, range(len(path)), path.momenta).T
    missing, is_between = np.isnan(values[0, ::parts]), np.arange(len(columns)) % parts > 0
    if parts > 1:
        points = np.transpose([np.interp(columns[is_between], x, k) for k in path.momenta.T])
        values[:, is_between] = shown.values(omega, None, points).T
    peaks = style.present(values.max(axis=0))
    # A logarithmic scale has room for a diverging momentum, up to a point.
    top = min(peaks.max(), 10 * np.median(peaks)) or peaks.max() if log else style.ceiling(peaks)
    norm = style.scale(top, vmax, log)

    ax = style.axes(ax, style.WIDE, title)
    style.colour_map(ax, style.cell_edges(columns), edges, values, norm, shown.label)
    entries: style.Entries = []
    for sign, side in shown.sides.items() if neutron is None else ():
        lowest = sign * np.array([side.lowest(spectrum) for spectrum in source.spectra])
        inside = np.where(style.in_range(lowest, low, high), lowest, np.nan)
        if (between := source.interpolated).any():
            ax.plot(x, inside, color="white", lw=0.5, alpha=0.6)
            inside = np.where(between, np.nan, inside)
        # Many large marks would hide the mode.
        size = float(np.clip(150 / max(int(np.sum(~between)), 1), 1.2, 3))
        options: dict[str, Any] = {"ms": size, "mec": "black", "mew": size / 6, "clip_on": False}
        entries = [(ax.plot(x, inside, "wo", label="lowest pole", **options)[0], "lowest pole")]
    entries += mark_limit(ax, shown, x, "cyan") if neutron is None else []
    if source.interpolated.any():
        entries += style.mark_solved(ax, x[~(source.interpolated | missing)])
    entries += style.mark_negative(ax, x, shown.negatives(), low, high, "white")
    entries += style.mark_path(ax, path, missing, "white", shown.length)
    ax.set(ylim=(low, high), ylabel=shown.energy_label)
    style.legend(ax, entries, loc="upper right", handlelength=1.2)
    return ax
