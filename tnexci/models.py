"""Ready-made Hamiltonians."""

import numpy as np

from tnexci.system.checks import as_real
from tnexci.system.model import Model
from tnexci.system.spins import spin_matrices


def j1j2(j1: float = 1.0, j2: float = 0.0) -> Model:
    """Spin ½ on the square lattice: j1 S·S on its edges and j2 S·S on its diagonals."""
    dot = sum(np.kron(s, s) for s in spin_matrices(0.5))
    terms = {((0, 0), step): as_real(j1, "j1") * dot for step in ((1, 0), (0, 1))}
    if as_real(j2, "j2"):
        terms |= {((0, 0), step): j2 * dot for step in ((1, 1), (1, -1))}
    return Model(terms, rotation="neel")
