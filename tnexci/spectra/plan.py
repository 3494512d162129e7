"""What one laboratory momentum needs solved: which frame momenta, which sectors, which solver."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnexci import memory as sizes
from tnexci.derivatives.shift import Momentum
from tnexci.errors import InputError
from tnexci.spectra.matrices.operators import Operator, driven, frame_momenta
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.solvers.adaptive import Goal
from tnexci.spectra.symmetry.charges import Selection
from tnexci.spectra.symmetry.detection import Symmetries, detect
from tnexci.spectra.symmetry.equivalent import Representative, representative
from tnexci.spectra.symmetry.sectors import Sector, sectors

_ADAPTIVE_SOLVES = 36  # below this many, the adaptive solver would take nearly all of them
_CHEAP = 2e7  # solves × sites × χ³D⁴ that the full solver does within seconds


class Channel(NamedTuple):
    """One frame momentum, with the seeds of the operators, or None for every state.

    The seeds are an array [row of `driven`, element, operator], of unit norm for each operator.
    """

    momentum: Momentum
    seeds: np.ndarray | None


class Plan:
    """Decided before anything is solved, so that a dry run refuses and reckons as a run does."""

    def __init__(self, sums: LatticeSums, k: Momentum, options: SpectrumOptions) -> None:
        assert sums.model is not None
        self.sums, self.selection = sums, None
        self.symmetries = detect(sums.env, sums.model) if options.symmetry else Symmetries()
        if options.sector is not None:
            charges = detect(sums.env, sums.model).charges
            self.selection = Selection(sums.state, charges, options.sector)
            self.symmetries = self.symmetries._replace(charges=self.selection.charges)
        self.charge = None if self.selection is None else self.selection.label
        self.channels = self._channels(k, options.operators)
        self.directions = 2 if sums.ket_ket and not sums.is_real else 1  # k, and −k too
        self._options, self._coupling = options, sums.model.scale

    @functools.cached_property
    def sectors(self) -> list[list[Sector]]:
        return list(map(self.reached, self.channels))

    @functools.cached_property
    def goal(self) -> Goal | None:
        """None if the full solver is to be used."""
        options = self._options
        may_choose = options.solver == "auto" and options.operators is not None
        is_adaptive = options.solver == "adaptive" or (may_choose and self._adaptive_pays())
        return options.goal(self._coupling) if is_adaptive else None

    def reached(self, channel: Channel) -> list[Sector]:
        """The sectors that the seeds have a part in, and that have the charge asked for."""
        return [
            sector
            for sector in sectors(self.sums, self.symmetries, channel.momentum)
            if self.charge is None or sector.charge == self.charge
            if channel.seeds is None or np.linalg.norm(sector.parts(channel.seeds)) > 1e-11
        ]

    def representative(self, channel: Channel) -> Representative:
        # The adaptive solver converges the poles at k only, and a sector has one sign.
        exchange = self.sums.ket_ket and self.selection is None and self.goal is None
        return representative(self.sums, self.symmetries, *channel, exchange)

    def _channels(self, k: Momentum, operators: Sequence[Operator] | None) -> list[Channel]:
        state, selection = self.sums.state, self.selection
        every = frame_momenta(state, k)
        momenta = every if selection is None else selection.momenta(every)
        if operators is None:
            return [Channel(q, None) for q in momenta]
        halves = 1 + self.sums.ket_ket
        rows = np.array([[driven(state, k, op, q)[:halves] for op in operators] for q in every])
        largest = _norms(rows).max(axis=0)
        if selection is not None:
            rows = selection.seeds(rows)
        norms = _norms(rows)
        present = norms > 1e-13 * largest
        if selection is not None and not present.any():
            raise InputError(f"these operators create no state in the sector {selection.wanted:g}")
        return [
            Channel(q, np.moveaxis(own[there] / size[there, None, None], 0, -1))
            for q, own, size, there in zip(momenta, rows, norms, present, strict=True)
            if there.any()
        ]

    def _adaptive_pays(self) -> bool:
        counts, env = list(map(full_solves, self.sectors)), self.sums.env
        each = env.state.cell.size * env.chi * sizes.corner_elements(env.state, env.chi)
        return max(counts, default=0) > _ADAPTIVE_SOLVES and sum(counts) * each > _CHEAP


def full_solves(reached: Sequence[Sector]) -> int:
    return max(each.solves(max(each.size, each.opposite.size)) for each in reached)


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(rows.reshape(*rows.shape[:2], -1), axis=2))
