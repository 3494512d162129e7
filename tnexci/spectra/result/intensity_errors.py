"""How far S(k, ω) and the weights may be from their values with every column at infinite χ.

Most of the drift with χ comes from the cut, which falls as χ grows and lets in states that share
the weight out anew. So the same matrices are cut higher and lower, and the changes compared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tnexci import policy
from tnexci.spectra.matrices.lineshape import PoleLines


class IntensityErrors(NamedTuple):
    """The errors of a curve and of its weights, each as a share of that curve or weight."""

    chi: float  # of S(k, ω)
    columns: float  # and for an interpolated spectrum, from the momenta left out
    weights: np.ndarray
    area: float  # under S(k, ω)

    @property
    def total(self) -> float:
        return float(min(np.hypot(self.chi, self.columns), 2.0))  # two curves that do not overlap


def estimated(
    stated: PoleLines,
    recut: dict[float, PoleLines],
    eta: float,
    error: float,
    sensitivities: np.ndarray,
    column_errors: np.ndarray,
    coupling: float,
) -> IntensityErrors:
    """`error` is that of H. The two arrays have an entry for each pole."""
    area, total = np.abs(stated.curve).sum(), stated.areas.sum()
    if not (area > 0 and total > 0):
        return IntensityErrors(0.0, 0.0, np.zeros(len(stated.energies)), 0.0)
    share, slight = policy.STANDARD.shift_share, policy.STANDARD.slight

    def near(lines: PoleLines) -> np.ndarray:
        """The area within about a width of each pole. A small shift hardly changes it."""
        distances = np.subtract.outer(stated.energies, lines.energies) / (2 * eta)
        return np.asarray(lines.areas @ (1 / (1 + distances**4)).T)

    def blurred(shifts: np.ndarray) -> float:
        return float(share * stated.areas @ np.minimum(4 / np.pi * shifts / eta, 2) / total)

    # H errs less on a state of small norm than the first-order bound says. That bound is kept
    # only while it is too small to matter.
    bound, shifts = error * sensitivities, error * sensitivities**0.25
    moved = max(blurred(shifts), min(blurred(bound), slight))
    mixed = np.maximum(shifts / coupling, np.minimum(bound / coupling, slight / 10))
    changes = {f: np.abs(lines.curve - stated.curve).sum() / area for f, lines in recut.items()}
    here = near(stated) + 1e-300
    local = {f: np.abs(near(lines) / here - 1) for f, lines in recut.items()}
    return IntensityErrors(
        float(_combined(changes, [moved])),
        float(stated.areas @ column_errors / total),
        _combined(local, [mixed, column_errors]),
        float(total),
    )


def pooled(parts: Sequence[IntensityErrors], faint: float) -> IntensityErrors:
    """The errors of several operators' curves together. A `faint` area is not missed."""
    areas = np.array([part.area for part in parts])
    chi, columns = areas @ np.array([part[:2] for part in parts]) / max(areas.sum(), faint, 1e-300)
    return IntensityErrors(float(chi), float(columns), np.zeros(0), float(areas.sum()))


def _combined(changes: dict[float, np.ndarray], others: Sequence[ArrayLike]) -> np.ndarray:
    higher = [share * changes[factor] for factor, share in policy.STANDARD.higher_cuts]
    lower = [share * changes[factor] for factor, share in policy.STANDARD.lower_cuts]
    return np.asarray(np.linalg.norm(np.array([*higher, np.max(lower, axis=0), *others]), axis=0))
