"""The search for the lowest stacking of a solved layer, and signs that none is right."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from tnexci.errors import InputError
from tnexci.models.bulk.layer import Layer
from tnexci.models.bulk.magnet import Magnet, corners
from tnexci.models.bulk.stacking import LayerMove, Stacking, stack_periods, turn_axis
from tnexci.support.diagnostics import Diagnostic
from tnexci.system.spins import components
from tnexci.system.state import IPEPS

_SAME = 1e-9  # energies this close, over the size of the bonds outside, are equal
_ALIKE = 0.01  # of the strongest bond outside: less is within the error of the moments
_NUDGE = 1e-4  # an angle that no such change improves is at its minimum
_TWELFTHS = tuple(n * math.pi / 6 for n in (0, 6, 4, -4, 3, -3, 2, -2, 1, -1, 5, -5))


def best_stacking(
    layer: Layer, state: IPEPS, moments: np.ndarray, wave: np.ndarray | None
) -> Stacking:
    """The lowest stacking, or the simplest on a tie. Its order must hold any named `wave`."""
    unit = _SAME * layer.outer.size * moments.size
    starts = _starts(layer, state, moments, wave)
    relaxed = [_relaxed(start, moments, unit, wave is None) for start in starts]
    if not (allowed := [x for x in relaxed if wave is None or x.has_wave(moments, wave)]):
        raise InputError(
            "no stacking of this layer has the order that is named; check its part within the "
            "plane against the layer's own order"
        )
    lowest = min(each.energy(moments) for each in allowed)
    return next(each for each in allowed if each.energy(moments) <= lowest + unit)


def stacking_doubts(
    stacking: Stacking, moments: np.ndarray, is_named: bool
) -> Iterator[Diagnostic]:
    """Whether the true layers differ, so that no copies of one can be right."""
    layer, mean = stacking.layer, stacking.field(moments).reshape(-1, 3)[stacking.spins]
    if (spread := np.abs(stacking.fields(moments) - mean).max()) > _ALIKE * layer.outer.size:
        yield Diagnostic(
            "unlike-layers",
            f"the layers feel fields from outside that differ from their mean by {spread:.2g}, but "
            "one is solved for all. Energies may be off by as much, and Goldstone modes by more, "
            "which the error bars leave out. Compare with spin waves",
        )
    whole, applied = layer.whole, layer.whole.applied
    if is_named or np.abs(applied).max() < _SAME * whole.size:
        return
    # The field forbids a copy to be reversed, but the true magnet may well pay that price.
    pairs = zip(whole.single, applied, strict=True)
    single = tuple(x - np.tensordot(h, components(len(x)), 1) for x, h in pairs)
    fieldless = replace(layer, whole=replace(whole, single=single))
    ours, other = (
        each.energy(moments) + each.zeeman(moments, applied)
        for each in (stacking, best_stacking(fieldless, stacking.state, moments, None))
    )
    if (gain := (ours - other) * 3 / moments.size) > _ALIKE**2 * layer.outer.size:
        yield Diagnostic(
            "wrong-stacking",
            f"this is not the ground state: turning some layers against the field lowers the "
            f"energy by {gain:.2g} per spin. Such layers differ, and only copies of one can be "
            "solved. Use spin waves, or leave out the field",
        )


def _shifts(layer: Layer, state: IPEPS) -> list[tuple[int, int]]:
    return [(x, y) for x, y, _ in corners(stack_periods(layer, state, LayerMove())).tolist()]


def _signs(magnet: Magnet) -> tuple[int, ...]:
    return (1, -1) if magnet.keeps(np.zeros(3), -1) else (1,)


def _angles(magnet: Magnet, axis: np.ndarray) -> tuple[float, ...]:
    """The angles to try: all around if the axis is conserved, and else at most a half turn."""
    if magnet.keeps(axis):  # one radian is no fraction of a turn
        return _TWELFTHS
    return (0.0, math.pi) if magnet.keeps(math.pi * axis) else (0.0,)


def _starts(
    layer: Layer, state: IPEPS, moments: np.ndarray, wave: np.ndarray | None
) -> Iterator[Stacking]:
    axes, rows = list(layer.inside.conserved), moments.reshape(-1, 3)
    if state.rotation is not None:
        axes = [turn_axis(state)]
    elif len(axes) != 1:
        axes = [*np.eye(3)[[1, 2, 0]], np.linalg.eigh(rows.T @ rows)[1][:, 0]]
        # Layers that cant in a field differ by a half turn about it.
        field = layer.whole.applied.sum(axis=0)
        axes += [field / size] if (size := np.linalg.norm(field)) > _SAME * layer.whole.size else []
        axes += [*layer.whole.conserved] if len(layer.whole.conserved) == 1 else []
    moves, is_stacked = (LayerMove(),) * (layer.numbers.max() + 1), layer.outer.directions[2]
    signs, shifts = _signs(layer.whole), _shifts(layer, state)
    for sign, shift in itertools.product(signs, shifts) if is_stacked else [(1, (0, 0))]:
        periods = stack_periods(layer, state, LayerMove(shift, sign))
        magnet = layer.outer.enlarged(periods)
        for axis in axes if is_stacked or len(moves) > 1 else axes[:1]:
            angles = _angles(layer.whole, axis) if is_stacked else (0.0,)
            if wave is not None and len(angles) > 2:
                named = math.remainder((*shift, 1) @ layer.whole.vectors @ wave, math.tau)
                angles = 0.0, math.pi, named, -named
            for angle in angles if wave is not None else angles[:1]:
                yield Stacking(layer, state, axis, LayerMove(shift, sign, angle), moves, magnet)


def _relaxed(start: Stacking, moments: np.ndarray, unit: float, is_free: bool) -> Stacking:
    """Move each layer in turn to its best place, and then every free angle to its minimum."""
    layer, count = start.layer, len(start.moves)
    along = _angles(layer.whole, start.axis) if is_free and layer.outer.directions[2] else ()
    within = _angles(layer.inside, start.axis) if count > 1 else ()
    places = itertools.product(_signs(layer.inside), _shifts(layer, start.state), within)
    options = [[start.step._replace(angle=angle) for angle in along]]
    options += [[LayerMove(shift, sign, angle) for sign, shift, angle in places]] * (count - 1)

    def made(moves: list[LayerMove]) -> Stacking:
        return replace(start, step=moves[0], moves=(LayerMove(), *moves[1:]))

    best, lowest = [start.step, *start.moves[1:]], start.energy(moments)
    for n in [*range(count)] * min(count, 3):
        for option in options[n]:
            trial = [*best[:n], option, *best[n + 1 :]]
            if (energy := made(trial).energy(moments)) < lowest - unit:
                best, lowest = trial, energy
    free = np.array([len(along) > 2, *[len(within) > 2] * (count - 1)])

    def turned(changes: np.ndarray) -> Stacking:
        return made(
            [x._replace(angle=x.angle + y) for x, y in zip(best, free * changes, strict=True)]
        )

    nudged = (turned(np.full(count, x)).energy(moments) for x in (_NUDGE, -_NUDGE))
    if free.sum() > 1 or (free.any() and min(nudged) < lowest):
        # Off the symmetric point, which may be a saddle.
        least = scipy.optimize.minimize(
            lambda changes: (turned(changes).energy(moments) - lowest) * _SAME / unit,
            0.1 * np.cos(np.arange(count)),
            jac="3-point",
            tol=1e-10,
        )
        if least.fun < -_SAME:
            return turned(least.x)
    return made(best)
