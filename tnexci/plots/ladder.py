"""The error from finite D: a ladder on its own, and the marks that it puts on a run's plots."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from tnexci.errors import InputError
from tnexci.ladder.limit import BestValue
from tnexci.ladder.result import Ladder
from tnexci.plots import style
from tnexci.plots.quantity import Quantity
from tnexci.runs.archive.result import Result
from tnexci.support.checks import instance, one_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {"pole": r"lowest pole $\omega$", "energy": "energy per spin", "moment": "ordered moment"}
MARK = "lowest pole at infinite D"


def ladder(
    scan: Ladder | Result,
    quantity: str | None = None,
    *,
    k: Any = None,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one quantity against 1/D, with its best value and the error from finite D at zero.

    Args:
        scan: From `scan_D`, or the result of a run with several D.
        quantity: "pole" for the lowest pole of each operator, "energy" or "moment". By default
            the pole if there are spectra, and else the energy.
        k: For the result of a run, the momentum whose poles to draw.
        title: Plain text to put above the plot.
        ax: Where to draw; by default, in a new figure.
    """
    if isinstance(scan, Result):
        if (whole := scan.ladder) is None:
            raise InputError("this run has one D only; give it several, as in D = [2, 3]")
        scan = whole if k is None else scan.ladder_at(k)
    elif k is not None:
        raise InputError("k goes with the result of a run; a ladder has its own momentum")
    default = "energy" if instance("scan", scan, Ladder).spectra is None else "pole"
    quantity = one_of("quantity", default if quantity is None else quantity, _LABELS)
    if quantity == "energy":
        series = {quantity: (scan.energies, scan.energy)}
    elif quantity == "moment":
        series = {quantity: (scan.moments, scan.moment)}
    elif scan.spectra is None:
        raise InputError("this ladder has no poles to draw; give a momentum k")
    elif not (series := scan.poles_by_name()):
        raise InputError("there is nothing to draw: the operators create no state at this k")
    ax, x = style.axes(ax, style.SQUARE, title), 1 / np.array(scan.D)
    entries: style.Entries = []
    for n, (name, (values, best)) in enumerate(series.items()):
        # Hollow and of different shapes, since symmetry often makes two poles equal.
        marker: dict[str, Any] = {"marker": "osD^vx"[n % 6], "ms": 6, "color": f"C{n}"}
        (line,) = ax.plot(x, values, lw=0.8, mfc="none", **marker)
        ax.plot([x[-1], 0], [values[-1], best.value], ":", lw=0.8, color=marker["color"])
        ax.errorbar([0], [best.value], [best.error], capsize=3, **marker)
        entries.append((line, f"{name}: {best}"))
    ax.set_xticks([0, *x], ["∞", *map(str, scan.D)])
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel=r"$D$, on a scale of $1/D$", ylabel=_LABELS[quantity])
    style.legend(ax, entries, title="errors include finite D", title_fontsize="x-small")
    return ax


def best_poles(shown: Quantity, indices: Sequence[int]) -> list[np.ndarray]:
    """For each side, the lowest pole at infinite D and its error: two rows, NaN where unknown.

    There are none unless the plot is of a run with several D, and of the run's own spectra.
    """
    if (result := shown.source.result) is None or result.ladder is None:
        return []
    return [_best(result, side, indices) * [[sign], [1]] for sign, side in shown.sides.items()]


def _best(result: Result, shown: Quantity, indices: Sequence[int]) -> np.ndarray:
    rows = np.full((2, len(indices)), np.nan)
    for column, index in enumerate(indices):
        try:
            rungs = result.ladder_at(shown.source.momenta[index])
        except InputError:  # a rung lacks this momentum
            continue
        limits: list[BestValue] = []
        for operator in shown.operators:
            with suppress(InputError):  # it has no such pole
                limits.append(rungs.lowest_pole(operator))
        if limits and not np.isnan(shown.lowest(shown.source.spectra[index])):
            best = min(limits, key=lambda each: each.value)
            rows[:, column] = shown.factor * best.value, shown.factor * best.error
    return rows


def mark_limit(ax: "Axes", shown: Quantity, x: np.ndarray, colour: str) -> style.Entries:
    """Draw `best_poles` along a path, as a line within a band of its error."""
    entries: style.Entries = []
    for value, error in best_poles(shown, range(len(x))):
        ends = value - error, value + error
        entries = [(ax.fill_between(x, *ends, color=colour, alpha=0.35, lw=0, zorder=2), MARK)]
        ax.plot(x, value, color=colour, lw=0.7, marker="_", ms=3, zorder=2)
    return entries
