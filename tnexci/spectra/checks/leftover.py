"""Whether a small order parameter is real, or only what the search and the contraction left."""

from collections.abc import Iterator

import numpy as np

from tnexci.bonds.measure import measured
from tnexci.bonds.symmetry import FAINT, ORDERLESS, order_parameters
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.models.model import Model
from tnexci.spectra.checks.variance import GradientMeasure
from tnexci.support.diagnostics import Diagnostic

_RESPONSE = 40  # of the order to a unit field: a spin ½ with a susceptibility of 10/J


def leftover_order(env: FixedPoint, model: Model, gradient: np.ndarray) -> float | None:
    """The size of a leftover order; None if it is real or the model has no continuous symmetry.

    A state with a gradient is the minimum in a stray field of that size, and the truncations to χ
    and to D add others. An order that those fields could induce in a paramagnet is not spontaneous.
    """
    sizes = order_parameters(measured(env), model)[0]
    if not len(sizes) or sizes.max() >= ORDERLESS:
        return None
    field = GradientMeasure(env, model.scale).variance(gradient) ** 0.5
    return float(sizes.max()) if sizes.max() < _RESPONSE * max(field, _stray(env)) else None


def check_moment(env: FixedPoint, least: float) -> Iterator[Diagnostic]:
    """With no model, a moment above `least` can only be doubted: a field may have induced it."""
    moment = measured(env).moment
    if least < moment < FAINT * min(1, _RESPONSE * _stray(env) / ORDERLESS):
        yield Diagnostic(
            "leftover-moment",
            f"the moment is only {moment:.1g}, which a search at this D and chi leaves even in a "
            "paramagnet. Unless a field induces it, its Bragg peaks are not real.",
        )


def _stray(env: FixedPoint) -> float:
    return max(env.truncation_error, measured(env).last_weight ** 2, env.residual, 1e-12)
