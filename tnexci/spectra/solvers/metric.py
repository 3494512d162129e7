"""Stand-ins for N, by whose inverse the adaptive solver weighs its residuals.

The better one is N itself, solved roughly at a small χ. It knows which B nearly cancel between
neighbours, and so can more than halve the columns that are needed at the large χ. Where that would
not pay, each site's own norm serves. It takes no solve, but is good only for estimating errors: a
search that follows it stalls on states with noisy bonds.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from tnexci.ctm.contract import converge, engine_for
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.derivatives.shift import Momentum
from tnexci.engine import get_engine
from tnexci.errors import ConvergenceError, InputError
from tnexci.spectra.matrices.null_vectors import orthonormal
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.solvers.cost import small_chi
from tnexci.spectra.solvers.eigenproblem import Subspace, distinct_halves, images_of
from tnexci.support import threads
from tnexci.support.progress import bar
from tnexci.tensor import memory as sizes
from tnexci.tensor.blocked.engine import charges_of
from tnexci.tensor.legs import unpack

_MOST_STEPS = 200  # of the contraction at the small χ


class _Local:
    """Each site's own norm in place of N. An environment caches one of these."""

    guides = False  # whether to search along what it gives
    sites: list[tuple[np.ndarray, np.ndarray]]  # the eigenvalues and eigenvectors of each metric
    tensors: Sequence[np.ndarray] = ()

    def whitened(self, half: Subspace, columns: np.ndarray, cut: float, _: bool) -> np.ndarray:
        """Residuals over the root of the norm, so scaled that their squares estimate errors.

        A few cuts are added to the norm, so that nothing is sought far below the cut.
        """
        flip, parts = np.conj if half.conjugate else np.asarray, []
        rows = flip(half.sector.basis @ columns).T
        for (norms, basis), on_site in zip(self.sites, unpack(rows, self.tensors), strict=True):
            along = (
                on_site.reshape(-1, len(norms)) @ basis.conj() / np.sqrt(np.abs(norms) + 30 * cut)
            )
            parts.append((along @ basis.T).reshape(len(rows), math.prod(on_site.shape[1:])))
        return half.sector.coordinates(flip(np.hstack(parts).T))


class Coarse:
    """N itself, solved roughly at a small χ."""

    guides = True

    def __init__(self, sums: LatticeSums, k: Momentum, halves: Sequence[Subspace]) -> None:
        self._known = {}
        for half, (_, n) in images_of(sums, k, {half: np.eye(half.sector.size) for half in halves}):
            rest = scipy.linalg.null_space(half.null.conj().T) if half.null.size else np.eye(len(n))
            norms, turn = np.linalg.eigh(rest.conj().T @ (n + n.conj().T) @ rest / 2)
            self._known[half] = np.abs(norms), rest @ turn

    def whitened(
        self, half: Subspace, columns: np.ndarray, cut: float, confined: bool
    ) -> np.ndarray:
        """If `confined`, what lies below the cut hardly counts.

        A small subspace cannot tell that part of a column from the rest. So it would first take
        the poles towards those with no cut, and bring them back only once it spans most of N.
        """
        if half not in self._known:  # a sector with no element
            return columns
        norms, basis = self._known[half]
        weights = np.sqrt(0.35 / (norms + 5 * cut)) * np.where(confined & (norms < cut), 0.01, 1)
        return np.asarray(basis * weights @ (basis.conj().T @ columns))

    def beneath(self, half: Subspace, residuals: np.ndarray, cut: float) -> np.ndarray:
        """The unit column below the cut that would do the most for these residuals."""
        norms, basis = self._known.get(half, (np.zeros(0), residuals[:, :0]))
        basis = basis[:, norms < cut] / np.sqrt(norms[norms < cut] + cut / 3)
        return orthonormal(basis @ orthonormal(basis.conj().T @ residuals)[:, :1])


Metric = _Local | Coarse


class _Smaller(dict[int, FixedPoint | None]):
    """The same state at a small χ, or None if it is of no use there."""


def stand_in_for_norm(sums: LatticeSums, k: Momentum, spaces: Sequence[Subspace]) -> Metric:
    halves = distinct_halves(spaces)
    chi = small_chi(sums, [half.sector for half in halves])
    if chi and (small := _contracted(sums, chi)):
        rough = sums.norms_on(small, sums.policy.guide_residual)
        count = max(half.sector.solves(half.sector.size) for half in halves)
        count *= len({half.conjugate for half in halves})
        is_shown = sums.batches.shown is not None and not sums.batches.shown.disable
        try:
            with bar(is_shown, f"norms at chi = {chi}", " solves", count) as rough.batches.shown:
                return Coarse(rough, k, halves)
        except ConvergenceError:
            pass  # the solver then only takes more columns
        finally:
            small.release()
    env, local = sums.env, sums.env.cache(_Local)
    threads.suit(0)  # so that its rounding does not depend on the load
    if not local.tensors:
        local.sites = [np.linalg.eigh(env.local_metric(n)) for n in range(env.state.cell.size)]
        local.tensors = env.state.site_tensors
    return local


def _contracted(sums: LatticeSums, chi: int) -> FixedPoint | None:
    env, known = sums.env, sums.env.cache(_Smaller)
    if chi not in known:
        # On a CPU, NumPy has the least overhead for small arrays, and nothing to compile.
        engine = get_engine("numpy") if env.engine.device == "cpu" else env.engine
        engine = engine_for(env.state, chi, engine, charges_of(env.engine) is not None and "auto")
        budget = sizes.budget(engine, sums.memory)
        try:
            small = converge(env.state, chi, engine, 1e-5, _MOST_STEPS, None, budget, persist=False)
            known[chi] = small if small.truncation_error < sums.policy.guide_truncation else None
        except (ConvergenceError, InputError):
            known[chi] = None
    return known[chi]
