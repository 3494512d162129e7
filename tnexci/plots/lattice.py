"""A model's spins and bonds, to check that it is the one that was meant."""

import math
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from tnexci.crystals.bonds import classes, shells
from tnexci.crystals.crystal import Crystal
from tnexci.models.bonds.decomposition import Bond, bonds_of, cell_of, format_couplings
from tnexci.models.bulk.model import BulkModel
from tnexci.models.model import Model
from tnexci.models.terms import Spin
from tnexci.plots import style
from tnexci.support.checks import instance
from tnexci.system.lattice import has_depth, places_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE = (7.5, 6.0)  # inches

_VIEW = np.array([(1, 0), (0, 1), (0.3, 0.22)])  # z is drawn obliquely
_MOST_KINDS = 8  # of a crystal's bonds; more would hide each other
_SHELLS = 3  # of a crystal that has no model
_TURN, _TILT = 0.3, 0.5  # of the view, in radians
_REACH = np.indices((13, 13, 13)).reshape(3, -1).T - 6  # primitive cells that a picture can hold
_MOST_ENTRIES = 16
_ARROWS: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "zorder": 3}
_LABELS: dict[str, Any] = {
    "size": "x-small",
    "zorder": 5,
    "bbox": {"facecolor": "white", "edgecolor": "none", "pad": 0.6, "alpha": 0.85},
}


def lattice(
    model: Model | Crystal, *, title: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw a model's spins and its bonds, with one colour for each length and coupling.

    An arrow runs from the first spin to the second of D·(S_first × S_second). The spins are
    labelled (x, y, spin), as in `sites`. The y axis points up, so z points at the reader. A crystal
    is seen from the side, with its cell, and it has no arrows or labels.

    Args:
        model: Any Hamiltonian. Its terms on three or more spins are not drawn. For a bare
            `Crystal`, the classes of bonds in its first three shells are drawn.
        title, ax: As for `dispersion`.
    """
    given = model if isinstance(model, Crystal) else instance("model", model, Model)
    ax = style.axes(ax, SIZE, title)
    entries = (
        _draw_magnet(given, ax) if isinstance(given, Crystal | BulkModel) else _draw(given, ax)
    )
    options = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.12), "frameon": False}
    style.legend(ax, entries[:_MOST_ENTRIES], **options)
    return ax


def _draw(model: Model, ax: "Axes") -> style.Entries:
    from matplotlib.collections import LineCollection

    cell, count = cell_of(model), model.lattice.spin_count
    width, height = np.shape(cell.pattern)[::-1]
    patch = list(product(range(-1, max(width, 2) + 1), range(-1, max(height, 2) + 1)))
    places = {
        (*at, j): point @ _VIEW
        for at in patch
        for j, point in enumerate(places_at(model.lattice, at))
    }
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
    return entries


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


def _draw_magnet(given: Crystal | BulkModel, ax: "Axes") -> style.Entries:
    """A few cells of it, with one colour for each kind of bond."""
    from matplotlib.collections import LineCollection

    crystal: Crystal | None
    if isinstance(given, Crystal):
        crystal, vectors, places, kinds = given, given.primitive, given.places, _classes(given)
    else:
        crystal, vectors, places = given.crystal, given.magnet.vectors, given.magnet.places
        kinds = _pairs(given)
    cell, view = vectors if crystal is None else crystal.vectors, _side_view() if crystal else _VIEW
    inverse = np.linalg.inv(cell)
    steps = [np.diff(ends, axis=1)[:, 0] @ inverse for ends in kinds.values()]
    is_crowded = len(places) > 9.5 * abs(np.linalg.det(vectors @ inverse))
    least = (1, 1, 1) if is_crowded else (2, 2, 1)
    sides = np.ceil(np.abs(np.vstack([least, *steps])).max(axis=0) - 1e-6).clip(max=4)
    origins = _REACH[(_REACH[:, 2] == 0) | (crystal is not None)] @ vectors

    def repeated(points: np.ndarray) -> np.ndarray:
        """Of [group, point, axis], the copies that lie wholly within the picture."""
        every = (origins[:, None, None] + points).reshape(-1, *points.shape[1:])
        beyond = (np.abs(every @ inverse - sides / 2) - sides / 2)[..., : 3 if crystal else 2]
        return np.asarray(every[beyond.max(axis=(1, 2)) < 1e-6] @ view)

    entries: style.Entries = []
    for number, (label, ends) in enumerate(kinds.items()):
        lines = LineCollection(list(repeated(ends)), colors=f"C{number % 10}", label=label)
        lines.set(linewidth=0.9 if number else 2.4, zorder=2 if number else 1)
        entries.append((ax.add_collection(lines), label))
    sites = np.zeros(len(places), int) if crystal is None else crystal.kinds
    for site in range(sites.max() + 1):
        points, shade = repeated(places[sites == site, None])[:, 0], 1 - site / max(sites.max(), 1)
        ax.plot(*points.T, "o", color=str(shade), mec="black", ms=6, zorder=4)
    if crystal is None:
        ax.set(xlabel="x", ylabel="y", aspect="equal")
        return entries
    corners = np.indices((2, 2, 2)).reshape(3, -1).T
    edges = [(x, y) for x in corners for y in corners if (y >= x).all() and (y - x).sum() == 1]
    frame = list(np.array(edges) @ cell @ view)
    ax.add_collection(LineCollection(frame, colors="0.4", linewidths=0.6, linestyles=":"))
    for name, end in zip("abc", cell @ view, strict=True):
        ax.annotate(name, end, (-10, -10), textcoords="offset points", style="italic", zorder=5)
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()
    return entries


def _side_view() -> np.ndarray:
    cos, sin, rise = math.cos(_TURN), math.sin(_TURN), math.sin(_TILT)
    return np.array([(cos, -sin * rise), (sin, cos * rise), (0, math.cos(_TILT))])


def _classes(crystal: Crystal) -> dict[str, np.ndarray]:
    """The Cartesian ends of the bonds of each class."""
    kinds = {}
    for number, (length, bonds) in enumerate(shells(crystal, _SHELLS)[:_SHELLS], 1):
        for group in classes(crystal, bonds):
            label = f"shell {number}, {length:.4g} Å, as {group[0].written(crystal)}"
            kinds[label] = np.array([bond.ends(crystal) for bond in group]) @ crystal.vectors
    return kinds


def _pairs(model: BulkModel) -> dict[str, np.ndarray]:
    """The ends of the bonds, grouped by length and by the invariants of their couplings."""
    sizes: dict[str, float] = {}
    magnet, kinds = model.magnet, dict[str, list[np.ndarray]]()
    spins, cells, numbers, _ = magnet.pairs
    ends = magnet.places[spins] + cells @ magnet.vectors
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    for n in np.argsort(lengths.round(6), kind="stable"):
        matrix = numbers[n, :3, :3]
        axes = np.linalg.eigvalsh(matrix + matrix.T) / 2
        values = dict.fromkeys(f"{x:.3g}" for x in (axes / magnet.size).round(9) * magnet.size + 0)
        label = f"length {lengths[n]:.4g}{' Å' * bool(model.crystal)}: exchange {', '.join(values)}"
        if (dm := np.linalg.norm(matrix - matrix.T) / math.sqrt(8)) > 1e-9 * magnet.size:
            label += f"; |dm| {dm:.3g}"
        kinds.setdefault(label, []).append(ends[n])
        sizes[label] = float(np.linalg.norm(numbers[n]))
    strongest = sorted(sizes, key=sizes.__getitem__)[-_MOST_KINDS:]
    return {label: np.array(each) for label, each in kinds.items() if label in strongest}
