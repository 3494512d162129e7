"""A cheaper stand-in for a Hamiltonian that conserves Sz, for states of one parity.

(Sz + Sx)·(Sz + Sx) is one product where SzSz + SxSx are two. What it adds changes Sz by one, and
so takes a B of odd charge to even ones and the reverse. Dropping those leaves H_k·B.
"""

import numpy as np

from tnexci.ctm.products import Product, products_of
from tnexci.models.factored import ROUNDING, Factored, total
from tnexci.models.model import Model
from tnexci.system.state import IPEPS


def merged_products(state: IPEPS, model: Model) -> list[list[Product]]:
    """As `model_products`, with the two merged on every bond that has both, with one sign."""
    x, y, z = (state.lattice.operator(name, state.physical_dim) for name in ("Sx", "Sy", "Sz"))
    spins = np.array([x.real, y.imag, z.real])
    return [[x for term in site for x in _merged(term, spins)] for site in model.factored(state)]


def same_parity(rows: np.ndarray, charges: np.ndarray) -> np.ndarray | None:
    """Which elements have the parity of these rows, if the rows have only one."""
    held = np.unique(charges[rows.any(axis=0)] % 2)
    return charges % 2 == held if len(held) == 1 and not (charges % 1).any() else None


def _merged(term: Factored, spins: np.ndarray) -> list[Product]:
    (x, y, z), offsets, noise = spins, term.offsets, 10 * ROUNDING * term.size
    if len(offsets) == 2:
        first, second = (np.einsum("aij,bij->ab", spins, stack) for stack in term.factors)
        xx, yy, zz = parts = (first @ term.numbers @ second.T).diagonal().real / np.vdot(z, z) ** 2
        if xx * zz > 0 and min(abs(xx), abs(zz)) > noise:
            rest = total([term, Factored(offsets, -np.diag(parts), (spins, spins))])
            kept = (zz, z + (xx / zz) ** 0.5 * x), (yy, y)
            pairs = [(c, dict.fromkeys(offsets, spin)) for c, spin in kept if abs(c) > noise]
            return pairs + products_of([rest])
    return products_of([term])
