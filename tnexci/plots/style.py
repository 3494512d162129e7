"""What the plots share: new axes, plain text, colour scales, and the marks along a path."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from tnexci.errors import InputError
from tnexci.support.checks import positive_number
from tnexci.system.momenta import MomentumPath

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection
    from matplotlib.colors import Normalize

Entries = list[tuple["Artist", str]]  # of a legend

WIDE, SQUARE = (6.0, 3.6), (4.6, 3.8)  # inches
DECADES = 3
COLOURS = "magma"
# Whatever the user's settings, such text goes neither through mathtext nor through TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
GAP: dict[str, Any] = {"facecolor": "0.85", "edgecolor": "0.55", "hatch": "////", "linewidth": 0}
PER_ANGSTROM = r"$\mathrm{\AA}^{-1}$"
_LINE = 60  # letters that fit along an axis
GAP_LABEL = "no result"
SOLVED_LABEL = "solved; the rest is interpolated"


def axes(ax: "Axes | None", size: tuple[float, float], title: str | None) -> "Axes":
    from matplotlib.axes import Axes

    if not (title is None or isinstance(title, str)):
        raise InputError(f"the title must be text, not {title!r}")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one set of Matplotlib axes, not a {type(ax).__name__}")
    if title is not None:
        ax.set_title(printable(title), **PLAIN)
    return ax


def printable(text: str) -> str:
    """Spell out control characters and undecodable bytes, which no font or SVG file can hold."""
    from unicodedata import category

    return "".join(ascii(c)[1:-1] if category(c) in ("Cc", "Cs") and c != "\n" else c for c in text)


def legend(ax: "Axes", entries: Entries, **options: Any) -> None:
    """With plain labels. They are set last, since Matplotlib drops any that start with `_`."""
    if not entries:
        return
    options = {"fontsize": "small", "framealpha": 0.9, "handletextpad": 0.4, **options}
    box = ax.legend([handle for handle, _ in entries], ["label"] * len(entries), **options)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=printable(label), **PLAIN)


def present(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).all():
        raise InputError("there is nothing to draw: every momentum lacks a spectrum that it needs")
    return values[~np.isnan(values)]


def in_range(energies: np.ndarray, low: float, high: float) -> np.ndarray:
    """A Goldstone mode that rounding puts below zero still counts."""
    return (low - 0.005 * (high - low) <= energies) & (energies <= high)


def ceiling(values: np.ndarray) -> float:
    """The top of a scale for one value per momentum, which a few diverging ones cannot take."""
    ordered = np.sort(values)[::-1]
    few = min(max(3, len(ordered) // 50), len(ordered) // 4)
    dominated = ordered[0] > 2 * ordered[few] > 1e-9 * ordered[0]
    return float(1.25 * ordered[few] if dominated else ordered[0])


def scale(automatic: float, vmax: float | None, log: bool) -> "Normalize":
    from matplotlib.colors import LogNorm, Normalize

    top = automatic if vmax is None else positive_number("vmax", vmax)
    if not top > 0:
        raise InputError("there is nothing to draw: the intensity is zero everywhere")
    return LogNorm(top / 10**DECADES, top) if log else Normalize(0, top)


def floored(values: np.ndarray, norm: "Normalize") -> np.ma.MaskedArray:
    """Zero has no logarithm, and would look like a missing result, which is NaN."""
    return np.ma.masked_invalid(np.maximum(values, 1e-6 * (norm.vmin or 0.0)))


def colour_bar(ax: "Axes", cells: "Collection", label: str) -> None:
    """An arrow on its end says that some values are beyond the scale."""
    clipped = np.ma.asarray(cells.get_array()).max() > cells.get_clim()[1]
    ax.figure.colorbar(cells, ax=ax, pad=0.02, label=label, extend="max" if clipped else "neither")


def colour_map(
    ax: "Axes", x: np.ndarray, y: np.ndarray, values: np.ndarray, norm: "Normalize", label: str
) -> None:
    """Flat cells between these edges: interpolating would draw two modes where one disperses."""
    cells = ax.pcolormesh(x, y, floored(values, norm), norm=norm, cmap=COLOURS, rasterized=True)
    colour_bar(ax, cells, label)


def cell_edges(x: np.ndarray) -> np.ndarray:
    return np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])


def mark_path(
    ax: "Axes", path: MomentumPath, missing: np.ndarray, colour: str, length: float | None
) -> Entries:
    """Name the corners and hatch the momenta that have no result. Returns a legend's entries.

    With the unit of `length` in Å, the upper edge gets a scale in 1/Å.
    """
    if length:
        scales = partial(np.multiply, 1 / length), partial(np.multiply, length)
        top = ax.secondary_xaxis("top", functions=scales)
        top.set_xlabel(f"distance along the path  ({PER_ANGSTROM})")
    ax.set_axisbelow("line")
    ax.grid(axis="x", color=colour, linewidth=0.5, alpha=0.5)
    # A crystal's (H, K, L) would run into each other.
    sizes, gaps = np.array(list(map(len, path.labels))), np.diff(path.ticks) / path.ticks[-1]
    is_crowded = path.momenta.shape[1] == 3 and (sizes[1:] + sizes[:-1] > _LINE * 2 * gaps).any()
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if is_crowded else {}
    ax.set_xticks(path.ticks, [printable(label) for label in path.labels], **PLAIN, **slant)
    ax.set_xlim(path.distances[0], path.distances[-1])
    runs = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2)
    spans = [ax.axvspan(*ends, **GAP) for ends in cell_edges(path.distances)[runs]]
    return [(span, GAP_LABEL) for span in spans[:1]]


def mark_solved(ax: "Axes", x: np.ndarray) -> Entries:
    """Ticks along the top of a path, at the momenta that were not interpolated."""
    options: dict[str, Any] = {"color": "C2", "ms": 5, "mew": 0.9, "clip_on": False, "zorder": 5}
    (marks,) = ax.plot(x, np.ones(len(x)), "|", transform=ax.get_xaxis_transform(), **options)
    return [(marks, SOLVED_LABEL)]


def mark_negative(
    ax: "Axes", x: np.ndarray, least: np.ndarray, low: float, high: float, colour: str
) -> Entries:
    """The line of zero energy, and a triangle on the edge for each negative energy below it."""
    if low < 0 < high:
        ax.axhline(0, color=colour, linewidth=0.6, linestyle="--")
    hidden = x[least < low]
    if not len(hidden):
        return []
    (marks,) = ax.plot(
        hidden, np.full(len(hidden), low), "v", color="C3", ms=4, clip_on=False, zorder=5
    )
    return [(marks, "negative energy below")]
