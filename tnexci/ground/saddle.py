"""Telling a minimum from a saddle point: kick the state, and see whether it rolls back.

The Hessian would not do. Along bond states that are not in use, the energy can fall at fourth
order only.
"""

import numpy as np

from tnexci.ctm.convergence.balance import on_leg
from tnexci.errors import ConvergenceError
from tnexci.ground import lbfgs
from tnexci.ground.meanfield import gaussian
from tnexci.ground.objective import Point
from tnexci.ground.space import Space

_KICK = 0.05  # within the bond states in use, as a share of the tensors' norm
_IDLE = 1e-3  # the weight, relative to the largest, below which a bond state is not in use
_RARER = 0.3  # the factor on the noise for each leg that is in a weak state
_STEPS = 20


def way_down(here: Point, random: np.random.Generator) -> Point | None:
    """A point that is clearly lower than this stationary one, or None if there is none nearby."""
    # A search that has stopped with a gradient g has left some energy of the order of g² to gain.
    norm = here.gradient_norm
    level = here.energy - here.noise - max(min(100 * norm**2, 0.1 * norm), 1e-8)
    point: Point | None = _kicked(here, random)
    pairs: lbfgs.Pairs = []
    for _ in range(_STEPS):
        if point is None or point.energy + point.noise < level:
            return point
        if point.gradient_norm < max(0.1 * norm, 2e-5):
            break
        point = lbfgs.advance(point, pairs)
    return None


def _kicked(here: Point, random: np.random.Generator) -> Point:
    objective, kick = here.objective, _kick(here.space, here.vector, random)
    try:
        return objective.at(here.vector + kick, here.chi, 0.1, here.env)
    except ConvergenceError:
        return objective.at(here.vector + 0.3 * kick, here.chi, 0.1, None)


def _kick(space: Space, vector: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Small where the state has weight, and as large as a cold start's noise where it has none."""
    whole, used = [], []
    for tensor in space.tensors(vector):
        noise = inside = gaussian(random, tensor.shape, space.is_complex) * np.linalg.norm(tensor)
        for leg in range(1, 5):
            unfolded = np.moveaxis(tensor, leg, 0).reshape(tensor.shape[leg], -1)
            weights, basis = np.linalg.eigh(unfolded @ unfolded.conj().T)
            weights = weights / weights[-1]
            sizes = np.sqrt(np.maximum(weights, _RARER**2))
            noise = on_leg(basis * sizes @ basis.conj().T, noise, leg - 1)
            inside = on_leg(basis * sizes * (weights > _IDLE) @ basis.conj().T, inside, leg - 1)
        whole.append(noise)
        used.append(inside)
    small = space.vector(used)
    idle = space.vector(whole) - small
    return small * (_KICK * np.linalg.norm(vector) / np.linalg.norm(small)) + 0.1 / _RARER * idle
