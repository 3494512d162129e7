"""Operators on several tensors, as numbers times products of operators on one tensor each.

A bond between spins has a handful of such factors, however many states its tensors have. So sums,
rotations and comparisons cost next to nothing in this form, where whole matrices can take minutes.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from tnexci.support.checks import Offset
from tnexci.system.spins import without_dust

ROUNDING = 1e-14  # of the largest number


class Factored(NamedTuple):
    """Σ numbers[a, b, …] factors[0][a] ⊗ factors[1][b] ⊗ …, on the tensors at `offsets`.

    As `total` returns it, each tensor's factors are real, start with the identity, and are
    orthonormal under tr(A†B)/d. The other methods keep the last two.
    """

    offsets: tuple[Offset, ...]
    numbers: np.ndarray
    factors: tuple[np.ndarray, ...]  # for each tensor, a stack of d × d matrices

    @property
    def constant(self) -> complex:
        """The mean over all states."""
        return complex(self.numbers.flat[0])

    @property
    def size(self) -> float:
        """The root of the mean square of its singular values."""
        return _norm(self.numbers)

    @property
    def tolerance(self) -> float:
        """The size of a change that can be put down to rounding."""
        return 1e-10 * abs(self.numbers).ravel()[1:].max(initial=0) + ROUNDING * abs(self.constant)

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(total([self]).numbers)

    def times(self, number: float) -> "Factored":
        return self._replace(numbers=number * self.numbers)

    def conjugate(self) -> "Factored":
        return Factored(self.offsets, self.numbers.conj(), tuple(map(np.conj, self.factors)))

    def adjoint(self) -> "Factored":
        factors = tuple(stack.conj().swapaxes(1, 2) for stack in self.factors)
        return Factored(self.offsets, self.numbers.conj(), factors)

    def turned(self, unitaries: Iterable[np.ndarray]) -> "Factored":
        """U† O U, with a unitary for each tensor."""
        pairs = zip(unitaries, self.factors, strict=True)
        return self._replace(factors=tuple(u.conj().T @ stack @ u for u, stack in pairs))

    def moved(self, matrix: np.ndarray) -> tuple[Offset, "Factored"]:
        """After a rotation or mirror: the corner of its box, and the term as seen from there."""
        moved = np.array(self.offsets) @ matrix.T
        left, top = moved.min(axis=0).tolist()
        images = [(x - left, y - top) for x, y in moved.tolist()]
        order = sorted(range(len(images)), key=images.__getitem__)
        factors = tuple(self.factors[n] for n in order)
        return (left, top), Factored(tuple(sorted(images)), self.numbers.transpose(order), factors)


def total(parts: Sequence[Factored]) -> Factored:
    """The sum of operators on the same tensors, with any factors. It is real if its matrix is."""
    tables, bases = [part.numbers for part in parts], []
    for stacks in zip(*(part.factors for part in parts), strict=True):
        basis, coordinates = _real_basis(np.concatenate(stacks))
        shares = np.split(coordinates, np.cumsum(list(map(len, stacks)))[:-1])
        tables = [np.tensordot(x, share, (0, 0)) for x, share in zip(tables, shares, strict=True)]
        bases.append(basis)
    # A large constant, which comes first, leaves less rounding in the rest than a coupling does.
    largest = max(abs(x).ravel()[1:].max(initial=abs(x.flat[0]) / 100) for x in tables)
    return Factored(parts[0].offsets, without_dust(np.sum(tables, axis=0), largest), tuple(bases))


def distance(term: Factored, others: Iterable[Factored]) -> float:
    """The size of its difference from the one among these that is on its tensors, or from zero."""
    other = next((x for x in others if x.offsets == term.offsets), None)
    if other is None:
        return term.size
    # One tensor after another, the other's factors are projected on the term's.
    numbers, d, lost = other.numbers, term.factors[0].shape[-1], []
    for stacks in zip(term.factors, other.factors, strict=True):
        ours, theirs = (stack.reshape(-1, d * d) / math.sqrt(d) for stack in stacks)
        overlaps, table = theirs @ ours.conj().T, numbers.reshape(len(theirs), -1).T
        lost.append(_norm(table @ (theirs - overlaps @ ours)))
        numbers = table @ overlaps
    return math.hypot(*lost, _norm(numbers.ravel() - term.numbers.ravel()))


def first_difference(ours: list[Factored], theirs: list[Factored]) -> tuple[Offset, ...] | None:
    """The offsets of the first term in which two lists differ by more than rounding."""
    shared = {term.offsets for term in ours}
    pairs = [(x, theirs) for x in ours] + [(x, []) for x in theirs if x.offsets not in shared]
    return min(
        (x.offsets for x, others in pairs if distance(x, others) > x.tolerance), default=None
    )


def split(matrix: np.ndarray, dims: Sequence[int]) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """The numbers and the fewest factors that make up a matrix on spaces of these sizes."""
    order = np.arange(2 * len(dims)).reshape(2, -1).T.ravel()
    numbers, factors = matrix.reshape(*dims, *dims).transpose(order).reshape(np.square(dims)), []
    for dim in dims:
        basis = row_basis(numbers.reshape(dim * dim, -1).T, ROUNDING)
        numbers = np.tensordot(numbers, basis.conj(), (0, 1))
        factors.append(basis.reshape(-1, dim, dim))
    return numbers, tuple(factors)


def row_basis(table: np.ndarray, share: float, size: float | None = None) -> np.ndarray:
    """Orthonormal rows that span these, down to a share of `size` or of the largest direction."""
    used = table.any(axis=0)  # spin matrices are mostly zeros
    kept = table[table.any(axis=1)][:, used]
    _, values, rows = np.linalg.svd(kept, full_matrices=False)
    rows = rows[values > share * (values.max(initial=0) if size is None else size)]
    basis = np.zeros((len(rows), table.shape[1]), rows.dtype)
    basis[:, used] = rows
    return basis


def _norm(array: np.ndarray) -> float:
    """The norm by SciPy, which unlike NumPy's does not overflow."""
    return float(scipy.linalg.norm(np.ravel(array), check_finite=False))


def _real_basis(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factors as `total` returns them, and a row of coordinates for each of these matrices."""
    d = stack.shape[-1]
    rows, identity = stack.reshape(-1, d * d), np.eye(d).ravel()
    means = rows @ identity / d
    traceless = rows - np.outer(means, identity)
    scaled = traceless / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    basis = row_basis(np.concatenate([scaled.real, scaled.imag]), ROUNDING, 1.0) * math.sqrt(d)
    factors = np.vstack([identity, basis]).reshape(-1, d, d)
    return factors, np.column_stack([means, traceless @ basis.T / d])
