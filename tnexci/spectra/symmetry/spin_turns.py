"""The turn of the spins that must go with a mirror or rotation of the lattice.

One turn serves all spins. It must leave the model as it is, and among those that do it is chosen to
suit the state. For an operation of the network, both are read in the frame of the stored tensors
from couplings of pairs of spins, which no unitary gauge changes.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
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
_EXACT = 1e-11  # of the largest coupling: what rounding leaves of a symmetry of the model
_PLAIN = 1e-3  # a turn this close to one that permutes the axes is first tried as that
# Of the turns that fit alike, the nearest to one of these is taken. The second lifts any tie.
_PREFERRED = np.diag([1.0, 0.9, 0.8]), np.array([[9, 2, 5], [4, 8, 1], [3, 7, 6.0]])
_CONJUGATED = np.diag([1.0, 1.0, -1.0, 1.0])  # on (1, Sx, Sy, Sz)


class Couplings(dict[tuple[int, ...], np.ndarray]):
    """The trace of the terms with S^μ of one spin and S^ν of another, where S⁰ = 1.

    The key is the first spin's site and number, the step to the second, and the second's number.
    """

    def __init__(self, state: IPEPS, terms: Terms) -> None:
        dims = state.lattice.spin_dims(state.physical_dim)
        for site, of_site in enumerate(terms):
            for offsets, matrix in of_site:
                spins = list(itertools.product(offsets, range(len(dims))))
                for (a, (at, i)), (b, (to, j)) in itertools.product(enumerate(spins), repeat=2):
                    key = state.cell.neighbour(site, at), i, to[0] - at[0], to[1] - at[1], j
                    self[key] = self.get(key, 0) + _traces(matrix, dims * len(offsets), a, b)
        self.size = max((np.abs(traces).max() for traces in self.values()), default=0.0)

    def pairs(self, motion: Motion, conjugates: bool) -> np.ndarray:
        """Each coupling and the one in whose place it is put, for `fitting_turns`."""
        cell, spins, pairs = motion.cell, motion.spins, []
        for (site, i, x, y, j), traces in self.items():
            step, other = (motion.matrix @ (x, y)).tolist(), cell.neighbour(site, (x, y))
            key = motion.site(cell.positions[site]), spins[site][i], *step, spins[other][j]
            first = _CONJUGATED @ traces @ _CONJUGATED if conjugates else traces
            pair = np.array([first, self.get(key, 0 * traces)])
            pairs += [pair[:, 1:, 1:], np.cross(pair[:, None, 1:, 0], np.eye(3))]
        return np.array(pairs) / (self.size or 1.0)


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
    exact, rough = model.pairs(motion, conjugates), state.pairs(motion, conjugates)
    for turn in fitting_turns(exact, rough, _EXACT, _FLAT):
        if _misfit(turn, exact) < 100 * _EXACT and _misfit(turn, rough) < _ALIKE:
            generators = np.cross(np.eye(3)[:, None], np.eye(3)).reshape(3, 9)
            rates, axes = _changes(exact[:, [1, 1]], generators)
            return Turn(angles_of(turn), axes[rates < _EXACT])
    return None


def fitting_turns(
    exact: np.ndarray, rough: np.ndarray, noise: float, flat: float
) -> Iterator[np.ndarray]:
    """Turns O to try, the plainest first, given pairs of 3 × 3 matrices A and A′ = O·A·Oᵀ.

    O·A = A′·O is linear in O, and the orthogonal factor of any solution is one too. It must hold
    to `noise` for the `exact` pairs. For the `rough` ones, all within `flat` of the best are alike.
    """
    sizes, basis = _changes(exact, np.eye(9))
    if not len(basis := basis[sizes < noise]):
        return
    sizes, best = _changes(rough, basis)
    basis = best[sizes < 2 * sizes.min() + flat] @ basis
    for preferred in _PREFERRED:
        left, sizes, right = np.linalg.svd((basis @ preferred.ravel() @ basis).reshape(3, 3))
        if sizes[-1] > 0.01 * sizes[0]:
            turn = left @ right * np.linalg.det(left @ right)
            if np.abs(turn - turn.round()).max() < _PLAIN:  # it maps Sx and the rest on their like
                yield turn.round()
            yield turn
    yield np.eye(3)


def angles_of(turn: np.ndarray) -> np.ndarray:
    return np.asarray(scipy.spatial.transform.Rotation.from_matrix(turn).as_rotvec())


def _changes(pairs: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How much O·A − A′·O is left by combinations of these flattened O, and those as rows."""
    old, new = np.concatenate([pairs, pairs.swapaxes(2, 3), np.zeros((1, 2, 3, 3))]).swapaxes(0, 1)
    turns = basis.reshape(-1, 1, 3, 3)
    changes = (turns @ old - new @ turns).reshape(len(basis), -1) / np.sqrt(len(old))
    combinations, sizes, _ = np.linalg.svd(changes, full_matrices=False)
    return sizes, combinations.T


def _misfit(turn: np.ndarray, pairs: np.ndarray) -> float:
    return float(np.abs(turn @ pairs[:, 0] @ turn.T - pairs[:, 1]).max())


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
