"""GMRES for a batch of right-hand sides, on any engine.

SciPy's takes one host vector at a time; here the batch shares each application and stays put.
"""

from collections.abc import Callable

import numpy as np
from autoray import do

from tnexci.arrays import is_complex
from tnexci.engine import Array, Engine
from tnexci.errors import ConvergenceError

RESTART = 40
_CYCLES = 15


def solve(
    engine: Engine, jacobian: Callable[[Array], Array], rhs: Array, tolerance: float
) -> tuple[Array, int]:
    """Each row x of (1 − J)·x = rhs to a relative residual, and the number of steps taken."""
    residual, solution, steps = rhs, rhs * 0.0, 0
    goals = tolerance * engine.to_numpy(_norms(rhs)).ravel()
    previous = np.full_like(goals, np.inf)
    for _ in range(_CYCLES):
        update, remaining, taken = _cycle(engine, jacobian, residual, goals)
        solution, steps = solution + update, steps + taken
        open_rows = ~(remaining <= goals)
        if not open_rows.any():
            return solution, steps
        if not (remaining < 0.7 * previous)[open_rows].all():
            break
        residual, previous = rhs - solution + jacobian(solution), remaining
    worst = tolerance * np.max(remaining[open_rows] / goals[open_rows])
    raise ConvergenceError(
        f"the sum over the lattice did not converge: its residual is {worst:.1e} after {steps} "
        f"steps (tolerance {tolerance:.0e}). Correlations may not decay in this state, as in a "
        "critical state or a superposition of ordered ones; otherwise try another chi."
    )


def _norms(rows: Array) -> Array:
    return do("linalg.norm", rows, None, 1)[:, None]


def _unit(rows: Array) -> tuple[Array, Array]:
    norms = _norms(rows)
    return rows / (norms + 1e-300), norms


def _orthogonalised(rows: Array, basis: Array) -> tuple[Array, Array]:
    overlaps = (do("conj", basis)[:, None, :] @ rows[:, :, None])[:, 0]
    return rows - overlaps * basis, overlaps


def _cycle(
    engine: Engine, jacobian: Callable[[Array], Array], residual: Array, goals: np.ndarray
) -> tuple[Array, np.ndarray, int]:
    unit, orthogonalised = engine.compile(_unit), engine.compile(_orthogonalised)
    first, norms = unit(residual)
    basis, start = [first], engine.to_numpy(norms).ravel()
    dtype = complex if is_complex(first) else float
    hessenberg = np.zeros((len(goals), RESTART + 1, RESTART), dtype)
    weights, remaining = np.zeros((len(goals), RESTART), dtype), start.copy()
    steps = 0
    while steps < RESTART and (open_rows := np.flatnonzero(remaining > goals)).size:
        # The Krylov space of J is that of 1 − J, and building it cancels less.
        new, column = jacobian(basis[-1]), []
        for vector in basis:
            new, overlap = orthogonalised(new, vector)
            column.append(overlap)
        new, norm = unit(new)
        basis.append(new)
        column.append(norm + 0.0 * overlap)
        hessenberg[:, : steps + 2, steps] = engine.to_numpy(do("concatenate", column, axis=1))
        steps += 1
        # A row that has converged is left as it is, so results do not depend on the batch.
        q, r = np.linalg.qr(
            np.eye(steps + 1, steps) - hessenberg[open_rows, : steps + 1, :steps], mode="complete"
        )
        target = q[:, 0].conj() * start[open_rows, None]
        remaining[open_rows] = np.abs(target[:, -1])
        if not np.abs(np.diagonal(r, axis1=1, axis2=2)).min() > 1e-13:
            return first * 0.0, np.where(start > goals, np.inf, start), steps  # 1 − J is singular
        weights[open_rows, :steps] = np.linalg.solve(r[:, :steps], target[:, :steps, None])[..., 0]
    on_device = engine.asarray(weights.T[:, :, None])
    update = sum((on_device[j] * basis[j] for j in range(steps)), start=first * 0.0)
    return update, remaining, steps
