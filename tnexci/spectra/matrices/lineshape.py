"""From poles and weights to what is read off them."""

import numpy as np

NOTABLE = 0.01  # the share of the weight from which a pole counts as the lowest


def lorentzians(
    energies: np.ndarray, weights: np.ndarray, omega: np.ndarray, eta: float
) -> np.ndarray:
    """Σ weight × a Lorentzian of unit area and half width η, for each column of weights."""
    return (eta / np.pi / (np.subtract.outer(omega, energies) ** 2 + eta**2)) @ weights


def odd_lorentzians(
    energies: np.ndarray, moments: np.ndarray, omega: np.ndarray, eta: float
) -> np.ndarray:
    """The same for L(ω − E) − L(ω + E), from energy × weight. It stays finite as E goes to 0."""
    below, above = (np.add.outer(omega, sign * energies) ** 2 + eta**2 for sign in (-1, 1))
    return np.asarray((4 * eta / np.pi * np.expand_dims(omega, -1) / (below * above)) @ moments)


def lowest_pole(energies: np.ndarray, weights: np.ndarray, width: float) -> tuple[float, float]:
    """The lowest energy with a notable share of the weight, and that weight.

    Energies within `width` of each other count as one. With no weight at all, it is NaN.
    """
    if np.isinf(weights).any():  # a zero mode outweighs all else
        return float(energies[np.argmax(weights)]), np.inf
    merged = (np.abs(np.subtract.outer(energies, energies)) <= width) @ weights
    notable = np.flatnonzero(merged > NOTABLE * weights.sum())
    if not len(notable):
        return np.nan, 0.0
    first = notable[np.argmin(energies[notable])]
    return float(energies[first]), float(merged[first])
