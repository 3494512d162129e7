"""Whether a small order parameter is real, or only what the search and the contraction left."""

import numpy as np

from tnexci.bonds.measure import measured
from tnexci.bonds.symmetry import ORDERLESS, order_parameters
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.models.model import Model
from tnexci.spectra.checks.variance import GradientMeasure

_RESPONSE = 40  # of the order to a unit field: a spin ½ with a susceptibility of 10/J


def leftover_order(env: FixedPoint, model: Model, gradient: np.ndarray) -> float | None:
    """Its size, or None if the order is real or the model has no continuous symmetry.

    A state with a gradient is the minimum in a stray field of that size, and the truncations to χ
    and to D add others. An order that those fields could induce in a paramagnet is not spontaneous.
    """
    bonds = measured(env)
    sizes = order_parameters(bonds, model)[0]
    if not len(sizes) or sizes.max() >= ORDERLESS:
        return None
    field = GradientMeasure(env, model.scale).variance(gradient) ** 0.5
    stray = max(field, env.truncation_error, bonds.last_weight**2, env.residual, 1e-12)
    return float(sizes.max()) if sizes.max() < _RESPONSE * stray else None
