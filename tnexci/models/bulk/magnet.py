"""A Hamiltonian as spins in three dimensions, with no tensors in view."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from tnexci.crystals.dipoles import Dipoles
from tnexci.system.spins import components, turning
from tnexci.system.stevens import expanded, generators, multipoles, rank_of

Place = tuple[int, int, int, int]  # a cell, and one of its spins

_SAME = 1e-9  # of the magnet's size


class Written(NamedTuple):
    """Σ numbers[a, b, …] factors[0][a] factors[1][b] …, on the spins at these places."""

    places: Sequence[Place]
    numbers: np.ndarray
    factors: Sequence[np.ndarray]
    outside: bool = False  # whether the user keeps it out of the network


class Interactions(NamedTuple):
    """All terms on equally many spins. The first spin of each is in the cell 0."""

    spins: np.ndarray  # [term, slot]
    cells: np.ndarray  # [term, slot, 3]
    numbers: np.ndarray  # [term, multipole of each slot, …], with no identities
    outside: np.ndarray

    def only(self, chosen: np.ndarray) -> "Interactions":
        return Interactions(*(each[chosen] for each in self))


@dataclass(frozen=True, eq=False)
class Magnet:
    """The spins of one cell, and the terms that repeat with it."""

    vectors: np.ndarray
    places: np.ndarray  # Cartesian
    dims: tuple[int, ...]
    kinds: np.ndarray  # which spin of a tensor, or of a crystal's primitive cell, each one is
    rank: int  # of the highest multipole that is coupled
    single: tuple[np.ndarray, ...]  # the one-spin terms
    interactions: tuple[Interactions, ...]
    g: np.ndarray | None = None  # of each spin, if there are dipolar forces

    @classmethod
    def of(
        cls, vectors: np.ndarray, places: np.ndarray, dims: Sequence[int], terms: Iterable[Written]
    ) -> "Magnet":
        terms, single = list(terms), [np.zeros((dim, dim), complex) for dim in dims]
        stacks = {id(x): x for term in terms if len(term.places) > 1 for x in term.factors}
        rank = max(map(rank_of, stacks.values()), default=1)
        coefficients = {key: expanded(stack, rank) for key, stack in stacks.items()}
        merged: dict[tuple[Place, ...], np.ndarray] = {}
        forced = set()
        for where, numbers, factors, outside in terms:
            if len(where) == 1:
                single[where[0][3]] += np.tensordot(numbers, factors[0], axes=1)
                continue
            for stack in factors:
                numbers = np.tensordot(numbers, coefficients[id(stack)], axes=(0, 0))
            for acted, part in _pure_parts(where, numbers):
                if len(acted) > 1:
                    merged[acted] = merged.get(acted, 0) + part
                    forced |= {acted} if outside else set()
                else:
                    spin = (acted or where)[0][3]
                    basis = multipoles(dims[spin], rank)
                    single[spin] += np.tensordot(part, basis[1:], 1) if acted else part * basis[0]
        groups = []
        for count in sorted(set(map(len, merged))):
            keys = sorted(key for key in merged if len(key) == count)
            table, numbers = np.array(keys), np.array([merged[key] for key in keys]).real
            is_forced = np.array([key in forced for key in keys])
            groups.append(Interactions(table[..., 3], table[..., :3], numbers, is_forced))
        kinds = np.arange(len(dims))
        return cls(vectors, places, tuple(dims), kinds, rank, tuple(single), tuple(groups))

    def written(self) -> Iterator[Written]:
        bases = {dim: multipoles(dim, self.rank)[1 : dim * dim] for dim in self.dims}
        for spin, matrix in enumerate(self.single):
            if matrix.any():
                yield Written([(0, 0, 0, spin)], np.ones(1), [matrix[None]])
        for group in self.interactions:
            for spins, cells, numbers, outside in zip(*group, strict=True):
                factors = [bases[self.dims[spin]] for spin in spins]
                places = list(map(tuple, np.column_stack([cells, spins]).tolist()))
                yield Written(
                    places, numbers[tuple(slice(len(x)) for x in factors)], factors, outside
                )

    @functools.cached_property
    def dipoles(self) -> Dipoles | None:
        return None if self.g is None else Dipoles(self.vectors, self.places, self.g)

    @functools.cached_property
    def pairs(self) -> Interactions:
        """The terms on two spins."""
        width = (self.rank + 1) ** 2 - 1
        shapes = (0, 2), (0, 2, 3), (0, width, width), (0,)
        none = Interactions(*map(np.zeros, shapes, (int, int, float, bool)))
        return next((group for group in self.interactions if group.spins.shape[1] == 2), none)

    def exchange(self, k: np.ndarray, twists: np.ndarray | None = None) -> np.ndarray:
        """The pairs' J(k) as [k, spin, multipole, spin, multipole], for k in reciprocal units.

        In a turning frame, `twists` are the rotations of each pair's second spin.
        """
        spins, cells, numbers, _ = self.pairs
        numbers, side = numbers if twists is None else numbers @ twists, numbers.shape[-1]
        matrices = np.zeros((len(k), len(self.dims), side, len(self.dims), side), complex)
        phases = np.exp(1j * math.tau * k @ cells[:, 1].T)
        for i, j in np.unique(spins, axis=0):
            chosen = (spins == (i, j)).all(axis=1)
            matrices[:, i, :, j] = np.tensordot(phases[:, chosen], numbers[chosen], axes=1)
        matrices += matrices.transpose(0, 3, 4, 1, 2).conj()
        if self.dipoles is not None:
            momenta = math.tau * k @ np.linalg.inv(self.vectors).T
            matrices[:, :, :3, :, :3] += list(map(self.dipoles.at, momenta))
        return matrices

    @property
    def applied(self) -> np.ndarray:
        """The h of each spin's term +h·S."""
        return np.array([expanded(matrix, 1)[1:].real for matrix in self.single])

    @property
    def directions(self) -> np.ndarray:
        """Whether any term reaches along each of the cell's vectors."""
        reached = [np.any(group.cells, axis=(0, 1)) for group in self.interactions]
        return np.any(np.array([*reached, [self.g is not None] * 3]), axis=0)

    @functools.cached_property
    def size(self) -> float:
        """The energy that the strongest term gives a flip of one spin, roughly."""
        spin = (max(self.dims) - 1) / 2
        sizes = [np.ptp(np.linalg.eigvalsh(matrix)) / (2 * spin) for matrix in self.single]
        sizes += [2 * spin * np.abs(group.numbers).max(initial=0) for group in self.interactions]
        if self.dipoles is not None:
            sizes.append(2 * spin * np.abs(self.dipoles.at(np.zeros(3))).max())
        return float(max(sizes)) or 1.0

    @functools.cached_property
    def conserved(self) -> np.ndarray:
        """Orthonormal rows that span the axes about which all spins can be turned for free."""
        if self.g is not None:
            return np.zeros((0, 3))
        turns, changes = generators(self.rank)[:, 1:, 1:], []
        for matrix in self.single:
            spin = components(len(matrix))
            changes.append((spin @ matrix - matrix @ spin).reshape(3, -1).view(float))
        for group in self.interactions:
            slots = range(1, group.numbers.ndim)
            moved = (
                np.moveaxis(np.tensordot(turns, group.numbers, (1, n)), 1, n + 1) for n in slots
            )
            changes.append(np.sum(list(moved), axis=0).reshape(3, -1))
        axes, sizes, _ = scipy.linalg.svd(np.hstack(changes), full_matrices=False)
        return np.asarray(axes.T[sizes < _SAME * self.size])

    def keeps(self, angles: np.ndarray, sign: int = 1) -> bool:
        """Whether it costs nothing to turn all spins by this vector, and multiply them by ±1."""
        turn = scipy.linalg.expm(np.tensordot(angles, generators(self.rank), axes=1))[1:, 1:]
        turn = turn * sign ** np.sqrt(np.arange(1, len(turn) + 1)).astype(int)
        changes = [float(self.g is not None and np.abs(turn[:3, :3] - sign * np.eye(3)).max())]
        for matrix in self.single:
            image = matrix if sign > 0 else turning(matrix.conj(), np.array([0, math.pi, 0]))
            changes.append(np.abs(turning(image, angles) - matrix).max() / self.size)
        for group in self.interactions:
            image = group.numbers
            for _ in range(1, image.ndim):
                image = np.tensordot(image, turn, (1, 1))
            changes.append(np.abs(image - group.numbers).max(initial=0) / self.size)
        return max(changes) < _SAME

    def enlarged(self, periods: np.ndarray) -> "Magnet":
        """On the cell with the vectors `periods @ vectors`, with the spins of each of `corners`."""
        count, origins = len(self.dims), corners(periods)
        adjugate = np.rint(np.linalg.inv(periods) * len(origins)).astype(int)
        numbered = {tuple(row): n for n, row in enumerate((origins @ adjugate).tolist())}
        groups = []
        for spins, cells, numbers, outside in self.interactions:
            larger, rest = np.divmod((cells + origins[:, None, None]) @ adjugate, len(origins))
            copies = np.array([numbered[tuple(row)] for row in rest.reshape(-1, 3).tolist()], int)
            renumbered = count * copies.reshape(rest.shape[:-1]) + spins
            each = renumbered, larger, [numbers] * len(origins), [outside] * len(origins)
            groups.append(Interactions(*map(np.concatenate, each)))
        return replace(
            self,
            vectors=periods @ self.vectors,
            places=((origins @ self.vectors)[:, None] + self.places).reshape(-1, 3),
            dims=self.dims * len(origins),
            kinds=np.tile(self.kinds, len(origins)),
            single=self.single * len(origins),
            interactions=tuple(groups),
            g=None if self.g is None else np.tile(self.g, (len(origins), 1, 1)),
        )

    def moved(self, steps: np.ndarray) -> "Magnet":
        """The same magnet, with each spin of the cell taken from the cell at its own step."""
        groups = []
        for group in self.interactions:
            cells = group.cells - steps[group.spins]
            groups.append(group._replace(cells=cells - cells[:, :1]))
        return replace(self, places=self.places + steps @ self.vectors, interactions=tuple(groups))


def corners(periods: np.ndarray) -> np.ndarray:
    """The cells within the larger one that these rows of whole numbers span, from 0 on."""
    count = round(abs(np.linalg.det(periods)))
    adjugate = np.rint(np.linalg.inv(periods) * count).astype(int)
    residues = {(0, 0, 0): None}
    while len(residues) < count:
        sums = (np.array(list(residues))[:, None] + adjugate).reshape(-1, 3) % count
        residues |= dict.fromkeys(map(tuple, sums.tolist()))
    return np.array(list(residues)) @ periods // count


def _pure_parts(
    where: Sequence[Place], numbers: np.ndarray
) -> Iterator[tuple[tuple[Place, ...], np.ndarray]]:
    """Split by the spins that each part really acts on, so that equal Hamiltonians look equal."""
    least = 1e-13 * np.abs(numbers).max()
    for acts in itertools.product((False, True), repeat=len(where)):
        part = numbers[tuple(slice(1, None) if act else 0 for act in acts)]
        if np.abs(part).max() > least:
            kept = list(itertools.compress(where, acts))
            x0, y0, z0, _ = min(kept or where)
            acted = tuple((x - x0, y - y0, z - z0, spin) for x, y, z, spin in sorted(kept))
            yield acted, part.transpose(sorted(range(len(kept)), key=kept.__getitem__))
