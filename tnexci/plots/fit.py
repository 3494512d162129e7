"""Data over the fitted spectrum, with the residuals below."""

from typing import TYPE_CHECKING

import numpy as np

from tnexci.fitting.result import Fit
from tnexci.models.bulk.momenta import as_transfer
from tnexci.plots import style
from tnexci.support.checks import instance
from tnexci.system.momenta import format_momentum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE = 6.0, 4.6
_FEW = 6  # cuts, which can still be told apart as curves
_STRAIGHT = 0.95  # the cosine of a bend that is no corner
_RESIDUAL = r"residual / $\sigma$"


def fit(fit: Fit, *, title: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """The data over the fitted spectrum, and below them the residuals in units of the errors.

    Modes are drawn over the fitted poles, whose area shows their intensity. Intensities are drawn
    as curves if they are a few cuts, and else as a map with the fit's contours.

    Args:
        fit: What `tnexci.fit` returned.
        title: Above the plot.
        ax: The axes to draw on, which give up their lowest part to the residuals.
    """
    data, ax = instance("fit", fit, Fit).data, style.axes(ax, SIZE, title)
    ax.set_axis_off()
    upper = ax.inset_axes((0, 0.3, 1, 0.7))
    lower = ax.inset_axes((0, 0, 1, 0.26), sharex=upper)
    upper.tick_params(labelbottom=False)
    is_in_mev = "neutron" in fit.job
    energy = r"$\omega$" + "  (meV)" * is_in_mev
    if data.bins is None:
        _modes(fit, upper, lower)
        upper.set_ylabel(energy)
    elif len(data.distinct[0]) <= _FEW:
        names = [f"|Q| = {k[0]:.3g}" if data.is_powder else _name(fit, k) for k in data.distinct[0]]
        _cuts(fit, upper, lower, data.bins, data.distinct[1], names)
        lower.set_xlabel(energy)
        return ax
    elif len(energies := np.unique(data.bins)) <= _FEW:
        names = [f"{x:.4g} meV" for x in energies]
        _cuts(fit, upper, lower, fit.picture.places, np.searchsorted(energies, data.bins), names)
    else:
        _maps(fit, upper, lower, data.bins)
        upper.set_ylabel(energy)
    if data.is_powder:
        lower.set_xlabel(f"|Q|  ({style.PER_ANGSTROM})")
    else:
        _name_momenta(fit, lower)
    return ax


def _modes(fit: Fit, upper: "Axes", lower: "Axes") -> None:
    data, (places, distances, energies, intensities) = fit.data, fit.picture
    top, weights = 1.3 * max(data.values.max(), fit.predicted.max()), np.nan_to_num(intensities)
    shares = np.sqrt(weights / (weights.max(axis=1, keepdims=True) + 1e-300))
    is_drawn = (shares > 0.03) & (np.nan_to_num(energies) < top)
    x = np.broadcast_to(distances[:, None], energies.shape)[is_drawn]
    areas = (4 if fit.D is None else 45) * shares[is_drawn]
    poles = upper.scatter(x, energies[is_drawn], areas, "C1", linewidths=0)
    points = upper.errorbar(
        places, data.values, data.errors, fmt="o", ms=3, mfc="w", color="k", lw=0.8
    )
    upper.set_ylim(0, top)
    method = "spin waves" if fit.D is None else f"D = {fit.D}"
    style.legend(upper, [(points[0], "data"), (poles, f"fit, {method}")])
    _residuals(lower)
    lower.plot(places, fit.residuals, "o", ms=3, color="k")


def _cuts(
    fit: Fit, upper: "Axes", lower: "Axes", x: np.ndarray, which: np.ndarray, names: list[str]
) -> None:
    data, entries = fit.data, style.Entries()
    _residuals(lower)
    for n, name in enumerate(names):
        rows = np.flatnonzero(which == n)[np.argsort(x[which == n])]
        upper.errorbar(x[rows], data.values[rows], data.errors[rows], fmt=f"C{n}o", ms=2.5, lw=0.7)
        entries.append((upper.plot(x[rows], fit.predicted[rows], f"C{n}")[0], name))
        lower.plot(x[rows], fit.residuals[rows], f"C{n}o", ms=2.5)
    upper.set_ylabel("intensity")
    style.legend(upper, entries)


def _maps(fit: Fit, upper: "Axes", lower: "Axes", bins: np.ndarray) -> None:
    (x, columns), (y, rows) = (
        np.unique(v, return_inverse=True) for v in (fit.picture.places, bins)
    )
    measured, fitted, residuals = tables = np.full((3, len(y), len(x)), np.nan)
    tables[:, rows, columns] = fit.data.values, fit.predicted, fit.residuals
    edges, most = (style.cell_edges(x), style.cell_edges(y)), max(3, np.abs(fit.residuals).max())
    cells = upper.pcolormesh(*edges, measured, cmap=style.COLOURS, rasterized=True)
    upper.contour(x, y, fitted, 4, colors="w", linewidths=0.6)
    misses = lower.pcolormesh(
        *edges, residuals, cmap="RdBu_r", vmin=-most, vmax=most, rasterized=True
    )
    for ax, drawn, label in (upper, cells, "data; contours: fit"), (lower, misses, _RESIDUAL):
        ax.figure.colorbar(drawn, cax=ax.inset_axes((1.02, 0, 0.025, 1)), label=label)


def _residuals(ax: "Axes") -> None:
    ax.axhspan(-1, 1, color="0.9", linewidth=0)
    ax.axhline(0, color="0.5", linewidth=0.6)
    ax.set_ylabel(_RESIDUAL)


def _name_momenta(fit: Fit, ax: "Axes") -> None:
    """At the ends and corners of a path of a few cuts, and else at a few that are spread evenly."""
    places = fit.picture.places
    distinct, rows = np.unique(places, return_index=True)
    steps = np.diff(as_transfer(fit.model, fit.data.momenta[rows]), axis=0)
    steps /= np.diff(distinct)[:, None]
    corners = np.flatnonzero(np.sum(steps[1:] * steps[:-1], axis=1) < _STRAIGHT) + 1
    named = np.array([0, *distinct[corners], places.max()])
    if not len(corners) or np.diff(named).min() < places.max() / _FEW:
        named = np.linspace(0, places.max(), 4)
    rows = np.unique(np.abs(places - named[:, None]).argmin(axis=1))
    names = [_name(fit, k) for k in fit.data.momenta[rows]]
    ax.set_xticks(places[rows], names, fontsize="small", **style.PLAIN)


def _name(fit: Fit, k: np.ndarray) -> str:
    return format_momentum(tuple(k[: 3 if fit.model.crystal else 2].round(3).tolist()))
