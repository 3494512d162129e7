"""Momentum without the shift: a unit cell expanded until it holds k, or a part of such a cell."""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from tnexci.derivatives.shift import Momentum
from tnexci.derivatives.tiling import Tiling
from tnexci.errors import ConvergenceError

Apply = Callable[[Tiling, np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, ...]]
"""H and N on a cell. Takes rows B, each position's factor on them, and a matrix that reads the
positions out; returns arrays [row, reading, element]."""

_LARGEST_RADIUS = 100


def first_radius(correlation_length: float, tolerance: float) -> int:
    """A guess at how far from B its images have fallen to the tolerance."""
    return 2 + math.ceil(min(-0.7 * correlation_length * math.log(tolerance), _LARGEST_RADIUS))


def commensurate(k: Momentum, most: int) -> Tiling | None:
    """The smallest cell on which e^{ik·r} repeats, if it has at most so many positions.

    Position j holds every site whose phase is e^{2πij/size}.
    """
    turns = [component / math.tau for component in k]
    east, south = (Fraction(turn).limit_denominator(most) for turn in turns)
    size = math.lcm(east.denominator, south.denominator)
    if size > most or max(abs(east - turns[0]), abs(south - turns[1])) > 1e-13:
        return None
    return Tiling(shape=(size,), east=(int(east * size),), south=(int(south * size),))


def whole_cell(apply: Apply, cell: Tiling, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """H_k·B and N_k·B, with the phases on B."""
    phases = np.real_if_close(np.exp(2j * np.pi * np.arange(cell.size) / cell.size))
    return tuple(x[:, 0] for x in apply(cell, rows, phases, phases.conj()[None] / cell.size))


def partial_cell(
    apply: Apply, k: Momentum, rows: np.ndarray, radius: int, tolerance: float, coupling: float
) -> tuple[tuple[np.ndarray, ...], int]:
    """H_k·B and N_k·B from the sites within a radius of one B, and the radius that sufficed.

    Only distances matter, so B sits at the centre and the phases go on its images. That shows
    how much is left at the rim, and the radius grows until that is within the tolerance.
    """
    sizes = np.linalg.norm(rows, axis=1)
    while radius <= _LARGEST_RADIUS:
        side = 2 * radius + 1
        y, x = np.indices((side, side)).reshape(2, -1) - radius
        rim = np.flatnonzero(np.maximum(abs(x), abs(y)) == radius)
        readings = np.zeros((1 + len(rim), side**2), complex)
        readings[0] = np.exp(-1j * (k[0] * x + k[1] * y))
        readings[1 + np.arange(len(rim)), rim] = 1
        patch = Tiling(shape=(side, side), east=(0, 1), south=(1, 0))
        h, n, *m = apply(patch, rows, 1.0 * ((x == 0) & (y == 0)), readings)
        left = [np.linalg.norm(part[:, 1:], axis=2).max(axis=1) for part in (h / coupling, n)]
        if (np.maximum(*left) <= tolerance * sizes).all():
            return tuple(x[:, 0] for x in (h, n, *m)), radius
        radius += max(2, radius // 3)
    raise ConvergenceError(
        f"correlations do not fall to {tolerance:.0e} within {_LARGEST_RADIUS} sites, so no part "
        "of the cell can stand for it; raise solve_tolerance, or use phases='shift'"
    )
