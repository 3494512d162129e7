"""The best spirals among product states, with their wave vectors optimised over the whole zone.

For classical spins with bilinear exchange, those are the minima of the exchange matrix in momentum
space. Product states extend that to any term.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tnexci.ground.meanfield import EXACT, MeanField, Minimum, gaussian
from tnexci.ground.space import blank
from tnexci.models.conservation import conserved_axes, conserves, principal_axes
from tnexci.models.model import Model, smallest_pattern
from tnexci.system.cell import Cell, Pattern
from tnexci.system.frame import Spiral
from tnexci.system.lattice import Lattice, total_spin
from tnexci.system.spins import axis_vector
from tnexci.system.state import IPEPS

_SIXTHS, _QUARTERS = (
    np.array([*itertools.product(np.linspace(-math.pi, math.pi, n + 1)[:0:-1], repeat=2)])
    for n in (6, 4)
)
GRID = np.array([*dict.fromkeys(map(tuple, [*_SIXTHS, *_QUARTERS]))])
"""Angles per step east and south. They include every spiral that fits a cell of four tensors."""

# The first leads to the softest wave vector. The second follows it to a cone that has just opened.
_BARRIERS = (1e-2, 1e-4)


def spiral_of(lattice: Lattice, angles: Sequence[float] | np.ndarray, axis: str) -> Spiral:
    qx, qy = np.linalg.solve(lattice.vectors, angles) + 0.0
    return Spiral((qx, qy), axis)


def frame_axis(model: Model) -> str | None:
    """The axis about which a frame can turn freely. With more than one, every axis will do."""
    plain = blank(model, smallest_pattern(model))
    return next((axis for axis in "yzx" if conserves(plain, model, axis)), None)


def turning(model: Model, pattern: Pattern, axis: str | np.ndarray) -> MeanField:
    """The product states on this pattern that turn about this axis."""
    spins = total_spin(model.lattice, model.physical_dim)
    direction = axis_vector(axis) if isinstance(axis, str) else axis
    return MeanField(blank(model, pattern), model, np.tensordot(direction, spins, 1))


def spirals(field: MeanField, grid: np.ndarray) -> Iterator[Minimum]:
    """The local minima near these angles, the lowest first."""
    random = np.random.default_rng(0)
    # Off the grid, since symmetry would hold the angles on a saddle there.
    angles = grid + 0.1 * gaussian(random, grid.shape, False)
    stack = gaussian(random, (len(grid), *field.shape), True)
    for barrier in _BARRIERS:
        stack, angles = field.descend(stack, angles, True, barrier)
    return field.minima(stack, angles)


@functools.lru_cache(maxsize=1)  # a run asks more than once
def lowest_spiral(model: Model) -> tuple[Minimum, np.ndarray] | None:
    """The lowest spiral and its axis, conserved or not. None if a collinear order is as low."""
    count = len(conserved_axes(model))  # axes that such a turn exchanges are alike
    axes = np.eye(3)[[1]] if count > 1 else principal_axes(model)[: 3 - count]
    fields = [turning(model, smallest_pattern(model), axis) for axis in axes]
    minima = [next(spirals(field, _QUARTERS)) for field in fields]
    n = int(np.argmin([round(x.energy / EXACT) for x in minima]))
    rows, halves = np.array([minima[n].rows] * 4), math.pi * np.array([*np.ndindex(2, 2)])
    if fields[n].energies(rows, halves).min() < minima[n].energy + EXACT:
        return None
    return minima[n], axes[n]


def twist(state: IPEPS) -> float:
    """How far its frame's angles are from the nearest on the grid."""
    angles = state.lattice.reduced(state.rotation.q) if state.rotation else (0.0, 0.0)
    return float(np.linalg.norm(np.angle(np.exp(1j * (GRID - angles))), axis=1).min())


def free_angles(state: IPEPS) -> tuple[int, ...]:
    """The angles of a spiral that no symmetry holds at a multiple of π or at a hexagon's corner."""
    if state.rotation is None:
        return ()
    east, south = np.array(state.lattice.vectors)
    angles = np.array(state.lattice.reduced(state.rotation.q))
    lengths = east @ east, south @ south, 2 * abs(east @ south)
    corner = np.array([1, -np.sign(east @ south)]) * math.tau / 3
    is_hexagonal = np.allclose(lengths, lengths[0], rtol=1e-3)
    if is_hexagonal and any(Cell().is_reciprocal(angles - x) for x in (corner, -corner)):
        return ()
    return tuple(n for n in (0, 1) if abs(math.remainder(angles[n], math.pi)) > 1e-10)
