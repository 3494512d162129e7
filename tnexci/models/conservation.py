"""The spin components that a model conserves and its point group, in the frame of a state."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from tnexci.models.factored import Factored, distance
from tnexci.models.model import Model
from tnexci.system.grading import EVERY_SIGNS, Signs
from tnexci.system.lattice import total_spin
from tnexci.system.state import IPEPS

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


def conserved(
    terms: Iterable[Iterable[Factored]], operators: np.ndarray, noise: float, signs: Signs = (1, 1)
) -> np.ndarray:
    """Orthonormal rows: the real mixtures O of these one-tensor matrices that the terms conserve.

    That is, the commutator of Σ signs^r O(r) with the terms is below `noise`.
    """
    rates = np.hstack([_commutators(term, operators, signs) for term in itertools.chain(*terms)])
    square = np.linalg.qr(np.hstack([rates.real, rates.imag]).T, mode="r")
    _, sizes, mixtures = np.linalg.svd(square)
    return np.asarray(mixtures[np.count_nonzero(sizes > noise) :])


def _commutators(term: Factored, operators: np.ndarray, signs: Signs) -> np.ndarray:
    """A row for each operator, of the commutator's components in some orthonormal basis.

    What leaves the span of one tensor's factors is orthogonal to all the rest.
    """
    count, d = len(operators), operators.shape[-1]
    inside, outside = np.zeros((count, *term.numbers.shape), complex), []
    for slot, ((x, y), stack) in enumerate(zip(term.offsets, term.factors, strict=True)):
        signed, basis = signs[0] ** x * signs[1] ** y * operators[:, None], stack.reshape(-1, d * d)
        images = (signed @ stack - stack @ signed).reshape(count, -1, d * d)
        overlaps = images @ basis.conj().T / d
        inside += np.moveaxis(np.tensordot(overlaps, term.numbers, (1, slot)), 1, slot + 1)
        partners = np.moveaxis(term.numbers, slot, -1).reshape(-1, len(stack))
        outside.append(np.linalg.qr(partners, mode="r") @ (images - overlaps @ basis) / d**0.5)
    return np.hstack([part.reshape(count, -1) for part in (inside, *outside)])


def conserves(
    state: IPEPS, model: Model, axis: str, signs: Signs = (1, 1), noise: float = 1e-10
) -> bool:
    """Whether Σ signs^r S^axis(r) commutes with every term, to this share of the couplings."""
    spin = state.lattice.operator("S" + axis, state.physical_dim)
    return len(conserved(model.factored(state), spin[None], noise * model.scale, signs)) > 0


def conserved_signs(state: IPEPS, model: Model, noise: float = 1e-10) -> Iterator[Signs]:
    """Each pair of signs with which Sz is conserved, the plainest first."""
    return (signs for signs in EVERY_SIGNS if conserves(state, model, "z", signs, noise))


def conserves_parity(state: IPEPS, model: Model, axis: str) -> bool:
    """Whether half a turn of every spin about this axis of the state's frame keeps each term."""
    m, states = np.linalg.eigh(state.lattice.operator("S" + axis, state.physical_dim))
    turn = (states * (-1.0) ** np.round(m - m[0])) @ states.conj().T
    terms, noise = itertools.chain(*model.factored(state)), 1e-10 * model.scale
    return all(distance(x.turned([turn] * len(x.offsets)), [x]) <= noise for x in terms)


def conserved_axes(model: Model) -> np.ndarray:
    """Orthonormal rows: the laboratory's axes about which all spins can turn at no cost."""
    spins = total_spin(model.lattice, model.physical_dim)
    return conserved(model.factored(), spins, _FREE_TURN * model.scale)


def conserved_operators(model: Model) -> np.ndarray:
    """A basis of all one-tensor matrices whose sum over the lattice commutes with every term."""
    d = model.physical_dim
    units = (1 + 1j) * np.eye(d * d).reshape(-1, d, d)
    hermitian = units + units.conj().swapaxes(1, 2)
    return np.tensordot(conserved(model.factored(), hermitian, 1e-10 * model.scale), hermitian, 1)


def principal_axes(model: Model) -> np.ndarray:
    """Rows: the principal axes of the anisotropy in spin, the most nearly conserved first."""
    spins = total_spin(model.lattice, model.physical_dim)
    terms = itertools.chain(*model.factored())
    rates = np.hstack([_commutators(term, spins, (1, 1)) for term in terms])
    squares = (rates @ rates.conj().T).real
    size = max(squares.trace(), (_FREE_TURN * model.scale) ** 2)
    # Rounded, so that equivalent axes stay those of the laboratory.
    return np.asarray(np.linalg.eigh(np.round(squares / size, 13))[1].T)


def has_point_group(state: IPEPS, model: Model) -> bool:
    """Whether the terms of a one-site state have every rotation and mirror of the square."""
    terms, noise = model.factored(state)[0], 1e-13 * model.scale
    return all(is_own_image(terms, np.array(g), noise) for g in POINT_GROUP)


def is_own_image(terms: Sequence[Factored], matrix: np.ndarray, noise: float) -> bool:
    """Whether this rotation or mirror about a site keeps the terms of a one-site state."""
    return all(distance(term.moved(matrix)[1], terms) <= noise for term in terms)
