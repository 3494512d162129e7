"""H·B = ω·N·B in a subspace, cut where the norm falls to the measured error of H."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tnexci.derivatives.shift import Momentum
from tnexci.errors import ConvergenceError
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.matrices.null_vectors import orthonormal
from tnexci.spectra.symmetry.sectors import Sector


def spectral_norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0


def poles(h: np.ndarray, norms: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Energies, and eigenvectors of unit norm, among the first `rank` eigenvectors of N."""
    scale = norms[:rank] ** -0.5
    energies, vectors = np.linalg.eigh(scale[:, None] * h[:rank, :rank] * scale)
    return energies, scale[:, None] * vectors


@dataclass(eq=False)
class Subspace:
    """Orthonormal columns V of a sector, orthogonal to its null vectors G, with H·V and N·V."""

    sector: Sector
    null: np.ndarray
    v: np.ndarray
    hv: np.ndarray
    nv: np.ndarray
    gauge_errors: np.ndarray = field(default_factory=lambda: np.zeros(2))  # ‖H·G‖₂, ‖N·G‖₂

    @classmethod
    def empty(cls, sector: Sector, null_vectors: np.ndarray) -> "Subspace":
        null = orthonormal(sector.spanning(sector.coordinates(null_vectors)))
        return cls(sector, null, *[np.zeros((sector.size, 0))] * 3)

    def add(self, v: np.ndarray, hv: np.ndarray, nv: np.ndarray) -> None:
        pairs = (self.v, v), (self.hv, hv), (self.nv, nv)
        self.v, self.hv, self.nv = map(np.hstack, pairs)
        # H and N are Hermitian, so G†·H·V is a part of H·G that comes for free.
        self.note_errors(*(self.null.conj().T @ x for x in (self.hv, self.nv)))

    def note_errors(self, hg: np.ndarray, ng: np.ndarray) -> None:
        self.gauge_errors = np.maximum(self.gauge_errors, [spectral_norm(hg), spectral_norm(ng)])

    def outside(self, columns: np.ndarray) -> np.ndarray:
        """What is left of these columns beyond V and G."""
        known = np.hstack([self.null, self.v])
        for _ in range(2):
            columns = columns - known @ (known.conj().T @ columns)
        return columns

    def hermiticity_error(self) -> float:
        h = self.v.conj().T @ self.hv
        return spectral_norm(h - h.conj().T)

    def diagonalised(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """N's positive eigenvalues, descending, its eigenvectors, and H among them."""
        h, n = (self.v.conj().T @ x for x in (self.hv, self.nv))
        norms, turn = np.linalg.eigh((n + n.conj().T) / 2)
        norms, turn = norms[norms > 0][::-1], turn[:, norms > 0][:, ::-1]
        return norms, turn, turn.conj().T @ (h + h.conj().T) @ turn / 2

    def block(self, momentum: Momentum, cut: float, earlier: np.ndarray | None = None) -> Block:
        norms, turn, h = self.diagonalised()
        vectors, images = ((self.sector.basis @ (x @ turn)).T for x in (self.v, self.nv))
        h_error, n_error = map(float, self.gauge_errors)
        errors = h_error, n_error, self.hermiticity_error()
        count, charge = self.v.shape[1], self.sector.charge
        return Block(momentum, charge, norms, h, vectors, images, cut, *errors, count, earlier)


def automatic_cut(subspaces: Sequence[Subspace], coupling: float, solve_tolerance: float) -> float:
    """The norm below which a vector's energy would be mostly error.

    H·G and N·G vanish in an exact contraction. They can also vanish by luck, as for a product
    state, so the error of the solves puts a floor under them.
    """
    h_error, n_error = np.max([space.gauge_errors for space in subspaces], axis=0)
    asymmetry = max(space.hermiticity_error() for space in subspaces) / coupling
    size = max(1.0, *(spectral_norm(space.nv) for space in subspaces))
    if asymmetry > max(1e-3, 1e3 * solve_tolerance) * size:
        raise ConvergenceError(
            f"H is not Hermitian (error {asymmetry * coupling:.1e}), so the sums cannot be "
            "trusted. If the environment's truncation error is below 1e-12, the cause is rounding "
            "in its faintest states: ask for less than the chi in use. Otherwise it is not a true "
            "fixed point: tighten its tolerance, or try another chi."
        )
    return float(max(h_error / coupling, n_error, 3 * asymmetry, 10 * solve_tolerance * size))
