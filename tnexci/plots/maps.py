"""Maps over the Brillouin zone: S(k, ω) at one energy, and the static structure factor."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tnexci.crystals.crystal import Crystal
from tnexci.errors import InputError
from tnexci.neutron import Experiment
from tnexci.plots import style, zone
from tnexci.plots.intensity import quantity
from tnexci.plots.photoemission import SpectralFunction
from tnexci.plots.quantity import Quantity
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.checks import as_real
from tnexci.system.lattice import Lattice, label_of
from tnexci.system.momenta import format_component

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIDE = 60  # of the grid on which a run with `interpolate` is drawn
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
    neutron: Experiment | None = None,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw S(k, ω) at one energy, summed over the operators, with the zone's boundary.

    Args:
        momenta: The result of a run, `lattice.grid`, or any list of momenta that covers an area.
            On a crystal they must lie in one plane of (H, K, L), and no boundary is drawn.
        energy: The ω of the map.
        spectra, operators, eta, log, vmax, neutron, title, ax: As for `dispersion`.
    """
    omega = as_real(energy, "the energy")
    shown = quantity(momenta, spectra, operators, neutron, eta)
    label = f"{shown.label} at {omega:g} {shown.unit}" if shown.unit else ""
    return _draw(
        shown, omega, label or rf"{shown.label} at $\omega = {omega:g}$", log, vmax, title, ax
    )


def structure_factor(
    momenta: Any,
    spectra: Sequence[Spectrum | None] | None = None,
    operators: Any = None,
    *,
    log: bool = False,
    vmax: float | None = None,
    neutron: Experiment | None = None,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the connected static structure factor, summed over the operators, over the zone.

    It is `spectrum.structure_factor`, so it holds no Bragg peaks. With `neutron`, it is the
    inelastic intensity integrated over energy. The arguments are those of `constant_energy`.
    """
    shown = quantity(momenta, spectra, operators, neutron)
    if len(shown.sides) == 2:  # removal and addition would add up to a constant
        shown = SpectralFunction(shown.sides[-1].source)
    return _draw(shown, None, shown.static_label, log, vmax, title, ax)


def _draw(
    shown: Quantity,
    omega: float | None,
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
    momenta, space, length = source.momenta, source.space, shown.length or 1.0
    if isinstance(space, Crystal):
        section = zone.Section.through(space, momenta)
        places, units = section.coordinates, section.lengths
        cells, points, owners, outline = zone.voronoi_cells(None, places * units)
        values = shown.values(omega, owners, momenta[owners])
    else:
        if is_finer := source.between is not None and len(momenta) < _SIDE**2:
            momenta = space.grid(_SIDE)
        places, units = source.momenta / length, np.full(2, length)
        cells, points, owners, outline = zone.voronoi_cells(space, momenta)
        values = shown.values(omega, None if is_finer else owners, points)
    missing = bool(np.isnan(values).any())
    # Each momentum counts once, however many images it has.
    peaks = np.full(len(momenta), np.nan)
    np.fmax.at(peaks, owners, values)
    norm = style.scale(style.ceiling(style.present(peaks)), vmax, log)
    cells, points, outline = [cell / units for cell in cells], points / units, outline / units

    ax = style.axes(ax, style.SQUARE, title)
    # A cell with no result is transparent, and shows this.
    gap = Polygon(outline, visible=missing, zorder=0.5, **style.GAP)
    ax.add_patch(gap)
    patches = PolyCollection(cells, norm=norm, cmap=style.COLOURS, antialiased=False)
    # Edges of their own colour close the seams that viewers leave between polygons.
    patches.set(edgecolor="face", linewidth=0.2, rasterized=len(cells) > _MOST_POLYGONS)
    patches.set_array(style.floored(values, norm))
    ax.add_collection(patches, autolim=False)
    patches.set_clip_path(Polygon(outline, transform=ax.transData))
    style.colour_bar(ax, patches, label)

    entries: style.Entries = [(gap, style.GAP_LABEL)] if missing else []
    unstable = places[~np.isnan(shown.negatives())]
    if len(unstable):
        (marks,) = ax.plot(*unstable.T, "v", color="C3", mec="white", mew=0.4, ms=4)
        entries.append((marks, "negative energy"))
    if source.interpolated.any():
        solved = places[~source.interpolated & [s is not None for s in source.spectra]]
        (marks,) = ax.plot(*solved.T, ".", color="C2", ms=1.5)
        entries.append((marks, style.SOLVED_LABEL))
    options = {"ncols": 2, "frameon": False, "handlelength": 1.2, "borderaxespad": 0.1}
    style.legend(ax, entries, loc="upper center", **options)
    if isinstance(space, Crystal):
        low, high = outline.min(axis=0), outline.max(axis=0)
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        ax.set(xlabel=section.labels[0], ylabel=section.labels[1])
        shape = np.ptp(outline * units, axis=0)
        # True angles, unless that would leave a sliver.
        ax.set_aspect(units[1] / units[0] if shape.max() < 3 * shape.min() else "auto")
        return ax
    named = {label_of(space, n): np.divide(k, length) for n, k in space.points.items()}
    _name_points(ax, named, outline, points, norm(style.floored(values, norm)))
    _draw_axes(ax, space, outline, shown.length, headroom=0.08 * bool(entries))
    return ax


def _name_points(
    ax: "Axes",
    named: dict[str, np.ndarray],
    outline: np.ndarray,
    points: np.ndarray,
    levels: np.ndarray,
) -> None:
    """In white where the colour under the name is dark, and in black elsewhere."""
    from matplotlib.path import Path

    inside = Path(outline).contains_point
    size, centre = np.ptp(outline, axis=0).max(), outline.mean(axis=0)
    for name, point in named.items():
        if not inside(point + 1e-6 * (centre - point)):
            continue
        x, y = at = point + 0.032 * size
        level = np.ma.filled(levels, 1)[np.linalg.norm(points - at, axis=1).argmin()]
        colour = "white" if inside(at) and level < 0.6 else "black"
        ax.plot(*point, "o", color="white", mec="black", mew=0.5, ms=3)
        text = style.printable(name)
        ax.text(x, y, text, color=colour, size="small", ha="center", va="center", **style.PLAIN)


def _draw_axes(
    ax: "Axes", lattice: Lattice, outline: np.ndarray, length: float | None, headroom: float
) -> None:
    """The zone's boundary, and axes in 1/Å, or in radians that are marked in multiples of π."""
    from matplotlib.patches import Polygon
    from matplotlib.ticker import FuncFormatter, MultipleLocator

    corners = zone.boundary(lattice) / (length or 1.0)
    ax.add_patch(Polygon(corners, fill=False, edgecolor="0.6", linewidth=1, label="zone boundary"))
    size = np.ptp(outline, axis=0).max()
    for axis, name in ((ax.xaxis, "x"), (ax.yaxis, "y")):
        if length:
            axis.set_label_text(f"$Q_{name}$  ({style.PER_ANGSTROM})")
            continue
        axis.set_major_locator(MultipleLocator(np.pi * 2 ** np.ceil(np.log2(size / 4.5 / np.pi))))
        axis.set_major_formatter(FuncFormatter(_tick))
        axis.set_label_text(f"$k_{name}$  $(1/a)$")
    ax.ignore_existing_data_limits = True
    margin = 0.045 * size
    ax.update_datalim(
        [outline.min(axis=0) - margin - (0, headroom * size), outline.max(axis=0) + margin]
    )
    ax.margins(0.025)
    ax.set_aspect("equal", adjustable="datalim")
    ax.yaxis.set_inverted(True)  # y runs south, as it does in a state's pattern


def _tick(value: float, _: int | None) -> str:
    return "$" + format_component(value).replace("π", r"\pi") + "$"
