"""Operators on several sites as short sums of one-site products.

In that form a term enters a contraction as changed kets, and no density matrix is ever built.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from tnexci.ctm.graph import Offset
from tnexci.models.factored import ROUNDING, Factored, row_basis, split, total
from tnexci.models.model import Model
from tnexci.support.checks import instance
from tnexci.system.state import IPEPS

Product = tuple[complex, dict[Offset, np.ndarray]]
"""A coefficient, and the operators on the sites where it is not the identity."""


def as_products(offsets: Sequence[Offset], matrix: np.ndarray, d: int) -> list[Product]:
    """Split a matrix, whose slowest index is the first site."""
    return products_of([Factored(tuple(offsets), *split(matrix, [d] * len(offsets)))])


def model_products(state: IPEPS, model: Model) -> list[list[Product]]:
    """The Hamiltonian in the state's frame: the products that belong to each site."""
    return list(map(products_of, instance("model", model, Model).factored(state)))


def products_of(terms: Iterable[Factored]) -> list[Product]:
    """The fewest for each term. Real terms give real products."""
    standard = (total([term]) for term in terms)
    return [product for term in standard for product in _split(term, ROUNDING * term.size)]


def _split(term: Factored, noise: float) -> list[Product]:
    if term.size <= noise:
        return []
    if not term.offsets:
        return [(term.numbers.item(), {})]
    (here, *offsets), numbers, (stack, *factors) = term
    d, rest = stack.shape[-1], Factored(tuple(offsets), numbers[0], tuple(factors))
    products, table = _split(rest, noise), numbers[1:].reshape(-1, rest.numbers.size)
    basis = stack[1:].reshape(-1, d * d) / math.sqrt(d)
    for operator in _canonical_basis(row_basis(table.T, noise, 1.0) @ basis):
        partner = rest._replace(numbers=np.tensordot(basis @ operator.conj(), numbers[1:], 1))
        products += [
            (coefficient * math.sqrt(d), {here: operator.reshape(d, d), **others})
            for coefficient, others in _split(partner, noise)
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
