"""A guess at a model's order that takes no search, for an estimate of what a job will cost."""

import itertools
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tnexci.errors import InputError
from tnexci.ground.guide.orders import Order
from tnexci.ground.guide.spirals import spiral_of
from tnexci.ground.meanfield import MeanField
from tnexci.ground.options import SearchOptions
from tnexci.ground.start import prepare
from tnexci.models.model import Model, smallest_pattern
from tnexci.system.state import IPEPS

_SIXTHS = ((0, 0), (3, 3), (3, 0), (0, 3), (2, -2), (2, 2))  # of a turn, per step east and south
_PLANES = (("y", "Sz"), ("z", "Sx"))  # the axis of a frame, and where the spins point in it


def guessed_orders(model: Model, options: SearchOptions) -> list[Order]:
    """Fully polarised tensors in a few common frames, the lowest first."""
    lattice, pattern, orders = model.lattice, smallest_pattern(model), dict[object, Order]()
    for sixths, (axis, along) in itertools.product(_SIXTHS, _PLANES):
        spiral = (
            spiral_of(lattice, np.multiply(sixths, math.tau / 6), axis) if any(sixths) else None
        )
        row = np.linalg.eigh(lattice.operator(along, model.physical_dim))[1][:, -1]
        rows = [row] * (max(map(max, pattern)) + 1)
        state = IPEPS([row.reshape(-1, 1, 1, 1, 1) for row in rows], pattern, spiral, lattice)
        with suppress(InputError):  # the model or the constraints rule this frame out
            (energy,) = MeanField(state, model).energies(np.array([rows]), np.zeros((1, 2)))
            if options.symmetry:
                prepare(model, replace(options, rotation=spiral, pattern=pattern))
            if sixths not in orders or energy < orders[sixths].energy - 1e-9:
                orders[sixths] = Order(state, float(energy), 0.0, True)
    return sorted(orders.values(), key=lambda order: round(order.energy, 9))
