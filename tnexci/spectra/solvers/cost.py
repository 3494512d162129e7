"""How many solves each solver takes, and what they cost: to choose one, and to forecast a run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from tnexci.derivatives.shift import Momentum, is_time_reversal_invariant
from tnexci.engine import Engine
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.symmetry.sectors import Sector
from tnexci.system.state import IPEPS
from tnexci.tensor import memory as sizes

_COLUMNS = 7  # that the adaptive solver takes, over D, for one operator on one site
_STEPS_PER_DIGIT = 3.0  # of a solve
_OTHER_STEPS = 8  # what a column takes beside its solves, counted in their steps
_WINDOW = 140  # operations of a 2 × 2 window for one real tangent, over χ³D⁶
_STEP_CALLS, _PRODUCT_CALLS = 45, 12  # for each site; for each site of each product in a window
_SINGLE = 0.55  # the time in single precision, relative to double
_BLOCKED_CALLS = 3  # for each that dense tensors take


class Speed(NamedTuple):
    """Seconds for one floating-point operation, and for one contraction of tiny arrays."""

    operation: float
    call: float


@dataclass(frozen=True)
class Cost:
    """Arithmetic, and the calls that Python makes for it, which rule at a small D."""

    operations: float = 0.0
    calls: float = 0.0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.operations + other.operations, self.calls + other.calls)

    def __mul__(self, factor: float) -> "Cost":
        return Cost(self.operations * factor, self.calls * factor)

    def on(self, engine: Engine) -> "Cost":
        """The cost on an engine. Blocks save less than their share, as elements must be moved."""
        if (share := sizes.stored_share(engine)) == 1:
            return self
        return Cost(self.operations * math.sqrt(share), self.calls * _BLOCKED_CALLS)

    def seconds(self, speed: Speed) -> float:
        return self.operations * speed.operation + self.calls * speed.call


def full_solves(reached: Sequence[Sector]) -> int:
    return max(each.solves(max(each.size, each.opposite.size)) for each in reached)


def adaptive_solves(
    sums: LatticeSums, reached: Sequence[Sector], seeds: int, least: int = 1
) -> int:
    """How many solves the adaptive solver typically takes, for this many operators."""
    columns = _COLUMNS * sizes.bond_dimension(sums.state) * math.sqrt(seeds * sums.state.cell.size)
    return 1 + max(each.solves(min(each.size, max(round(columns), least))) for each in reached)


def step(state: IPEPS, chi: int) -> Cost:
    """The cost of passing one real tangent through a CTM step."""
    bond = sizes.bond_dimension(state)
    operations = 8.0 * (9 * chi**3 * bond**4 + 4 * chi**2 * bond**6 * state.physical_dim)
    return Cost(operations, _STEP_CALLS) * state.cell.size


def column(sums: LatticeSums) -> Cost:
    """The cost of one column of H and N, for one real tangent and all four directions."""
    chi, bond, windows = sums.env.chi, sizes.bond_dimension(sums.state), sums.hamiltonian(4).windows
    steps = _OTHER_STEPS - 2 * _STEPS_PER_DIGIT * math.log10(sums.tolerance) * (bond > 1)
    wide = sum(4 ** (window.width - 2) for window in windows if window.height > 1)
    parts = sum((2 + len(w.products)) * w.width * w.height for w in windows)
    total = step(sums.state, chi) * steps
    total += Cost(_WINDOW * chi**3 * bond**6 * wide, _PRODUCT_CALLS * parts)
    return replace(total, operations=total.operations * (_SINGLE if sums.policy.slack else 1))


def norms(sums: LatticeSums, chi: int, sectors: Sequence[Sector]) -> float:
    """The operations for all of N at a small χ, if tangents are real."""
    steps = (2 - _STEPS_PER_DIGIT * math.log10(sums.policy.guide_residual)) * full_solves(sectors)
    return _SINGLE * steps * step(sums.state, chi).operations


def small_chi(sums: LatticeSums, sectors: Sequence[Sector]) -> int | None:
    """The χ at which to solve for all of N first, if that costs less than it is likely to save."""
    chi, square = sums.env.chi, sizes.bond_dimension(sums.state) ** 2
    if not (sums.policy.is_sizeable and sums.scheme.is_exact):
        return None
    saved = adaptive_solves(sums, sectors, 1) * column(sums).operations
    least = max(square // 2, 4)
    most = min(chi // 2, max(square, chi // 4), max(sums.policy.ample_guide, least))
    tried = range(most, least - 1, -1)
    return next((small for small in tried if norms(sums, small, sectors) < saved / 2), None)


def of_solves(
    sums: LatticeSums, k: Momentum, sectors: Sequence[Sector], count: int, is_adaptive: bool
) -> Cost:
    """The cost of `count` solves: one at a time if `is_adaptive`, and else in batches."""
    period, each = max(sector.period for sector in sectors), column(sums)
    tangents = 4 if not sums.is_real else 1 if is_time_reversal_invariant(k) else 2
    operations, batches = count * each.operations, count
    if not is_adaptive:
        batches = math.ceil(count / sums.batches.fastest)
    elif small := small_chi(sums, sectors):
        operations += norms(sums, small, sectors)
    return Cost(operations * tangents, batches * each.calls) * (period / 4)
