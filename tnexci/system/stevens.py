"""Stevens operators, and the basis of one-spin operators that they give."""

import functools
import math
import re
from collections.abc import Mapping
from fractions import Fraction
from reprlib import repr as brief

import numpy as np

from tnexci.errors import InputError
from tnexci.support.checks import as_real, read_only
from tnexci.system.spins import components, spin_operator

_NAME = re.compile(r"[BO]_?([246])[_^]?([-+−]?[0-6])", re.IGNORECASE)


def stevens(k: int, q: int, dim: int) -> np.ndarray:
    """O_k^q, with the usual whole coefficients. For a negative q it goes as sin |q|φ."""
    up, down = spin_operator("S+", dim), spin_operator("S-", dim)
    # For classical spins this is (x + iy)^m times the m-th derivative of Legendre's P_k(z).
    tensor = math.perm(2 * k, k) / 2**k * np.linalg.matrix_power(up, k)
    for m in range(k, abs(q), -1):
        tensor = (tensor @ down - down @ tensor) / ((k + m) * (k - m + 1))
    coefficients = (
        math.comb(k, n) * math.comb(2 * k - 2 * n, k) * math.perm(k - 2 * n, abs(q))
        for n in range(k // 2 + 1)
    )
    tensor = tensor / float(Fraction(math.gcd(*coefficients), 2**k))
    return np.asarray((tensor + tensor.T) / 2 if q >= 0 else (tensor - tensor.T) / 2j)


def crystal_field(table: object, dim: int) -> np.ndarray:
    """Σ B_k^q O_k^q, from a mapping such as {"B20": 0.1, "B4-3": 0.01}."""
    if not isinstance(table, Mapping):
        raise InputError(f'stevens is a table such as {{"B20": 0.1}}, not {brief(table)}')
    terms = {}
    for name, value in table.items():
        match = _NAME.fullmatch(str(name).strip())
        k, q = (int(part.replace("−", "-")) for part in match.groups()) if match else (0, 1)
        if abs(q) > k:
            raise InputError(
                f"{brief(name)} is no Stevens coefficient: write B, a rank k of 2, 4 or 6, and a q "
                "from −k to k, as in B20 or B4-3"
            )
        if (k, q) in terms:
            raise InputError(f"the Stevens coefficient B{k}{q} is given twice")
        if (number := as_real(value, str(name))) and k >= dim:
            raise InputError(
                f"{name} vanishes for spin {(dim - 1) / 2:g}; it needs {k // 2} or more"
            )
        terms[k, q] = number * stevens(k, q, dim)
    return sum(terms.values(), np.zeros((dim, dim)))


def is_crystal_field(table: object) -> bool:
    """Whether this is one table of coefficients, and not a mapping from spins to such tables."""
    return not isinstance(table, Mapping) or not any(isinstance(x, Mapping) for x in table.values())


@functools.cache
def multipoles(dim: int, rank: int) -> np.ndarray:
    """The identity, Sx, Sy, Sz and the higher ranks up to this one: orthogonal and Hermitian.

    Those of one rank are equally large, so a rotation mixes them in the same way for every spin.
    Ranks that the spin is too small for are zero.
    """
    basis = [np.eye(dim), *components(dim)]
    for k in range(2, rank + 1):
        for q in range(-k, k + 1):
            matrix = stevens(k, q, dim) if k < dim else np.zeros((dim, dim))
            basis.append(matrix * math.sqrt(dim) / (np.linalg.norm(matrix) or 1.0))
    return read_only(np.array(basis, complex))


def expanded(matrices: np.ndarray, rank: int) -> np.ndarray:
    """The coefficients in `multipoles` of a stack of matrices, along a new last axis."""
    basis = multipoles(matrices.shape[-1], rank)
    norms = np.sum(np.abs(basis) ** 2, axis=(1, 2))
    return np.asarray(np.einsum("...ij,cji->...c", matrices, basis) / np.where(norms, norms, 1))


def rank_of(matrices: np.ndarray) -> int:
    """The highest rank of the multipoles in these operators, and at least 1."""
    dim = matrices.shape[-1]
    for rank in range(1, dim - 1):
        rest = matrices - np.tensordot(expanded(matrices, rank), multipoles(dim, rank), axes=1)
        if np.abs(rest).max() <= 1e-11 * np.abs(matrices).max():
            return rank
    return dim - 1


@functools.cache
def generators(rank: int) -> np.ndarray:
    """G[a]: a state that is turned by θ about a has its mean multipoles multiplied by exp(θ G)."""
    basis, spin = multipoles(rank + 1, rank), components(rank + 1)[:, None]
    return read_only(expanded(1j * (spin @ basis - basis @ spin), rank).real)
