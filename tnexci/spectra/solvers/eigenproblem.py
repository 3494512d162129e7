"""H·B = ω·N·B in a subspace, cut where the norm falls to the measured error of H.

The cut is sharp, so S(k, ω) jumps when a norm crosses it. A smooth cut would only spread
the jumps out: S(k, ω) would depend on where the cut lies nearly as much.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tnexci.derivatives.shift import Momentum
from tnexci.errors import ConvergenceError
from tnexci.spectra.matrices.block import Block, poles
from tnexci.spectra.matrices.lineshape import lorentzians
from tnexci.spectra.matrices.null_vectors import null_vectors, orthonormal
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.symmetry.sectors import Sector, apply_together


def spectral_norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0


def descending(n: np.ndarray, least: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of a norm matrix that are above `least`, and their vectors."""
    norms, turn = np.linalg.eigh(n)
    return norms[norms > least][::-1], turn[:, norms > least][:, ::-1]


class Resolvent(NamedTuple):
    """What a subspace makes of S(k, ω) so far. Residuals are columns, with Y's rows below X's."""

    energies: np.ndarray
    weights: np.ndarray  # one column for each seed
    curves: np.ndarray  # S(k, ω) of each, over its whole weight
    residuals: np.ndarray  # of each pole
    on_grid: list[np.ndarray]  # of each seed's resolvent; their squares add up to ∫ dω |r(ω)|²
    size: float  # against which they count as zero
    totals: np.ndarray  # what each curve was divided by


class Seeds(NamedTuple):
    """Columns B that operators create, or for a probe its source, which stands for N·B."""

    columns: np.ndarray
    is_source: np.ndarray

    def overlaps(self, vectors: np.ndarray, images: np.ndarray) -> np.ndarray:
        """V†·N·B for each seed, where V is `vectors` and N·V is `images`."""
        return np.where(self.is_source, *(x.conj().T @ self.columns for x in (vectors, images)))

    def missed(self, images: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
        """What N-orthonormal vectors leave of each source. A B is among them from the start."""
        return np.asarray((images @ overlaps - self.columns)[:, self.is_source])

    def residuals(
        self, left: np.ndarray, solutions: np.ndarray, missed: np.ndarray, spacing: float
    ) -> list[np.ndarray]:
        """The main directions of left·solution + missed. `solutions` is [seed, vector, energy]."""
        directions, others = [], iter(missed.T)
        for solution, is_source in zip(solutions, self.is_source, strict=True):
            matrix = np.column_stack([left, next(others)]) if is_source else left
            factors = np.vstack([solution, np.ones(solution.shape[1])]) if is_source else solution
            # R has the same principal directions in far fewer columns.
            directions.append(matrix @ np.linalg.qr(factors.T).R.T * spacing**0.5)
        return directions


class Subspace:
    """Orthonormal columns V of a sector, orthogonal to its null vectors G, with H·V and N·V."""

    conjugate = False  # whether the matrices are the conjugates of those at −k
    foreseen_error = 0.0  # the part of the first of `gauge_errors` that is known with no column

    def __init__(self, sector: Sector, null_vectors: np.ndarray) -> None:
        self.sector = sector
        self.null = self.excluded = orthonormal(sector.spanning(sector.coordinates(null_vectors)))
        self.v = self.hv = self.nv = np.zeros((sector.size, 0))
        self.pinned = self.v  # the first columns of V, which need not be orthogonal to G
        self.gauge_errors = np.zeros(2)  # ‖H·G‖₂ and ‖N·G‖₂

    @property
    def halves(self) -> Sequence["Subspace"]:
        """The subspaces that its eigenproblem draws on."""
        return [self]

    def parts(self, columns: np.ndarray) -> Iterator[tuple["Subspace", np.ndarray]]:
        """Each half with its rows of these columns."""
        return zip(self.halves, np.split(columns, [self.sector.size]), strict=False)

    def add(self, v: np.ndarray, *images: np.ndarray) -> None:
        pairs = zip((self.v, self.hv, self.nv), (v, *images), strict=False)
        self.v, self.hv, self.nv = map(np.hstack, pairs)
        # H and N are Hermitian, so G†·H·V is a part of H·G that comes for free.
        self.note_errors(*(self.null.conj().T @ x for x in (self.hv, self.nv)))

    def note_errors(self, hg: np.ndarray, ng: np.ndarray, *mg: np.ndarray) -> None:
        errors = max(map(spectral_norm, (hg, *mg))), spectral_norm(ng)
        self.gauge_errors = np.maximum(self.gauge_errors, errors)

    def outside(self, columns: np.ndarray) -> np.ndarray:
        """What is left of these columns beyond V and G."""
        known = np.hstack([self.excluded, self.v[:, self.pinned.shape[1] :]])
        for _ in range(2):
            columns = columns - known @ (known.conj().T @ columns)
        return columns

    def reduced(self, columns: np.ndarray) -> np.ndarray:
        """The same states, with no part along G."""
        return self.outside(columns)

    def first_columns(self, seeds: np.ndarray) -> np.ndarray:
        return orthonormal(self.sector.spanning(seeds))

    def hermiticity_error(self) -> float:
        h = self.v.conj().T @ self.hv
        return spectral_norm(h - h.conj().T)

    def diagonalised(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """N's positive eigenvalues, descending, its eigenvectors, and H among them."""
        h, n = (self.v.conj().T @ x for x in (self.hv, self.nv))
        norms, turn = descending((n + n.conj().T) / 2)
        return norms, turn, turn.conj().T @ (h + h.conj().T) @ turn / 2

    def resolvent(self, cut: float, seeds: Seeds, grid: np.ndarray, eta: float) -> Resolvent:
        norms, turn, h = self.diagonalised()
        rank = int(np.count_nonzero(norms > cut))
        energies, vectors = poles(h, norms, rank)
        x, hx, nx = (image @ turn[:, :rank] @ vectors for image in (self.v, self.hv, self.nv))
        amplitudes = seeds.overlaps(x, nx)
        sizes = np.linalg.norm(amplitudes, axis=0)
        missed = self.outside(seeds.missed(nx, amplitudes)) / (sizes[seeds.is_source] + 1e-12)
        amplitudes /= sizes + 1e-300
        weights, residuals = np.abs(amplitudes) ** 2, self.outside(hx - nx * energies)

        # (H − zN)·x − N·b is the sum over poles of each one's own residual, times a/(E − z).
        solutions = amplitudes.T[..., None] / np.subtract.outer(energies, grid + 1j * eta)
        on_grid = seeds.residuals(residuals, solutions, missed, grid[1] - grid[0])
        curves, size = lorentzians(energies, weights, grid, eta), float(np.linalg.norm(hx))
        return Resolvent(energies, weights, curves, residuals, on_grid, size, sizes**2)

    def block(self, momentum: Momentum, cut: float, earlier: np.ndarray | None = None) -> Block:
        norms, turn, h = self.diagonalised()
        vectors, images = ((self.sector.basis @ (x @ turn)).T for x in (self.v, self.nv))
        h_error, n_error = map(float, self.gauge_errors)
        errors = h_error, n_error, self.hermiticity_error()
        count, charge = self.v.shape[1], self.sector.charge
        return Block(momentum, charge, norms, h, vectors, images, cut, *errors, count, earlier)


def subspaces(sums: LatticeSums, k: Momentum, sectors: Sequence[Sector]) -> list[Subspace]:
    null = null_vectors(sums.state, k)
    return [Subspace(sector, null) for sector in sectors]


def distinct_halves(spaces: Sequence[Subspace]) -> list[Subspace]:
    return list(dict.fromkeys(half for space in spaces for half in space.halves))


def images_of(
    sums: LatticeSums, k: Momentum, wanted: Mapping[Subspace, np.ndarray]
) -> Iterator[tuple[Subspace, tuple[np.ndarray, ...]]]:
    """Each subspace with the images of the columns that it wants, in as few solves as can be."""
    for conjugate in (False, True):
        asking = {s: v for s, v in wanted.items() if s.conjugate == conjugate and v.shape[1]}
        if requests := [(space.sector, columns) for space, columns in asking.items()]:
            yield from zip(asking, apply_together(sums, k, requests, conjugate), strict=True)


def automatic_cut(spaces: Sequence[Subspace], sums: LatticeSums) -> float:
    """The norm below which a vector's energy would be mostly error.

    H·G and N·G vanish in an exact contraction. They can also vanish by luck, as for a product
    state, so the error of the solves puts a floor under them.
    """
    halves, coupling, policy = distinct_halves(spaces), sums.coupling, sums.policy
    h_error, n_error = np.max([space.gauge_errors for space in halves], axis=0)
    asymmetry = max(space.hermiticity_error() for space in halves) / coupling
    size = max(1.0, *(spectral_norm(space.nv) for space in halves))
    if asymmetry > max(1e-3, 1e3 * policy.residual) * size:
        raise ConvergenceError(
            f"H is not Hermitian (error {asymmetry * coupling:.1e}), so the sums cannot be "
            "trusted. If the environment's truncation error is below 1e-12, the cause is rounding "
            "in its faintest states: ask for less than the chi in use. Otherwise it is not a true "
            "fixed point: tighten its tolerance, or try another chi."
        )
    return float(max(h_error / coupling, n_error, policy.least_cut(asymmetry, size)))
