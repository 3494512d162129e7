"""The momenta that a job's [spectrum] asks for, with their labels."""

import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.models.bulk.momenta import from_plane
from tnexci.models.model import Model
from tnexci.models.notation import PATH_POINTS, parse_corners
from tnexci.runs.job.tables import only_with
from tnexci.support.checks import as_list, one_among, within
from tnexci.support.text import quote
from tnexci.system.momenta import MAX_MOMENTA, MomentumPath, zone_grid

Momenta = MomentumPath | np.ndarray | tuple[Any, ...]


def read_momenta(
    table: Mapping[str, Any], model: Model, is_layer: bool = True
) -> tuple[Momenta, tuple[str, ...]]:
    kind = one_among(table, ("momenta", "path", "grid"))
    only_with(table, ("points",), "path")
    given, lattice = table[kind], model.crystal or model.lattice
    if kind == "grid":
        if "labels" in table:
            raise InputError("labels go with a path or with momenta, not with a grid")
        if is_layer or model.crystal is None:
            grid = from_plane(model, model.lattice.grid(given))
        else:  # in the plane of a* and b*
            grid = np.pad(zone_grid(np.eye(2), given), [(0, 0), (0, 1)])
        return grid, ("",) * len(grid)
    if isinstance(given, MomentumPath):
        if "points" in table:
            raise InputError("this path has its points already; leave points out")
        path = given
        lattice.momentum(path.momenta[0])  # which refuses a path of the other kind
    elif kind == "path":
        with within("path"):
            corners = parse_corners(given) if isinstance(given, str) else given
            path = lattice.path(corners, table.get("points", PATH_POINTS))
    else:
        listed = [given] if isinstance(given, str) else as_list(given, "momenta")
        if not 1 <= len(listed) <= MAX_MOMENTA:
            raise InputError(f"momenta must list 1 to {MAX_MOMENTA}, not {len(listed)}")
        if all(isinstance(k, int | float) for k in listed):
            raise InputError('momenta is a list of pairs or of texts, as [[3.14, 0]] or ["pi,0"]')
        points = tuple(lattice.momentum(k) for k in listed)
        typed = [k.strip() if isinstance(k, str) and k.isprintable() else "" for k in listed]
        return points, _labels(table.get("labels", typed), len(points), "momentum")
    names = _labels(table.get("labels", path.labels), len(path.ticks), "corner")
    labels = [""] * len(path)
    for tick, name in zip(path.ticks, names, strict=True):
        labels[np.abs(path.distances - tick).argmin()] = name
    return MomentumPath(path.momenta, path.distances, path.ticks, names), tuple(labels)


def _labels(given: Any, count: int, what: str) -> tuple[str, ...]:
    labels = as_list(given, "labels")
    if len(labels) != count:
        raise InputError(f"labels needs one for each {what}, which is {count}, not {len(labels)}")
    for label in labels:
        if (
            not isinstance(label, str)
            or len(label) > 200
            or any(unicodedata.category(c) in ("Cc", "Cs") for c in label)
        ):
            raise InputError(f"a label must be one short line of text, not {quote(label)}")
    return tuple(labels)
