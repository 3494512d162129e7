"""What one laboratory momentum needs solved: which frame momenta, which sectors, which solver."""

import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from tnexci.derivatives.shift import Momentum
from tnexci.errors import InputError
from tnexci.probes.probe import Probe, mean_square
from tnexci.spectra.matrices.operators import (
    Operator,
    driven,
    frame_momenta,
    phased,
    probes_among,
)
from tnexci.spectra.matrices.probes import FrameProbe
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.methods import METHODS
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.solvers.adaptive import Goal
from tnexci.spectra.solvers.cost import Cost, adaptive_solves, full_solves, of_solves
from tnexci.spectra.symmetry.charges import Selection
from tnexci.spectra.symmetry.detection import Symmetries, detect
from tnexci.spectra.symmetry.equivalent import Routes, allowed_deviation, label, origin
from tnexci.spectra.symmetry.sectors import Sector, sectors
from tnexci.system.lattice import odd_states

_FAINT = 1e-6  # of a probe's size: a source that the environment's own error can feign


class Channel(NamedTuple):
    """One frame momentum, with the seeds of the operators, or None for every state.

    The seeds are an array [row of `driven`, element, operator], of unit norm for each operator.
    A probe's seed is its source, which stands for N·B rather than B.
    """

    momentum: Momentum
    seeds: np.ndarray | None
    is_source: tuple[bool, ...] = ()  # for each seed
    sources: np.ndarray | None = None  # [probe, row, element] of every probe, at their true size


class _Routes(dict[Hashable, Routes]):
    """Cache of a fixed point's routes, by the model and the options that decide them."""


class Plan:
    """Decided before anything is solved, so that a dry run refuses and reckons as a run does.

    Only the source of a probe takes a solve. Unless `probing`, it is taken to reach every sector.
    `channels` are those of an equal plan, if one was made before.
    """

    def __init__(
        self,
        sums: LatticeSums,
        k: Momentum,
        options: SpectrumOptions,
        probing: bool = False,
        channels: list[Channel] | None = None,
    ) -> None:
        assert sums.model is not None
        self.sums, self.selection, self._probing = sums, None, probing
        self._odd = odd_states(sums.state.lattice)  # whose parities are always kept apart
        is_split = options.symmetry or self._odd is not None
        self.symmetries = detect(sums.env, sums.model) if is_split else Symmetries()
        if options.sector is not None:
            charges = detect(sums.env, sums.model).charges
            self.selection = Selection(sums.state, charges, options.sector)
            self.symmetries = self.symmetries._replace(charges=self.selection.charges)
        self.charge = None if self.selection is None else self.selection.label
        self.channels = channels or self._channels(k, options.operators)
        self.directions = 1 if sums.is_real else sums.halves  # k, and −k too
        self.method = METHODS[options.method]
        self._options, self._coupling = options, sums.model.scale
        self._wanted = options.goal(sums.state.lattice, sums.model.scale, sums.model.energy_scale)

    @functools.cached_property
    def sectors(self) -> list[list[Sector]]:
        return list(map(self.reached, self.channels))

    @functools.cached_property
    def goal(self) -> Goal | None:
        """What the adaptive solver aims at, or None if the full solver is to be used."""
        options = self._options
        may_choose = options.solver == "auto" and options.operators is not None
        is_adaptive = options.solver == "adaptive" or (may_choose and self._adaptive_pays())
        return self._wanted if is_adaptive else None

    def reached(self, channel: Channel) -> list[Sector]:
        """The sectors that the seeds have a part in, and that have the charge asked for."""
        return [
            sector
            for sector in sectors(self.sums, self.symmetries, channel.momentum)
            if self.charge is None or sector.charge == self.charge
            if self._odd is None or self.sums.halves == 1 or not (sector.charge or 0) % 1
            if channel.seeds is None or np.linalg.norm(sector.parts(channel.seeds)) > 1e-11
        ]

    @functools.cached_property
    def routes(self) -> Routes:
        """Every way in which the states at one frame momentum follow from those at another."""
        sums, options, known = self.sums, self._options, self.sums.env.cache(_Routes)
        # The adaptive solver converges the poles at k only, and a sector has one sign.
        flips = self.selection is None
        exchange = self.directions == 2 and flips and self.goal is None
        is_exact = options.solver == "full" or options.operators is None
        limit = allowed_deviation(None if is_exact else self._wanted, self._coupling)
        key = sums.identity, self.charge, exchange, limit
        if key not in known:
            known[key] = Routes(sums, self.symmetries, exchange, flips, limit)
        return known[key]

    @property
    def names(self) -> set[Momentum]:
        """One for each frame momentum to be solved; the same for all that are equivalent."""
        cell, momenta = self.sums.state.cell, [channel.momentum for channel in self.channels]
        return {
            min(label(cell, origin(r.on_momenta, k)) for r in self.routes.to(k, lambda _: True))
            for k in momenta
        }

    def _channels(self, k: Momentum, operators: Sequence[Operator] | None) -> list[Channel]:
        state, selection = phased(self.sums.state, self.sums.is_real), self.selection
        probes = {probe: FrameProbe(state, k, probe) for probe in probes_among(operators)}
        every = frame_momenta(state, k, [q for probe in probes.values() for q in probe.momenta])
        momenta = every if selection is None else selection.momenta(every)
        if operators is None:
            return [Channel(q, None) for q in momenta]

        def seed(op: Operator, q: Momentum) -> np.ndarray:
            if isinstance(op, Probe):
                return self._source(probes[op], mean_square(op, state.lattice.spin_count), q)
            return driven(state, k, op, q)[: self.sums.halves]

        rows = np.array([[seed(op, q) for op in operators] for q in every])
        largest = _norms(rows).max(axis=0)
        if selection is not None:
            rows = selection.seeds(rows)
        norms = _norms(rows)
        present = norms > 1e-13 * largest
        if selection is not None and not present.any():
            raise InputError(f"these operators create no state in the sector {selection.wanted:g}")
        is_probe = np.array([isinstance(op, Probe) for op in operators])
        share = 0.5**0.5 if selection is not None and selection.doubles else 1.0  # twice the spins
        return [
            Channel(
                q,
                np.moveaxis(seeds[there] / size[there, None, None], 0, -1),
                tuple(is_probe[there].tolist()),
                share * seeds[is_probe] if probes else None,
            )
            for q, seeds, size, there in zip(momenta, rows, norms, present, strict=True)
            if there.any()
        ]

    def _source(self, probe: FrameProbe, size: float, q: Momentum) -> np.ndarray:
        """A probe's source, without its noise in the sectors that the probe does not reach."""
        sums = self.sums
        if not self._probing:
            noise = np.random.default_rng(0).normal(size=(sums.halves, 2 * sums.length))
            return noise.view(complex) * bool(probe.windows(q, real=False))
        rows, floor = sums.source(probe, q), max(_FAINT, sums.tolerance) * size**0.5
        kept = np.zeros(rows.shape, complex)
        for sector in sectors(sums, self.symmetries, q):
            if np.linalg.norm(sector.parts(rows)) > floor:
                for total, row, half in zip(kept, rows, (sector, sector.opposite), strict=False):
                    total += half.basis @ half.coordinates(row)
        return kept

    def solves(self, channel: Channel, reached: Sequence[Sector]) -> int:
        """How many solves this channel is likely to take."""
        if self.goal is None or channel.seeds is None:
            return full_solves(reached) * self.directions
        seeds, least = channel.seeds.shape[-1], self.goal.min_columns
        return adaptive_solves(self.sums, reached, seeds, least) * self.directions

    def cost(self, channel: Channel) -> Cost:
        reached, is_adaptive = self.reached(channel), self.goal is not None
        count = self.solves(channel, reached) + sum(channel.is_source)
        return of_solves(self.sums, channel.momentum, reached, count, is_adaptive)

    def _adaptive_pays(self) -> bool:
        env, policy, full, adaptive = self.sums.env, self.sums.policy, 0, 0
        for channel, reached in zip(self.channels, self.sectors, strict=True):
            full += full_solves(reached)
            adaptive += adaptive_solves(self.sums, reached, len(channel.is_source))
        each = env.state.cell.size * env.chi * policy.size**2
        return full > policy.adaptive_gain * adaptive and full * each > policy.adaptive_from


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(rows.reshape(*rows.shape[:2], -1), axis=2))
