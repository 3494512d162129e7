"""The poles along a path, with their error bars and weights."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tnexci.errors import InputError
from tnexci.options import positive_number
from tnexci.plots import style
from tnexci.plots.quantity import Quantity
from tnexci.plots.source import gather
from tnexci.spectra.lineshape import NOTABLE
from tnexci.spectra.spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_NOTE = r"Error bars: finite $\chi$ and basis only. They leave out the error from finite $D$."
_EDGE, _FACE = "#27628f", "#a9c7de"
_AREA = 70.0  # of the largest marker, in square points


def bands(
    path: Any,
    spectra: Sequence[Spectrum | None] | None = None,
    operators: Any = None,
    *,
    window: tuple[float, float] | None = None,
    min_share: float = NOTABLE,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each pole with its `numerical_errors` as a bar, and its weight as the marker's area.

    Degenerate states count as one pole. One that the adaptive solver has not converged on its own
    gets an empty marker. The figure says that the bars leave out the error from finite D.

    Args:
        path, spectra, operators, window, title, ax: As for `dispersion`.
        min_share: Poles with less than this share of their momentum's weight are left out,
            unless their energy is negative.
    """
    source = gather(path, spectra, operators)
    path, shown = source.along_path(), Quantity(source)
    min_share = positive_number("min_share", min_share, below=1)
    low, high = shown.window(window, source.done)
    found = [_poles(shown, spectrum, min_share) for spectrum in source.done]
    x = np.repeat(path.distances[~source.missing], [len(rows) for rows in found])
    if not len(x):
        raise InputError(f"no pole has a share of {min_share:g} of the weight; lower min_share")
    energies, errors, weights, converged = np.concatenate(found).T
    if window is None:
        high += 0.12 * (high - low)  # for the legend
    top = style.ceiling(np.array([rows[:, 2].max() for rows in found if len(rows)]))
    inside = (low - shown.width <= energies) & (energies <= high)

    ax = style.axes(ax, style.WIDE, title)
    area = _AREA * float(np.clip(40 / len(path), 0.3, 1))
    ax.scatter(
        x[inside],
        energies[inside],
        s=area * np.minimum(weights[inside] / top, 1),
        facecolors=[_FACE if own else "white" for own in converged[inside]],
        edgecolors=_EDGE,
        linewidths=0.6,
        clip_on=False,
        zorder=3,
    )
    # An infinite error would get no bar at all, and look like none.
    bars = np.minimum(errors[inside], 2 * (high - low))
    ax.errorbar(x[inside], energies[inside], bars, fmt="none", ecolor="k", lw=0.7, zorder=4)
    negative = np.array([shown.negative(spectrum) for spectrum in source.spectra])
    entries = [
        *_key(shown.weight_label, top, area, weights.max() > top, converged[inside].all()),
        *style.mark_negative(ax, path.distances, negative, low),
        *style.mark_path(ax, path, source.missing, "0.5"),
    ]
    if low < 0 < high:
        ax.axhline(0, color="0.3", linewidth=0.6, linestyle="--")
    ax.set(ylim=(low, high), ylabel=shown.energy_label)
    ax.set_xlabel(_NOTE, fontsize="x-small", color="0.25")
    style.legend(ax, entries, loc="upper center", ncols=4, handlelength=1.2, columnspacing=1)
    return ax


def _poles(shown: Quantity, spectrum: Spectrum, min_share: float) -> np.ndarray:
    """Rows of energy, error, weight and whether it is converged."""
    if np.isnan(shown.lowest(spectrum)):
        return np.zeros((0, 4))
    energies, weights = spectrum.energies, shown.weights(spectrum)
    starts = np.flatnonzero(np.diff(energies) > 1e-5 * shown.coupling) + 1
    negative, least, rows = shown.negative(spectrum), min_share * weights.sum(), []
    for level in np.split(np.arange(len(energies)), starts):
        total, level = weights[level].sum(), level[weights[level] >= 1e-3 * weights[level].max()]
        energy = shown.factor * energies[level]
        if total >= least or negative in energy:
            error = shown.factor * spectrum.numerical_errors[level].max()
            rows.append((energy.mean(), error, total, spectrum.converged[level].all()))
    return np.reshape(rows, (-1, 4))


def _key(
    name: str, top: float, area: float, saturated: bool, converged: bool
) -> list[tuple["Artist", str]]:
    from matplotlib.lines import Line2D

    def marker(share: float, face: str = _FACE) -> Line2D:
        size = np.sqrt(area * share)
        return Line2D([], [], ls="", marker="o", ms=size, mfc=face, mec=_EDGE, mew=0.6)

    small = float(f"{top / 5:.1g}")
    entries: list[tuple[Artist, str]] = [
        (marker(1), f"{name} {'≥ ' * bool(saturated)}{top:.2g}"),
        (marker(small / top), f"{small:g}"),
    ]
    return entries if converged else [*entries, (marker(0.4, "white"), "not converged")]
