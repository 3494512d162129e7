"""The full solver: every column of H and N in the sectors asked for."""

from collections.abc import Sequence

import numpy as np
import scipy

from tnexci.derivatives.shift import Momentum
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.solvers.eigenproblem import Subspace, automatic_cut, distinct_halves, images_of


def solve(sums: LatticeSums, k: Momentum, spaces: Sequence[Subspace]) -> list[Block]:
    every = {space: np.eye(space.sector.size) for space in distinct_halves(spaces)}
    for space, images in images_of(sums, k, every):
        known = space.excluded
        rest = scipy.linalg.null_space(known.conj().T) if known.size else np.eye(len(known))
        columns = np.hstack([space.pinned, rest])
        space.add(columns, *(image @ columns for image in images))
        space.note_errors(*(image @ space.null for image in images))
    # A sector's own cut, so that its poles do not depend on which others were solved beside it.
    return [space.block(k, automatic_cut([space], sums)) for space in spaces]
