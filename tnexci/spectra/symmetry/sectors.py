"""The blocks into which symmetries split H_k and N_k, and solving several for the price of one."""

import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from tnexci.derivatives.shift import Momentum, is_time_reversal_invariant
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.symmetry.detection import Charges, Move, Symmetries


@dataclass(frozen=True, eq=False)
class Sector:
    """A subspace of the B that H_k and N_k leave alone."""

    basis: "scipy.sparse.csc_array"  # orthonormal columns
    real: bool  # H and N are real in this basis
    paired: bool  # and, since k's phases are complex anyway, one solve serves two real vectors
    period: int  # the CTM directions that its solves need
    charge: float | None
    parities: tuple[int, ...]
    opposite_basis: "scipy.sparse.csc_array"  # of the sector that M_k leads to

    @property
    def opposite(self) -> "Sector":
        """The sector that M_k leads to: with the opposite charge, where that has a sign."""
        if self.opposite_basis is self.basis:
            return self
        charge = self.charge and -self.charge
        return replace(self, basis=self.opposite_basis, opposite_basis=self.basis, charge=charge)

    @property
    def size(self) -> int:
        return int(self.basis.shape[1])

    def coordinates(self, columns: np.ndarray) -> np.ndarray:
        return np.asarray(self.basis.conj().T @ columns)

    def parts(self, halves: np.ndarray) -> np.ndarray:
        """The coordinates of columns for X, and below them those of any for Y."""
        pairs = zip((self, self.opposite), halves, strict=False)
        return np.concatenate([sector.coordinates(columns) for sector, columns in pairs])

    def spanning(self, coordinates: np.ndarray) -> np.ndarray:
        """Columns that span these, and are real if the sector is."""
        return np.hstack([coordinates.real, coordinates.imag]) if self.real else coordinates

    def solves(self, columns: int) -> int:
        return math.ceil(columns / 2) if self.paired else columns


class _Known(dict[Hashable, list[Sector]]):
    """Momenta that the same symmetries keep have the same sectors."""


def _same(k: Momentum, other: Momentum) -> bool:
    return all(abs(math.remainder(a - b, math.tau)) < 1e-13 for a, b in zip(k, other, strict=True))


def _commute(move: Move, others: Sequence[Move]) -> bool:
    return all(np.array_equal(move.matrix @ g.matrix, g.matrix @ move.matrix) for g in others)


def sectors(sums: LatticeSums, symmetries: Symmetries, k: Momentum) -> list[Sector]:
    """Split by charge and by up to two commuting mirrors, or inversion, that keep k fixed."""
    involutions = [move for move in symmetries.moves if move.is_involution]
    keeping = [move for move in involutions if _same(move.of(k), k)]
    generators = keeping[:1]
    generators += [g for g in keeping[1:] if (keeping[0].matrix @ g.matrix).trace() == -2]
    has_inversion = any(move.is_inversion for move in keeping)
    plain = sums.is_real and is_time_reversal_invariant(k)
    # Conjugation sends k to −k. Followed by a move that sends it back, it makes H and N real.
    reversing = [
        move
        for move in involutions
        if sums.is_real and not plain and _same(move.of(k), (-k[0], -k[1]))
        if _commute(move, generators)
    ][:1]
    charges, known = symmetries.charges, sums.env.cache(_Known)
    key = (
        *(tuple(move.matrix.tobytes() for move in moves) for moves in (generators, reversing)),
        charges and (charges.change.tobytes(), charges.signs),
        *(has_inversion, plain, sums.halves),
    )
    if key not in known:
        known[key] = _split(sums, charges, generators, reversing, has_inversion, plain)
    return list(known[key])


def _split(
    sums: LatticeSums,
    charges: Charges | None,
    generators: list[Move],
    reversing: list[Move],
    has_inversion: bool,
    plain: bool,
) -> list[Sector]:
    labels = np.zeros(sums.length) if charges is None else charges.labels

    @functools.cache
    def basis(label: float, parities: tuple[int, ...]) -> "scipy.sparse.csc_array":
        members = np.flatnonzero(labels == label)
        parts = [
            _symmetrised(sums.length, members, generators + reversing, parities + extra)
            for extra in ([(1,), (-1,)] if reversing else [()])
        ]
        return scipy.sparse.hstack([parts[0], *(1j * odd for odd in parts[1:])], format="csc")

    blocks, real, paired = [], plain or bool(reversing), bool(reversing)
    opposite = charges.opposite if charges is not None and sums.halves == 2 else float
    for label in sorted({*np.unique(labels), *map(opposite, np.unique(labels))}):
        for parities in itertools.product((1, -1), repeat=len(generators)):
            shares = has_inversion and math.prod(parities) == 1 and sums.env.layout.period <= 2
            charge = None if charges is None else float(label) + 0.0
            of_x, of_y = basis(label, parities), basis(opposite(label), parities)
            if of_x.shape[1] or of_y.shape[1]:
                period = 2 if shares else 4
                blocks.append(Sector(of_x, real, paired, period, charge, parities, of_y))
    return blocks


def _symmetrised(
    length: int, members: np.ndarray, moves: Sequence[Move], parities: Sequence[int]
) -> "scipy.sparse.csc_array":
    """One unit vector for each orbit of elements that can have these parities."""
    images, signs = [members], [1.0]
    for move, parity in zip(moves, parities, strict=True):
        images += [move.order[image] for image in images]
        signs += [parity * sign for sign in signs]
    orbits = np.array(images)[:, np.min(images, axis=0) == members]
    columns = np.broadcast_to(np.arange(orbits.shape[1]), orbits.shape)
    entries = np.broadcast_to(np.array(signs)[:, None], orbits.shape)
    table = scipy.sparse.csc_array(
        (entries.ravel(), (orbits.ravel(), columns.ravel())), shape=(length, orbits.shape[1])
    )
    norms = np.sqrt(table.multiply(table).sum(axis=0))
    return scipy.sparse.csc_array(table[:, norms > 0] / norms[norms > 0])


def apply_together(
    sums: LatticeSums,
    k: Momentum,
    requests: Sequence[tuple[Sector, np.ndarray]],
    conjugate: bool = False,
) -> list[tuple[np.ndarray, ...]]:
    """H·V and N·V for the columns V of each sector, in its coordinates, and M·V in its opposite's.

    Sectors do not mix, so one solve takes the sum of a column from each, and projecting the
    result separates them again. With `conjugate`, the matrices are the conjugates of those at −k.
    """
    counts = [sector.solves(columns.shape[1]) for sector, columns in requests]
    summed = np.zeros((sums.length, max(counts)), complex)
    for (sector, columns), count in zip(requests, counts, strict=True):
        summed[:, :count] += sector.basis @ columns[:, :count]
        summed[:, : columns.shape[1] - count] += 1j * (sector.basis @ columns[:, count:])
    period = max(sector.period for sector, _ in requests)
    if conjugate:
        images = tuple(x.conj() for x in sums.apply((-k[0], -k[1]), summed.conj().T, period))
    else:
        images = sums.apply(k, summed.T, period)
    return [
        tuple(
            half.spanning(half.coordinates(rows[:count].T))[:, : columns.shape[1]]
            for rows, half in zip(images, (sector, sector, sector.opposite), strict=False)
        )
        for (sector, columns), count in zip(requests, counts, strict=True)
    ]
