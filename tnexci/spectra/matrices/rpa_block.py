"""The eigenproblem of the RPA, K·Z = ω·Σ·Z, with its zero modes and its unstable ones.

With the vectors scaled to unit norm, Σ holds only signs. Write K = L·J·L†, where J holds the signs
of K's eigenvalues. Then u = L†·Z obeys (L†·Σ·L)·J·u = ω·u, which is Hermitian for a stable state.
A Goldstone mode is a Jordan block of the first problem, but a plain zero of this one, and
Σ·L·J·u = √ω·Z stays finite there.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from tnexci import policy
from tnexci.spectra.matrices.block import Block, BlockModes
from tnexci.spectra.matrices.lineshape import PoleLines, odd_lines

_NO_NORM = 1e-3  # the Z†·Σ·Z of a unit zero mode below which its weight counts as diverging
FAINT_ZERO = _NO_NORM**2  # the coupling to a zero mode that such a norm can feign
_SOFT = 1e-4  # an eigenvalue of K, over the largest coupling, above which none counts as zero
_REAL = 1e-7  # the Im ω, over the largest coupling, that rounding can cause
_MAIN = 0.2  # a first moment, over coupling and source, that only a real order gives to a rotation
_TURNING = 0.75  # the share of its norm from which a mode is a rotation; X alone would have half


@dataclass(frozen=True, eq=False)
class RpaModes(BlockModes):
    """`vectors` have Z†·Σ·Z = 1, except where `diverging`: there they are the limit of √ω·Z."""

    diverging: np.ndarray
    growth_rates: np.ndarray  # Im ω of the unstable modes
    unstable_moment: np.ndarray  # the first moment that those take from a source f is f†·this·f
    static: np.ndarray  # the eigenvectors of K as columns, leaving out its zero modes
    stiffnesses: np.ndarray  # their eigenvalues
    flat: np.ndarray  # the zero modes that are not `diverging`, at k and at −k, as columns
    feigned: Callable[[np.ndarray], np.ndarray]  # what a leftover order adds to a squared overlap
    dark: float  # the squared overlap of two unit B that errors of the solves can feign
    coupling: float

    def amplitudes(self, overlaps: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Zero where they are only noise, as for a conserved operator at k = 0."""
        amplitudes = super().amplitudes(overlaps, sizes)
        noise = np.maximum(self.dark * self.lengths, FAINT_ZERO * self.coupling * self.diverging)
        most = _MAIN * self.coupling / np.where(self.diverging, 1, np.abs(self.energies) + 1e-300)
        noise = np.multiply.outer(noise + np.minimum(self.feigned(self.vectors), most), sizes)
        return np.asarray(amplitudes * (np.abs(amplitudes) ** 2 > noise))

    def lines(self, amplitudes: np.ndarray, omega: np.ndarray, eta: float) -> PoleLines:
        moments = weights_and_moments(self.energies, self.diverging, amplitudes)[1]
        return odd_lines(self.energies, moments, omega, eta)

    def susceptibility(self, source: np.ndarray, size: float) -> float:
        """v†·K⁻¹·v for a source v of this squared size that reaches no `diverging` mode."""

        def squares(vectors: np.ndarray) -> np.ndarray:
            overlaps = np.abs(vectors.conj().T @ source) ** 2
            return np.asarray(overlaps * (overlaps > self.feigned(vectors) * size))

        if squares(self.flat).sum() > FAINT_ZERO * size:
            return np.inf
        return float(np.sum(squares(self.static) / self.stiffnesses))

    @property
    def lengths(self) -> np.ndarray:
        return np.asarray(np.sum(np.abs(self.vectors) ** 2, axis=0))


def weights_and_moments(
    energies: np.ndarray, diverging: np.ndarray, amplitudes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From amplitudes that hold a factor √E where the weight is `diverging`."""
    squares = np.abs(amplitudes.T) ** 2
    weights = np.where(diverging & (squares > 0), np.inf, squares)
    return weights.T, (squares * np.where(diverging, 1.0, energies)).T


@dataclass(frozen=True, eq=False, kw_only=True)
class RpaBlock(Block):
    """`h` is K, and `vectors` holds B at k for X, and B at −k for the conjugate of Y.

    The first `pinned` vectors span the generators, and are never cut. The rest are N-orthogonal
    to them, and descend in norm.
    """

    signs: np.ndarray  # 1 for X and −1 for Y
    pinned: int
    rigid: np.ndarray  # orthonormal columns that span the rotations Z₀, among the pinned vectors
    noise: float  # the error of K along a rotation that is a symmetry
    sag: float  # how far below zero the leftover gradient can pull it
    dark: float
    coupling: float
    leftover: float | None = None  # with no true order, a bound on ⟨[O, O′]⟩ for unit rotations
    stiffens_faint: bool | None = None  # None in earlier releases' results, which keep their poles

    @property
    def halves(self) -> np.ndarray:
        return np.asarray(self.signs < 0, int)

    def rank_at(self, cut: float) -> int:
        return self.pinned + int(np.count_nonzero(self.norms[self.pinned :] > cut))

    def _inner(self, vectors: np.ndarray, rows: np.ndarray) -> np.ndarray:
        x, y = super()._inner(vectors, rows), np.inner(vectors, rows[..., 1, :])
        return np.where(self.signs > 0, x.T, y.T).T

    def conjugated(self) -> Self:
        return replace(super().conjugated(), rigid=self.rigid.conj())

    def exchanged(self) -> Self:
        """With X and Y in each other's place, which gives the same state's block at −k."""
        charge, rigid = self.charge and -self.charge, self.rigid.conj()
        return replace(self, charge=charge, h=self.h.conj(), signs=-self.signs, rigid=rigid)

    def unit_matrix(self, rank: int) -> np.ndarray:
        """K among the first vectors, at unit norm."""
        scale = self.norms[:rank, None] ** -0.5
        return np.asarray(scale * self.h[:rank, :rank] * scale.T)

    def stiffness(self, rank: int) -> np.ndarray:
        """The same with its faint directions stiffened, from which the modes follow."""
        k, free = self.unit_matrix(rank), slice(self.pinned, rank)
        if self.stiffens_faint and k[free, free].any():
            k[free, free] += _stiffening(k[free, free], self.norms[free], self.signs[free])
        return k

    def modes(self, rank: int) -> RpaModes:
        scale, signs = self.norms[:rank, None] ** -0.5, self.signs[:rank, None]
        values, basis = np.linalg.eigh(self.stiffness(rank))
        zero = self._vanishing(values, scale * basis)
        flat, values, basis = basis[:, zero], values[~zero], basis[:, ~zero]
        root, j = basis * np.sqrt(np.abs(values)), np.sign(values)
        omega, u, kinds, unstable = _solutions(root.conj().T @ (signs * root), j, self.coupling)
        images = scale * signs * root * j  # times u, √ω·Z

        # A zero mode with a norm in Σ, as in a ferromagnet, has a finite weight. Each of the
        # others leaves a partner at ω = 0, whose first moment it shares evenly with −k.
        norms, turn = np.linalg.eigh(flat.conj().T @ (signs * flat))
        finite = scale * flat @ turn[:, norms > _NO_NORM] / np.sqrt(norms[norms > _NO_NORM])
        partners = np.argsort(np.abs(omega))[: np.count_nonzero(np.abs(norms) <= _NO_NORM)]
        diverging = np.isin(np.arange(len(omega)), partners)
        kept = diverging | (kinds * omega > 0)
        moving = images @ u[:, kept] / np.sqrt(np.where(diverging, 2.0, np.abs(omega))[kept])

        energies = np.append(np.zeros(finite.shape[1]), np.where(diverging, 0.0, omega)[kept])
        vectors = np.hstack([finite, moving])
        rates = np.linalg.eigvals(unstable.conj().T @ root.conj().T @ (signs * root * j) @ unstable)
        lost = images @ unstable
        return RpaModes(
            energies,
            vectors,
            self._sensitivities(energies, vectors),
            self._floors(energies, vectors),
            diverging=np.append(np.zeros(finite.shape[1], bool), diverging[kept]),
            growth_rates=rates.imag[rates.imag > 0],
            unstable_moment=lost @ np.linalg.pinv(unstable.conj().T * j @ unstable) @ lost.conj().T,
            static=scale * basis,
            stiffnesses=values,
            flat=scale * flat @ turn[:, np.abs(norms) > _NO_NORM],
            feigned=self._feigned,
            dark=self.dark,
            coupling=self.coupling,
        )

    def _vanishing(self, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Which eigenvalues of K are zero, but for rounding and the leftover gradient."""
        lengths, along = (np.sum(np.abs(x) ** 2, axis=0) for x in (vectors, self._along(vectors)))
        either_way = self._blur(vectors)
        below = np.minimum(self.sag * along, 100 * _SOFT * self.coupling) * (along > lengths / 2)
        return np.asarray((-either_way - below <= values) & (values <= either_way))

    def _along(self, vectors: np.ndarray) -> np.ndarray:
        return np.asarray(self.rigid.conj().T @ vectors[: self.pinned])

    def _feigned(self, vectors: np.ndarray) -> np.ndarray:
        """The squared overlap of each with a unit source that a leftover order explains.

        A rotation's overlap with an operator is their commutator, which is the order parameter.
        However small that is, a soft rotation would divide it by its energy.
        """
        if not self.leftover:
            return np.zeros(vectors.shape[1])
        roots = np.sqrt(self.norms[: len(vectors), None])
        rotations, states = np.linalg.qr(roots[: self.pinned] * self.rigid).Q, roots * vectors
        turning, whole, along = (
            np.sum(np.abs(x) ** 2, axis=0)
            for x in (rotations.conj().T @ states[: self.pinned], states, self._along(vectors))
        )
        return np.asarray(self.leftover**2 * along * (turning > _TURNING * whole))

    def _floors(self, energies: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """An error δ in an eigenvalue of K moves ω² by about δ·J, which soft modes feel most."""
        units = vectors / np.sqrt(self.norms[: len(vectors)] @ np.abs(vectors) ** 2 + 1e-300)
        return np.asarray(np.sqrt(energies**2 + self._blur(units) * self.coupling) - abs(energies))

    def _blur(self, vectors: np.ndarray) -> np.ndarray:
        lengths = np.sum(np.abs(vectors) ** 2, axis=0)
        return np.asarray(np.minimum(self.noise * lengths, _SOFT * self.coupling))

    def _sensitivities(self, energies: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Rotations keep K free of errors from χ, so a Goldstone mode's falls with its energy."""
        along = np.linalg.norm(self._along(vectors), axis=0)
        across = np.sqrt(np.maximum(np.sum(np.abs(vectors) ** 2, axis=0) - along**2, 0))
        softness = np.minimum(np.abs(energies) / self.coupling, 1)
        return np.asarray((across**2 + 2 * softness * along * across) * (energies != 0))


def _stiffening(k: np.ndarray, norms: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """What to add to K so that a saddle along faint directions makes no false soft modes.

    A search under a constraint can end where another use of the weakest bond states would lower
    the energy. M far exceeds H there, and the modes that result split a magnon or lie below it.
    So where K·z = μ·|H|·z for a faint z, a μ below a limit is mirrored in that limit. This is
    continuous in k, and never lowers K. The worse the saddle, the less such a z takes part.
    """
    faint, limit = policy.STANDARD.faint_norm, policy.STANDARD.least_stiffness
    h, basis = np.linalg.eigh(k * (signs[:, None] == signs))
    roots = np.sqrt(np.maximum(np.abs(h), 1e-14 * np.abs(k).max()))
    ratios, turn = np.linalg.eigh((basis / roots).conj().T @ k @ (basis / roots))
    squares, duals = np.abs((basis / roots) @ turn) ** 2, (basis * roots) @ turn
    is_faint = squares.sum(axis=0) < faint * (1 / norms) @ squares
    return np.asarray(duals * (2 * np.maximum(limit - ratios, 0) * is_faint) @ duals.conj().T)


def _solutions(s: np.ndarray, j: np.ndarray, unit: float) -> tuple[np.ndarray, ...]:
    """The real ω of S·J·u = ω·u, their u and u†·J·u = ±1, and a basis for the complex ones.

    A general eigensolver only finds the few modes that are not positive in J. All the others come
    from a Hermitian problem, which keeps degenerate ones orthogonal.
    """
    unstable = negative = np.zeros((len(j), 0))
    if (j < 0).any():
        values, vectors = np.linalg.eig(s * j)
        is_complex = np.abs(values.imag) > _REAL * unit
        unstable = np.linalg.qr(vectors[:, is_complex]).Q
        negative = vectors[:, ~is_complex & (j @ np.abs(vectors) ** 2 < 0)]
    others = np.hstack([unstable, negative])
    positive = scipy.linalg.null_space(others.conj().T * j) if others.size else np.eye(len(j))
    parts = zip(
        *(part for span in (positive, negative) for part in _definite(s, j, span)), strict=True
    )
    return *(np.concatenate(part, axis=-1) for part in parts), unstable


def _definite(s: np.ndarray, j: np.ndarray, span: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """The same within a span that S·J leaves alone: for each sign of u†·J·u in turn."""
    sizes, turn = np.linalg.eigh(span.conj().T * j @ span)
    for sign in (1, -1):
        basis = span @ turn[:, sign * sizes > 0] / np.sqrt(np.abs(sizes[sign * sizes > 0]))
        values, vectors = np.linalg.eigh((basis.conj().T * j) @ s @ (j[:, None] * basis))
        yield sign * values, basis @ vectors, np.full(len(values), sign)
