"""The correlation length, from the channel between two opposite edges."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from tnexci.arrays import contract
from tnexci.ctm.graph import Key, Layout, toward
from tnexci.errors import ConvergenceError


def correlation_length(layout: Layout, edges: Mapping[Key, np.ndarray]) -> float:
    """The longest over all rows and columns of the cell."""
    cell, lengths = layout.cell, [0.0]
    for i in range(min(2, layout.period)):
        unseen = set(range(cell.size))
        while unseen:
            site, channel = min(unseen), []
            while site in unseen:
                unseen.remove(site)
                beyond = cell.neighbour(site, toward(i))
                channel.append((edges[Key("T", i, site)], edges[Key("T", i + 2, beyond)]))
                site = cell.neighbour(site, toward(i + 1))
            ratio = _second_eigenvalue(channel)
            if ratio >= 1:
                return math.inf
            if ratio > 1e-14:
                lengths.append(-len(channel) / math.log(ratio))
    return max(lengths)


def _second_eigenvalue(channel: Sequence[tuple[np.ndarray, np.ndarray]]) -> float:
    """Its modulus relative to the first, for this product of transfer matrices.

    b─ top ─d
        ║
    a─ bottom ─f
    """
    shape = channel[0][1].shape[3], channel[0][0].shape[0]
    size, dtype = math.prod(shape), channel[0][0].dtype

    def apply(vector: np.ndarray) -> np.ndarray:
        x = vector.reshape(shape)
        for top, bottom in channel:
            x = contract("ab,bnNd,fnNa->fd", x, top, bottom)
        return x.ravel()

    if size <= 100:
        values = np.linalg.eigvals(np.array([apply(e) for e in np.eye(size, dtype=dtype)]))
    else:
        start = np.random.default_rng(0).standard_normal(size).astype(dtype)
        try:
            transfer = LinearOperator((size, size), apply, dtype=dtype)
            values = eigs(transfer, k=4, v0=start, tol=1e-10, return_eigenvectors=False)
        except ArpackNoConvergence as error:
            raise ConvergenceError("the transfer matrix's eigenvalues did not converge") from error
    moduli = np.sort(np.abs(np.append(values, 0)))
    return float(moduli[-2] / moduli[-1])
