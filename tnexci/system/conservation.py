"""Which components of the total spin a model conserves, in the frame of a state."""

import itertools
from collections.abc import Iterator

import numpy as np

from tnexci.system.model import Model
from tnexci.system.spins import embed
from tnexci.system.state import IPEPS

Signs = tuple[int, int]  # by which the stored spin differs from the laboratory's, per step


def conserves(
    state: IPEPS, model: Model, axis: str, signs: Signs = (1, 1), noise: float = 1e-10
) -> bool:
    """Whether Σ signs^r S^axis(r) commutes with every term, to this share of the couplings."""
    d = state.physical_dim
    spin = state.lattice.operator("S" + axis, d)
    for offsets, matrix in itertools.chain(*model.frame_terms(state)):
        total = sum(
            signs[0] ** x * signs[1] ** y * embed(spin, [slot], [d] * len(offsets))
            for slot, (x, y) in enumerate(offsets)
        )
        if np.abs(total @ matrix - matrix @ total).max() > noise * model.scale:
            return False
    return True


def conserved_signs(state: IPEPS, model: Model, noise: float = 1e-10) -> Iterator[Signs]:
    """Each pair of signs with which Sz is conserved, the plainest first."""
    every = (1, 1), (-1, -1), (-1, 1), (1, -1)
    return (signs for signs in every if conserves(state, model, "z", signs, noise))
