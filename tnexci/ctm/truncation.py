"""Projectors for one seam: the decomposition, where to truncate it, and a gauge that stays put."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tnexci import policy
from tnexci.engine import Array, Engine
from tnexci.errors import ConvergenceError
from tnexci.tensor.arrays import dagger
from tnexci.tensor.decompositions import (
    dense_width,
    leading_states,
    leading_svd,
    polar,
    product_svd,
    search_width,
    truncated_inverse,
)
from tnexci.tensor.legs import Leg, legs

ROUNDING = 1e-12  # singular values below this share of the largest are rounding noise
GAP = 0.01  # truncating between values closer than this lets them trade places for ever
_RELAPSES = 3  # how often a seam may shrink before it is held at the smaller size


class Projectors(NamedTuple):
    u_hat: Array
    v_hat: Array
    p_tilde: Array
    p: Array


def size_at_gap(values: np.ndarray, chi: int) -> int:
    """The most singular values, up to chi, that end at a gap; 0 if there is no such gap."""
    padded = np.append(values, 0.0)
    most = min(chi, int(np.count_nonzero(values > ROUNDING * values[0])))
    return next((n for n in range(most, 0, -1) if padded[n] < (1 - GAP) * padded[n - 1]), 0)


def size_at_widest_gap(values: np.ndarray, chi: int) -> int:
    """Where the singular values fall the most, giving up at most a quarter of them."""
    padded, most = np.append(values, 0.0), size_at_gap(values, chi)
    sizes = range(most, most - most // 4 - 1, -1)
    return min(sizes, key=lambda n: padded[n] / padded[n - 1]) if most else 0


@dataclass
class Truncation:
    """The truncation of one seam. It remembers the last step, to keep its projectors steady."""

    engine: Engine
    chi: int
    p_tilde: Array | None = None  # the last one, whose gauge the next keeps
    basis: Array | None = None  # where subspace iteration goes on from
    widest_gap: bool = False  # whether the next step is to lower chi to the widest gap
    values: np.ndarray = field(default_factory=lambda: np.ones(1))
    size: int = 0
    at_gap: bool = True
    drift: float = np.inf  # of the kept singular values, in the last step
    _relapses: int = 0
    _corners: int = 1  # on each side of the seam

    @property
    def discarded(self) -> float:
        """The largest singular value left out, relative to the largest kept, as for one corner."""
        return float(self._relative(self.size) ** (1 / self._corners))

    @property
    def floor(self) -> float:
        """A bound on how far rounding moves an edge in each step.

        It mixes the last kept state with the next by ε over their gap, and that state enters an
        edge with the fourth root of its singular value.
        """
        last = self._relative(self.size - 1)
        gap = max(last - self._relative(self.size), GAP * last)
        return min(1e-3, float(1e-13 * last ** (0.25 / self._corners) / gap))

    def _relative(self, index: int) -> float:
        return float(self.values[index] / self.values[0]) if index < len(self.values) else 0.0

    def update_halves(self, left: Array, right: Array, before: Array, after: Array) -> Projectors:
        """`update` for two corners on each side. Û and V̂ take in the far ones, so P̃ = Û·left."""
        self._corners = 2
        new = self.update(before @ left, right @ after)
        return new._replace(u_hat=new.u_hat @ before, v_hat=after @ new.v_hat)

    def update(self, left: Array, right: Array) -> Projectors:
        """Projectors P̃, P with left·P·P̃·right ≈ left·right and P̃·P = 1."""
        u, s, vh = self._decompose(left, right)
        before, unsorted = self.values[: self.size] / self.values[0], self.engine.to_numpy(s)
        self.values = np.sort(unsorted)[::-1]
        if not np.isfinite(self.values).all():  # JAX never raises, and fills in NaN instead
            raise ConvergenceError(
                f"an SVD failed in {self.engine.name} on {self.engine.device}, and gave numbers "
                "that are not finite. Try another chi, backend or device."
            )
        if not self.values[0] > 0:
            causes = f"this state has zero norm, or chi = {self.chi} is too small to hold it"
            raise ConvergenceError(f"the contraction vanishes: {causes}")
        self._resize()
        after = self.values[: self.size] / self.values[0]
        self.drift = np.abs(after - before).max() if len(after) == len(before) else np.inf
        kept = leading_states(legs(vh)[0], unsorted, self.size)
        new = Projectors(*self.engine.compile(Keeping(kept))(left, right, u, s, vh))
        if self.p_tilde is not None and legs(self.p_tilde) == legs(new.p_tilde):
            new = Projectors(*self.engine.compile(_aligned)(self.p_tilde, *new))
        self.p_tilde = new.p_tilde
        return new

    def _resize(self) -> None:
        if self.widest_gap:
            self.chi, self.widest_gap = size_at_widest_gap(self.values, self.chi) or self.chi, False
        size = size_at_gap(self.values, self.chi)
        self.at_gap = size > 0
        size = size or min(self.chi, len(self.values))
        if size < self.size:
            self._relapses += 1
            if self._relapses > _RELAPSES:
                self.chi, self._relapses = size, 0
        self.size = size

    def _decompose(self, left: Array, right: Array) -> tuple[Array, ...]:
        """The leading part of the SVD of left·right.

        Large seams take one round of subspace iteration from the last step's vectors, so that the
        decomposition converges together with the environment.
        """
        rows, columns = legs(left)[0], legs(right)[1]
        if min(rows, columns) < max(2.5 * dense_width(self.chi), policy.STANDARD.partial_svd_from):
            return self.engine.compile(product_svd)(left, right)
        kept = None if self.p_tilde is None else legs(self.p_tilde)[0]
        width = search_width(rows, columns, self.chi, kept)
        u, s, vh, self.basis = leading_svd(self.engine, left, right, width, self.basis)
        return u, s, vh


@dataclass(frozen=True)
class Keeping:
    """The projectors from this many singular values of left·right."""

    size: Leg

    def __call__(self, left: Array, right: Array, u: Array, s: Array, vh: Array) -> Projectors:
        u_hat, v_hat = truncated_inverse(u, s, vh, self.size)
        return Projectors(u_hat, v_hat, u_hat @ left, right @ v_hat)


def _aligned(old_p_tilde: Array, *new: Array) -> Projectors:
    """Turn the new χ basis as close to the old as a unitary can, so that elements converge."""
    return turned(polar(old_p_tilde @ Projectors(*new).p), *new)


def turned(turn: Array, u_hat: Array, v_hat: Array, p_tilde: Array, p: Array) -> Projectors:
    return Projectors(turn @ u_hat, v_hat @ dagger(turn), turn @ p_tilde, p @ dagger(turn))
