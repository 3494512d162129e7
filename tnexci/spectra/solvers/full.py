"""The full solver: every column of H and N in the sectors asked for."""

from collections.abc import Sequence

import numpy as np
import scipy

from tnexci.derivatives.shift import Momentum
from tnexci.spectra.matrices.effective import Problem
from tnexci.spectra.solvers.eigenproblem import Block, Subspace, automatic_cut
from tnexci.spectra.symmetry.sectors import apply_together


def solve(
    problem: Problem, k: Momentum, spaces: Sequence[Subspace], coupling: float
) -> list[Block]:
    requests = [(space.sector, np.eye(space.sector.size)) for space in spaces]
    for space, (h, n) in zip(spaces, apply_together(problem, k, requests), strict=True):
        gauge = space.gauge
        rest = scipy.linalg.null_space(gauge.conj().T) if gauge.size else np.eye(len(gauge))
        space.add(rest, h @ rest, n @ rest)
        space.note_errors(h @ gauge, n @ gauge)
    cut = automatic_cut(spaces, coupling, problem.tolerance)
    return [space.block(k, cut) for space in spaces]
