"""The subspaces of the RPA: one for X and one for Y, joined by the ket-ket block M.

Y lives in the opposite sector, with the conjugates of the matrices at −k. For a real state those
are the matrices at k, so the same columns serve both.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from tnexci.derivatives.shift import Momentum
from tnexci.spectra.checks.leftover import leftover_order
from tnexci.spectra.matrices.generators import Rotations, rotations
from tnexci.spectra.matrices.lineshape import odd_lorentzians
from tnexci.spectra.matrices.null_vectors import ket_ket_on_null, null_vectors, orthonormal
from tnexci.spectra.matrices.rpa_block import RpaBlock, weights_and_moments
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.solvers.eigenproblem import (
    Resolvent,
    Seeds,
    Subspace,
    descending,
    spectral_norm,
)
from tnexci.spectra.symmetry.sectors import Sector

_FAINT = 1e-3  # of s(k): an area under S(k, ω) that is too small to need converging
_NULL = 1e-6  # a rotation that moves the tensors by less than this does nothing
_COMMUTATOR = 10  # a bound on ⟨[O, O′]⟩ for unit rotations, over the order; 1 for a lone spin ½


class _Setting(NamedTuple):
    """What the subspaces of one momentum share."""

    turns: Rotations
    coupling: float
    error: float  # of the solves and of the fixed point
    rounding: float
    least_share: float  # of a generator, beyond G
    leftover: float | None  # as in `RpaBlock`


def subspaces(sums: LatticeSums, k: Momentum, sectors: Sequence[Sector]) -> list[Subspace]:
    """For each sector the subspace of X, whose `partner` is the subspace of Y."""
    state, model, period = sums.state, sums.model, max(sector.period for sector in sectors)
    assert model is not None
    gradient = sums.gradient(period) * (not sums.is_eigenstate)
    turns, error = rotations(state, model, gradient), max(sums.tolerance, sums.env.residual)
    # A rotation that is a change of gauge but for noise would make a false zero mode. The torque
    # tells how much noise there is. True rotations have shares of about 0.3 or more.
    torque = np.abs((gradient.conj() @ turns.tensors[0]).real).max() / model.scale
    share = float(np.clip(200 * torque, 0.03, 0.2))
    order = leftover_order(sums.env, model, sums.gradient(period))
    leftover = None if order is None else _COMMUTATOR * order
    setting = _Setting(turns, model.scale, error, sums.rounding(period), share, leftover)
    null = null_vectors(state, k), null_vectors(state, (-k[0], -k[1])).conj()
    on_null = [ket_ket_on_null(state, q, gradient) for q in (k, (-k[0], -k[1]))]
    made: dict[tuple[object, ...], RpaSubspace] = {}

    def half(sector: Sector, conjugate: bool) -> RpaSubspace:
        key = sector.charge, sector.parities, conjugate
        if key not in made:
            spun = np.hstack(list(turns.tensors)) if sums.is_real else turns.tensors[int(conjugate)]
            made[key] = new = RpaSubspace(sector, null[conjugate], spun, conjugate, setting)
            mixes = np.linalg.lstsq(null[conjugate], sector.basis @ new.null, rcond=1e-10)[0]
            images = on_null[conjugate].conj() if conjugate else on_null[0]
            new.foreseen_error = spectral_norm(images @ mixes)
        return made[key]

    pairs = [(half(sector, False), half(sector.opposite, not sums.is_real)) for sector in sectors]
    for x, y in pairs:
        x.partner, y.partner = y, x
    return [x for x, _ in pairs]


class RpaSubspace(Subspace):
    """Its first columns are the generators as they are. M·V is in the coordinates of `partner`."""

    partner: "RpaSubspace"

    def __init__(
        self,
        sector: Sector,
        null_vectors: np.ndarray,
        generators: np.ndarray,
        conjugate: bool,
        setting: _Setting,
    ) -> None:
        super().__init__(sector, null_vectors)
        self.conjugate, self.setting = conjugate, setting
        self.mv = np.zeros((sector.opposite.size, 0))
        span, sizes, _ = np.linalg.svd(sector.spanning(sector.coordinates(generators)), False)
        span = span[:, sizes > _NULL]
        across, sizes, turn = np.linalg.svd(self.outside(span), full_matrices=False)
        self.pinned = span @ turn[sizes > setting.least_share].conj().T
        self.excluded = np.hstack(
            [self.null, orthonormal(self.outside(across[:, sizes > setting.least_share]))]
        )

    @property
    def halves(self) -> Sequence["RpaSubspace"]:
        return [self, self.partner]

    def add(self, v: np.ndarray, *images: np.ndarray) -> None:
        super().add(v, *images)
        self.mv = np.hstack([self.mv, images[2]])
        self.note_errors(self.partner.null.conj().T @ self.mv, v[:0])

    def reduced(self, columns: np.ndarray) -> np.ndarray:
        """As they are: without its part along G, a generator would be no exact rotation."""
        return columns

    def first_columns(self, seeds: np.ndarray) -> np.ndarray:
        return np.hstack([self.pinned, super().first_columns(self.outside(seeds))])

    def hermiticity_error(self) -> float:
        there, back = (b.v.conj().T @ a.mv for a, b in (self.halves, self.halves[::-1]))
        return max(super().hermiticity_error(), spectral_norm(there - back.conj().T))

    def block(self, momentum: Momentum, cut: float, earlier: np.ndarray | None = None) -> RpaBlock:
        (block, turn), (x, y) = self._assembled(momentum, cut, earlier), self.halves
        columns = scipy.linalg.block_diag(x.v, y.v) @ turn
        null = scipy.linalg.block_diag(x.null, y.null)
        duals = np.linalg.pinv(np.hstack([columns, null]))[: len(block.norms)].conj().T
        return replace(block, duals=self._rows(duals))

    def resolvent(self, cut: float, seeds: Seeds, grid: np.ndarray, eta: float) -> Resolvent:
        block, turn = self._assembled((0.0, 0.0), cut, None)
        rank, (x, y) = block.rank_at(cut), self.halves
        modes, scale = block.modes(rank), block.norms[:rank] ** -0.5
        turn, k = turn[:, :rank] * scale, block.stiffness(rank)
        k_images = np.block([[x.hv, y.mv], [x.mv, y.hv]]) @ turn
        n_images = scipy.linalg.block_diag(x.nv, y.nv) @ turn
        sources = seeds.overlaps(scipy.linalg.block_diag(x.v, y.v) @ turn, n_images)
        vectors = modes.vectors / scale[:, None]
        # Whatever c solves the small problem, its residual is this matrix times c.
        left = self._outside_both(k_images - n_images @ block.unit_matrix(rank))

        amplitudes = modes.amplitudes(sources / scale[:, None], np.ones(len(sources.T)))
        weights, moments = weights_and_moments(modes.energies, modes.diverging, amplitudes)
        curves = odd_lorentzians(modes.energies, moments, grid, eta)
        areas = np.abs(curves).sum(axis=0) * (grid[1] - grid[0])
        areas = np.maximum(areas, _FAINT * np.sum(np.abs(sources) ** 2, axis=0)) + 1e-300
        missed = self._outside_both(seeds.missed(n_images, sources))
        missed = missed / (np.sqrt(areas[seeds.is_source]) + 1e-12)

        signs, z = block.signs[:rank, None], grid[::2] + 1j * eta
        solutions = _shifted_solves(signs * k, signs * sources / np.sqrt(areas), z)
        on_grid = seeds.residuals(left, solutions, missed, grid[2] - grid[0])
        residuals, size = left @ vectors * ~modes.diverging, float(np.linalg.norm(k_images))
        return Resolvent(modes.energies, weights, curves / areas, residuals, on_grid, size, areas)

    def _rows(self, coordinates: np.ndarray) -> np.ndarray:
        (x, upper), (y, lower) = self.parts(coordinates)
        return np.asarray((x.sector.basis @ upper + (y.sector.basis @ lower).conj()).T)

    def _outside_both(self, columns: np.ndarray) -> np.ndarray:
        return np.concatenate([half.outside(rows) for half, rows in self.parts(columns)])

    def _eigenbasis(self, cut: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """N's norms and vectors, with the generators first, and a mask that marks the others."""
        n, count = self.v.conj().T @ self.nv, self.pinned.shape[1]
        n = (n + n.conj().T) / 2
        # A leftover order lends a symmetry's generator a norm, which is no reason to spare it.
        least = max(10 * self.setting.error, min(cut, (self.setting.leftover or 0.0) ** 2))
        first, turn = descending(n[:count, :count], least)
        turn = np.eye(len(n), count) @ turn
        others = np.eye(len(n))[:, count:] - (turn / first) @ (turn.conj().T @ n[:, count:])
        rest, back = descending(others.conj().T @ n @ others)
        is_free = np.repeat([False, True], [len(first), len(rest)])
        return np.append(first, rest), np.hstack([turn, others @ back]), is_free

    def _assembled(
        self, momentum: Momentum, cut: float, earlier: np.ndarray | None
    ) -> tuple[RpaBlock, np.ndarray]:
        """The block but for its duals, and its vectors in terms of the columns of both halves."""
        (x, y), setting = self.halves, self.setting
        sizes, turns, free = zip(x._eigenbasis(cut), y._eigenbasis(cut), strict=True)
        norms, is_free = np.concatenate(sizes), np.concatenate(free)
        signs = np.repeat([1.0, -1.0], list(map(len, sizes)))
        order, pinned = np.lexsort((-norms, is_free)), int(np.count_nonzero(~is_free))
        norms, signs = norms[order], signs[order]
        turn = scipy.linalg.block_diag(*turns)[:, order]
        columns = scipy.linalg.block_diag(x.v, y.v) @ turn
        k = columns.conj().T @ np.block([[x.hv, y.mv], [x.mv, y.hv]]) @ turn

        unit, (z, gamma) = setting.coupling, map(x.sector.parts, setting.turns)
        k, rigid, (slope, sag) = _rotated(k / unit, norms[:pinned], columns, z, gamma / unit)

        h_error, n_error = map(float, np.maximum(x.gauge_errors, y.gauge_errors))
        block = RpaBlock(
            momentum,
            x.sector.charge,
            norms,
            k * unit,
            self._rows(columns),
            self._rows(scipy.linalg.block_diag(x.nv, y.nv) @ turn),
            cut,
            h_error,
            n_error,
            max(x.hermiticity_error(), y.hermiticity_error()),
            x.v.shape[1],
            earlier,
            signs=signs,
            pinned=pinned,
            rigid=rigid,
            noise=max(setting.rounding, 100 * setting.error**2, slope) * unit,
            sag=sag * unit,
            dark=10 * setting.error**2,
            coupling=unit,
            leftover=setting.leftover,
            stiffens_faint=True,
        )
        return block, turn


def _shifted_solves(matrix: np.ndarray, columns: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """(matrix − z)⁻¹·column as [column, row, z], from one Schur form: a zero mode is defective."""
    solutions = np.zeros((*columns.shape, len(shifts)), complex)
    if not matrix.size:
        return solutions.swapaxes(0, 1)
    upper, turn = scipy.linalg.schur(matrix, "complex")
    turned = turn.conj().T @ columns
    for row in reversed(range(len(upper))):
        rest = np.tensordot(upper[row, row + 1 :], solutions[row + 1 :], 1)
        solutions[row] = (turned[row, :, None] - rest) / (upper[row, row] - shifts)
    return np.asarray(turn @ solutions.swapaxes(0, 1))


def _rotated(
    k: np.ndarray, norms: np.ndarray, columns: np.ndarray, z: np.ndarray, gamma: np.ndarray
) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
    """K in coordinates in which the columns of Z₀ are true rotations, not straight lines.

    The two differ by the gradient, which the rotations change by Γ. `norms` are those of the first
    `columns`, the generators. Also returned are a basis for Z₀ among them, and how far from zero
    the gradient may still leave the K of a symmetry: either way, and downwards.
    """
    pinned, gamma = columns[:, : len(norms)].conj().T, columns.conj().T @ gamma
    span, sizes, back = np.linalg.svd(z, full_matrices=False)
    mixes = back[sizes > _NULL].conj().T / sizes[sizes > _NULL]
    # A rotation that makes no state has been left out of the generators, and is not corrected for.
    rigid, shares, back = np.linalg.svd(pinned @ span[:, sizes > _NULL], full_matrices=False)
    rigid, mixes = (
        rigid[:, shares > 0.9],
        mixes @ back[shares > 0.9].conj().T / shares[shares > 0.9],
    )
    images, moving = norms[:, None] * rigid, gamma @ mixes
    w = np.eye(len(k), len(norms)) @ images @ np.linalg.inv(rigid.conj().T @ images)
    inner = rigid.conj().T @ moving[: len(norms)]
    k = k / 2 - (moving - w @ (inner + inner.conj().T) / 4) @ w.conj().T
    still = gamma[: len(norms)] - moving[: len(norms)] @ np.linalg.pinv(mixes)
    # Rotations do not commute, which leaves the gradient along them in K to second order.
    errors = 8 * spectral_norm(still), 1e3 * spectral_norm(inner - inner.conj().T) ** 2
    return k + k.conj().T, rigid, errors
