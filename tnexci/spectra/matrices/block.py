"""What solving leaves of H and N: small matrices, from which everything else follows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from tnexci.ctm.convergence.balance import Balanced
from tnexci.derivatives.shift import Momentum
from tnexci.spectra.matrices.lineshape import PoleLines, lorentzians

OnRows = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class BlockModes:
    """The solutions of a block, among as many of its vectors as `vectors` has rows."""

    energies: np.ndarray
    vectors: np.ndarray  # one column each, of unit norm in N
    sensitivities: np.ndarray  # how far an error of unit size in H can move each energy
    floors: np.ndarray  # the error that each has even so

    def amplitudes(self, overlaps: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """From the overlaps of the block's vectors with sources of these squared sizes."""
        return np.tensordot(self.vectors.conj(), overlaps[: len(self.vectors)], (0, 0))

    def lines(self, amplitudes: np.ndarray, omega: np.ndarray, eta: float) -> PoleLines:
        weights = np.abs(amplitudes) ** 2
        return PoleLines(self.energies, weights, lorentzians(self.energies, weights, omega, eta))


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
    earlier: np.ndarray | None = None  # if columns were left out: the energies with fewer still
    duals: np.ndarray | None = None  # of the vectors, unless those are orthonormal
    probed: np.ndarray | None = None  # [vector, probe]: the overlaps with the probes' sources
    column_error: float | None = None  # of S(k, ω), from the columns left out, at the goal's η

    @property
    def halves(self) -> np.ndarray:
        """For each vector, which of the two rows of `driven` it belongs to."""
        return np.zeros(len(self.norms), int)

    @property
    def dual_vectors(self) -> np.ndarray:
        """Rows whose plain overlaps with a B are its coefficients along the vectors."""
        return self.vectors if self.duals is None else self.duals

    def rank_at(self, cut: float) -> int:
        return int(np.count_nonzero(self.norms > cut))

    def modes(self, rank: int) -> BlockModes:
        energies, vectors = poles(self.h, self.norms, rank)
        return BlockModes(energies, vectors, np.sum(np.abs(vectors) ** 2, axis=0), 0 * energies)

    def overlaps(self, rows: np.ndarray) -> np.ndarray:
        """Through N, of each vector with what `driven` gives along the last two axes."""
        return self._inner(self.images, rows)

    def with_probes(self, sources: np.ndarray) -> Self:
        """`sources` stand for N times what `driven` would give: [probe, row, element]."""
        return replace(self, probed=self._inner(self.vectors, sources))

    def _inner(self, vectors: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.asarray(np.inner(vectors.conj(), rows[..., 0, :]))

    def restored(self, gauge: Balanced) -> Self:
        """From the balanced gauge, in which it was solved, to the state's own."""
        return self.moved(self.momentum, gauge.restored, gauge.restored_images)

    def moved(
        self, momentum: Momentum, on_vectors: OnRows, on_images: OnRows, phases: ArrayLike = 1.0
    ) -> Self:
        """The same states with other B, as a symmetry or a change of gauge makes them.

        Each element of a B at k then gains its phase, and that of a B at −k the conjugate.
        """
        factors = np.where(self.halves[:, None] == 0, phases, np.conj(phases))
        vectors, images = factors * on_vectors(self.vectors), factors * on_images(self.images)
        duals = factors * on_images(self.dual_vectors)
        if self.duals is None and np.allclose(duals, vectors, rtol=0, atol=1e-11):
            return replace(self, momentum=momentum, vectors=vectors, images=images)
        return replace(self, momentum=momentum, vectors=vectors, images=images, duals=duals)

    def conjugated(self) -> Self:
        """The block of the conjugate state at the opposite momentum, once it is `moved` there."""
        vectors, images = self.vectors.conj(), self.images.conj()
        duals = None if self.duals is None else self.duals.conj()
        return replace(self, h=self.h.conj(), vectors=vectors, images=images, duals=duals)
