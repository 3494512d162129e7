"""How many solves each solver takes, and what they cost: to choose one, and to forecast a run."""

import math
from collections.abc import Sequence

from tnexci import memory as sizes
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.symmetry.sectors import Sector

SMALL_TOLERANCE = 3e-3  # of the solves at the small χ

_COLUMNS = 7  # that the adaptive solver takes, over D, for one operator on one site
_STEPS_PER_DIGIT = 3.0  # of a solve
_OTHER_STEPS = 8  # what a column takes beside its solves, counted in their steps
_WINDOW = 70  # operations of a 2 × 2 window for one real tangent, over χ³D⁶


def full_solves(reached: Sequence[Sector]) -> int:
    return max(each.solves(max(each.size, each.opposite.size)) for each in reached)


def adaptive_solves(
    sums: LatticeSums, reached: Sequence[Sector], seeds: int, least: int = 1
) -> int:
    """A typical number, for this many operators."""
    columns = _COLUMNS * sizes.bond_dimension(sums.state) * math.sqrt(seeds * sums.state.cell.size)
    return 1 + max(each.solves(min(each.size, max(round(columns), least))) for each in reached)


def step_operations(sums: LatticeSums, chi: int) -> float:
    """For one real tangent to pass through a CTM step."""
    state, bond = sums.state, sizes.bond_dimension(sums.state)
    return (
        8.0 * state.cell.size * (9 * chi**3 * bond**4 + 4 * chi**2 * bond**6 * state.physical_dim)
    )


def column_operations(sums: LatticeSums) -> float:
    """For one real tangent, and all four directions."""
    steps = _OTHER_STEPS - 2 * _STEPS_PER_DIGIT * math.log10(sums.tolerance)
    chi, bond = sums.env.chi, sizes.bond_dimension(sums.state)
    wide = [window for window in sums.hamiltonian(4).windows if window.height > 1]
    windows = 2 * _WINDOW * chi**3 * bond**6 * sum(4 ** (window.width - 2) for window in wide)
    return steps * step_operations(sums, chi) + windows


def small_chi(sums: LatticeSums, sectors: Sequence[Sector]) -> int | None:
    """The χ at which to solve for all of N first, if that costs less than it is likely to save."""
    chi, square = sums.env.chi, sizes.bond_dimension(sums.state) ** 2
    if not (sums.is_sizeable and sums.scheme.is_exact):
        return None
    saved = adaptive_solves(sums, sectors, 1) * column_operations(sums)
    steps = (2 - _STEPS_PER_DIGIT * math.log10(SMALL_TOLERANCE)) * full_solves(sectors)
    for small in range(min(chi // 2, max(square, chi // 4)), max(square // 2, 4) - 1, -1):
        if steps * step_operations(sums, small) < saved / 2:
            return small
    return None
