"""What solving leaves of H and N: small matrices, from which everything else follows."""

from dataclasses import dataclass, replace

import numpy as np

from tnexci.ctm.convergence.balance import Balanced
from tnexci.derivatives.shift import Momentum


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
