"""Space groups, as operations on fractional coordinates, and the cells that they fit."""

import re
import warnings
from collections.abc import Iterable, Sequence
from reprlib import repr as brief
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tnexci.errors import InputError
from tnexci.support.checks import as_array, is_integer

if TYPE_CHECKING:  # gemmi and spglib are loaded on first use, since most jobs have no crystal
    import gemmi

UNNAMED = "in a setting of its own"
TYPED = 1e-3  # the relative error of lengths and couplings that were typed to a few digits

_MOST_OPERATIONS = 192


class Group(NamedTuple):
    """Each operation takes the row x to x @ turn + shift."""

    name: str
    turns: np.ndarray
    shifts: np.ndarray
    triplets: tuple[str, ...]

    @classmethod
    def of(cls, name: str, operations: Iterable["gemmi.Op"]) -> "Group":
        listed = list(operations)
        matrices = np.array([operation.float_seitz() for operation in listed])
        triplets = tuple(operation.triplet() for operation in listed)
        return cls(name, matrices[:, :3, :3].swapaxes(1, 2), matrices[:, :3, 3] % 1, triplets)

    @property
    def centrings(self) -> np.ndarray:
        return np.asarray(self.shifts[(self.turns == np.eye(3)).all(axis=(1, 2))])


def as_cell(cell: object) -> np.ndarray:
    """The rows a, b and c. From lengths and angles, a lies along x and b in the xy plane."""
    array = as_array(cell, "the cell")
    if np.iscomplexobj(array) or array.shape not in ((6,), (3, 3)):
        raise InputError(
            f"a cell is [a, b, c, α, β, γ] in Å and degrees, or three vectors, not {brief(cell)}"
        )
    if not np.abs(array).max() < 1e6:
        raise InputError(f"the cell {array.tolist()} is too large; its lengths are in Å")
    if array.ndim == 1:
        lengths, angles = array[:3], array[3:]
        if lengths.min() <= 0 or angles.min() < 5 or angles.max() > 175:
            raise InputError(
                f"a cell needs positive lengths, and angles from 5 to 175 degrees; not {cell}"
            )
        bc, ac, ab = np.cos(np.radians(angles)).round(15)
        metric = np.outer(lengths, lengths) * [[1, ab, ac], [ab, 1, bc], [ac, bc, 1]]
    else:
        metric = array @ array.T
    least, _, most = np.linalg.eigvalsh(metric)
    if least <= 1e-8 * most or least < 1e-6:
        raise InputError(f"the cell {array.tolist()} encloses no volume, or almost none")
    return array if array.ndim == 2 else np.linalg.cholesky(metric)


def as_group(given: object, vectors: np.ndarray) -> Group:
    """The group of a symbol, a number or operations. The cell tells which axes are meant."""
    import gemmi

    if isinstance(given, Group):
        return given
    if isinstance(given, list | tuple) and all(isinstance(each, str) for each in given):
        return from_triplets(given)
    text = str(given).strip().replace("−", "-").replace("_", "")
    entry = None
    if (is_integer(given) or isinstance(given, str)) and text.isascii() and 0 < len(text) < 40:
        number, colon, choice = text.partition(":")
        if number.strip().isdigit():
            known = 1 <= int(number) <= 230
            text = gemmi.find_spacegroup_by_number(int(number)).hm + colon + choice if known else ""
        entry = gemmi.find_spacegroup_by_name(text) if text else None
    if entry is None:
        raise InputError(
            f'unknown space group {brief(given)}; give its number, or a symbol such as "P4/mmm", '
            '"R-3m" or "P21/c"'
        )
    if ":" not in text and entry.ext in ("1", "2"):
        raise InputError(
            f"the space group {entry.hm} has two choices of origin, which put the same "
            f'coordinates on different sites; write "{entry.hm}:1", or "{entry.hm}:2" for the '
            "origin on a centre of inversion"
        )
    if ":" not in text and entry.ext in ("H", "R"):
        a, _, c = vectors
        entry = gemmi.find_spacegroup_by_name(
            f"{entry.hm}:{'H' if abs(a @ c) < TYPED * (a @ a) else 'R'}"
        )
    return Group.of(entry.xhm(), entry.operations())


def from_triplets(triplets: Sequence[str]) -> Group:
    """The group of all these operations, each written like "-y, x, z+1/2"."""
    import gemmi

    if not 0 < len(triplets) <= _MOST_OPERATIONS:
        raise InputError(
            f"a space group has 1 to {_MOST_OPERATIONS} operations, not {len(triplets)}"
        )
    texts = (re.sub(r"(?i)(?<=\d)(?=[xyz])", "*", text) for text in ("x,y,z", *triplets))
    try:
        operations = {(x := gemmi.Op(text).wrap()).triplet(): x for text in texts}
    except (RuntimeError, ValueError) as error:
        raise InputError(f"a symmetry operation cannot be read: {error}") from None
    listed = list(operations.values())
    is_singular = any(abs(x.det_rot()) != x.DEN**3 for x in listed)
    if is_singular or any(
        (x * y).wrap().triplet() not in operations for x in listed for y in listed
    ):
        raise InputError("the symmetry operations do not form a group; is one missing?")
    entry = gemmi.find_spacegroup_by_ops(gemmi.GroupOps(listed))
    return Group.of(entry.xhm() if entry else UNNAMED, listed)


def fitted_cell(vectors: np.ndarray, group: Group) -> np.ndarray:
    """The nearest cell that has the group's symmetry exactly."""
    metric = vectors @ vectors.T
    images = group.turns @ metric @ group.turns.swapaxes(1, 2)
    lengths = np.sqrt(np.diag(metric))
    if (np.abs(images - metric) > 2 * TYPED * np.outer(lengths, lengths)).any():
        raise InputError(
            f"the cell does not have the symmetry of the space group {group.name}; check its "
            "lengths and angles, and the group's setting"
        )
    axes = np.linalg.solve(np.linalg.cholesky(metric), vectors)
    return np.asarray(np.linalg.cholesky(images.mean(axis=0)) @ axes)


def primitive_cell(vectors: np.ndarray, group: Group) -> np.ndarray:
    """Rows that span every translation of the group."""
    import spglib

    centrings = group.centrings
    if len(centrings) == 1:
        return vectors
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of its errors
        points = vectors, centrings, [1] * len(centrings)
        cell = spglib.standardize_cell(points, to_primitive=True, no_idealize=True)  # type: ignore[arg-type]
    assert cell is not None
    return np.asarray(cell[0])
