"""The dipolar coupling of a lattice of moments, by Ewald's sum."""

import math

import numpy as np
import scipy

from tnexci.crystals.bonds import cells_within

STRENGTH = 5.36815112e-2  # μ0 μB² / 4π in meV Å³, CODATA 2018
_DECAY = 5.5  # both sums stop where their terms have fallen to exp(−5.5²)


class Dipoles:
    """Σ_R e^{ik·R} (1 − 3 r̂r̂)/r³ over r = R + places[j] − places[i], between the moments g·S.

    At k = 0 the sum depends on the sample's shape. It is taken with no demagnetising field, as
    within the domains of a ferromagnet.
    """

    def __init__(self, vectors: np.ndarray, places: np.ndarray, g: np.ndarray) -> None:
        self._volume, self._places, self._g = abs(np.linalg.det(vectors)), places, g
        self._split = split = math.sqrt(math.pi) * (len(places) / self._volume**2) ** (1 / 6)
        self._reciprocal = math.tau * np.linalg.inv(vectors).T
        longest = np.linalg.norm(self._reciprocal, axis=1).sum() / 2
        self._waves = _ball(self._reciprocal, 2 * split * _DECAY + longest) @ self._reciprocal
        apart = places - places[:, None]
        reach = _DECAY / split + np.linalg.norm(apart, axis=-1).max()
        self._steps = _ball(vectors, reach) @ vectors
        r = apart + self._steps[:, None, None]
        lengths = np.linalg.norm(r, axis=-1)[..., None, None]
        is_self = lengths < 1e-9
        self.strongest = (
            2 * STRENGTH * np.linalg.norm(g, 2, (1, 2)).max() ** 2 / lengths[~is_self].min() ** 3
        )
        lengths = np.where(is_self, 1.0, lengths)
        gauss = 2 * split / math.sqrt(math.pi) * np.exp(-((split * lengths) ** 2))
        isotropic = (scipy.special.erfc(split * lengths) / lengths + gauss) / lengths**2
        radial = (3 * isotropic + 2 * split**2 * gauss) / lengths**2
        near = isotropic * np.eye(3) - radial * r[..., :, None] * r[..., None, :]
        self._near = np.where(is_self, -4 * split**3 / (3 * math.sqrt(math.pi)) * np.eye(3), near)

    def at(self, k: np.ndarray) -> np.ndarray:
        """The matrix J of ½ Σ S·J·S in meV, as [i, a, j, b], for a Cartesian k."""
        total = np.tensordot(np.exp(1j * self._steps @ k), self._near, axes=1).swapaxes(1, 2)
        inside = k - np.rint(k @ np.linalg.inv(self._reciprocal)) @ self._reciprocal
        q = self._waves - inside
        q = q[np.linalg.norm(q, axis=1) > 1e-9 * self._split]
        squares = np.sum(q * q, axis=1)
        sizes = np.sqrt(4 * math.pi / self._volume * np.exp(-squares / (2 * self._split) ** 2))
        rows = np.exp(1j * q @ self._places.T)[..., None] * (q.T * sizes / squares**0.5).T[:, None]
        total += np.tensordot(rows.conj(), rows, axes=(0, 0))
        left = np.einsum("ica,icjd->iajd", self._g, total)
        return np.asarray(STRENGTH * np.einsum("iajd,jdb->iajb", left, self._g))


def _ball(vectors: np.ndarray, radius: float) -> np.ndarray:
    cells = cells_within(vectors, radius)
    return np.asarray(cells[np.linalg.norm(cells @ vectors, axis=1) <= radius])
