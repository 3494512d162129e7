"""The full solver: every column of H and N in the sectors asked for."""

from collections.abc import Sequence

import numpy as np
import scipy

from tnexci.derivatives.shift import Momentum
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.solvers.eigenproblem import Subspace, automatic_cut
from tnexci.spectra.symmetry.sectors import apply_together


def solve(
    sums: LatticeSums, k: Momentum, spaces: Sequence[Subspace], coupling: float
) -> list[Block]:
    requests = [(space.sector, np.eye(space.sector.size)) for space in spaces]
    for space, (h, n) in zip(spaces, apply_together(sums, k, requests), strict=True):
        null = space.null
        rest = scipy.linalg.null_space(null.conj().T) if null.size else np.eye(len(null))
        space.add(rest, h @ rest, n @ rest)
        space.note_errors(h @ null, n @ null)
    cut = automatic_cut(spaces, coupling, sums.tolerance)
    return [space.block(k, cut) for space in spaces]
