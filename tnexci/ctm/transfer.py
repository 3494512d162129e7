"""The correlation length, from a row of sites between its two edges."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from tnexci.arrays import contract
from tnexci.ctm.graph import Key, Layout, toward
from tnexci.errors import ConvergenceError

Link = tuple[np.ndarray, ...]  # the top edge, the bottom edge, and the ket and bra between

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
        parts = ("T", i), ("T", i + 2), ("ket", i), ("bra", i)
        unseen = set(range(cell.size))
        while unseen:
            site, channel = min(unseen), []
            while site in unseen:
                unseen.remove(site)
                channel.append(tuple(tensors[Key(*part, site)] for part in parts))
                site = cell.neighbour(site, toward(i + 1))
            yield channel


def _second_eigenvalue(channel: Sequence[Link]) -> float:
    """Its modulus relative to the first, for this product of transfer matrices.

    The edges alone would miss whatever runs along a row without reaching the next.

    b── top ──d
         ║n
    w═ site ══e
         ║s
    a─ bottom ─f
    """
    top, bottom, ket, _ = channel[0]
    shape = bottom.shape[3], ket.shape[4], ket.shape[4], top.shape[0]
    size, dtype = math.prod(shape), top.dtype

    def apply(vector: np.ndarray) -> np.ndarray:
        x = vector.reshape(shape)
        for link in channel:
            x = contract("awWb,bnNd,fsSa,pnesw,pNESW->feEd", x, *link)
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
