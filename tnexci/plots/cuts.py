"""S(k, ω) against ω, at one momentum or a few."""

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from tnexci.errors import InputError
from tnexci.plots import style
from tnexci.plots.quantity import Quantity
from tnexci.plots.source import Source, gather
from tnexci.spectra.spectrum import Spectrum
from tnexci.system.checks import as_list
from tnexci.system.momenta import format_momentum

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST = 10  # curves by default, which is as many as there are colours
_SAME = 5e-4  # momenta as they are printed, to four digits, must be found


def cuts(
    momenta: Any,
    spectra: Sequence[Spectrum | None] | None = None,
    operators: Any = None,
    *,
    k: Any = None,
    eta: float | None = None,
    window: tuple[float, float] | None = None,
    log: bool = False,
    vmax: float | None = None,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw S(k, ω), summed over the operators, against ω: one curve for each chosen momentum.

    Args:
        momenta: The result of a run; a path, grid or list of momenta; or one spectrum alone.
        spectra, operators, eta, window, title, ax: As for `dispersion`.
        k: One of the momenta, or a list of them: names, pairs or text such as "pi/2,0". Nothing is
            interpolated. By default a path's corners, or all the momenta if there are at most
            ten, or else the lattice's named points among them.
        log: Whether the vertical axis is logarithmic.
        vmax: Its top; by default above the highest peak, unless one curve dwarfs the others.
    """
    source = gather(momenta, spectra, operators)
    shown = Quantity(source, eta)
    chosen = _chosen(source, k, shown.periodic)
    done = [spectrum for _, spectrum in chosen if spectrum is not None]
    if not done:
        raise InputError(f"there is no result at {', '.join(name for name, _ in chosen)}")
    low, high = shown.window(window, done)
    omega = shown.energy_edges(low, high)
    curves = [shown.curve(spectrum, omega) for spectrum in done]
    first, *others = sorted((curve.max() for curve in curves), reverse=True)
    dwarfs = not log and len(others) > 1 and first > 4 * others[0] > 1e-9 * first
    norm = style.scale(1.3 * others[0] if dwarfs else (2 if log else 1.08) * first, vmax, log)

    from matplotlib.lines import Line2D

    ax = style.axes(ax, style.WIDE, title)
    entries: list[tuple[Artist, str]] = []
    for name, spectrum in chosen:
        if spectrum is None:
            entries.append((Line2D([], [], ls=""), f"{name}: {style.GAP_LABEL}"))
            continue
        curve = curves.pop(0)
        if curve.max() > norm.vmax:
            name += f", peak {curve.max():.3g}"
        if (negative := shown.negative(spectrum)) < low:
            name += f", negative energy {negative:.3g}"
        entries.append((ax.plot(omega, curve, linewidth=1.3, label=name)[0], name))
    if low < 0 < high:
        ax.axvline(0, color="0.3", linewidth=0.6, linestyle="--")
    ax.set(xlim=(low, high), xlabel=shown.energy_label, ylabel=shown.label)
    ax.set(yscale="log" if log else "linear", ylim=(norm.vmin / 10, norm.vmax))
    style.legend(ax, entries, loc="best", frameon=False)
    return ax


def _chosen(source: Source, k: Any, periodic: bool) -> list[tuple[str, Spectrum | None]]:
    """The name and the spectrum of each curve."""
    lattice, path = source.lattice, source.path

    def find(wanted: Any) -> tuple[int, bool]:
        """The nearest momentum, and whether it is the one wanted or its image in another zone."""
        offsets = source.momenta - lattice.momentum(wanted)
        distances = np.linalg.norm(offsets, axis=1)
        if periodic and distances.min() > _SAME:
            turns = np.round(offsets @ np.transpose(lattice.vectors) / (2 * np.pi))
            images = np.linalg.norm(offsets - turns @ lattice.reciprocal_vectors, axis=1)
            distances = images if images.min() <= _SAME else distances
        return int(distances.argmin()), distances.min() <= _SAME

    def name(point: Any) -> str:
        known = [n for n, own in lattice.points.items() if np.allclose(own, point)]
        return lattice._label(known[0] if known else point)

    if k is not None:
        wanted = [k] if _is_one(k) else as_list(k, "k")
    elif path is not None:
        corners = np.abs(np.subtract.outer(path.ticks, path.distances)).argmin(axis=1)
        named = dict(zip(path.labels, corners, strict=True))
        return [(label, source.spectra[index]) for label, index in named.items()]
    elif len(source.spectra) <= _MOST:
        return list(zip(map(name, source.momenta), source.spectra, strict=True))
    else:
        wanted = [point for point in lattice.points if find(point)[1]]
    if not wanted:
        raise InputError(f"choose one or more of the {len(source.spectra)} momenta with k")
    chosen = []
    for point in wanted:
        index, found = find(point)
        if not found:
            raise InputError(
                f"{lattice._label(point)} is not among the momenta; the nearest is "
                + format_momentum(source.momenta[index])
            )
        chosen.append((lattice._label(point), source.spectra[index]))
    return chosen


def _is_one(k: Any) -> bool:
    return isinstance(k, str) or any(isinstance(part, Real) for part in as_list(k, "k"))
