"""The orders that a model is likely to have, from its product states.

Spirals are scanned over the Brillouin zone. For classical spins with bilinear exchange, that finds
the minima of the exchange matrix in momentum space; product states extend it to any term.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy

from tnexci.errors import InputError
from tnexci.ground.meanfield import MeanField, gaussian
from tnexci.ground.space import with_tensors
from tnexci.models.conservation import conserves
from tnexci.models.model import Model, smallest_pattern
from tnexci.system.cell import Cell, Pattern, bricks, overlay
from tnexci.system.frame import Spiral
from tnexci.system.state import IPEPS

_MOST_SITES = 4
_STARTS = 12  # for each cell; a spiral gets a quarter as many at each wave vector
_SAME = 1e-5  # energies closer than this are taken to be equal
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
    needed = smallest_pattern(model)
    found = _minima(model, needed, None)
    plain = found[0].state
    turns = itertools.product("yzx", _HALF_TURNS)
    for spiral in (_spiral(model, angles, axis) for axis, angles in turns):
        with suppress(InputError):  # the model lacks this symmetry
            found += _minima(model, needed, spiral)
    # With more than one such axis, every axis will do.
    axis = next((axis for axis in "yzx" if conserves(plain, model, axis)), None)
    commensurate: list[float] = []
    if axis is not None:
        spirals, commensurate = _spirals(model, needed, axis)
        found += spirals
    for pattern in _patterns(needed):
        minima = _minima(model, pattern, None)
        # A spiral that is forced onto a small cell is no order of its own.
        found += [x for x in minima if all(abs(x.energy - e) > _SAME for e in commensurate)]
    distinct: list[Order] = []
    for order in found:
        if not any(_repeats(order, earlier) for earlier in distinct):
            distinct.append(order)
    return tuple(sorted(distinct, key=lambda order: round(order.energy / _SAME)))


def _repeats(order: Order, earlier: Order) -> bool:
    """Whether it is the same up to a symmetry, or gains nothing by its larger cell."""
    ours, theirs = order.state, earlier.state
    return abs(order.energy - earlier.energy) < _SAME and (
        ours.cell.size > theirs.cell.size
        or (ours.cell, ours.rotation) == (theirs.cell, theirs.rotation)
        or abs(order.contrast - earlier.contrast) < 1e-3
    )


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


def _spiral(model: Model, angles: Sequence[float] | np.ndarray, axis: str) -> Spiral:
    qx, qy = np.linalg.solve(model.lattice.vectors, angles) + 0.0
    return Spiral((qx, qy), axis)


def _minima(
    model: Model, pattern: Pattern, spiral: Spiral | None, starts: int | np.ndarray = _STARTS
) -> list[Order]:
    """Those reached from these starts or from so many random ones, the lowest first."""
    shape = max(map(max, pattern)) + 1, model.physical_dim
    template = IPEPS(list(np.ones((*shape, 1, 1, 1, 1))), pattern, spiral, model.lattice)
    field = MeanField(template, model)
    if isinstance(starts, int):
        starts = gaussian(np.random.default_rng(0), (starts, *shape), True)
    stack = field.descend(starts)
    energies = field.energies(stack) / model.lattice.spin_count
    found: list[Order] = []
    for n in np.argsort(energies):
        if not found or energies[n] > found[-1].energy + _SAME:
            state = with_tensors(template, list(stack[n].reshape(*shape, 1, 1, 1, 1)))
            found.append(Order(state, float(energies[n]), field.contrast(stack[n]), not found))
    return found


def _spirals(model: Model, pattern: Pattern, axis: str) -> tuple[list[Order], list[float]]:
    """The best spirals about this axis, and the energies of those that fit a small cell."""

    def at(angles: np.ndarray, starts: int | np.ndarray = _STARTS // 4) -> Order:
        return _minima(model, pattern, _spiral(model, angles, axis), starts)[0]

    steps = [np.linspace(-math.pi, math.pi, n + 1)[:0:-1] for n in (6, 4)]
    grid = dict.fromkeys(x for own in steps for x in itertools.product(own, own))
    scanned = {x: at(np.array(x)) for x in grid}
    levels = {round(order.energy / _SAME): x for x, order in reversed(scanned.items())}
    found = []
    for first in (levels[level] for level in sorted(levels)[:2]):
        rows = np.array(scanned[first].state.tensors, complex)[None, ..., 0, 0, 0, 0]
        simplex = np.add(first, [(0, 0), (0.3, 0.1), (-0.1, 0.3)])
        result = scipy.optimize.minimize(
            lambda angles, rows=rows: at(angles, rows).energy,
            first,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": 3e-3, "fatol": 0.1 * _SAME},
        )
        # An angle that symmetry fixes must come out exactly.
        nearest = np.round(result.x / (math.pi / 3)) * (math.pi / 3)
        angles = np.where(abs(result.x - nearest) < 0.01, nearest, result.x)
        found.append(at(angles, _STARTS))
    return found, [order.energy for order in scanned.values()]
