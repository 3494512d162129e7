"""How copies of one solved layer lie on each other, and the field that each then feels.

Every copy is the same state, shifted within its plane, with its spins turned about one axis and
perhaps reversed. From each cell of the crystal to the next, the same is done once more.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tnexci.errors import InputError
from tnexci.models.bulk.layer import Layer, cell_of
from tnexci.models.bulk.magnet import Magnet, corners
from tnexci.system.spins import axis_vector, turn_harmonics
from tnexci.system.state import IPEPS


class LayerMove(NamedTuple):
    """How a copy differs from another: shifted, reversed in time by a sign of −1, and turned."""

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
            corners(stack_periods(self.layer, self.state, self.step)), len(self.layer.numbers), 0
        )

    @functools.cached_property
    def copies(self) -> np.ndarray:
        """The number of each spin's layer."""
        numbers = np.resize(self.layer.numbers, len(self._origins))
        return np.asarray(numbers + len(self.moves) * self._origins[:, 2])

    @property
    def signs(self) -> np.ndarray:
        """The sign of each copy: −1 where time is reversed."""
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
        """The mean of `fields` over the copies, as [site, spin, a] like the moments."""
        total = np.zeros((moments.size // 3, 3))
        np.add.at(total, self.spins, self.fields(moments))
        return total.reshape(moments.shape) / len(self.signs)

    def energy(self, moments: np.ndarray) -> float:
        """The energy of the bonds outside, for one cell of one copy."""
        return float(np.vdot(moments, self.field(moments))) / 2

    def zeeman(self, moments: np.ndarray, fields: np.ndarray) -> float:
        """The same for the terms +h·S, with one h for each spin of the crystal's cell."""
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
    return _turns(turn_axis(state), tensors @ _pitch(state))


def turn_axis(state: IPEPS) -> np.ndarray:
    """The axis of the state's frame, or y if it has none."""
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
    if not all(layer.outer.keeps(angle * turn_axis(state)) for angle in angles):
        raise InputError(
            "the bonds outside the network do not fit the state's frame; use state.unfolded()"
        )


def _pitch(state: IPEPS) -> np.ndarray:
    return np.array(state.lattice.reduced(state.rotation.q) if state.rotation else (0.0, 0.0))


def stack_periods(layer: Layer, state: IPEPS, step: LayerMove) -> np.ndarray:
    """Rows, in cells of the layer: the translations after which a stack with this step repeats."""
    periods = np.zeros((3, 3), int)
    periods[:2, :2] = np.rint(state.cell.periods @ np.linalg.inv(layer.network.periods))
    periods[2] = np.multiply((*step.shift, 1), 1 if step.sign > 0 else 2)
    return periods
