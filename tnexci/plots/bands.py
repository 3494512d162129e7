"""The poles along a path, with their error bars and weights."""

from collections.abc import Sequence
from decimal import ROUND_CEILING, Context
from typing import TYPE_CHECKING, Any

import numpy as np

from tnexci.errors import InputError
from tnexci.neutron import Experiment
from tnexci.plots import style
from tnexci.plots.intensity import quantity
from tnexci.plots.ladder import mark_limit
from tnexci.plots.quantity import NO_WEIGHT, Levels, Quantity
from tnexci.spectra.matrices.lineshape import NOTABLE
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.checks import positive_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_NOTE = (
    "Error bars, of up to {}, are from finite $\\chi$ and basis{}.\n"
    "They leave out the error from finite $D$."
)
_WAVES = "Linear spin waves, with no quantum corrections."
_EDGE, _FACE = "#27628f", "#a9c7de"
_BETWEEN = "#c4c4c4"  # of interpolated poles
_AREA = 70.0  # of the largest marker, in square points


def bands(
    path: Any,
    spectra: Sequence[Spectrum | None] | None = None,
    operators: Any = None,
    *,
    window: tuple[float, float] | None = None,
    min_share: float = NOTABLE,
    neutron: Experiment | None = None,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each pole with its `numerical_errors` as a bar, and its weight as the marker's area.

    Degenerate states count as one pole. One that the adaptive solver has not converged on its own
    gets an empty marker, and an interpolated one is grey. The figure says that the bars leave out
    the error from finite D. For a run with several D, a band shows the lowest pole with that error.

    Args:
        path, spectra, operators, window, neutron, title, ax: As for `dispersion`.
        min_share: Poles with less than this share of their momentum's weight are left out,
            unless their energy is negative.
    """
    shown = quantity(path, spectra, operators, neutron)
    source, path = shown.source, shown.source.along_path()
    min_share = positive_number("min_share", min_share, below=1)
    low, high = shown.energy_range(window, source.done)
    every = [shown.poles(index) for index in range(len(path))]
    missing = np.array([poles is None for poles in every])
    levels = [_merged(poles, shown, min_share) for poles in every if poles is not None]
    x = np.repeat(path.distances[~missing], [len(rows) for rows in levels])
    between = np.repeat(source.interpolated[~missing], [len(rows) for rows in levels])
    if not len(x):
        raise InputError(f"no pole has a share of {min_share:g} of the weight; lower min_share")
    energies, errors, weights, converged = np.concatenate(levels).T
    peaks = [_finite(rows[:, 2]).max(initial=0) for rows in levels if len(rows)]
    top = style.ceiling(np.array(peaks)) or 1.0
    inside = style.in_range(energies, low, high)

    ax = style.axes(ax, style.WIDE, title)
    area = _AREA * float(np.clip(40 / len(path), 0.3, 1))
    faces = np.where(between, _BETWEEN, np.where(converged, _FACE, "white"))
    ax.scatter(
        x[inside],
        energies[inside],
        s=area * np.minimum(weights[inside] / top, 1),
        facecolors=faces[inside].tolist(),
        edgecolors=np.where(between, _BETWEEN, _EDGE)[inside].tolist(),
        linewidths=0.6,
        clip_on=False,
        zorder=3,
    )
    # An infinite error would get no bar at all, and look like none.
    bars = np.minimum(errors[inside], 2 * (high - low))
    drawn = ax.errorbar(x[inside], energies[inside], bars, fmt="none", lw=0.7, snap=False, zorder=4)
    # The long bars of faint poles would otherwise draw the eye from the strong ones.
    ink = np.clip(2 * np.sqrt(weights[inside] / top), 0.35, 1)
    drawn.lines[2][0].set_color([(0.0, 0.0, 0.0, alpha) for alpha in ink])
    entries = [
        *_key(
            shown.weight_label, top, area, weights.max() > top, converged[inside & ~between].all()
        ),
        *([(_marker(0.4 * area, _BETWEEN, _BETWEEN), "interpolated")] if between.any() else []),
        *(band := mark_limit(ax, shown, path.distances, "C1") if neutron is None else []),
        *style.mark_negative(ax, path.distances, shown.negatives(), low, high, "0.3"),
        *style.mark_path(ax, path, missing, "0.5", shown.length),
    ]
    # At a corner of the path, a bar would pass for a line of the grid or for the border.
    ax.grid(axis="x", linestyle=":", alpha=0.8)
    ax.set_xlim(np.array([-0.015, 1.015]) * path.distances[-1])
    ax.set(ylim=(low, high), ylabel=shown.energy_label)
    largest = f"{_rounded_up(errors[inside].max(initial=0))} {shown.unit}".strip()
    is_spread = any(spectrum.symmetry_error for spectrum in source.done)
    others = ", and equivalent momenta" * is_spread + ", and bonds outside" * bool(source.bulk)
    note = _NOTE.format(largest, others) + " The band includes it." * bool(band)
    is_classical = source.done[0].solver == "spin-waves"
    ax.set_xlabel(_WAVES if is_classical else note, fontsize="x-small", color="0.25")
    heading = {"title": shown.weight_unit, "title_fontsize": "small"}
    style.legend(ax, entries, loc="best", ncols=3, handlelength=1.2, columnspacing=1, **heading)
    return ax


def _rounded_up(error: float) -> str:
    """To one digit, as mathtext."""
    if not np.isfinite(error):
        return r"$\infty$"
    bound = Context(prec=1, rounding=ROUND_CEILING).create_decimal(f"{error:.6g}")
    digit, power = f"{bound:e}".split("e")
    return rf"${digit} \times 10^{{{power}}}$" if int(power) < -2 else f"${bound:f}$"


def _merged(poles: Levels, shown: Quantity, min_share: float) -> np.ndarray:
    """Rows of energy, error, weight and whether it is converged, with degenerate states merged."""
    energies, weights, errors, converged = poles
    if not weights.sum() > NO_WEIGHT:
        return np.zeros((0, 4))
    starts = np.flatnonzero(np.diff(energies) > 1e-5 * shown.factor * shown.coupling) + 1
    least = min_share * _finite(weights).sum()
    negative, rows = shown.is_negative(energies, weights), []
    for level in np.split(np.arange(len(energies)), starts):
        if (total := weights[level].sum()) >= max(least, NO_WEIGHT) or negative[level].any():
            seen = level[weights[level] >= 1e-3 * weights[level].max()]
            rows.append((energies[seen].mean(), errors[seen].max(), total, converged[seen].all()))
    return np.reshape(rows, (-1, 4))


def _finite(weights: np.ndarray) -> np.ndarray:
    """Without the zero modes, which would dwarf all else."""
    return np.asarray(weights[np.isfinite(weights)])


def _marker(area: float, face: str = _FACE, edge: str = _EDGE) -> "Line2D":
    from matplotlib.lines import Line2D

    return Line2D([], [], ls="", marker="o", ms=np.sqrt(area), mfc=face, mec=edge, mew=0.6)


def _key(name: str, top: float, area: float, saturated: bool, converged: bool) -> style.Entries:
    small = float(f"{top / 5:.1g}")
    entries: style.Entries = [
        (_marker(area), f"{name} {'≥ ' * bool(saturated)}{top:.2g}"),
        (_marker(area * small / top), f"{small:g}"),
    ]
    return entries if converged else [*entries, (_marker(0.4 * area, "white"), "not converged")]
