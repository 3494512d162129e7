"""The least χ² of a cheap prediction, and what the data fix of its parameters."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from tnexci.fitting.parameters import Varied

Residuals = Callable[[np.ndarray], np.ndarray]

_STEP = 1e-6  # of a parameter's size, for derivatives
_MOST_STEPS = 60
_SINGULAR = 3e-5  # of the best-fixed combination: the derivatives' own error
_LOOSE = 0.5  # an error of this share of the strongest coupling fixes nothing
_INVOLVED = 0.02  # a parameter's part in a combination that is worth naming


class Solution(NamedTuple):
    point: np.ndarray
    residuals: np.ndarray  # each over its error
    jacobian: np.ndarray
    is_converged: bool

    @property
    def chi2(self) -> float:
        return float(self.residuals @ self.residuals)


def minimised(
    residuals: Residuals, varied: Varied, start: np.ndarray, reach: float = np.inf
) -> Solution:
    """The least χ² within the bounds, and within `reach` sizes of the start."""
    sizes = varied.sizes
    low = np.maximum((varied.lower - start) / sizes, -reach)
    high = np.minimum((varied.upper - start) / sizes, reach)

    # SciPy's first trust region is as large as the start, which is put at a tenth for that.
    def point(x: np.ndarray) -> np.ndarray:
        return np.clip(start + (x - 0.1) * sizes, varied.lower, varied.upper)

    @functools.lru_cache(1)
    def at(x: tuple[float, ...]) -> np.ndarray:
        return residuals(point(np.array(x)))

    def jacobian(x: np.ndarray) -> np.ndarray:
        here, steps = at(tuple(x)), varied.steps(point(x), _STEP) / sizes
        return np.column_stack([residuals(point(y)) - here for y in x + np.diag(steps)]) / steps

    best = scipy.optimize.least_squares(
        lambda x: at(tuple(x)),
        x0=np.full(len(start), 0.1),
        jac=jacobian,
        bounds=(low + 0.1, high + 0.1),
        ftol=1e-6,
        xtol=1e-6,
        gtol=1e-14,  # only for a start where nothing changes
        max_nfev=_MOST_STEPS,
    )
    return Solution(point(best.x), best.fun, best.jac / sizes, best.status > 0)


def aligned(
    residuals: Residuals, varied: Varied, start: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """The start, with its energies times the best factor: peaks off the data feel no pull."""
    if len(factors) == 1:
        return start
    points = np.clip(start * factors[:, None] ** varied.energies(start), varied.lower, varied.upper)
    return min([start, *points], key=lambda x: float(np.sum(residuals(x) ** 2)))


def uncertainty(solution: Solution, varied: Varied) -> tuple[np.ndarray, np.ndarray]:
    """The covariance, and as rows the directions in which the data leave the parameters free.

    A parameter that can move with no change of χ² has an infinite variance.
    """
    _, values, rows = np.linalg.svd(solution.jacobian * varied.sizes, full_matrices=False)
    is_null = values <= _SINGULAR * values.max()
    axes = rows[~is_null] * varied.sizes / values[~is_null, None]
    covariance = axes.T @ axes
    free = np.flatnonzero((np.abs(rows[is_null]) > _INVOLVED).any(axis=0))
    covariance[free, free] = np.inf
    loose = rows[is_null | (_LOOSE * values < 1)]
    loose = np.where(np.abs(loose) > _INVOLVED, loose, 0) * varied.sizes
    return covariance, loose / loose[np.arange(len(loose)), np.abs(loose).argmax(axis=1), None]
