"""The norm of a B on its own site: a stand-in for N that takes no solve."""

import numpy as np

from tnexci.ctm.fixed_point import FixedPoint
from tnexci.legs import unpack


class _Known(list[tuple[np.ndarray, np.ndarray]]):
    """For each site, the eigenvalues and eigenvectors of its local metric."""


def whitened(env: FixedPoint, columns: np.ndarray, floor: float) -> np.ndarray:
    """The columns divided by the root of that norm, to whose eigenvalues `floor` is added."""
    if not (known := env.cache(_Known)):
        known[:] = [np.linalg.eigh(env.local_metric(site)) for site in range(env.state.cell.size)]
    parts = []
    for (norms, basis), own in zip(known, unpack(columns.T, env.state.site_tensors), strict=True):
        along = own.reshape(-1, len(norms)) @ basis.conj() / np.sqrt(np.abs(norms) + floor)
        parts.append((along @ basis.T).reshape(len(own), -1))
    return np.hstack(parts).T
