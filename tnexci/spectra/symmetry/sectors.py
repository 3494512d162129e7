"""The blocks into which symmetries split H_k and N_k, and solving several for the price of one."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from tnexci.derivatives.shift import Momentum, is_time_reversal_invariant
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.symmetry.detection import Move, Symmetries


@dataclass(frozen=True, eq=False)
class Sector:
    """A subspace of the B that H_k and N_k leave alone."""

    basis: "scipy.sparse.csc_array"  # orthonormal columns
    real: bool  # H and N are real in this basis
    paired: bool  # and, since k's phases are complex anyway, one solve serves two real vectors
    period: int  # the CTM directions that its solves need
    charge: float | None

    @property
    def size(self) -> int:
        return int(self.basis.shape[1])

    def coordinates(self, columns: np.ndarray) -> np.ndarray:
        return np.asarray(self.basis.conj().T @ columns)

    def spanning(self, coordinates: np.ndarray) -> np.ndarray:
        """Columns that span these, and are real if the sector is."""
        return np.hstack([coordinates.real, coordinates.imag]) if self.real else coordinates

    def solves(self, columns: int) -> int:
        return math.ceil(columns / 2) if self.paired else columns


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
    charges = symmetries.charges
    labels = np.zeros(sums.length) if charges is None else charges.labels
    found = []
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        for parities in itertools.product((1, -1), repeat=len(generators)):
            parts = [
                _symmetrised(sums.length, members, generators + reversing, parities + extra)
                for extra in ([(1,), (-1,)] if reversing else [()])
            ]
            basis = scipy.sparse.hstack([parts[0], *(1j * odd for odd in parts[1:])], format="csc")
            shares = has_inversion and math.prod(parities) == 1 and sums.env.layout.period <= 2
            charge = None if charges is None else float(label)
            if basis.shape[1]:
                real, paired = plain or bool(reversing), bool(reversing)
                found.append(Sector(basis, real, paired, 2 if shares else 4, charge))
    return found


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
    sums: LatticeSums, k: Momentum, requests: Sequence[tuple[Sector, np.ndarray]]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """H·V and N·V for the columns V of each sector, all in that sector's coordinates.

    Sectors do not mix, so one solve takes the sum of a column from each, and projecting the
    result separates them again.
    """
    counts = [sector.solves(columns.shape[1]) for sector, columns in requests]
    summed = np.zeros((sums.length, max(counts)), complex)
    for (sector, columns), count in zip(requests, counts, strict=True):
        summed[:, :count] += sector.basis @ columns[:, :count]
        summed[:, : columns.shape[1] - count] += 1j * (sector.basis @ columns[:, count:])
    images = sums.apply(k, summed.T, max(sector.period for sector, _ in requests))

    def separated(rows: np.ndarray, sector: Sector, count: int, wanted: int) -> np.ndarray:
        return sector.spanning(sector.coordinates(rows[:count].T))[:, :wanted]

    return [
        (separated(images[0], sector, count, n), separated(images[1], sector, count, n))
        for (sector, columns), count in zip(requests, counts, strict=True)
        for n in [columns.shape[1]]
    ]
