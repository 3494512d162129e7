"""What a symmetry does to a momentum, and to the tensors B of an excited state."""

from typing import NamedTuple

import numpy as np

from tnexci.derivatives.shift import Momentum


class Operation(NamedTuple):
    """It takes the states at k to those at matrix·k, or at −matrix·k if it `conjugates`.

    Its methods act on rows B. They leave the conjugation, which comes first, to the caller.
    """

    matrix: np.ndarray
    order: np.ndarray  # a row B becomes B[order]
    conjugates: bool = False

    @property
    def on_momenta(self) -> np.ndarray:
        return -self.matrix if self.conjugates else self.matrix

    def origin(self, k: Momentum) -> Momentum:
        """The momentum that it takes to k."""
        x, y = k @ self.on_momenta
        return float(x), float(y)

    def on_vectors(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, self.order]

    def on_images(self, rows: np.ndarray) -> np.ndarray:
        """For rows such as N·B, so that their overlaps with any B stay as they are."""
        return rows[:, self.order]

    def undone(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, np.argsort(self.order)]
