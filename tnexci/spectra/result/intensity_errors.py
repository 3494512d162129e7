"""How far S(k, ω) and the weights may be from their values with every column at infinite χ.

Most of the drift with χ comes from the cut, which falls as χ grows and lets in states that share
the weight out anew. So the same matrices are cut higher and lower, and the changes compared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Factors on the cut, and the share of each change that counts. They are fitted, as is `_SHIFT`.
HIGHER, LOWER = {3.0: 0.4, 10.0: 0.15}, {0.1: 0.8, 0.01: 0.8}
_SHIFT = 0.8


class Lines(NamedTuple):
    """One operator's poles at one cut."""

    energies: np.ndarray
    areas: np.ndarray  # under each pole's line: its weight, but finite at a zero mode
    curve: np.ndarray


class IntensityErrors(NamedTuple):
    """All relative."""

    chi: float  # of S(k, ω)
    columns: float
    weights: np.ndarray

    @property
    def total(self) -> float:
        return float(min(np.hypot(self.chi, self.columns), 2.0))  # two curves that do not overlap


def estimated(
    own: Lines,
    recut: dict[float, Lines],
    eta: float,
    error: float,
    sensitivities: np.ndarray,
    column_errors: np.ndarray,
    coupling: float,
) -> IntensityErrors:
    """`error` is that of H. The two arrays have an entry for each pole."""
    area, total = np.abs(own.curve).sum(), own.areas.sum()
    if not (area > 0 and total > 0):
        return IntensityErrors(0.0, 0.0, np.zeros(len(own.energies)))

    def near(lines: Lines) -> np.ndarray:
        """The area within about a width of each pole. A small shift hardly changes it."""
        distances = np.subtract.outer(own.energies, lines.energies) / (2 * eta)
        return np.asarray(lines.areas @ (1 / (1 + distances**4)).T)

    # H errs less on a state of small norm than the first-order bound, error × sensitivity, says.
    shifts = error * sensitivities**0.25
    moved = _SHIFT * own.areas @ np.minimum(4 / np.pi * shifts / eta, 2) / total
    changes = {f: np.abs(lines.curve - own.curve).sum() / area for f, lines in recut.items()}
    here = near(own) + 1e-300
    local = {f: np.abs(near(lines) / here - 1) for f, lines in recut.items()}
    mixed = error * sensitivities**0.5 / coupling
    return IntensityErrors(
        float(_combined(changes, [moved])),
        float(own.areas @ column_errors / total),
        _combined(local, [mixed, column_errors]),
    )


def _combined(changes: dict[float, np.ndarray], others: Sequence[np.ndarray]) -> np.ndarray:
    higher = [share * changes[factor] for factor, share in HIGHER.items()]
    lower = np.max([share * changes[factor] for factor, share in LOWER.items()], axis=0)
    return np.asarray(np.linalg.norm([*higher, lower, *others], axis=0))
