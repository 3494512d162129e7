"""A model's spins and bonds, to check that it is the one that was meant."""

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from tnexci.models.bonds.decomposition import Bond, bonds_of, cell_of, format_couplings
from tnexci.models.model import Model
from tnexci.models.terms import Spin
from tnexci.plots import style
from tnexci.support.checks import instance
from tnexci.system.lattice import has_depth, places_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE = (7.5, 6.0)  # inches

_VIEW = np.array([(1, 0), (0, 1), (0.3, 0.22)])  # z is drawn obliquely
_MOST_ENTRIES = 16
_ARROWS: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "zorder": 3}
_LABELS: dict[str, Any] = {
    "size": "x-small",
    "zorder": 5,
    "bbox": {"facecolor": "white", "edgecolor": "none", "pad": 0.6, "alpha": 0.85},
}


def lattice(model: Model, *, title: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw a model's spins and its bonds, with one colour for each length and coupling.

    An arrow runs from the first spin to the second of D·(S_first × S_second). The spins are
    labelled (x, y, spin), as in `sites`. The y axis points up, so z points at the reader.

    Args:
        model: Any Hamiltonian. Its terms on three or more spins are not drawn.
        title, ax: As for `dispersion`.
    """
    from matplotlib.collections import LineCollection

    model = instance("model", model, Model)
    cell, count = cell_of(model), model.lattice.spin_count
    width, height = np.shape(cell.pattern)[::-1]
    patch = list(product(range(-1, max(width, 2) + 1), range(-1, max(height, 2) + 1)))
    places = {
        (*at, j): point @ _VIEW
        for at in patch
        for j, point in enumerate(places_at(model.lattice, at))
    }
    ax = style.axes(ax, SIZE, title)
    entries: style.Entries = []
    kinds = _kinds(bonds_of(model))
    shortest = min((kind[0].length for kind in kinds.values()), default=0)
    for number, (label, kind) in enumerate(kinds.items()):
        ends = np.array(
            [
                (places[first], places[second])
                for bond in kind
                for first, second in _translates(bond, patch, model)
                if second in places
            ]
        ).reshape(-1, 2, 2)
        is_near, colour = kind[0].length <= 1.001 * shortest, f"C{number % 10}"
        lines = LineCollection(list(ends), colors=colour, linewidths=2.4 if is_near else 0.9)
        lines.set(label=label, zorder=2 if is_near else 1, linestyle="-" if number < 10 else "--")
        ax.add_collection(lines)
        entries.append((lines, label))
        if kind[0].dm.any():
            steps = 0.12 * (ends[:, 1] - ends[:, 0])
            starts = ends[:, 0] + 5.5 * steps
            ax.quiver(*starts.T, *steps.T, color=colour, width=0.004, headwidth=5, **_ARROWS)
    for j in range(count):
        points = np.array([point for site, point in places.items() if site[2] == j])
        shade = str(1 - j / max(count - 1, 1))
        ax.plot(*points.T, "o", color=shade, mec="black", ms=7, zorder=4)
    for site, point in places.items():
        if 0 <= site[0] < max(width, 2) and 0 <= site[1] < max(height, 2):
            name = ",".join(map(str, site[: 2 + (count > 1)]))
            ax.annotate(name, point, (5, 5), textcoords="offset points", **_LABELS)
    depth = ", with z drawn up and to the right" if has_depth(model.lattice) else ""
    ax.set(xlabel=f"x{depth}", ylabel="y", aspect="equal")
    options = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.12), "frameon": False}
    style.legend(ax, entries[:_MOST_ENTRIES], **options)
    return ax


def _is_reversed(bond: Bond) -> bool:
    """Bonds whose D are opposite are one kind, run through in opposite directions."""
    return bool(bond.dm[np.argmax(np.abs(bond.dm).round(9))] < 0)


def _kinds(bonds: list[Bond]) -> dict[str, list[Bond]]:
    kinds: dict[str, list[Bond]] = {}
    for bond in bonds:
        couplings = bond.couplings
        if _is_reversed(bond):
            couplings["dm"] = -bond.dm
        label = f"length {bond.length:.3g}: {format_couplings(couplings)}"
        kinds.setdefault(label, []).append(bond)
    return kinds


def _translates(bond: Bond, patch: list[tuple[int, int]], model: Model) -> list[tuple[Spin, Spin]]:
    (x0, y0, i), (x1, y1, j) = bond.sites[::-1] if _is_reversed(bond) else bond.sites
    cell = cell_of(model)
    alike = [(x, y) for x, y in patch if cell.site(x, y) == cell.site(x0, y0)]
    return [((x, y, i), (x + x1 - x0, y + y1 - y0, j)) for x, y in alike]
