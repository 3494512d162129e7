"""The correlation length, from the channel between two opposite edges."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from tnexci.arrays import contract
from tnexci.ctm.graph import Key, Layout, toward
from tnexci.errors import ConvergenceError

Link = tuple[np.ndarray, ...]  # the top edge, the bottom edge, and perhaps a ket and bra between

_PRECISION = 1e-10  # of the eigenvalues, relative to the largest


def correlation_length(layout: Layout, tensors: Mapping[Key, np.ndarray]) -> float:
    """The longest over all rows and columns of the cell."""
    lengths = [0.0]
    for channel in _channels(layout, tensors):
        ratio = _second_eigenvalue(channel)
        if ratio > 1 - _PRECISION:
            return math.inf
        if ratio > 1e-14:
            lengths.append(-len(channel) / math.log(ratio))
    return max(lengths)


def _channels(layout: Layout, tensors: Mapping[Key, np.ndarray]) -> Iterator[list[Link]]:
    cell = layout.cell
    for i in range(min(2, layout.period)):
        unseen = set(range(cell.size))
        while unseen:
            site, bare, filled = min(unseen), [], []
            while site in unseen:
                unseen.remove(site)
                top, ket, bra = (tensors[Key(kind, i, site)] for kind in ("T", "ket", "bra"))
                bare.append((top, tensors[Key("T", i + 2, cell.neighbour(site, toward(i)))]))
                filled.append((top, tensors[Key("T", i + 2, site)], ket, bra))
                site = cell.neighbour(site, toward(i + 1))
            yield bare
            # Edges too thin to hold a row, as between decoupled chains, miss what runs along it.
            if any(min(len(top), len(low)) < ket.shape[4] ** 2 for top, low, ket, _ in filled):
                yield filled


def _second_eigenvalue(channel: Sequence[Link]) -> float:
    """Its modulus relative to the first, for this product of transfer matrices.

    b─ top ─d          b─ top ──d
        ║                  ║n
        ║       or     w═ site ═e
        ║                  ║s
    a─ bottom ─f       a─ bottom ─f
    """
    top, bottom, *site = channel[0]
    equation = "awWb,bnNd,fsSa,pnesw,pNESW->feEd" if site else "ab,bnNd,fnNa->fd"
    shape = (bottom.shape[3], *(layer.shape[4] for layer in site), top.shape[0])
    size, dtype = math.prod(shape), top.dtype

    def apply(vector: np.ndarray) -> np.ndarray:
        x = vector.reshape(shape)
        for link in channel:
            x = contract(equation, x, *link)
        return x.ravel()

    if size <= 100:
        values = np.linalg.eigvals(np.array([apply(e) for e in np.eye(size, dtype=dtype)]))
    else:
        start = np.random.default_rng(0).standard_normal(size).astype(dtype)
        try:
            transfer = LinearOperator((size, size), apply, dtype=dtype)
            values = eigs(transfer, k=4, v0=start, tol=_PRECISION, return_eigenvectors=False)
        except ArpackNoConvergence as error:
            raise ConvergenceError("the transfer matrix's eigenvalues did not converge") from error
    moduli = np.sort(np.abs(np.append(values, 0)))
    return float(moduli[-2] / moduli[-1])
