"""A guess at a model's order that takes no search, for an estimate of what a job will cost."""

import itertools
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tnexci.ctm.products import model_products
from tnexci.errors import InputError
from tnexci.ground.guide.orders import Order
from tnexci.ground.options import SearchOptions
from tnexci.ground.start import prepare
from tnexci.models.model import Model, smallest_pattern
from tnexci.system.frame import Spiral
from tnexci.system.state import IPEPS

_SIXTHS = ((0, 0), (3, 3), (3, 0), (0, 3), (2, -2), (2, 2))  # of a turn, per step east and south
_PLANES = (("y", "Sz"), ("z", "Sx"))  # the axis of a frame, and where the spins point in it


def guessed_orders(model: Model, options: SearchOptions) -> list[Order]:
    """Fully polarised tensors in a few common frames, the lowest first."""
    lattice, pattern, orders = model.lattice, smallest_pattern(model), dict[object, Order]()
    for sixths, (axis, along) in itertools.product(_SIXTHS, _PLANES):
        qx, qy = np.linalg.solve(lattice.vectors, np.multiply(sixths, math.tau / 6)) + 0.0
        spiral = Spiral((qx, qy), axis) if any(sixths) else None
        row = np.linalg.eigh(lattice.operator(along, model.physical_dim))[1][:, -1]
        tensors = [row.reshape(-1, 1, 1, 1, 1)] * (max(map(max, pattern)) + 1)
        state = IPEPS(tensors, pattern, spiral, lattice)
        with suppress(InputError):  # the model or the constraints rule this frame out
            energy = sum(
                (weight * math.prod(row @ matrix @ row for matrix in factors.values())).real
                for weight, factors in itertools.chain(*model_products(state, model))
            ) / (state.cell.size * lattice.spin_count * model.scale)
            if options.symmetry:
                prepare(model, replace(options, rotation=spiral, pattern=pattern))
            if sixths not in orders or energy < orders[sixths].energy - 1e-9:
                orders[sixths] = Order(state, float(energy), 0.0, True)
    return sorted(orders.values(), key=lambda order: round(order.energy, 9))
