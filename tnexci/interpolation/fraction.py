"""Poles and amplitudes as a continued fraction, whose coefficients are smooth in k.

Poles cross, and trade their weights. The block Jacobi matrix of the same poles does neither: its
elements are smooth functions of their moments. Each block is kept in the basis of the operators,
with Hermitian couplings, so that no phase has to be chosen. Each function takes a stack of momenta.
"""

from typing import NamedTuple

import numpy as np

_LEVELS = 12, 24  # for many operators and for few; eight are too few for a continuum
_SOFT = 0.1  # the distance in x from zero energy that interpolation can leave
_AT_ONCE = 64  # momenta, which bounds the memory
_ENDS = 1e-6  # the coupling to a level below which the fraction has ended


class Variable(NamedTuple):
    """The bounded function x of the energy whose moments are taken.

    If `squared`, it is a function of E², and the weights are multiplied by E. Both then stay smooth
    through a Goldstone point.
    """

    squared: bool
    scale: float
    limits: tuple[float, float]  # of the energies that come back

    def of(self, energies: np.ndarray) -> np.ndarray:
        return np.asarray(1 / (1 + (np.clip(energies, *self.limits) / self.scale) ** self._power))

    def energies(self, x: np.ndarray) -> np.ndarray:
        ratio = 1 / np.maximum(x, self.of(np.array(self.limits[1]))) - 1
        if self.squared:  # an overshoot past zero must not become a zero mode
            return np.asarray(self.scale * np.sqrt(np.abs(ratio) + 1e-16))
        return np.asarray(np.maximum(self.scale * ratio, self.limits[0]))

    @property
    def _power(self) -> int:
        return 2 if self.squared else 1


def coefficients(x: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """Block Lanczos on x[k, pole] and amplitudes[k, pole, operator].

    Returns [k, level, 2, operator, operator]: the square of the coupling to the level before, which
    for the first is the matrix of the total weights, and the level's own block.
    """
    chunks = (slice(start, start + _AT_ONCE) for start in range(0, len(x), _AT_ONCE))
    parts = [_lanczos(x[chunk], amplitudes[chunk]) for chunk in chunks]
    depth = max(part.shape[1] for part in parts)
    return np.concatenate(
        [np.pad(part, [(0, 0), (0, depth - part.shape[1])] + [(0, 0)] * 3) for part in parts]
    )


def _lanczos(x: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    size = amplitudes.shape[-1]
    rest, basis, levels = amplitudes, amplitudes[..., :0], list[list[np.ndarray]]()
    mean, floor = np.zeros(len(x)), _ENDS * np.abs(amplitudes).max(axis=(1, 2))[:, None]
    for _ in range(int(np.clip(72 // size, *_LEVELS))):
        left, values, right = np.linalg.svd(rest, full_matrices=False)
        kept = values > floor
        if levels and not kept.any():
            break
        directions = (left * kept[:, None]) @ right
        square = (_dagger(right) * (values * kept)[:, None] ** 2) @ right
        block = _dagger(directions) @ (x[..., None] * directions)
        ranks = kept.sum(axis=1)
        mean = np.where(ranks, np.einsum("kaa->k", block).real / np.maximum(ranks, 1), mean)
        # Directions with no pole take the mean, so that a pole is not moved when they turn with k.
        levels.append(
            [
                square,
                block + mean[:, None, None] * (np.eye(size) - _dagger(directions) @ directions),
            ]
        )
        basis, rest = np.concatenate([basis, directions], axis=2), x[..., None] * directions
        for _ in range(2):
            rest = rest - basis @ (_dagger(basis) @ rest)
        floor = np.array(_ENDS)
    return np.moveaxis(np.array(levels), 2, 0)


def poles(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The x and the amplitudes that such coefficients stand for."""
    count, depth, _, size, _ = levels.shape
    values, vectors = np.linalg.eigh(levels[:, :, 0])
    couplings = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ _dagger(vectors)
    matrix, n = np.zeros((count, depth, size, depth, size), levels.dtype), np.arange(depth)
    matrix[:, n, :, n] = np.swapaxes(levels[:, :, 1], 0, 1)
    matrix[:, n[1:], :, n[:-1]] = np.swapaxes(couplings[:, 1:], 0, 1)
    x, states = np.linalg.eigh(matrix.reshape(count, depth * size, -1), UPLO="L")
    return x, _dagger(states[:, :size]) @ couplings[:, 0]


def softened(levels: np.ndarray) -> np.ndarray:
    """With the lowest pole moved to zero energy, where it is nearly there."""
    levels, unit = levels.copy(), np.eye(levels.shape[-1])
    trial = levels.copy()
    trial[:, 0, 0] = unit
    for _ in range(3):  # Newton's steps
        x, amplitudes = poles(trial)
        shares = np.sum(np.abs(amplitudes) ** 2, axis=2)
        top = (np.arange(len(x)), np.argmax(x * (shares > 0.2), axis=1))
        steps = (1 - x[top]) / np.maximum(shares[top], 0.2) * (np.abs(1 - x[top]) < _SOFT)
        trial[:, 0, 1] += steps[:, None, None] * unit
    levels[:, 0, 1] = trial[:, 0, 1]
    return levels


def _dagger(matrices: np.ndarray) -> np.ndarray:
    return np.swapaxes(matrices, -1, -2).conj()
