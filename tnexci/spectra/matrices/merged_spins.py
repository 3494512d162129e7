"""A cheaper stand-in for a Hamiltonian that conserves Sz, for states of one parity.

(Sz + Sx)·(Sz + Sx) is one product where SzSz + SxSx are two. What it adds changes Sz by one, and
so takes a B of odd charge to even ones and the reverse. Dropping those leaves H_k·B.
"""

import numpy as np

from tnexci.ctm.graph import Offset
from tnexci.ctm.products import Product, as_products
from tnexci.models.model import Model
from tnexci.system.state import IPEPS

_NEGLIGIBLE = 1e-14


def merged_products(state: IPEPS, model: Model) -> list[list[Product]]:
    """As `model_products`, with the two merged on every bond that has both, with one sign."""
    x, y, z = (state.lattice.operator(name, state.physical_dim) for name in ("Sx", "Sy", "Sz"))
    spins = x.real, y.imag, z.real
    return [
        [product for offsets, matrix in terms for product in _merged(offsets, matrix, spins)]
        for terms in model.frame_terms(state)
    ]


def same_parity(rows: np.ndarray, charges: np.ndarray) -> np.ndarray | None:
    """Which elements have the parity of these rows, if the rows have only one."""
    held = np.unique(charges[rows.any(axis=0)] % 2)
    return charges % 2 == held if len(held) == 1 and not (charges % 1).any() else None


def _merged(
    offsets: tuple[Offset, ...], matrix: np.ndarray, spins: tuple[np.ndarray, ...]
) -> list[Product]:
    (x, y, z), noise = spins, _NEGLIGIBLE * np.linalg.norm(matrix)
    if len(offsets) == 2:
        pairs = np.array([np.kron(own, own) for own in spins])
        xx, yy, zz = parts = [np.vdot(own, matrix).real / np.vdot(own, own) for own in pairs]
        if xx * zz > 0 and min(abs(xx), abs(zz)) > noise:
            rest = matrix - np.tensordot(parts, pairs, 1)
            kept = (zz, z + (xx / zz) ** 0.5 * x), (yy, y)
            found = [(c, dict.fromkeys(offsets, own)) for c, own in kept if abs(c) > noise]
            return found + as_products(offsets, rest * (np.abs(rest) > noise), len(z))
    return as_products(offsets, matrix, len(z))
