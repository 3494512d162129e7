"""The bonds of a crystal, and what its symmetry makes of a coupling on one of them."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from tnexci.crystals.crystal import Crystal, CrystalOperation
from tnexci.crystals.groups import TYPED
from tnexci.errors import InputError
from tnexci.system.momenta import format_triple

Step = tuple[int, int, int]

MAX_SHELL = 100

_MAX_CANDIDATES = 2_000_000


class CrystalBond(NamedTuple):
    """From a spin of the cell 0 to a spin of another primitive cell."""

    first: int
    second: int
    cell: Step

    @property
    def reversed(self) -> "CrystalBond":
        x, y, z = self.cell
        return CrystalBond(self.second, self.first, (-x, -y, -z))

    @property
    def is_forward(self) -> bool:
        """True of exactly one of a bond and its reverse."""
        return (self.second, self.cell) > (self.first, (0, 0, 0))

    def image(self, operation: CrystalOperation) -> "CrystalBond":
        i, j, cell = self
        x, y, z = (cell @ operation.turn + operation.cells[j] - operation.cells[i]).tolist()
        return CrystalBond(int(operation.spins[i]), int(operation.spins[j]), (x, y, z))

    def ends(self, crystal: Crystal) -> np.ndarray:
        """The positions of its two spins, in fractions of the cell as given."""
        step = self.cell @ crystal.primitive @ np.linalg.inv(crystal.vectors)
        return np.array([crystal.positions[self.first], crystal.positions[self.second] + step])

    def length(self, crystal: Crystal) -> float:
        return float(np.linalg.norm(np.diff(self.ends(crystal), axis=0) @ crystal.vectors))

    def written(self, crystal: Crystal) -> str:
        """The bond as the `between` of a model file would give it."""
        return f"[{', '.join(map(format_triple, self.ends(crystal)))}]".translate(_SQUARE)


_SQUARE = str.maketrans("()", "[]")


def cells_within(vectors: np.ndarray, radius: float, most: int = _MAX_CANDIDATES) -> np.ndarray:
    """Whole numbers n, among them all with |n @ vectors| up to the radius."""
    reach = np.ceil(radius * np.linalg.norm(np.linalg.inv(vectors), axis=0))
    if np.prod(2 * reach + 1) > most:
        raise InputError("this reaches over too many cells")
    return np.array(list(itertools.product(*(range(-int(n), int(n) + 1) for n in reach))))


def shells(
    crystal: Crystal, count: int = 1, radius: float = 0.0
) -> list[tuple[float, list[CrystalBond]]]:
    """The length and the forward bonds of at least so many shells, and of all up to the radius."""
    vectors, spins = crystal.primitive, len(crystal.kinds)
    apart = (crystal.places - crystal.places[:, None]) @ np.linalg.inv(vectors)
    nearest = -np.rint(apart).astype(int)
    reach = max(radius, (abs(np.linalg.det(vectors)) / spins) ** (1 / 3))
    while True:
        cells = cells_within(vectors, 1.01 * reach, _MAX_CANDIDATES // spins**2)
        lengths = np.linalg.norm(((apart + nearest)[:, :, None] + cells) @ vectors, axis=-1)
        near = sorted(
            (lengths[i, j, n], bond)
            for i, j, n in np.argwhere(lengths < 1.01 * reach).tolist()
            if (bond := CrystalBond(i, j, tuple((nearest[i, j] + cells[n]).tolist()))).is_forward
        )
        groups: list[tuple[float, list[CrystalBond]]] = []
        for length, bond in near:
            if not groups or length > groups[-1][0] * (1 + TYPED):
                groups.append((float(length), []))
            groups[-1][1].append(bond)
        if len(whole := [(x, sorted(bonds)) for x, bonds in groups if x <= reach]) >= count:
            return whole
        reach *= 1.3


def images(
    crystal: Crystal, bond: CrystalBond, exchange: np.ndarray
) -> Iterator[tuple[CrystalBond, np.ndarray]]:
    """The forward bond and the matrix that each operation makes of these."""
    for operation in crystal.operations:
        image = bond.image(operation)
        turned = operation.rotation @ exchange @ operation.rotation.T
        yield (image, turned) if image.is_forward else (image.reversed, turned.swapaxes(-1, -2))


def classes(crystal: Crystal, bonds: Sequence[CrystalBond]) -> list[list[CrystalBond]]:
    """These forward bonds, grouped with those that symmetry relates to them."""
    groups: dict[CrystalBond, list[CrystalBond]] = {}
    for bond in bonds:
        if not any(bond in group for group in groups.values()):
            groups[bond] = [bond, *{x for x, _ in images(crystal, bond, np.eye(3))} - {bond}]
    return list(groups.values())


def spread(
    crystal: Crystal, bonds: Sequence[CrystalBond], exchange: np.ndarray
) -> dict[CrystalBond, np.ndarray]:
    """The matrix of every bond that symmetry relates to these, which each have the one given."""
    matrices: dict[CrystalBond, list[np.ndarray]] = {}
    for bond in bonds:
        for image, matrix in images(crystal, bond, exchange):
            matrices.setdefault(image, []).append(matrix)
    means = {bond: np.mean(each, axis=0) for bond, each in matrices.items()}
    for bond in bonds:
        mean = means[bond] if bond.is_forward else means[bond.reversed].T
        if is_forbidden(exchange, mean):
            several = (
                " Symmetry turns the matrix from one bond to the next, so give it for one alone."
            ) * (len(bonds) > 1)
            raise InputError(
                f"the space group {crystal.space_group} forbids this coupling.{several} For "
                f"between = {bond.written(crystal)}, it allows {allowed(crystal, bond)}"
            )
    return means


def is_forbidden(matrix: np.ndarray, symmetrised: np.ndarray) -> bool:
    """Whether the mean over a symmetry changes a matrix by more than its typed digits explain."""
    # Against the anisotropic part, so that a large isotropic one does not hide a forbidden term.
    size = np.abs(matrix - np.trace(matrix) / len(matrix) * np.eye(len(matrix))).max()
    slack = 5 * TYPED * size + 1e-12 * np.abs(matrix).max()
    return bool(np.abs(symmetrised - matrix).max() > slack)


def allowed(crystal: Crystal, bond: CrystalBond) -> str:
    """The forms of `exchange` and `dm` on this bond, with letters for free numbers."""
    units, forward = np.eye(9).reshape(9, 3, 3), bond if bond.is_forward else bond.reversed
    projected = np.mean([x for image, x in images(crystal, forward, units) if image == forward], 0)
    transposed = projected.swapaxes(1, 2)
    dm = (projected - transposed)[:, [1, 2, 0], [2, 0, 1]]
    letters = iter("ABCDEFGHI")
    return f"exchange = {form(projected + transposed, letters)} and dm = {form(dm, letters)}"


def form(spanning: np.ndarray, letters: Iterator[str]) -> str:
    """The general combination of these arrays as text, with a letter for each free number."""
    flat = spanning.reshape(len(spanning), -1).round(12)
    basis = scipy.linalg.orth(flat.T, rcond=1e-8).T if flat.any() else flat[:0]
    pivots: list[int] = []
    for column in range(flat.shape[1] if len(basis) else 0):
        if np.linalg.matrix_rank(basis[:, [*pivots, column]], tol=1e-8) > len(pivots):
            pivots.append(column)
    rows, names = np.linalg.solve(basis[:, pivots], basis), [next(letters) for _ in pivots]

    def element(column: np.ndarray) -> str:
        terms = (f"{x:+.4g}*{name}" for x, name in zip(column, names, strict=True) if abs(x) > 1e-8)
        return "".join(terms).replace("+1*", "+").replace("-1*", "-").lstrip("+") or "0"

    elements = np.reshape([element(column) for column in rows.T], spanning.shape[1:])
    return str(elements.tolist()).replace("'", "")
