"""The spin components that a model conserves and its point group, in the frame of a state."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from tnexci.models.model import Model
from tnexci.models.terms import Term
from tnexci.support.checks import Offset
from tnexci.system.spins import COMPONENTS, embed
from tnexci.system.state import IPEPS

Signs = tuple[int, int]  # by which the stored spin differs from the laboratory's, per step

_FREE_TURN = 1e-6  # a commutator with H that counts as zero, in units of the largest coupling

# The mirrors come first, then inversion, then the quarter turns.
POINT_GROUP = (
    ((-1, 0), (0, 1)),
    ((1, 0), (0, -1)),
    ((0, 1), (1, 0)),
    ((0, -1), (-1, 0)),
    ((-1, 0), (0, -1)),
    ((0, -1), (1, 0)),
    ((0, 1), (-1, 0)),
)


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


def has_point_group(state: IPEPS, model: Model) -> bool:
    """Whether the terms of a one-site state have every rotation and mirror of the square."""
    terms, noise = model.frame_terms(state)[0], 1e-13 * model.scale
    return all(terms_agree(terms, np.array(g), state.physical_dim, noise) for g in POINT_GROUP)


def terms_agree(terms: Sequence[Term], matrix: np.ndarray, d: int, noise: float) -> bool:
    known, images = dict(terms), (moved_term(term, matrix, d)[1] for term in terms)
    return all(np.abs(image - known.get(at, 0.0)).max() <= noise for at, image in images)


def moved_term(term: Term, matrix: np.ndarray, d: int) -> tuple[Offset, Term]:
    """After a rotation or mirror: the corner of the term's box, and the term as seen from there."""
    moved = np.array(term.offsets) @ matrix.T
    left, top = moved.min(axis=0).tolist()
    images = [(x - left, y - top) for x, y in moved.tolist()]
    order, count = sorted(range(len(images)), key=images.__getitem__), len(images)
    permuted = term.matrix.reshape((d,) * 2 * count).transpose(order + [count + i for i in order])
    return (left, top), Term(tuple(sorted(images)), permuted.reshape(term.matrix.shape))


def conserved_axes(model: Model) -> np.ndarray:
    """Orthonormal rows: the laboratory's axes about which all spins can turn at no cost."""
    d, overlaps = model.physical_dim, np.zeros((3, 3))
    spins = [model.lattice.operator(name, d) for name in COMPONENTS]
    for offsets, matrix in itertools.chain(*model.terms):
        # The term is Hermitian, so the commutator follows from one product.
        products = [
            sum(
                (spin @ matrix.reshape(d**n, d, -1)).reshape(matrix.shape)
                for n in range(len(offsets))
            )
            for spin in spins
        ]
        rates = np.array([(x - np.conj(x).T).ravel() for x in products]) / model.scale
        overlaps += (rates @ rates.conj().T).real / len(matrix)
    values, vectors = np.linalg.eigh(overlaps)
    return np.asarray(vectors[:, values < _FREE_TURN**2].T)
