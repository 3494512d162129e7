"""The time, memory and deviation of each engine, side by side."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from tnexci.comparison.compare import Comparison
from tnexci.comparison.measure import Entry

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DARK, _LIGHT, _ALARM = "#27628f", "#a9c7de", "#c0392b"
_ROUNDING = 1e-16
_MIB = 2**20


def comparison_figure(comparison: Comparison) -> "Figure":
    """One row for each engine that finished; the others are named underneath."""
    from matplotlib.figure import Figure

    entries = comparison.measured
    figure = Figure(figsize=(10, 1.9 + 0.5 * len(entries)), layout="constrained")
    time, memory, deviation = figure.subplots(1, 3, sharey=True)
    _times(time, entries)
    _memories(memory, entries)
    _deviations(deviation, entries, comparison.tolerance)
    time.set_yticks(range(len(entries)), [entry.label for entry in entries], parse_math=False)
    time.set_ylim(len(entries) - 0.5, -0.5)
    for ax in (time, memory, deviation):
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small")
    absent = [
        f"{status}: {', '.join(entry.label for entry in absentees)}"
        for status in ("failed", "missing")
        if (absentees := comparison.having(status))
    ]
    if absent:
        figure.supxlabel(";  ".join(absent), fontsize="small", parse_math=False, wrap=True)
    return figure


def _times(ax: "Axes", entries: Sequence[Entry]) -> None:
    rows = np.arange(len(entries))
    best = [entry.time or 0 for entry in entries]
    bars = ax.barh(rows - 0.19, best, 0.38, color=_DARK, label="best run")
    ax.bar_label(bars, [f"{e.time:.3g} (speed-up {e.speed_up:.2g})" for e in entries], padding=3)
    first = [entry.first_time or 0 for entry in entries]
    bars = ax.barh(rows + 0.19, first, 0.38, color=_LIGHT, label="first run")
    ax.bar_label(bars, fmt="%.3g", padding=3)
    ax.set(xlabel="time (s)", xlim=(0, max(1.2 * max(first), 2.4 * max(best))))


def _memories(ax: "Axes", entries: Sequence[Entry]) -> None:
    rows = np.arange(len(entries))
    host = np.array([entry.peak_host_memory or 0 for entry in entries]) / _MIB
    device = np.array([entry.peak_device_memory or 0 for entry in entries]) / _MIB
    both = device > 0
    ax.bar_label(
        ax.barh(rows - 0.19 * both, host, 0.38, color=_DARK, label="host"), fmt="%.0f", padding=3
    )
    if both.any():
        bars = ax.barh(rows[both] + 0.19, device[both], 0.38, color=_LIGHT, label="device")
        ax.bar_label(bars, fmt="%.0f", padding=3)
    ax.set(xlabel="peak memory (MiB)", xlim=(0, 1.2 * max(host.max(), device.max())))


def _deviations(ax: "Axes", entries: Sequence[Entry], tolerance: float) -> None:
    finite = [e.deviation for e in entries if e.deviation and np.isfinite(e.deviation)]
    low, high = min(_ROUNDING, tolerance) / 3, 1e3 * max([tolerance, *finite])
    ax.axvline(tolerance, color="black", linestyle="--", linewidth=0.8, label="tolerance")
    for row, entry in enumerate(entries):
        value, text = entry.deviation or 0.0, "reference"
        x = float(np.clip(value, 3 * low, high / 30))
        if entry.status != "reference":
            ax.plot(x, row, "o", color=_ALARM if entry.status == "disagrees" else _DARK)
            text = f"{value:.0e}" if value else "0"
        ax.annotate(text, (x, row), (6, 0), textcoords="offset points", va="center")
    ax.set(xlabel="largest deviation", xscale="log", xlim=(low, high))
