"""What the neutrons' own spin selects of the moments' tensor."""

from reprlib import repr as brief

import numpy as np

from tnexci.errors import InputError
from tnexci.neutron.geometry import polarisation, real_array
from tnexci.support.checks import known_name

CHANNELS = "spin-flip", "non-spin-flip"
_ALONG = {"q": 1, "+q": 1, "-q": -1}


class Beam:
    """A neutron whose spin is along P gains the amplitude σ·m⊥ from a moment m.

    Without a flip that gives |P·m⊥|², and in all |m⊥|² + i P·(conj(m⊥) × m⊥).
    """

    def __init__(self, channel: object, polarization: object) -> None:
        self._channel = None if channel is None else known_name(channel, CHANNELS, "channel")
        self._sign, self.direction = 0, None
        if isinstance(polarization, str):
            self._sign = _ALONG.get(polarization.strip().casefold(), 0)
        elif polarization is not None:
            vector = real_array(polarization, "polarization")
            if vector.shape == (3,) and vector.any():
                self.direction = vector / np.linalg.norm(vector)
        is_polarised = channel is not None or polarization is not None
        if is_polarised and not self._sign and not self.is_fixed:
            given = "" if polarization is None else f"; not {brief(polarization)}"
            raise InputError(
                f"{'a channel needs a' if polarization is None else 'give as the'} polarization, "
                'the direction of the incoming neutrons\' spin: "Q" or "-Q", or three Cartesian '
                f"components in the crystal's axes{given}"
            )

    @property
    def is_fixed(self) -> bool:
        """Whether the polarization keeps one direction in the crystal."""
        return self.direction is not None

    def kernels(self, q: np.ndarray) -> np.ndarray:
        """For rows of Q, the K of the intensity conj(m)·K·m; at Q = 0, its mean over directions."""
        across, lengths = polarisation(q), np.linalg.norm(q, axis=1, keepdims=True)
        if self.direction is not None:
            inner = self._of_spin(self.direction)
            mean = (6 * inner + inner.T + np.trace(inner) * np.eye(3)) / 15
            return np.where(lengths[..., None] < 1e-12, mean, across @ inner @ across)
        if not self._sign:
            return across
        spin = self._sign * q / np.where(lengths < 1e-12, np.inf, lengths)
        return np.asarray((across + _chiral(spin)) * (self._channel != "non-spin-flip"))

    def _of_spin(self, spin: np.ndarray) -> np.ndarray:
        kept, total = np.outer(spin, spin), np.eye(3) + _chiral(spin)
        return {None: total, "spin-flip": total - kept, "non-spin-flip": kept}[self._channel]


def _chiral(spin: np.ndarray) -> np.ndarray:
    """The matrix i ε_abc P_c."""
    return 1j * np.cross(spin[..., None, :], np.eye(3))
