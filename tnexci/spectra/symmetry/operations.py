"""What a symmetry does to the lattice, to a momentum, and to the tensors B of an excited state."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tnexci.ctm.convergence.balance import on_leg
from tnexci.ctm.graph import Offset, toward
from tnexci.system.cell import Cell
from tnexci.system.state import IPEPS
from tnexci.tensor.legs import fuse, pack, split, unpack

Legs = list[list[np.ndarray]]  # for each site, a matrix on each of its five legs

_MOST_ORDERS = 64  # of the spins in a cell, beyond which all its tensors are reordered alike


def leg_order(matrix: np.ndarray) -> tuple[int, ...]:
    """The transposition by which a rotation or mirror acts on a site tensor."""
    steps = [toward(i) for i in range(4)]
    return 0, *(1 + steps.index(tuple(matrix.T @ leg)) for leg in steps)


class Motion(NamedTuple):
    """The tensor at r goes to matrix·r + shift, where its spin j is spin `spins[site][j]`."""

    cell: Cell
    matrix: np.ndarray
    shift: Offset
    spins: tuple[tuple[int, ...], ...]

    def site(self, at: Offset | np.ndarray) -> int:
        """Where the tensor at this position goes."""
        return self.cell.site(*(self.matrix @ at + self.shift).tolist())

    @property
    def sources(self) -> list[int]:
        """For each site, the one whose tensor arrives there."""
        return np.argsort(list(map(self.site, self.cell.positions))).tolist()

    def tensors(self, tensors: Sequence[np.ndarray]) -> list[np.ndarray]:
        """In their new places, but with the physical legs as they were."""
        return [tensors[site].transpose(leg_order(self.matrix)) for site in self.sources]


def motions(state: IPEPS, matrix: np.ndarray) -> Iterator[Motion]:
    """The motions with this matrix that keep the cell, and the size of every leg and spin."""
    cell, tensors = state.cell, state.site_tensors
    if any(cell.site(*(matrix @ period).tolist()) for period in cell.periods):
        return
    dims = state.lattice.spin_dims(state.physical_dim)
    orders = [
        p for p in itertools.permutations(range(len(dims))) if dims == tuple(np.take(dims, p))
    ]
    choices = [(order,) * cell.size for order in orders]
    if math.pow(len(orders), cell.size) <= _MOST_ORDERS:
        choices = list(itertools.product(orders, repeat=cell.size))
    for shift in cell.positions:
        moved = Motion(cell, matrix, shift, ()).tensors(tensors)
        if all(a.shape == b.shape for a, b in zip(moved, tensors, strict=True)):
            yield from (Motion(cell, matrix, shift, spins) for spins in choices)


def on_legs(legs: Legs, tensors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each site's matrices on its tensor, or on a batch of them."""
    changed = list(tensors)
    for site, of_site in enumerate(legs):
        for leg, matrix in enumerate(of_site):
            changed[site] = on_leg(matrix, changed[site], leg - 1)
    return changed


class SiteMap(NamedTuple):
    """A matrix on each leg of a tensor, and 1 + left·right on its four virtual legs together."""

    legs: list[np.ndarray]
    left: np.ndarray
    right: np.ndarray

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        flat = fuse(on_legs([self.legs], [batch])[0], 1, 1, 4)
        return np.asarray(flat + flat @ self.left @ self.right).reshape(batch.shape)

    def inverse(self) -> "SiteMap":
        """Its factors come in the other order, which transforms `left` and `right`."""
        legs, right = [np.linalg.inv(g) for g in self.legs], self._inverse_right()
        return SiteMap(
            legs, _virtual([g.T for g in self.legs], self.left.T).T, _virtual(legs, right)
        )

    def dual(self) -> "SiteMap":
        """The inverse of the adjoint."""
        legs = [np.linalg.inv(g).conj().T for g in self.legs]
        return SiteMap(legs, self._inverse_right().conj().T, self.left.conj().T)

    def _inverse_right(self) -> np.ndarray:
        """The R for which 1 + left·R is the inverse of 1 + left·right."""
        inner = np.eye(len(self.right)) + self.right @ self.left
        return np.asarray(-np.linalg.solve(inner, self.right))


def _virtual(legs: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
    batch = split(rows, len(rows), *map(len, legs[1:]))
    return np.asarray(fuse(on_legs([[np.eye(len(rows)), *legs[1:]]], [batch])[0], 1, 4))


class Operation(NamedTuple):
    """It takes the states at k to those at matrix·k, or at −matrix·k if it `conjugates`.

    Its methods act on rows B. They leave the conjugation, which comes first, to the caller.
    """

    matrix: np.ndarray
    order: np.ndarray  # a row B becomes B[order]
    conjugates: bool = False
    maps: tuple[SiteMap, ...] = ()  # which then act on the sites, if any are needed
    deviation: float = 0.0  # of the state and its environment from their images

    @property
    def on_momenta(self) -> np.ndarray:
        return -self.matrix if self.conjugates else self.matrix

    def on_vectors(self, rows: np.ndarray) -> np.ndarray:
        return _mapped(self.maps, rows[:, self.order])

    def on_images(self, rows: np.ndarray) -> np.ndarray:
        """For rows such as N·B, so that their overlaps with any B stay as they are."""
        return _mapped([site_map.dual() for site_map in self.maps], rows[:, self.order])

    def undone(self, rows: np.ndarray, are_images: Sequence[bool]) -> np.ndarray:
        """The inverse of `on_vectors`, or for the rows that `are_images` that of `on_images`."""
        back = [site_map.inverse() for site_map in self.maps]
        vectors, images = _mapped(back, rows), _mapped([site_map.dual() for site_map in back], rows)
        return np.where(np.array(are_images)[:, None], images, vectors)[:, np.argsort(self.order)]


def _mapped(maps: Sequence[SiteMap], rows: np.ndarray) -> np.ndarray:
    if not maps or not len(rows):
        return rows
    batches = unpack(rows, [np.empty(tuple(map(len, site_map.legs))) for site_map in maps])
    return np.asarray(
        pack([site_map(batch) for site_map, batch in zip(maps, batches, strict=True)])
    )
