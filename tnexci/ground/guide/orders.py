"""The orders that a model is likely to have, from its product states."""

import functools
import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from tnexci.errors import InputError
from tnexci.ground.guide.spirals import GRID, frame_axis, free_angles, spiral_of, spirals, turning
from tnexci.ground.meanfield import EXACT, SAME, SHARPER, MeanField, gaussian
from tnexci.ground.space import blank, with_tensors
from tnexci.models.model import Model, smallest_pattern
from tnexci.system.cell import Cell, Pattern, bricks, overlay
from tnexci.system.frame import Spiral
from tnexci.system.state import IPEPS

_MOST_SITES = 4
_STARTS = 12  # for each cell; a spiral gets a quarter as many at each point of the grid
_HALF_TURNS = ((math.pi, math.pi), (math.pi, 0.0), (0.0, math.pi))


class Order(NamedTuple):
    """A product state that is a local minimum in its frame and on its cell."""

    state: IPEPS
    energy: float  # per spin, in units of the largest coupling
    contrast: float
    is_lowest: bool  # in this frame and on this cell


@functools.lru_cache(maxsize=1)  # a run asks more than once
def likely_orders(model: Model) -> tuple[Order, ...]:
    """Each order once, in the simplest form that holds it, and the lowest first."""
    # A frame would tie the spins to a plane before the bonds outside the network have their say.
    needed, axis = smallest_pattern(model), None if model.is_pinned else frame_axis(model)
    orders = _minima(model, needed, None)
    for name, angles in itertools.product("" if model.is_pinned else "yzx", _HALF_TURNS):
        with suppress(InputError):  # the model lacks this symmetry
            orders += _minima(model, needed, spiral_of(model.lattice, angles, name))
    turned, on_grid = _spirals(model, needed, axis, GRID) if axis else ([], np.empty(0))
    cells = [x for pattern in _patterns(needed) for x in _minima(model, pattern, None)]
    # A spiral that is forced onto a small cell is no order of its own.
    orders += turned
    orders += [x for x in cells if all(abs(x.energy - on_grid) > SAME) or _is_sharper(x, orders)]
    best = min(orders, key=lambda order: round(order.energy / SAME))
    if axis and best.state.pattern != needed:  # such an order can wind slowly too
        wound, _ = _spirals(model, best.state.pattern, axis, np.zeros((_STARTS // 2, 2)))
        orders += [x for x in wound if x.energy < best.energy - EXACT]
    distinct: list[Order] = []
    for order in orders:
        if _is_sharper(order, distinct) or not any(_repeats(order, x) for x in distinct):
            distinct.append(order)
    # A long spiral gains very little over the order that it winds, but that decides.
    return tuple(sorted(distinct, key=lambda x: (round(x.energy / SAME), not free_angles(x.state))))


def _is_sharper(order: Order, others: list[Order]) -> bool:
    """Whether it only ties with orders on smaller cells, but fluctuations should favour it.

    In a field, the triangular coplanar orders and the plateau tie with a cone in this way.
    """
    tied = [x for x in others if abs(x.energy - order.energy) < SAME]
    return bool(tied) and all(
        order.state.cell.size > x.state.cell.size and order.contrast > x.contrast + SHARPER
        for x in tied
    )


def _repeats(order: Order, earlier: Order) -> bool:
    """Whether it is the same up to a symmetry, or gains nothing by its larger cell."""
    ours, theirs = order.state, earlier.state
    if free_angles(ours) and order.energy < earlier.energy - EXACT:
        return False
    return abs(order.energy - earlier.energy) < SAME and (
        ours.cell.size > theirs.cell.size
        or (ours.cell, ours.rotation) == (theirs.cell, theirs.rotation)
        or abs(order.contrast - earlier.contrast) < 1e-3
    )


def _patterns(needed: Pattern) -> Iterator[Pattern]:
    """Every larger cell of a few sites that the couplings allow, the smallest first."""
    most = max(_MOST_SITES, 2 * Cell(needed).size)
    cells = {Cell(needed)}
    for size in range(2, _MOST_SITES + 1):
        for width in (n for n in range(size, 0, -1) if size % n == 0):
            for shift in range(width):
                with suppress(InputError):  # too large a pattern
                    pattern = overlay(bricks(np.arange(size).reshape(-1, width), shift), needed)
                    if (cell := Cell(pattern)) not in cells and cell.size <= most:
                        cells.add(cell)
                        yield pattern


def _minima(
    model: Model, pattern: Pattern, spiral: Spiral | None, rows: np.ndarray | None = None
) -> list[Order]:
    """The minima reached from these rows, or else from random ones; the lowest first."""
    template = blank(model, pattern, spiral)
    field = MeanField(template, model)
    starts = gaussian(np.random.default_rng(0), (_STARTS, *field.shape), True)
    orders: list[Order] = []
    starts = starts if rows is None else rows[None]
    for energy, lowest, _ in field.minima(starts, by_contrast=template.cell.size > 1):
        state = with_tensors(template, list(lowest.reshape(*field.shape, 1, 1, 1, 1)))
        orders.append(Order(state, energy, field.contrast(lowest), not orders))
    return orders


def _spirals(
    model: Model, pattern: Pattern, axis: str, points: np.ndarray
) -> tuple[list[Order], np.ndarray]:
    """The best two spirals about this axis, and the least energy at each of these angles."""
    field, grid, orders = turning(model, pattern, axis), np.repeat(points, _STARTS // 4, axis=0), []
    starts = gaussian(np.random.default_rng(0), (len(grid), *field.shape), True)
    stack, _ = field.descend(starts, grid)
    energies = field.energies(stack, grid)
    for energy, rows, angles in itertools.islice(spirals(field, points), 2):
        # An angle that symmetry fixes must come out exactly.
        nearest = np.round(angles / (math.pi / 3)) * (math.pi / 3)
        angles = np.angle(np.exp(1j * np.where(abs(angles - nearest) < 1e-5, nearest, angles)))
        for n in np.flatnonzero(abs(energies - energy) < SAME)[:1]:
            polished = field.descend(stack[[n]], grid[[n]])
            if abs(field.energies(*polished)[0] - energy) < EXACT:
                rows, angles = polished[0][0], grid[n]
        spiral = spiral_of(model.lattice, angles, axis)
        orders.append(_minima(model, pattern, spiral, rows)[0])
    return orders, energies.reshape(len(points), -1).min(axis=1)
