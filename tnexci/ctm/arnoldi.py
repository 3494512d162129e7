"""The leading eigenvalue of a linear map, on any engine.

ARPACK would take every vector to the host; here only overlaps go there.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy
from autoray import do

from tnexci.engine import Array, Engine
from tnexci.errors import ConvergenceError
from tnexci.tensor.arrays import inner, is_complex, norm

_BASIS, _KEPT = 24, 8  # vectors at most, and after a restart


def leading(
    engine: Engine,
    apply: Callable[[Array], Array],
    start: Array,
    tolerance: float,
    most_steps: int,
    scale: float = 0.0,
) -> tuple[complex, Array]:
    """The eigenvalue of largest modulus and its unit vector, by Krylov–Schur iteration.

    The residual is below `tolerance` times that modulus, or times `scale` if that is larger. In
    real arithmetic, a complex eigenvalue comes with the real part of its vector.
    """
    dtype = complex if is_complex(start) else float
    basis, h = [unit(engine, start)], np.zeros((_BASIS + 1, _BASIS), dtype)
    for _ in range(most_steps):
        n, new, overlaps = len(basis), apply(basis[-1]), []
        for vector in 2 * basis:  # one pass loses orthogonality as the vector converges
            new, overlap = engine.compile(_without)(new, vector)
            overlaps.append(overlap)
        new, size = engine.compile(_unit)(new)
        column = engine.to_numpy(do("stack", [*overlaps, size + 0.0 * overlap]))
        h[: n + 1, n - 1] = [*(column[:n] + column[n:-1]), column[-1]]
        if n % 4 and abs(h[n, n - 1]) > 1e-4 * max(np.abs(h).max(), scale):
            basis.append(new)  # the small eigenproblem costs more than a step of a small map
            continue
        values, vectors = np.linalg.eig(h[:n, :n])
        first = np.argmax(np.abs(values))
        value, weights = values[first], vectors[:, first]
        if abs(h[n, n - 1] * weights[-1]) <= tolerance * max(abs(value), scale):
            weights = weights.astype(complex) if dtype is complex else weights.real
            return complex(value), unit(engine, _combined(engine, basis, weights))
        if n == _BASIS:
            basis, h = _restarted(engine, basis, h, np.abs(values))
        basis.append(new)
    raise ConvergenceError("the transfer matrix's eigenvalues did not converge")


def unit(engine: Engine, x: Array) -> Array:
    return engine.compile(_unit)(x)[0]


def without(engine: Engine, x: Array, direction: Array) -> Array:
    """x, less its part along a unit vector."""
    return engine.compile(_without)(x, direction)[0]


def _restarted(
    engine: Engine, basis: Sequence[Array], h: np.ndarray, moduli: np.ndarray
) -> tuple[list[Array], np.ndarray]:
    """Keep the Schur vectors of the largest eigenvalues, cutting where they are furthest apart."""
    around = np.sort(moduli)[::-1][_KEPT - 3 : _KEPT + 4]
    widest = np.argmin(np.diff(around))
    least = around[widest : widest + 2].mean()
    form, turn, kept = scipy.linalg.schur(h[:-1], sort=lambda x, y=0: abs(x + 1j * y) > least)
    smaller = np.zeros_like(h)
    smaller[:kept, :kept], smaller[kept, :kept] = form[:kept, :kept], h[-1] @ turn[:, :kept]
    return [_combined(engine, basis, weights) for weights in turn.T[:kept]], smaller


def _combined(engine: Engine, basis: Sequence[Array], weights: np.ndarray) -> Array:
    factors = engine.asarray(np.ascontiguousarray(weights))
    return sum((basis[i] * factors[i] for i in range(1, len(basis))), start=basis[0] * factors[0])


def _unit(x: Array) -> tuple[Array, Array]:
    size = norm(x)
    return x / (size + 1e-300), size


def _without(x: Array, direction: Array) -> tuple[Array, Array]:
    overlap = inner(direction, x)
    return x - direction * overlap, overlap
