"""GMRES for a batch of right-hand sides, on any engine.

SciPy's takes one host vector at a time; here the batch shares each application and stays put.
Rows can also share their Krylov space, so that each draws on the directions of all the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from autoray import do

from tnexci import policy
from tnexci.engine import Array, Engine
from tnexci.errors import ConvergenceError
from tnexci.tensor.arrays import is_single, with_precision
from tnexci.tensor.legs import transpose

RESTART = 40
SHARED_RESTART = 16  # each step then adds a direction for every row
_MOST_STEPS = 600
_DEPENDENT = 1e-14  # the squared size, relative to the largest, of a direction that is rounding
_LEAST_GAIN = 0.25  # of f′ on the next residual: that it removed the last one proves little

Map = Callable[[Array], Array]


class Rough(NamedTuple):
    """A cheaper f′ with this relative error. It serves once the residual is small enough."""

    apply: Map
    error: float


def solve(
    engine: Engine,
    jacobian: Map,
    rhs: Array,
    tolerance: float,
    shared: bool = False,
    rough: Rough | None = None,
    look_ahead: bool = False,
) -> tuple[Array, int]:
    """Each row x of (1 − f′)·x = rhs to a relative residual, and the number of steps taken.

    To `look_ahead` saves about one step. It adds the residual r to x, which leaves f′·r. The size
    of that is then only estimated, from how f′ shrank the residual before.
    """
    sizes = do("linalg.norm", rhs, None, 1)[:, None] + 1e-300
    rhs = residual = rhs / sizes
    solution, steps, previous = rhs * 0.0, 0, np.inf
    while True:
        krylov = _Krylov(engine, residual, rhs.shape[0] if shared else 1, tolerance, look_ahead)
        while krylov.steps < (SHARED_RESTART if shared else RESTART):
            if not tolerance < (worst := krylov.remaining.max()) < np.inf:
                break
            slack = policy.STANDARD.krylov_slack(tolerance, worst)
            krylov.extend(rough.apply if rough and rough.error < slack else jacobian)
        solution = solution + krylov.solution()
        steps = steps + krylov.steps
        remaining = krylov.remaining
        open_rows, slowest = ~(remaining <= tolerance), 0.7 ** (krylov.steps / RESTART)
        if not open_rows.any():
            return solution * sizes, steps
        if steps >= _MOST_STEPS or not (remaining < slowest * previous)[open_rows].all():
            break
        del krylov
        residual, previous = rhs - solution + jacobian(solution), remaining
    worst = remaining.max()
    raise ConvergenceError(
        f"the sum over the lattice did not converge: its residual is {worst:.1e} after {steps} "
        f"steps (tolerance {tolerance:.0e}). Correlations may not decay in this state, as in a "
        "critical state or a superposition of ordered ones; otherwise try another chi."
    )


def _overlaps(rows: Array, others: Array) -> Array:
    return rows @ transpose(do("conj", others), (0, 2, 1))


def _combined(factors: Array, rows: Array) -> Array:
    return factors * rows if factors.shape[-1] == 1 else factors @ rows


def _orthogonalised(rows: Array, basis: Array) -> tuple[Array, Array]:
    overlaps = _overlaps(rows, basis)
    return rows - _combined(overlaps, basis), overlaps


class _Krylov:
    """One cycle. Arrays are [group, row, element], and the rows of a group share their space.

    Each block has the precision in which f′ gave it, and is made orthogonal in that precision.
    """

    def __init__(
        self, engine: Engine, residual: Array, width: int, goal: float, look_ahead: bool
    ) -> None:
        self.engine, self.width, self.goal, self.look_ahead = engine, width, goal, look_ahead
        self.steps = 0
        self.basis: list[Array] = []
        self._rounded: list[Array] = []
        self.start = self._append(residual.reshape((-1, width, residual.shape[1])), [])
        self.remaining = np.linalg.norm(self.start, axis=2).ravel()
        self.hessenberg = np.zeros((len(self.start), 0, width), self.start.dtype)  # transposed
        self.weights = np.zeros((len(self.start), width, 0), self.start.dtype)
        self.ahead = np.zeros_like(self.start)  # the residuals that are to be added
        self._residuals = self.start.copy()

    def extend(self, jacobian: Map) -> None:
        # The Krylov space of f′ is that of 1 − f′, and building it cancels less.
        shape, width, overlaps = tuple(self.basis[-1].shape), self.width, []
        new = jacobian(self.basis[-1].reshape((-1, shape[2]))).reshape(shape)
        if single := is_single(new):
            self._rounded += [with_precision(x, True) for x in self.basis[len(self._rounded) :]]
        for block in self._rounded if single else self.basis:
            new, overlap = self.engine.compile(_orthogonalised)(new, block)
            overlaps.append(overlap)
        added = self._append(new, overlaps)
        self.hessenberg = np.concatenate([_widened(self.hessenberg, width), added], axis=1)
        self.weights, self.ahead, self._residuals = (
            _widened(x, width) for x in (self.weights, self.ahead, self._residuals)
        )
        self.steps += 1
        self._minimise()

    def solution(self) -> Array:
        parts = _widened(self.weights, self.width) + self.ahead
        parts = parts.reshape(*self.start.shape[:2], -1, self.width)
        # One upload, and of one shape, which a compiler has then seen before.
        parts = np.pad(parts, ((0, 0), (0, 0), (0, RESTART - self.steps), (0, 0)))
        factors, total = self.engine.asarray(parts.transpose(2, 0, 1, 3)), self.basis[0] * 0.0
        for j, block in enumerate(self.basis[: self.steps + self.look_ahead]):
            factor = with_precision(factors[j], is_single(block))
            total = total + self.engine.compile(_combined)(factor, block)
        return total.reshape((-1, total.shape[2]))

    def _append(self, rows: Array, overlaps: list[Array]) -> np.ndarray:
        """Add an orthonormal block for these rows. Returns their parts along every block."""
        engine, width, single = self.engine, self.width, is_single(rows)
        rows = with_precision(rows, False)  # the Gram matrix squares their condition
        gram = engine.compile(_overlaps)(rows, rows)
        parts = engine.to_numpy(do("concatenate", [*overlaps, gram], axis=2))
        newest = parts[..., -width:]
        if width == 1:
            rows = rows * (1 / (do("sqrt", do("abs", gram)) + 1e-300))
            newest[...] = np.sqrt(np.abs(newest))
        elif np.isfinite(newest).all():
            squares, turn = np.linalg.eigh(newest)
            sizes = np.sqrt(np.maximum(squares, _DEPENDENT * squares[:, -1:] + 1e-300))[:, None]
            factors = engine.asarray((turn / sizes).conj().transpose(0, 2, 1))
            rows = engine.compile(_combined)(factors, rows)
            newest[...] = turn * sizes * newest.any(axis=2, keepdims=True)  # no part in a zero row
        self.basis.append(with_precision(rows, single))
        return parts

    def _minimise(self) -> None:
        """A group that has converged is left as it is, so results do not depend on the others."""
        width, remaining = self.width, self.remaining.reshape(-1, self.width)
        groups = np.flatnonzero((remaining > self.goal).any(axis=1))
        system = np.eye(*self.hessenberg.shape[1:]) - self.hessenberg[groups]
        q, r = np.linalg.qr(system.transpose(0, 2, 1), mode="complete")
        if not np.abs(np.diagonal(r, axis1=1, axis2=2)).min() > 1e-13:  # 1 − f′ is singular
            remaining[groups] = np.inf
            return
        targets = (self.start[groups] @ q[:, :width].conj()).transpose(0, 2, 1)
        remaining[groups] = np.linalg.norm(targets[:, -width:], axis=1)
        weights = np.linalg.solve(r[:, :-width], targets[:, :-width])
        self.weights[groups] = weights.transpose(0, 2, 1)
        if self.look_ahead:
            before = self._residuals[groups, :, :-width]
            image, size = (
                np.linalg.norm(x, axis=2) for x in (before @ self.hessenberg[groups], before)
            )
            gain = image / (size + 1e-300)
            start = _widened(self.start[groups], self.steps * width)
            self._residuals[groups] = start - self.weights[groups] @ system
            self.ahead[groups] = self._residuals[groups] * (gain < 1)[..., None]
            remaining[groups] *= np.clip(gain, _LEAST_GAIN, 1)


def _widened(x: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([x, np.zeros((*x.shape[:2], count), x.dtype)], axis=2)
