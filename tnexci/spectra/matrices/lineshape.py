"""From poles and weights to what is read off them."""

from typing import NamedTuple

import numpy as np

NOTABLE = 0.01  # the share of the weight from which a pole counts as the lowest


class PoleLines(NamedTuple):
    """One operator's poles at one cut."""

    energies: np.ndarray
    areas: np.ndarray  # under each pole's line: its weight, but finite at a zero mode
    curve: np.ndarray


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


def odd_lines(
    energies: np.ndarray, moments: np.ndarray, omega: np.ndarray, eta: float
) -> PoleLines:
    sizes = np.maximum(np.abs(energies), 1e-9 * eta)
    areas = np.abs(moments) * 2 / np.pi * np.arctan(sizes / eta) / sizes
    return PoleLines(energies, areas, odd_lorentzians(energies, moments, omega, eta))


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
