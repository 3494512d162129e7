"""The adaptive solver: only the columns of H and N that S(k, ω) needs.

S(k, ω) is the resolvent of (H, N) on one vector b. A subspace grows from the b of all operators,
each time by the direction that holds most of the residuals of (H − zN)·x = N·b, over the
z = ω + iη of a window. In the RPA, the same goes for (K − zΣ)·Z = F.

A probe gives N·b but no b, so the subspace must also grow until it holds the probe's whole weight.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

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
from tnexci.support.diagnostics import Diagnostic

_EARLIER = 2 / 3  # a result is compared with all those since this share of its columns
_FEWEST_BETWEEN = 8  # but with at least this many fewer, or a pause could pass for convergence
_PROBE_AT = 4  # columns after which one more is spent on measuring ‖H·G‖


@dataclass(frozen=True)
class Goal:
    """What the adaptive solver converges.

    Attributes:
        tolerance: The L1 change of S(k, ω), relative to s(k), at which it stops. The lowest
            pole must have changed by less than a tenth of that, relative to itself.
        eta: The half width at which S(k, ω) is compared.
        window: The energies over which it is compared.
        min_columns: It takes at least this many columns, if there are so many.
    """

    tolerance: float
    eta: float
    window: tuple[float, float]
    min_columns: int = 1

    def grid(self) -> np.ndarray:
        low, high = self.window
        return np.linspace(low, high, round(np.clip(3 * (high - low) / self.eta, 16, 3000)))

    def exceeded_by(
        self, energies: np.ndarray, weights: np.ndarray, omega: np.ndarray, eta: float
    ) -> Iterator[Diagnostic]:
        """Whether these poles, on this grid and at this width, show more than was converged."""
        low, high = self.window
        shown = (omega.min(initial=np.inf) <= energies) & (energies <= omega.max(initial=-np.inf))
        outside = (energies < low - self.eta) | (energies > high + self.eta)
        if eta < 0.999 * self.eta:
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
    """The largest in a series, but for lone spikes: a norm that crosses the cut makes those."""
    return np.asarray(
        scipy.ndimage.median_filter(np.array(changes), (3, 1), mode="nearest").max(axis=0)
    )


class _Growth:
    """The growth of the subspaces of one sector. `wanted` holds the next columns of each."""

    def __init__(
        self, space: Subspace, seeds: np.ndarray, is_source: np.ndarray, goal: Goal
    ) -> None:
        self.space, self.goal, self.grid = space, goal, goal.grid()
        parts = zip(space.halves, seeds, strict=True)
        own = np.concatenate([half.reduced(half.sector.coordinates(b)) for half, b in parts])
        sizes = np.linalg.norm(own, axis=0)
        own = own[:, sizes > 1e-12] / sizes[sizes > 1e-12]
        self.seeds = Seeds(own, is_source[sizes > 1e-12])
        self.wanted = {half: half.first_columns(b) for half, b in self._by_half(own).items()}
        self.history: list[_Snapshot] = []
        self.earlier: np.ndarray | None = None

    def advance(self, cut: float) -> None:
        """Solve the small problem, and set `wanted` to the next columns, or to none."""
        goal, found = self.goal, self.space.resolvent(cut, self.seeds, self.grid, self.goal.eta)
        energies, columns = found.energies, max(half.v.shape[1] for half in self.space.halves)
        lowest = np.array([lowest_pole(energies, w, 1e-4 * goal.eta)[0] for w in found.weights.T])
        totals = np.where(self.seeds.is_source, found.totals + 1e-300, 1.0)
        now = _Snapshot(columns, energies, found.curves, lowest, totals)
        curve_change, pole_changes = self._changes(now)
        self.history.append(now)
        self.wanted, steady = {}, curve_change <= goal.tolerance
        leaks = np.linalg.norm(found.residuals) + goal.eta * np.linalg.norm(found.missed)
        if leaks <= 1e-12 * (found.size + goal.eta):
            self.earlier = energies  # nothing leads out of the subspace: it is exact
        elif steady and pole_changes.max() > goal.tolerance / 10:
            pole = np.argmin(np.abs(energies - lowest[np.argmax(pole_changes)]))
            self._want(found.residuals[:, [pole]], spare=found.overall)
        elif not steady or now.columns < goal.min_columns:
            self._want(found.on_grid())

    def _changes(self, now: _Snapshot) -> tuple[float, np.ndarray]:
        most = min(_EARLIER * now.columns, now.columns - _FEWEST_BETWEEN)
        first = sum(old.columns <= most for old in self.history) - 1
        if first < 0:
            return np.inf, np.zeros(1)
        since = self.history[first:]
        self.earlier = since[0].energies
        curves = (old.curves * (old.totals / now.totals) for old in since)
        area = _largest([np.abs(now.curves - old).sum(axis=0) for old in curves]).max()
        moved = _largest([np.abs(now.lowest - old.lowest) for old in since])
        moved /= np.maximum(now.lowest, self.goal.eta / 10)
        return float(area * (self.grid[1] - self.grid[0])), np.nan_to_num(moved)

    def _want(self, residuals: np.ndarray, spare: np.ndarray | None = None) -> None:
        """Fill one solve with the residuals' main directions, or else the spare ones'."""
        columns = residuals / (np.linalg.norm(residuals) + 1e-300)
        if spare is not None:
            columns = np.hstack([columns, 1e-4 * spare / (np.linalg.norm(spare) + 1e-300)])
        for half, own in self._by_half(columns).items():
            best = orthonormal(half.sector.spanning(own))[:, : 1 + half.sector.paired]
            self.wanted[half] = orthonormal(half.outside(best))

    def _by_half(self, columns: np.ndarray) -> dict[Subspace, np.ndarray]:
        """Where X and Y share a subspace, their rows are pooled."""
        halves, found = self.space.halves, dict[Subspace, np.ndarray]()
        for half, own in zip(halves, np.split(columns, [halves[0].sector.size]), strict=False):
            found[half] = np.hstack([found[half], own]) if half in found else own
        return found


def _merged(growths: Sequence[_Growth]) -> dict[Subspace, np.ndarray]:
    """Sectors of opposite charge draw on the same two subspaces, and may want the same columns."""
    wanted: dict[Subspace, np.ndarray] = {}
    for growth in growths:
        for half, columns in growth.wanted.items():
            if half in wanted:
                span = orthonormal(half.outside(wanted[half]))
                new = half.outside(columns)
                columns = np.hstack([wanted[half], orthonormal(new - span @ (span.conj().T @ new))])
            wanted[half] = columns
    return wanted


def _probe(space: Subspace) -> np.ndarray:
    """The null vector on which H is likely most wrong: one step of the power method."""
    leaks = np.linalg.svd(space.null.conj().T @ space.hv)[0]
    return np.asarray(space.null @ leaks[:, : 1 + space.sector.paired])


def solve(
    sums: LatticeSums,
    k: Momentum,
    spaces: Sequence[Subspace],
    coupling: float,
    seeds: np.ndarray,
    is_source: Sequence[bool],
    goal: Goal,
) -> list[Block]:
    """Grow all sectors in step, so that they share each solve. `seeds` are a channel's."""
    growths = [_Growth(space, seeds, np.array(is_source, bool), goal) for space in spaces]
    unprobed = [half for half in distinct_halves(spaces) if half.null.size]
    while active := [growth for growth in growths if any(v.size for v in growth.wanted.values())]:
        wanted = _merged(active)
        for half, images in images_of(sums, k, wanted):
            half.add(wanted[half], *images)
        due = {half: _probe(half) for half in unprobed if half.v.shape[1] >= _PROBE_AT}
        for half, images in images_of(sums, k, due):
            half.note_errors(*images)
            unprobed.remove(half)
        cut = automatic_cut(spaces, coupling, sums.tolerance)
        for growth in active:
            growth.advance(cut)
    cut = automatic_cut(spaces, coupling, sums.tolerance)
    return [growth.space.block(k, cut, growth.earlier) for growth in growths]
