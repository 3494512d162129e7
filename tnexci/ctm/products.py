"""Operators on several sites as short sums of one-site products.

In that form a term enters a contraction as changed kets, and no density matrix is ever built.
"""

import math
from collections.abc import Sequence

import numpy as np

from tnexci.ctm.graph import Offset
from tnexci.models.model import Model
from tnexci.support.checks import instance
from tnexci.system.state import IPEPS

Product = tuple[complex, dict[Offset, np.ndarray]]
"""A coefficient, and the operators on the sites where it is not the identity."""

_NEGLIGIBLE = 1e-14


def as_products(offsets: Sequence[Offset], matrix: np.ndarray, d: int) -> list[Product]:
    """Split a matrix, whose slowest index is the first site. Real matrices give real products."""
    return _split(offsets, matrix, d, _NEGLIGIBLE * float(np.linalg.norm(matrix)))


def model_products(state: IPEPS, model: Model) -> list[list[Product]]:
    """The Hamiltonian in the state's frame: the products that belong to each site."""
    d = state.physical_dim
    return [
        [product for term in terms for product in as_products(term.offsets, term.matrix, d)]
        for terms in instance("model", model, Model).frame_terms(state)
    ]


def _split(offsets: Sequence[Offset], matrix: np.ndarray, d: int, noise: float) -> list[Product]:
    if np.linalg.norm(matrix) <= noise:
        return []
    if not offsets:
        return [(matrix.item(), {})]
    rest = len(matrix) // d
    table = matrix.reshape(d, rest, d, rest).transpose(0, 2, 1, 3).reshape(d * d, rest * rest)
    identity = np.eye(d).ravel()
    plain = identity @ table / d
    products = _split(offsets[1:], plain.reshape(rest, rest), d, noise / math.sqrt(d))
    table = table - np.outer(identity, plain)
    for operator in _canonical_basis(table, noise):
        partner = (operator.conj() @ table).reshape(rest, rest)
        products += [
            (coefficient, {offsets[0]: operator.reshape(d, d), **others})
            for coefficient, others in _split(offsets[1:], partner, d, noise)
        ]
    return products


def _canonical_basis(table: np.ndarray, noise: float) -> list[np.ndarray]:
    """An orthonormal basis of the columns that depends on their span alone.

    Different terms then share operators, and with them enlarged corners.
    """
    u, s, _ = np.linalg.svd(table, full_matrices=False)
    span = u[:, s > noise]
    projector = span @ span.conj().T
    basis = []
    for _ in range(span.shape[1]):
        column = projector[:, np.argmax(np.round(projector.diagonal().real, 9))]
        basis.append(column / np.linalg.norm(column))
        projector = projector - np.outer(basis[-1], basis[-1].conj())
    return basis
