"""The turn of the spins that must go with a mirror or rotation of the lattice.

One turn serves all spins, in the frame of the stored tensors. It must leave the model exactly as it
is, and among those that do it is chosen to suit the state. Both are read from couplings of pairs of
spins, which no unitary gauge changes.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from tnexci.models.factored import Factored, distance
from tnexci.models.terms import Term
from tnexci.spectra.symmetry.operations import Motion
from tnexci.system.spins import components
from tnexci.system.state import BONDS, IPEPS

Terms = Sequence[Sequence[Term]]  # for each site of the cell

_ALIKE = 0.05  # of the largest coupling: a difference that rules a symmetry out
_FLAT = 3e-3  # a turn that changes the couplings by less than this is left as it is
_STARTS, _STEPS = 4, 12

# Turns act on (1, Sx, Sy, Sz). These generate them, and conjugation reverses Sy.
_GENERATORS = np.pad(np.cross(np.eye(3)[None], np.eye(3)[:, None]), ((0, 0), (1, 0), (1, 0)))
_CONJUGATED = np.diag([1.0, 1.0, -1.0, 1.0])


class Couplings(dict[tuple[int, ...], np.ndarray]):
    """The trace of the terms with S^μ of one spin and S^ν of another, where S⁰ = 1.

    The key is the first spin's site and number, the step to the second, and the second's number.
    """

    def __init__(self, state: IPEPS, terms: Terms) -> None:
        dims = state.lattice.spin_dims(state.physical_dim)
        for site, own in enumerate(terms):
            for offsets, matrix in own:
                spins = list(itertools.product(offsets, range(len(dims))))
                for (a, (at, i)), (b, (to, j)) in itertools.product(enumerate(spins), repeat=2):
                    key = state.cell.neighbour(site, at), i, to[0] - at[0], to[1] - at[1], j
                    self[key] = self.get(key, 0) + _traces(matrix, dims * len(offsets), a, b)
        self.size = max((np.abs(traces).max() for traces in self.values()), default=0.0)

    def pairs(self, motion: Motion) -> np.ndarray:
        """Each coupling, and the one in whose place it is put, as [2, coupling, μ, ν]."""
        cell, spins, found = motion.cell, motion.spins, []
        for (site, i, x, y, j), traces in self.items():
            step, other = (motion.matrix @ (x, y)).tolist(), cell.neighbour(site, (x, y))
            key = motion.site(cell.positions[site]), spins[site][i], *step, spins[other][j]
            found.append((traces, self.get(key, 0 * traces)))
        return np.swapaxes(found, 0, 1) / (self.size or 1.0)


def _traces(matrix: np.ndarray, dims: tuple[int, ...], a: int, b: int) -> np.ndarray:
    """For the spins a and b of a term, without the term's constant."""
    kets = list(range(len(dims)))
    bras = [n + len(dims) * (n in (a, b)) for n in kets]
    first, second = (np.concatenate([np.eye(dims[n])[None], components(dims[n])]) for n in (a, b))
    if a == b:
        reduced = np.einsum(matrix.reshape(dims * 2), kets + bras, [a, bras[a]])
        traces = np.einsum("ij,ajk,bki->ab", reduced, first, second)
        traces -= np.trace(reduced) / dims[a] * np.einsum("aij,bji->ab", first, second)
    else:
        reduced = np.einsum(matrix.reshape(dims * 2), kets + bras, [a, bras[a], b, bras[b]])
        traces = np.einsum("ijkl,aji,blk->ab", reduced, first, second)
        traces[0, 0] = 0
    return np.asarray(traces.real / len(matrix))


def bond_densities(state: IPEPS) -> Terms:
    """The density matrix of each two neighbours, with nothing around them."""

    def half(site: int, leg: int) -> np.ndarray:
        tensor, others = state.site_tensors[site], [n for n in range(1, 5) if n != leg]
        return np.tensordot(tensor, tensor.conj(), (others, others))

    def density(site: int, step: tuple[int, int], near: int, far: int) -> Term:
        ends = half(site, near), half(state.cell.neighbour(site, step), far)
        matrix = np.einsum("paPb,qaQb->pqPQ", *ends).reshape(state.physical_dim**2, -1)
        return Term(((0, 0), step), matrix / np.trace(matrix))

    return [[density(site, *bond) for bond in BONDS] for site in range(state.cell.size)]


class Turn(NamedTuple):
    vector: np.ndarray  # its axis times its angle
    free: np.ndarray  # rows: the axes about which the model allows any further turn


def best_turn(model: Couplings, state: Couplings, motion: Motion, conjugates: bool) -> Turn | None:
    """None if no turn brings the couplings close to their images. It follows the conjugation."""
    exact, rough = model.pairs(motion), state.pairs(motion)
    both = np.concatenate([exact, rough], axis=1)
    if np.abs(np.subtract(*np.linalg.norm(both, axis=(2, 3)))).max() > _ALIKE:
        return None
    if conjugates:
        for pairs in (exact, both):
            pairs[0] = _CONJUGATED @ pairs[0] @ _CONJUGATED
    # Where several turns would do, a plain one maps operators such as Sx onto their like.
    rotation = scipy.spatial.transform.Rotation
    starts = [_exponential(vector) for vector in rotation.create_group("O").as_rotvec()]
    starts.sort(key=lambda turn: (round(_misfit(turn, both), 2), -round(np.trace(turn))))
    for start in starts[:_STARTS]:
        if _misfit(turn := _fitted(start, both, _FLAT), both) < _ALIKE:
            turn = _fitted(turn, exact, 1e-7)
            _, rates, axes = np.linalg.svd(_slopes(exact[1]), full_matrices=False)
            return Turn(rotation.from_matrix(turn[1:, 1:]).as_rotvec(), axes[rates < 1e-10])
    return None


def _exponential(vector: np.ndarray) -> np.ndarray:
    return np.asarray(scipy.linalg.expm(np.tensordot(vector, _GENERATORS, 1)))


def _misfit(turn: np.ndarray, pairs: np.ndarray) -> float:
    return float(np.abs(turn @ pairs[0] @ turn.T - pairs[1]).max())


def _slopes(couplings: np.ndarray) -> np.ndarray:
    """How they change with a turn about each axis, in three columns."""
    return np.array([(g @ couplings + couplings @ g.T).ravel() for g in _GENERATORS]).T


def _fitted(turn: np.ndarray, pairs: np.ndarray, flat: float) -> np.ndarray:
    """By the method of Gauss and Newton."""
    for _ in range(_STEPS):
        turned = turn @ pairs[0] @ turn.T
        inverse = scipy.linalg.pinv(_slopes(turned), atol=flat)
        step = inverse @ (pairs[1] - turned).ravel()
        turn = _exponential(step) @ turn
        if np.linalg.norm(step) < 1e-8:
            break
    return turn


def reordering(dims: tuple[int, ...], order: tuple[int, ...]) -> np.ndarray:
    """The matrix on a physical leg that makes its spin j the spin `order[j]`."""
    size = math.prod(dims)
    return np.eye(size)[np.arange(size).reshape(dims).transpose(np.argsort(order)).ravel()]


def keeps_terms(
    terms: list[list[Factored]],
    motion: Motion,
    conjugates: bool,
    matrices: list[np.ndarray],
    noise: float,
) -> bool:
    """Whether the model is its own image, with these matrices on the sites before they move."""
    cell = motion.cell
    for site, here in enumerate(terms):
        for term in map(Factored.conjugate, here) if conjugates else here:
            unitaries = [matrices[cell.neighbour(site, at)].conj().T for at in term.offsets]
            corner, image = term.turned(unitaries).moved(motion.matrix)
            there = terms[cell.neighbour(motion.site(cell.positions[site]), corner)]
            if distance(image, there) > noise:
                return False
    return True
