"""Operators on several sites as short sums of one-site products.

In that form a term enters a contraction as changed kets, and no density matrix is ever built.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnexci.ctm.graph import Offset
from tnexci.models.factored import ROUNDING, Factored, row_basis, split, total
from tnexci.models.model import Model
from tnexci.support.checks import instance
from tnexci.system.lattice import odd_states
from tnexci.system.orbitals import is_odd, odd_part
from tnexci.system.state import IPEPS
from tnexci.tensor.host import OPERATOR_ENDS

_NO_PARITY = 1e-12  # well above rounding, since a product made of that would have no parity


class Odd(NamedTuple):
    """An operator that changes the parity of fermions, made even by this loose end."""

    matrix: np.ndarray
    end: int


Product = tuple[complex, dict[Offset, Any]]
"""A coefficient, and the matrices or `Odd` operators on the sites where it is not the identity."""


def as_products(
    offsets: Sequence[Offset], matrix: np.ndarray, d: int, odd: np.ndarray | None = None
) -> list[Product]:
    """Split a matrix, whose slowest index is the first site."""
    return products_of([Factored(tuple(offsets), *split(matrix, [d] * len(offsets)))], odd)


def model_products(state: IPEPS, model: Model) -> list[list[Product]]:
    """The Hamiltonian in the state's frame: the products that belong to each site."""
    terms = instance("model", model, Model).factored(state)
    return [products_of(site, odd_states(state.lattice)) for site in terms]


def products_of(terms: Iterable[Factored], odd: np.ndarray | None = None) -> list[Product]:
    """The fewest for each term. Real terms give real products. Fermions have `odd` states."""
    return [
        product if odd is None else _anticommuting(product, term.offsets, odd)
        for term in (total([term]) for term in terms)
        for product in _split(term, (ROUNDING if odd is None else _NO_PARITY) * term.size, odd)
    ]


def _anticommuting(product: Product, offsets: Sequence[Offset], odd: np.ndarray) -> Product:
    """A Kronecker product, as one of operators that anticommute by themselves.

    The matrix has each odd operator's sign for passing the sites before it written out.
    """
    (coefficient, factors), graded, later = product, {}, 0
    changing = [at for at, matrix in factors.items() if is_odd(matrix, odd)]
    for at in reversed(offsets):
        matrix = factors.get(at, np.eye(len(odd))) * (1 - 2 * odd) ** (later % 2)
        if at in changing:
            later += 1
            graded[at] = Odd(matrix, OPERATOR_ENDS + len(changing) - later)
        elif np.abs(matrix - matrix[0, 0] * np.eye(len(odd))).max() > ROUNDING:
            graded[at] = matrix
        else:
            coefficient *= matrix[0, 0].item()
    return coefficient * (-1) ** (later // 2), graded  # each second end passes an operator


def _split(term: Factored, noise: float, odd: np.ndarray | None) -> list[Product]:
    if term.size <= noise:
        return []
    if not term.offsets:
        return [(term.numbers.item(), {})]
    (here, *offsets), numbers, (stack, *factors) = term
    d, rest = stack.shape[-1], Factored(tuple(offsets), numbers[0], tuple(factors))
    products, table = _split(rest, noise, odd), numbers[1:].reshape(-1, rest.numbers.size)
    basis = stack[1:].reshape(-1, d * d) / math.sqrt(d)
    span = row_basis(table.T, noise, 1.0) @ basis
    if odd is not None:  # rounding mixes even operators with odd ones, the weak ones most
        changing = odd_part(span.reshape(-1, d, d), odd).reshape(span.shape)
        span = np.vstack([row_basis(part, 0.5, 1.0) for part in (span - changing, changing)])
    for operator in _canonical_basis(span):
        partner = rest._replace(numbers=np.tensordot(basis @ operator.conj(), numbers[1:], 1))
        products += [
            (coefficient * math.sqrt(d), {here: operator.reshape(d, d), **others})
            for coefficient, others in _split(partner, noise, odd)
        ]
    return products


def _canonical_basis(span: np.ndarray) -> list[np.ndarray]:
    """An orthonormal basis of these orthonormal rows that depends on their span alone.

    Different terms then share operators, and with them enlarged corners.
    """
    basis = []
    for _ in range(len(span)):
        pivot = np.argmax(np.round(np.sum(abs(span) ** 2, axis=0), 9))
        operator = span[:, pivot].conj() @ span
        basis.append(operator / np.linalg.norm(operator))
        span = span - np.outer(span @ basis[-1].conj(), basis[-1])
    return basis
