"""What one laboratory momentum needs solved: which frame momenta, which sectors, which solver."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tnexci import memory as sizes
from tnexci.derivatives.shift import Momentum
from tnexci.errors import InputError
from tnexci.spectra.matrices.effective import Problem
from tnexci.spectra.matrices.operators import created, frame_momenta
from tnexci.spectra.symmetry.charges import Selection
from tnexci.spectra.symmetry.detection import Symmetries
from tnexci.spectra.symmetry.sectors import Sector, sectors

_ADAPTIVE_SOLVES = 36  # below this many, the adaptive solver would take nearly all of them
_CHEAP = 2e7  # solves × sites × χ³D⁴ that the full solver does within seconds


class Channel(NamedTuple):
    """One frame momentum, with the operators' B as unit columns, or None for every state."""

    momentum: Momentum
    seeds: np.ndarray | None

    def reached(
        self, problem: Problem, symmetries: Symmetries, label: float | None = None
    ) -> list[Sector]:
        """The sectors that the seeds have a part in; with a `label`, only those of that charge."""
        return [
            sector
            for sector in sectors(problem, symmetries, self.momentum)
            if label is None or sector.charge == label
            if self.seeds is None or np.linalg.norm(sector.coordinates(self.seeds)) > 1e-11
        ]


def channels(
    problem: Problem,
    k: Momentum,
    operators: tuple[Any, ...] | None,
    selection: Selection | None = None,
) -> list[Channel]:
    every = frame_momenta(problem.state, k)
    momenta = every if selection is None else selection.momenta(every)
    if operators is None:
        return [Channel(q, None) for q in momenta]
    rows = np.array([[created(problem.state, k, op, q) for op in operators] for q in every])
    largest = np.linalg.norm(rows, axis=2).max(axis=0)
    if selection is not None:
        rows = selection.seeds(rows)
    norms = np.linalg.norm(rows, axis=2)
    present = norms > 1e-13 * largest
    if selection is not None and not present.any():
        raise InputError(f"these operators create no state in the sector {selection.wanted:g}")
    return [
        Channel(q, (own[there] / size[there, None]).T)
        for q, own, size, there in zip(momenta, rows, norms, present, strict=True)
        if there.any()
    ]


def full_solves(reached: Sequence[Sector]) -> int:
    return max(sector.solves(sector.size) for sector in reached)


def adaptive_pays(problem: Problem, reached: Sequence[Sequence[Sector]]) -> bool:
    """Given the sectors of each channel."""
    counts, state, chi = list(map(full_solves, reached)), problem.state, problem.env.chi
    work = sum(counts) * state.cell.size * chi * sizes.corner_elements(state, chi)
    return max(counts, default=0) > _ADAPTIVE_SOLVES and work > _CHEAP
