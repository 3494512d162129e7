"""The adaptive solver: only the columns of H and N that S(k, ω) needs.

S(k, ω) is the resolvent of (H, N) on one vector b. A subspace grows from the b of all operators,
each time by the direction that holds most of the residuals of (H − zN)·x = N·b, over the
z = ω + iη of a window. In the RPA, the same goes for (K − zΣ)·Z = F.

Residuals are measured with the inverse of a stand-in for N. Their squared size then estimates the
error of S(k, ω), and a good stand-in picks better directions too.

A probe gives N·b but no b, so the subspace must also grow until it holds the probe's whole weight.

Unless a tolerance was given, the curve is converged only down to the error that χ leaves.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from tnexci.derivatives.shift import Momentum
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.matrices.lineshape import lowest_pole
from tnexci.spectra.matrices.null_vectors import orthonormal
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.solvers.eigenproblem import (
    Seeds,
    Subspace,
    automatic_cut,
    distinct_halves,
    images_of,
)
from tnexci.spectra.solvers.limit import error_from_chi
from tnexci.spectra.solvers.metric import Coarse, Metric, stand_in_for_norm
from tnexci.support.diagnostics import Diagnostic

_MOST_POINTS = 3000  # energies at which S(k, ω) is compared


@dataclass(frozen=True)
class Goal:
    """What the adaptive solver converges.

    Attributes:
        tolerance: The L1 error of S(k, ω), relative to its area, that the columns left out may
            cause. The lowest pole is converged to a tenth of that, relative to itself.
        eta: The half width at which S(k, ω) is compared.
        window: The energies over which it is compared.
        min_columns: It takes at least this many columns, if there are so many.
        stops_at_chi: True if no tolerance was given. The error of S(k, ω) may then be as large as
            the one from χ, if that is above `tolerance`.
    """

    tolerance: float
    eta: float
    window: tuple[float, float]
    min_columns: int = 1
    stops_at_chi: bool | None = None

    def grid(self) -> np.ndarray:
        low, high = self.window
        return np.linspace(low, high, round(np.clip(3 * (high - low) / self.eta, 16, _MOST_POINTS)))

    def exceeded_by(
        self, energies: np.ndarray, weights: np.ndarray, omega: np.ndarray, eta: float
    ) -> Iterator[Diagnostic]:
        """Whether these poles, on this grid and at this width, show more than was converged."""
        low, high = self.window
        shown = (omega.min(initial=np.inf) <= energies) & (energies <= omega.max(initial=-np.inf))
        outside = (energies < low - self.eta) | (energies > high + self.eta)
        if self.eta < (spacing := (high - low) / _MOST_POINTS) and eta < spacing:
            yield Diagnostic(
                "finer-than-converged",
                f"this spectrum was compared at steps of {spacing:g}, so details at eta = {eta:g} "
                "may be artefacts; pass a narrower window to excitations, or solver='full'",
            )
        elif eta < 0.999 * self.eta:
            yield Diagnostic(
                "finer-than-converged",
                f"this spectrum was converged for eta = {self.eta:g}, so details at eta = {eta:g} "
                "may be artefacts; pass that eta to excitations, or solver='full'",
            )
        elif weights[shown & outside].sum() > self.tolerance * weights.sum():
            yield Diagnostic(
                "wider-than-converged",
                f"this spectrum was converged from {low:g} to {high:g} only, so the peaks outside "
                "may be artefacts; pass a wider window to excitations, or solver='full'",
            )


class _Snapshot(NamedTuple):
    columns: int
    energies: np.ndarray
    curves: np.ndarray  # S(k, ω) over s(k), one column per operator
    lowest: np.ndarray
    totals: np.ndarray  # the weight of each probe so far, and 1 for any other operator


def _largest(changes: Sequence[np.ndarray]) -> np.ndarray:
    """The largest of these changes, ignoring lone spikes, which a norm crossing the cut causes."""
    padded = np.array([changes[0], *changes, changes[-1]])
    return np.asarray(np.median([padded[:-2], padded[1:-1], padded[2:]], axis=0).max(axis=0))


class _Growth:
    """The growth of the subspaces of one sector. `wanted` holds the next columns of each."""

    def __init__(
        self, sums: LatticeSums, space: Subspace, seeds: Seeds, goal: Goal, metric: Metric
    ) -> None:
        assert sums.model is not None
        self.sums, self.metric, self.policy = sums, metric, sums.policy
        self.distance = min(sums.model.scale, sums.model.energy_scale)
        self.space, self.goal, self.grid = space, goal, goal.grid()
        parts = zip(space.halves, seeds.columns, strict=True)
        units = np.concatenate([half.reduced(half.sector.coordinates(b)) for half, b in parts])
        sizes = np.linalg.norm(units, axis=0)
        units = units[:, sizes > 1e-12] / sizes[sizes > 1e-12]
        self.seeds = Seeds(units, seeds.is_source[sizes > 1e-12])
        self.reaching = Seeds(*(x[..., sizes > 1e-12] for x in seeds))  # as the channel has them
        self.wanted = {half: half.first_columns(b) for half, b in self._by_half(units).items()}
        self.history: list[_Snapshot] = []
        self.estimates: list[float] = []
        self.earlier: np.ndarray | None = None
        self.error = 0.0  # of S(k, ω), for the operator that has the largest
        self.allowed = goal.tolerance
        self.confined = False  # whether the search keeps to the states above the cut
        self.has_looked_beneath = False

    def advance(self, cut: float) -> None:
        """Solve the small problem, and set `wanted` to the next columns, or to none."""
        goal, solved = self.goal, self.space.resolvent(cut, self.seeds, self.grid, self.goal.eta)
        energies, columns = solved.energies, max(half.v.shape[1] for half in self.space.halves)
        self.wanted, self.error = {}, 0.0
        leaks = sum(map(np.linalg.norm, solved.on_grid)) * goal.eta**0.5
        if leaks <= 1e-12 * (solved.size + goal.eta):
            self.earlier = energies  # nothing leads out of the subspace: it is exact
            return
        if goal.stops_at_chi:
            self._allow_for_chi(cut)
        lowest = np.array([lowest_pole(energies, w, 1e-4 * goal.eta)[0] for w in solved.weights.T])
        totals = np.where(self.seeds.is_source, solved.totals + 1e-300, 1.0)
        curve_change, pole_changes = self._changes(
            _Snapshot(columns, energies, solved.curves, lowest, totals)
        )
        poles = [np.abs(energies - x).argmin() for x in lowest[np.isfinite(lowest)]]
        of_poles = self._whitened(solved.residuals[:, poles], cut)
        of_curves = [self._whitened(residuals, cut) for residuals in solved.on_grid]
        if self.confined:  # the states of Y lie at −E, far from the window
            for residuals in of_curves:
                residuals[self.space.sector.size :] *= self.policy.far_side
        # The states outside the subspace are taken to lie about this distance from any energy.
        leak = max(map(np.linalg.norm, of_curves)) ** 2 / (np.pi * self.distance)
        sinking = 2 * np.sum(np.abs(of_poles) ** 2, axis=0) / self.distance
        pole_errors = np.maximum(sinking, pole_changes[np.isfinite(lowest)])
        if self.confined:  # no norm crosses the cut, so the residual alone can be trusted
            pole_errors = self.policy.pole_margin * sinking
        if self.earlier is not None:  # the lowest poles have been judged more closely
            self.earlier = np.union1d(self.earlier, energies[poles] + pole_errors)
        pole_errors /= np.maximum(np.abs(energies[poles]), goal.eta / 10)
        self.estimates.append(float(max(leak, curve_change)))
        # Where the error falls slowly, a lucky dip must not end the search.
        self.error = max(self.estimates[-max(1, columns // self.policy.steady) :])
        if not self.metric.guides:
            of_poles, of_curves = solved.residuals[:, poles], solved.on_grid
        is_rough = self.error > self.allowed or columns < goal.min_columns
        poles_move = pole_errors.max(initial=0) > goal.tolerance * self.policy.pole_share
        # What the poles need helps the curve too, so they go first once that is nearly done.
        if is_rough and not (poles_move and self.confined and self.error < 2 * self.allowed):
            self._want(np.hstack(of_curves), cut)
        elif poles_move:
            self._want(of_poles[:, [pole_errors.argmax()]], cut, spare=np.hstack(of_curves))
        if self.wanted and not any(v.size for v in self.wanted.values()):
            self.earlier, self.error = energies, 0.0  # it has run out of columns
        elif self.confined and not self.wanted and not self.has_looked_beneath:
            self._look_beneath(np.hstack(solved.on_grid), solved.residuals[:, poles], cut=cut)

    def _look_beneath(self, *residuals: np.ndarray, cut: float) -> None:
        """Ask for one column below the cut for each set of residuals. The error bars need them."""
        assert isinstance(self.metric, Coarse)
        self.has_looked_beneath, wishes = True, list[dict[Subspace, np.ndarray]]()
        for columns in residuals:
            wishes.append({})
            for half, rows in self._by_half(columns / (np.linalg.norm(columns) + 1e-300)).items():
                best = self.metric.beneath(half, half.sector.spanning(rows), cut)
                wishes[-1][half] = orthonormal(
                    half.outside(best.real if half.sector.real else best)
                )
        self.wanted = _merged(wishes)

    def _allow_for_chi(self, cut: float) -> None:
        policy, goal, block = self.policy, self.goal, self.space.block((0.0, 0.0), cut)
        from_chi = error_from_chi(self.sums, block, self.reaching, self.grid, goal.eta)
        self.confined = self.metric.guides and from_chi > goal.tolerance
        limit = from_chi * (policy.confined_share if self.confined else 1)
        self.allowed = max(goal.tolerance, min(limit, policy.roughest))

    def _changes(self, now: _Snapshot) -> tuple[float, np.ndarray]:
        """How far S(k, ω) and the lowest poles have lately moved. Residuals can miss this."""
        since = longer = self._since(now.columns, *self.policy.long_stretch)
        if self.policy.is_sizeable:
            since = self._since(now.columns, *self.policy.short_stretch)
        self.history.append(now)
        if not since:
            return np.inf, np.zeros(len(now.lowest))
        self.earlier = (longer or self.history)[0].energies
        curves = (old.curves * (old.totals / now.totals) for old in since)
        area = _largest([np.abs(now.curves - old).sum(axis=0) for old in curves]).max()
        moved = _largest([np.nan_to_num(np.abs(now.lowest - old.lowest)) for old in since])
        return float(area * (self.grid[1] - self.grid[0])), moved

    def _since(self, columns: int, share: float, fewer: int) -> list[_Snapshot]:
        count = sum(old.columns <= min(share * columns, columns - fewer) for old in self.history)
        return self.history[count - 1 :] if count else []

    def _whitened(self, columns: np.ndarray, cut: float) -> np.ndarray:
        parts = self.space.parts(columns)
        return np.concatenate([self.metric.whitened(*part, cut, self.confined) for part in parts])

    def _want(self, residuals: np.ndarray, cut: float, spare: np.ndarray | None = None) -> None:
        """Fill one solve with the residuals' main directions, or else the spare ones'."""
        columns = residuals / (np.linalg.norm(residuals) + 1e-300)
        if spare is not None:
            columns = np.hstack([columns, 1e-4 * spare / (np.linalg.norm(spare) + 1e-300)])
        for half, rows in self._by_half(columns).items():
            best = orthonormal(half.sector.spanning(rows))[:, : 1 + half.sector.paired]
            if self.metric.guides:
                best = self.metric.whitened(half, best, cut, self.confined)
                best = best.real if half.sector.real else best
                best = best / (np.linalg.norm(best, axis=0) + 1e-300)
            self.wanted[half] = orthonormal(half.outside(best))

    def _by_half(self, columns: np.ndarray) -> dict[Subspace, np.ndarray]:
        """Where X and Y share a subspace, their rows are pooled."""
        pooled = dict[Subspace, np.ndarray]()
        for half, rows in self.space.parts(columns):
            pooled[half] = np.hstack([pooled[half], rows]) if half in pooled else rows
        return pooled


def _merged(wishes: Sequence[dict[Subspace, np.ndarray]]) -> dict[Subspace, np.ndarray]:
    """Sectors of opposite charge draw on the same two subspaces, and may want the same columns."""
    wanted: dict[Subspace, np.ndarray] = {}
    for wish in wishes:
        for half, columns in wish.items():
            if half in wanted:
                span = orthonormal(half.outside(wanted[half]))
                new = half.outside(columns)
                columns = np.hstack([wanted[half], orthonormal(new - span @ (span.conj().T @ new))])
            wanted[half] = columns
    return wanted


def _worst_gauge(space: Subspace) -> np.ndarray:
    """The null vector on which H is likely most wrong: one step of the power method."""
    leaks = np.linalg.svd(space.null.conj().T @ space.hv)[0]
    return np.asarray(space.null @ leaks[:, : 1 + space.sector.paired])


def _forecast(shown: tqdm, excess: float) -> None:
    """Set the progress bar's total, once the error is near its goal. It falls as 1/columns²."""
    if excess < 4:
        shown.total = math.ceil(shown.n * max(excess, 1) ** 0.5)
    shown.total = max(shown.total or 0, shown.n + 1)


def solve(
    sums: LatticeSums,
    k: Momentum,
    spaces: Sequence[Subspace],
    seeds: np.ndarray,
    is_source: Sequence[bool],
    goal: Goal,
) -> list[Block]:
    """Grow all sectors in step, so that they share each solve. `seeds` are a channel's."""
    metric, drives = stand_in_for_norm(sums, k, spaces), Seeds(seeds, np.array(is_source, bool))
    growths = [_Growth(sums, space, drives, goal, metric) for space in spaces]
    for half in distinct_halves(spaces):  # a few columns would underrate the error of H
        half.gauge_errors[0] = half.foreseen_error
    unchecked = [half for half in distinct_halves(spaces) if half.null.size]
    while active := [growth for growth in growths if any(v.size for v in growth.wanted.values())]:
        wanted = _merged([growth.wanted for growth in active])
        for half, images in images_of(sums, k, wanted):
            half.add(wanted[half], *images)
        due = {x: _worst_gauge(x) for x in unchecked if x.v.shape[1] >= sums.policy.gauge_at}
        for half, images in images_of(sums, k, due):
            half.note_errors(*images)
            unchecked.remove(half)
        cut = automatic_cut(spaces, sums)
        for growth in active:
            growth.advance(cut)
        if (shown := sums.batches.shown) is not None:
            _forecast(shown, max(growth.error / growth.allowed for growth in growths))
    cut = automatic_cut(spaces, sums)
    return [replace(g.space.block(k, cut, g.earlier), column_error=g.error) for g in growths]
