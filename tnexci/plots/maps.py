"""Maps over the Brillouin zone: S(k, ω) at one energy, and the static structure factor."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tnexci.errors import InputError
from tnexci.plots import style, zone
from tnexci.plots.quantity import Quantity
from tnexci.plots.source import gather
from tnexci.spectra.spectrum import Spectrum
from tnexci.system.checks import as_real
from tnexci.system.lattice import Lattice
from tnexci.system.momenta import format_component

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_POLYGONS = 2500  # in vector output; more are drawn as an image


def constant_energy(
    momenta: Any,
    spectra: Sequence[Spectrum | None] | None = None,
    operators: Any = None,
    *,
    energy: float,
    eta: float | None = None,
    log: bool = False,
    vmax: float | None = None,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw S(k, ω) at one energy, summed over the operators, with the zone's boundary.

    Args:
        momenta: The result of a run, `lattice.grid`, or any list of momenta that covers an area.
        energy: The ω of the map.
        spectra, operators, eta, log, vmax, title, ax: As for `dispersion`.
    """
    shown = Quantity(gather(momenta, spectra, operators), eta)
    omega = np.array([as_real(energy, "the energy")])
    label = rf"{shown.label} at $\omega = {omega[0]:g}$ {shown.unit}".strip()
    return _draw(shown, lambda s: shown.curve(s, omega)[0], label, log, vmax, title, ax)


def structure_factor(
    momenta: Any,
    spectra: Sequence[Spectrum | None] | None = None,
    operators: Any = None,
    *,
    log: bool = False,
    vmax: float | None = None,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the connected static structure factor, summed over the operators, over the zone.

    It is `spectrum.structure_factor`, so it holds no Bragg peaks. The arguments are those of
    `constant_energy`.
    """
    shown = Quantity(gather(momenta, spectra, operators))
    return _draw(shown, shown.static, shown.static_label, log, vmax, title, ax)


def _draw(
    shown: Quantity,
    value: Callable[[Spectrum], float],
    label: str,
    log: bool,
    vmax: float | None,
    title: str | None,
    ax: "Axes | None",
) -> "Axes":
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Polygon

    source = shown.source
    if source.path is not None:
        raise InputError("a map needs momenta that cover an area, such as a grid, not a path")
    cells, owners, outline = zone.tiling(source.lattice, source.momenta, shown.periodic)
    values = np.array([np.nan if s is None else value(s) for s in source.spectra])
    norm = style.scale(style.ceiling(values[~source.missing]), vmax, log)

    ax = style.axes(ax, style.SQUARE, title)
    # A cell with no result is transparent, and shows this.
    gap = Polygon(outline, visible=bool(source.missing.any()), zorder=0.5, **style.GAP)
    ax.add_patch(gap)
    # Edges of their own colour close the seams that viewers leave between polygons.
    patches = PolyCollection(cells, norm=norm, cmap=style.COLOURS, edgecolors="face", lw=0.3)
    patches.set(array=style.floored(values[owners], norm), rasterized=len(cells) > _MOST_POLYGONS)
    ax.add_collection(patches, autolim=False)
    patches.set_clip_path(Polygon(outline, transform=ax.transData))
    _frame(ax, source.lattice, outline)
    style.colour_bar(ax, patches, label, cax=ax.inset_axes((1.03, 0, 0.05, 1)))

    entries: list[tuple[Artist, str]] = [(gap, style.GAP_LABEL)] if source.missing.any() else []
    unstable = source.momenta[~np.isnan([shown.negative(s) for s in source.spectra])]
    if len(unstable):
        (marks,) = ax.plot(*unstable.T, "v", color="C3", mec="white", mew=0.4, ms=4)
        entries.append((marks, "negative energy"))
    style.legend(ax, entries, loc="upper left", fontsize="x-small", handlelength=1.2)
    return ax


def _frame(ax: "Axes", lattice: Lattice, outline: np.ndarray) -> None:
    """The zone's boundary, its named points, and axes in radians marked in multiples of π."""
    from matplotlib.patches import Polygon
    from matplotlib.patheffects import withStroke
    from matplotlib.ticker import FuncFormatter, MultipleLocator

    size = np.ptp(outline, axis=0).max()
    low, high = outline.min(axis=0) - 0.07 * size, outline.max(axis=0) + 0.07 * size
    halo = [withStroke(linewidth=2, foreground="white")]
    ax.add_patch(Polygon(zone.boundary(lattice), fill=False, lw=0.8, path_effects=halo, zorder=2))
    for name, point in lattice.points.items():
        if ((low < point) & (point < high)).all():
            ax.plot(*point, "o", color="black", mec="white", mew=0.5, ms=3)
            text = style.printable(lattice._label(name))
            offset = {"xytext": (3, -2), "textcoords": "offset points", "va": "top"}
            ax.annotate(text, point, fontsize="small", path_effects=halo, **offset, **style.PLAIN)
    for axis, name in ((ax.xaxis, "x"), (ax.yaxis, "y")):
        axis.set_major_locator(MultipleLocator(np.pi * 2 ** np.ceil(np.log2(size / 4.5 / np.pi))))
        axis.set_major_formatter(FuncFormatter(_tick))
        axis.set_label_text(f"$k_{name}$  $(1/a)$")
    # y runs south, as it does in a state's pattern.
    ax.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]), aspect="equal")


def _tick(value: float, _: int | None) -> str:
    return "$" + format_component(value).replace("π", r"\pi") + "$"
