"""H·B = ω·N·B in a subspace, cut where the norm falls to the measured error of H."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tnexci.ctm.balance import Balanced
from tnexci.derivatives.shift import Momentum
from tnexci.errors import ConvergenceError
from tnexci.spectra.matrices.null_vectors import orthonormal
from tnexci.spectra.symmetry.sectors import Sector


def spectral_norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0


def poles(h: np.ndarray, norms: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Energies, and eigenvectors of unit norm, among the first `rank` eigenvectors of N."""
    scale = norms[:rank] ** -0.5
    energies, vectors = np.linalg.eigh(scale[:, None] * h[:rank, :rank] * scale)
    return energies, scale[:, None] * vectors


@dataclass(frozen=True, eq=False)
class Block:
    """One sector at one frame momentum, in the eigenbasis of N. All on the host."""

    momentum: Momentum
    charge: float | None  # what a detected U(1) conserves
    norms: np.ndarray  # the positive eigenvalues of N, descending
    h: np.ndarray
    vectors: np.ndarray  # the eigenvectors of N, as rows B
    images: np.ndarray  # N·B for each of them
    cut: float  # norms above this are kept
    gauge_error: float  # ‖H·G‖₂
    norm_error: float  # ‖N·G‖₂
    hermiticity_error: float  # ‖H − H†‖₂, before symmetrising
    columns: int
    earlier: np.ndarray | None = None  # if columns were left out: the energies with a third fewer
    duals: np.ndarray | None = None  # if N was diagonalised in another gauge: the vectors' duals

    def restored(self, gauge: Balanced) -> "Block":
        """From the balanced gauge, in which it was solved, to the state's own."""
        images, duals = map(gauge.restored_images, (self.images, self.vectors))
        return replace(self, vectors=gauge.restored(self.vectors), images=images, duals=duals)

    def transformed(self, momentum: Momentum, index: np.ndarray, conjugate: bool) -> "Block":
        """The same states at an equivalent momentum."""
        h, vectors, images = (
            x.conj() if conjugate else x
            for x in (self.h, self.vectors[:, index], self.images[:, index])
        )
        return replace(self, momentum=momentum, h=h, vectors=vectors, images=images)


@dataclass(eq=False)
class Subspace:
    """Orthonormal columns V of a sector, orthogonal to its null vectors G, with H·V and N·V."""

    sector: Sector
    gauge: np.ndarray
    v: np.ndarray
    hv: np.ndarray
    nv: np.ndarray
    gauge_errors: np.ndarray = field(default_factory=lambda: np.zeros(2))  # ‖H·G‖₂, ‖N·G‖₂

    @classmethod
    def empty(cls, sector: Sector, null_vectors: np.ndarray) -> "Subspace":
        gauge = orthonormal(sector.spanning(sector.coordinates(null_vectors)))
        return cls(sector, gauge, *[np.zeros((sector.size, 0))] * 3)

    def add(self, v: np.ndarray, hv: np.ndarray, nv: np.ndarray) -> None:
        pairs = (self.v, v), (self.hv, hv), (self.nv, nv)
        self.v, self.hv, self.nv = map(np.hstack, pairs)
        # H and N are Hermitian, so G†·H·V is a part of H·G that comes for free.
        self.note_errors(*(self.gauge.conj().T @ x for x in (self.hv, self.nv)))

    def note_errors(self, hg: np.ndarray, ng: np.ndarray) -> None:
        self.gauge_errors = np.maximum(self.gauge_errors, [spectral_norm(hg), spectral_norm(ng)])

    def outside(self, columns: np.ndarray) -> np.ndarray:
        """What is left of these columns beyond V and G."""
        known = np.hstack([self.gauge, self.v])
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
