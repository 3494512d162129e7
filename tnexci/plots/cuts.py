"""S(k, ω) against ω, at one momentum or a few."""

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from tnexci.crystals.crystal import Crystal
from tnexci.errors import InputError
from tnexci.neutron import Experiment
from tnexci.plots import style
from tnexci.plots.intensity import quantity
from tnexci.plots.ladder import MARK, best_poles
from tnexci.plots.source import Source
from tnexci.plots.zone import is_grid
from tnexci.runs.archive.result import SAME_MOMENTUM
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.checks import as_list
from tnexci.system.momenta import format_momentum, fractions_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST = 10  # curves by default, which is as many as there are colours

_Curve = tuple[str, int, np.ndarray]  # its name, the index of the nearest momentum, and its own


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
    neutron: Experiment | None = None,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw S(k, ω), summed over the operators, against ω: one curve for each chosen momentum.

    For a run with several D, a stripe shows each lowest pole at infinite D, with its error.

    Args:
        momenta: The result of a run; a path, grid or list of momenta; or one spectrum alone.
        spectra, operators, eta, window, neutron, title, ax: As for `dispersion`.
        k: One of the momenta, or a list of them: labels, pairs or text such as "pi/2,0", in any
            zone. A run with `interpolate` also takes those between its momenta, spin waves take
            any, and a crystal's layer any L. By default a path's corners,
            a grid's named points, or up to ten of a list.
        log: Whether the vertical axis is logarithmic.
        vmax: Its top; by default above the highest peak, unless one curve dwarfs the others.
    """
    shown = quantity(momenta, spectra, operators, neutron, eta)
    names, owners, points = zip(*_chosen(shown.source, k), strict=True)
    chosen, source = [shown.source.spectra[owner] for owner in owners], shown.source
    off = np.flatnonzero([_nearest(source, point)[1] is None for point in points])
    for n in off.tolist():
        if bulk := source.bulk:
            chosen[n] = bulk.like(points[n][None])[0] if neutron else bulk.spectrum_at(points[n])
        else:
            chosen[n] = source.result and source.result.at(points[n])
    if not (done := [spectrum for spectrum in chosen if spectrum is not None]):
        raise InputError(f"there is no result at {', '.join(names)}")
    low, high = shown.energy_range(window, done)
    omega = shown.energy_edges(low, high)
    curves, on = np.zeros((len(chosen), len(omega))), np.setdiff1d(range(len(chosen)), off)
    for rows, known in ((on, np.array(owners)[on]), (off, None)):
        if len(rows):
            curves[rows] = shown.values(omega, known, np.array(points)[rows])
    first, *others = sorted(style.present(curves.max(axis=1)), reverse=True)
    dwarfs = not log and len(others) > 1 and first > 4 * others[0] > 1e-9 * first
    norm = style.scale(1.3 * others[0] if dwarfs else (2 if log else 1.08) * first, vmax, log)
    bottom, top = norm.inverse(0.0), norm.inverse(1.0)

    from matplotlib.lines import Line2D

    ax = style.axes(ax, style.WIDE, title)
    entries: style.Entries = []
    drawn: list[np.ndarray] = []
    spans, limits = [], best_poles(shown, owners) if neutron is None else []
    for n, (name, spectrum, curve) in enumerate(zip(names, chosen, curves, strict=True)):
        if np.isnan(curve).any():
            entries.append((Line2D([], [], ls=""), f"{name}: {style.GAP_LABEL}"))
            continue
        stands_in = source.bulk and spectrum and not np.allclose(spectrum.k, points[n]) and n in off
        if stands_in or (spectrum is not None and spectrum.solver == "interpolated"):
            name += ", interpolated"
        if curve.max() > top:
            name += f", peak {curve.max():.3g}"
        if (negative := shown.negative(spectrum)) < low:
            name += f", negative energy {negative:.3g}"
        # Momenta that a symmetry relates would hide each other.
        repeats = any(np.allclose(curve, earlier, atol=1e-3 * top) for earlier in drawn)
        drawn.append(curve)
        (line,) = ax.plot(omega, curve, "--" if repeats else "-", linewidth=1.3, label=name)
        entries.append((line, name))
        for value, error in (x[:, n] for x in limits if n in on and not np.isnan(x[0, n])):
            ends = value - error, value + error
            spans.append(ax.axvspan(*ends, color=line.get_color(), alpha=0.2, lw=0.5))
    entries += [(span, MARK) for span in spans[:1]]
    if low < 0 < high:
        ax.axvline(0, color="0.3", linewidth=0.6, linestyle="--")
    ax.set(xlim=(low, high), xlabel=shown.energy_label, ylabel=shown.label)
    ax.set(yscale="log" if log else "linear", ylim=(bottom / 10, top))
    style.legend(ax, entries, loc="best", frameon=False)
    return ax


def _chosen(source: Source, k: object) -> list[_Curve]:
    if k is not None:
        wanted = [k] if _is_one(k) else as_list(k, "k")
        if not wanted:
            raise InputError("k is an empty list; leave it out for the default cuts")
        return [_find(source, point) for point in wanted]
    momenta, lattice, path = source.momenta, source.space, source.path
    if path is not None:
        corners = np.abs(np.subtract.outer(path.ticks, path.distances)).argmin(axis=1)
        pairs = zip(path.labels, corners, strict=True)
        return list({(n, *momenta[i]): (n, i, momenta[i]) for n, i in pairs}.values())
    if len(momenta) > _MOST and not isinstance(lattice, Crystal) and is_grid(lattice, momenta):
        named = [name for name in lattice.points if _nearest(source, name)[1] is not None]
        return [_find(source, name) for name in named]
    spread = np.unique(np.linspace(0, len(momenta) - 1, _MOST).round().astype(int))
    return [(_name(source, index), index, momenta[index]) for index in spread]


def _name(source: Source, index: int) -> str:
    if source.labels and source.labels[index]:
        return source.labels[index]
    k, points = source.momenta[index], getattr(source.space, "points", {})
    return source.label(next((name for name, at in points.items() if np.allclose(at, k)), k))


def _find(source: Source, wanted: object) -> _Curve:
    if isinstance(wanted, str) and wanted and wanted in source.labels:
        index = source.labels.index(wanted)
        return wanted, index, source.momenta[index]
    (index, point), name = _nearest(source, wanted), source.label(wanted)
    if point is None and (source.between or source.bulk):
        return name, index, np.array(source.space.momentum(wanted))
    if point is None:
        nearest = format_momentum(source.momenta[index])
        raise InputError(f"{name} is not among the momenta; the nearest is {nearest}")
    return name, index, point


def _nearest(source: Source, wanted: object) -> tuple[int, np.ndarray | None]:
    """The nearest momentum, and the image of it that is the one wanted, if any is."""
    space, k, choices = source.space, source.space.momentum(wanted), [source.momenta]
    if not isinstance(space, Crystal):
        turns = np.round(fractions_of(k - source.momenta, space.vectors))
        choices.append(source.momenta + turns @ space.reciprocal_vectors)
    for images in choices:
        distances = np.linalg.norm(images - k, axis=1)
        if distances.min() <= SAME_MOMENTUM:
            return int(distances.argmin()), images[distances.argmin()]
    return int(np.linalg.norm(source.momenta - k, axis=1).argmin()), None


def _is_one(k: object) -> bool:
    return isinstance(k, str) or any(isinstance(part, Real) for part in as_list(k, "k"))
