"""The directions that change only the gauge of the bonds, which a search must not follow.

The state is the same along them, but its truncation is not. A search that is free to follow them
finds the gauge in which χ flatters the energy most, until the contraction means nothing. Steps at
right angles to them keep the two ends of each bond as balanced as they were at the start.
"""

import itertools

import numpy as np
import scipy

from tnexci.ctm.convergence.balance import on_leg
from tnexci.ctm.graph import toward
from tnexci.ground.space import Space, owners
from tnexci.system.state import IPEPS

_ROUNDING = 1e-12  # the squared length, relative to the largest, of a direction that is none


def gauge_directions(space: Space, vector: np.ndarray) -> np.ndarray:
    """Orthonormal rows. Unitary changes of gauge are left out, since they truncate alike."""
    tensors, rows = space.tensors(vector), []
    for ends in _bonds(space.template):
        for i, j in itertools.product(range(tensors.shape[-1]), repeat=2):
            matrix = np.zeros(tensors.shape[-2:], complex)
            matrix[i, j] = 1 if i <= j else 1j
            matrix, change = matrix + matrix.conj().T, np.zeros(tensors.shape, complex)
            for owner, leg in ends:
                change[owner] += on_leg(matrix if leg in (1, 2) else -matrix.T, tensors[owner], leg)
            rows.append(space.vector(change))
    table = np.array(rows)
    squares, basis = np.linalg.eigh(table @ table.T)
    kept = squares > _ROUNDING * (vector @ vector)
    return np.asarray((basis[:, kept] / np.sqrt(squares[kept])).T @ table)


def _bonds(state: IPEPS) -> list[set[tuple[int, int]]]:
    """The tensors' legs, in groups that must share a gauge because they meet somewhere."""
    owner = owners(state)
    groups = scipy.cluster.hierarchy.DisjointSet(itertools.product(set(owner), range(4)))
    for site, leg in itertools.product(range(state.cell.size), (1, 2)):
        groups.merge((owner[site], leg), (owner[state.cell.neighbour(site, toward(leg))], leg ^ 2))
    return list(groups.subsets())
