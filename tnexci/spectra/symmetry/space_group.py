"""The rotations and mirrors of a lattice of spins, of which the square network has only some."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tnexci.spectra.result.channels import Place, lattice_cell, places_in, places_of
from tnexci.support.checks import Offset, Vector, as_vector
from tnexci.system.cell import Cell
from tnexci.system.lattice import Lattice, places_at

Spin = tuple[int, int, int]  # the tensor's x and y, and which of its spins
Action = tuple[float, ...]  # on the phases per step east and south: a 2 × 2 matrix, row by row

_TYPED = 2e-3  # of a primitive vector: how exactly a user is likely to give lengths and positions


@dataclass(frozen=True, eq=False)
class SpaceOperation:
    """It takes the spin at a place of the tensor at r to one of the tensor at matrix·r + shift."""

    lattice: Lattice
    matrix: np.ndarray  # of whole numbers, unless the lattice has a pattern
    moves: dict[Place, tuple[Place, np.ndarray]]  # to which place, and with which shift

    def image(self, spin: Spin) -> Spin:
        place, shift = self.moves[places_in(self.lattice, spin[:2])[spin[2]]]
        x, y = np.rint(self.matrix @ spin[:2] + shift).astype(int).tolist()
        return x, y, place[0]

    def on_momenta(self, reverses_time: bool) -> np.ndarray:
        inverse = np.linalg.inv(self.matrix).round(14)
        return -inverse.T if reverses_time else inverse.T

    @functools.cached_property
    def suits_network(self) -> bool:
        """Whether it takes tensors to tensors, and their bonds to bonds."""
        shifts = (
            {tuple(self.moves[place][1].round(6)) for place in places_in(self.lattice, at)}
            for at in lattice_cell(self.lattice).positions
        )
        keeps_bonds = np.allclose(self.matrix @ self.matrix.T, np.eye(2)) and 0 in self.matrix
        return keeps_bonds and all(len(each) == 1 for each in shifts)


def space_operations(lattice: Lattice, d: int, cell: Cell) -> Iterator[SpaceOperation]:
    """Each operation, with every translation that differs on this cell; the identity first."""
    vectors, dims = np.array(lattice.vectors), lattice.spin_dims(d)
    sample = patch(layout := lattice_cell(lattice))
    spins = [(at, place) for at in sample for place in places_in(lattice, at)]
    points = np.vstack([places_at(lattice, at) for at in sample])
    targets = np.vstack([places_at(lattice, at) for at in cell.positions])
    flips = (1, -1) if np.ptp(points[:, 2]) else (1,)
    for matrix, flip, target in itertools.product(_point_group(vectors, layout), flips, targets):
        turn = np.diag([0.0, 0.0, flip])
        turn[:2, :2] = np.linalg.solve(vectors, matrix.T @ vectors)
        moves: dict[Place, tuple[Place, np.ndarray]] = {}
        for (at, place), point in zip(spins, (points - points[0]) @ turn + target, strict=True):
            if (there := _spin_at(lattice, point)) is None or dims[there[0][0]] != dims[place[0]]:
                break
            shift = there[1] - matrix @ at
            first = moves.setdefault(place, (there[0], shift))
            if first[0] != there[0] or np.abs(first[1] - shift).max() > 1e-9:
                break
        else:
            if len({place for place, _ in moves.values()}) == len(moves):
                yield SpaceOperation(lattice, matrix, moves)


@functools.lru_cache(16)
def network_breaks(lattice: Lattice, d: int) -> bool:
    """Whether the lattice makes momenta equivalent that the network does not, k and −k apart."""
    every, suited = set[Action](), set[Action]()
    for operation in space_operations(lattice, d, lattice_cell(lattice)):
        actions = {action_of(operation.on_momenta(reverses)) for reverses in (False, True)}
        every |= actions
        suited |= actions if operation.suits_network else set()
    return every != suited


def moved_momentum(lattice: Lattice, action: np.ndarray, k: Vector) -> Vector:
    """The image of a Cartesian k, under a matrix on its phases per step east and south."""
    if np.array_equal(action, np.eye(2)):
        return k
    vectors = np.array(lattice.vectors)
    return as_vector(np.linalg.solve(vectors, action @ vectors @ k), "k")


def action_of(matrix: np.ndarray) -> Action:
    return tuple(matrix.round(6).flat)


def patch(cell: Cell) -> list[Offset]:
    """Enough tensors to compare two periodic patterns, with far ones to tell long spirals apart."""
    shifts = np.array([(0, 0), (1, 0), (0, 1), (7, 0), (0, 7)]) @ cell.periods
    return [(x + dx, y + dy) for dx, dy in shifts.tolist() for x, y in cell.positions]


def _point_group(vectors: np.ndarray, layout: Cell) -> list[np.ndarray]:
    """The matrices on steps between tensors that keep the periods' lengths and their angle."""
    periods = np.array(layout.periods)
    steps = np.array(list(itertools.product(range(-4, 5), repeat=2))) @ periods
    products, wanted = (x @ vectors @ (x @ vectors).T for x in (steps, periods))
    slack = 2 * _TYPED * wanted.diagonal().min()
    first, second = (np.abs(products.diagonal() - square) < slack for square in wanted.diagonal())
    pairs = np.argwhere(np.outer(first, second) & (np.abs(products - wanted[0, 1]) < slack))
    group = [np.linalg.solve(periods, steps[pair]).T.round(14) for pair in pairs]
    return sorted(group, key=lambda matrix: np.abs(matrix - np.eye(2)).sum())


def _spin_at(lattice: Lattice, point: np.ndarray) -> tuple[Place, np.ndarray] | None:
    """The place and the tensor of the spin at this point, if there is one."""
    vectors = np.array(lattice.vectors)
    for place in places_of(lattice):
        rest = point - place[1]
        at = np.rint(np.linalg.solve(vectors.T, rest[:2])).astype(int)
        distance = np.hypot(np.linalg.norm(rest[:2] - at @ vectors), rest[2])
        if distance < _TYPED * np.abs(vectors).max() and place in places_in(lattice, tuple(at)):
            return place, at
    return None
