"""How copies of one solved layer lie on each other, and the field that each then feels.

Every copy is the same state, shifted within its plane, with its spins turned about one axis and
perhaps reversed. From each cell of the crystal to the next, the same is done once more.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from tnexci.errors import InputError
from tnexci.models.bulk.layer import Layer, cell_of
from tnexci.models.bulk.magnet import Magnet, corners
from tnexci.support.diagnostics import Diagnostic
from tnexci.system.spins import axis_vector, components, turn_harmonics
from tnexci.system.state import IPEPS

_SAME = 1e-9  # energies this close, over the size of the bonds outside, are equal
_ALIKE = 0.01  # of the strongest bond outside: less is within the error of the moments
_NUDGE = 1e-4  # an angle that no such change improves is at its minimum
_TWELFTHS = tuple(n * math.pi / 6 for n in (0, 6, 4, -4, 3, -3, 2, -2, 1, -1, 5, -5))


class LayerMove(NamedTuple):
    shift: tuple[int, int] = (0, 0)  # in cells of the layer
    sign: int = 1
    angle: float = 0.0


@dataclass(frozen=True, eq=False)
class Stacking:
    """The spin i of the cell n is turn(2π q·n) rotations[i] times the stored spin at tensors[i]."""

    layer: Layer
    state: IPEPS  # of which only the cell and the frame count
    axis: np.ndarray
    step: LayerMove  # from one cell of the crystal to the next
    moves: tuple[LayerMove, ...]  # of each layer of a cell
    magnet: Magnet  # the bonds outside, on a cell with which all repeats up to that turn

    @functools.cached_property
    def _origins(self) -> np.ndarray:
        """For each spin of `magnet`, the crystal's cell that it is from."""
        return np.repeat(
            corners(_periods(self.layer, self.state, self.step)), len(self.layer.numbers), 0
        )

    @functools.cached_property
    def copies(self) -> np.ndarray:
        """The number of each spin's layer."""
        numbers = np.resize(self.layer.numbers, len(self._origins))
        return np.asarray(numbers + len(self.moves) * self._origins[:, 2])

    @property
    def signs(self) -> np.ndarray:
        """Of each copy: −1 where time is reversed."""
        signs = [move.sign for move in self.moves]
        return np.array(signs if self.step.sign > 0 else [*signs, *np.negative(signs)])

    @functools.cached_property
    def tensors(self) -> np.ndarray:
        network, origins = self.layer.network, self._origins
        shifts = np.array([move.shift for move in self.moves])[self.copies % len(self.moves)]
        cells = origins[:, :2] - origins[:, 2:] * self.step.shift + shifts
        return np.asarray(np.resize(network.tensors, cells.shape) + cells @ network.periods)

    @functools.cached_property
    def spins(self) -> np.ndarray:
        """The number of each among the spins of the state's cell."""
        sites = np.array([self.state.cell.site(*at) for at in self.tensors])
        slots = np.resize(self.layer.network.slots, len(sites))
        return np.asarray(sites * self.state.lattice.spin_count + slots)

    @functools.cached_property
    def rotations(self) -> np.ndarray:
        angles = np.array([move.angle for move in self.moves])[self.copies % len(self.moves)]
        angles = angles + self.step.angle * self._origins[:, 2] + self.tensors @ _pitch(self.state)
        return np.asarray(self.signs[self.copies, None, None] * self.turns(angles))

    @property
    def q(self) -> np.ndarray:
        along = self.step.angle * (1 if self.step.sign > 0 else 2)
        return np.append(np.dot(self.state.cell.periods, _pitch(self.state)), along) / math.tau

    def turns(self, angles: np.ndarray) -> np.ndarray:
        return _turns(self.axis, angles)

    def exchange(self, k: np.ndarray) -> np.ndarray:
        """J as [spin, a, spin, b] in the turning frame, at its momentum k in reciprocal units."""
        twists = self.turns(math.tau * self.magnet.pairs.cells[:, 1] @ self.q)
        return np.asarray(self.magnet.exchange(k[None], twists)[0])

    @functools.cached_property
    def _at_rest(self) -> np.ndarray:
        return self.exchange(np.zeros(3)).real

    def placed(self, moments: np.ndarray) -> np.ndarray:
        """The moment of each spin of `magnet`, from those of the stored tensors."""
        stored = moments.reshape(-1, 3)[self.spins]
        return np.asarray(np.einsum("iab,ib->ia", self.rotations, stored))

    def fields(self, moments: np.ndarray) -> np.ndarray:
        """The h of +h·S on each spin of `magnet`, in the axes of the stored tensors."""
        fields = np.tensordot(self._at_rest, self.placed(moments))
        return np.asarray(np.einsum("iab,ia->ib", self.rotations, fields))

    def field(self, moments: np.ndarray) -> np.ndarray:
        """Their mean over the copies, as [site, spin, a] like the moments."""
        total = np.zeros((moments.size // 3, 3))
        np.add.at(total, self.spins, self.fields(moments))
        return total.reshape(moments.shape) / len(self.signs)

    def energy(self, moments: np.ndarray) -> float:
        """Of the bonds outside, for one cell of one copy."""
        return float(np.vdot(moments, self.field(moments))) / 2

    def zeeman(self, moments: np.ndarray, fields: np.ndarray) -> float:
        """The same for +h·S, with one h for each spin of the crystal's cell."""
        turned = self.placed(moments)
        if np.abs(self.q - np.rint(self.q)).max() > 1e-9:
            turned = np.outer(turned @ self.axis, self.axis)
        return float(np.vdot(np.resize(fields, turned.shape), turned)) / len(self.signs)

    def has_wave(self, moments: np.ndarray, wave: np.ndarray) -> bool:
        """Whether a fair part of the order has this Cartesian propagation vector."""
        magnet, turned = self.magnet, self.placed(moments)
        cells = self._origins @ self.layer.whole.vectors
        total = np.zeros((len(self.layer.numbers), 3), complex)
        for m, projector in turn_harmonics(self.axis):
            k = magnet.vectors @ wave / math.tau + m * self.q
            if np.abs(k - np.rint(k)).max() < 1e-6:
                phased = np.exp(1j * cells @ wave)[:, None] * (turned @ projector.T)
                total += phased.reshape(-1, *total.shape).mean(axis=0)
        return bool(np.mean(np.abs(total) ** 2) >= 0.05 * np.mean(turned**2) - 1e-6)


def _turns(axis: np.ndarray, angles: np.ndarray) -> np.ndarray:
    parts = (np.multiply.outer(np.exp(1j * m * angles), x) for m, x in turn_harmonics(axis))
    return np.asarray(sum(parts)).real


def frame_turns(state: IPEPS, tensors: np.ndarray) -> np.ndarray:
    """The rotations that take the stored spins at these (x, y) to the laboratory."""
    return _turns(_axis(state), tensors @ _pitch(state))


def _axis(state: IPEPS) -> np.ndarray:
    return axis_vector(state.rotation.axis if state.rotation else "y")


def check_stackable(layer: Layer, state: IPEPS) -> None:
    """Refuse a state with whose cell and frame the bonds outside do not repeat."""
    cell = cell_of(layer.network)
    if any(cell.site(*period) for period in state.cell.periods):
        raise InputError(
            "the bonds outside the network do not fit the state's cell; write it on a multiple of "
            f"{list(map(list, cell.pattern))}"
        )
    angles = np.dot(state.cell.periods, _pitch(state))
    if not all(layer.outer.keeps(angle * _axis(state)) for angle in angles):
        raise InputError(
            "the bonds outside the network do not fit the state's frame; use state.unfolded()"
        )


def best_stacking(
    layer: Layer, state: IPEPS, moments: np.ndarray, wave: np.ndarray | None
) -> Stacking:
    """The lowest, and the simplest on a tie. A `wave` that the user names must be in the order."""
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


def _pitch(state: IPEPS) -> np.ndarray:
    return np.array(state.lattice.reduced(state.rotation.q) if state.rotation else (0.0, 0.0))


def _periods(layer: Layer, state: IPEPS, step: LayerMove) -> np.ndarray:
    periods = np.zeros((3, 3), int)
    periods[:2, :2] = np.rint(state.cell.periods @ np.linalg.inv(layer.network.periods))
    periods[2] = np.multiply((*step.shift, 1), 1 if step.sign > 0 else 2)
    return periods


def _shifts(layer: Layer, state: IPEPS) -> list[tuple[int, int]]:
    return [(x, y) for x, y, _ in corners(_periods(layer, state, LayerMove())).tolist()]


def _signs(magnet: Magnet) -> tuple[int, ...]:
    return (1, -1) if magnet.keeps(np.zeros(3), -1) else (1,)


def _angles(magnet: Magnet, axis: np.ndarray) -> tuple[float, ...]:
    """Those to try: all around if the axis is conserved, and else at most a half turn."""
    if magnet.keeps(axis):  # one radian is no fraction of a turn
        return _TWELFTHS
    return (0.0, math.pi) if magnet.keeps(math.pi * axis) else (0.0,)


def _starts(
    layer: Layer, state: IPEPS, moments: np.ndarray, wave: np.ndarray | None
) -> Iterator[Stacking]:
    axes, rows = list(layer.inside.conserved), moments.reshape(-1, 3)
    if state.rotation is not None:
        axes = [_axis(state)]
    elif len(axes) != 1:
        axes = [*np.eye(3)[[1, 2, 0]], np.linalg.eigh(rows.T @ rows)[1][:, 0]]
        # Layers that cant in a field differ by a half turn about it.
        field = layer.whole.applied.sum(axis=0)
        axes += [field / size] if (size := np.linalg.norm(field)) > _SAME * layer.whole.size else []
        axes += [*layer.whole.conserved] if len(layer.whole.conserved) == 1 else []
    moves, is_stacked = (LayerMove(),) * (layer.numbers.max() + 1), layer.outer.directions[2]
    signs, shifts = _signs(layer.whole), _shifts(layer, state)
    for sign, shift in itertools.product(signs, shifts) if is_stacked else [(1, (0, 0))]:
        periods = _periods(layer, state, LayerMove(shift, sign))
        magnet = layer.outer.enlarged(periods)
        for axis in axes if is_stacked or len(moves) > 1 else axes[:1]:
            angles = _angles(layer.whole, axis) if is_stacked else (0.0,)
            if wave is not None and len(angles) > 2:
                named = math.remainder((*shift, 1) @ layer.whole.vectors @ wave, math.tau)
                angles = 0.0, math.pi, named, -named
            for angle in angles if wave is not None else angles[:1]:
                yield Stacking(layer, state, axis, LayerMove(shift, sign, angle), moves, magnet)


def _relaxed(start: Stacking, moments: np.ndarray, unit: float, is_free: bool) -> Stacking:
    """With each layer in turn moved to its best place, and then every free angle at its minimum."""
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
            if (energy := made(trial := [*best[:n], option, *best[n + 1 :]]).energy(moments)) < (
                lowest - unit
            ):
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
