"""The momenta that a run solves: all at once, or in rounds until the rest can be interpolated."""

from collections.abc import Iterator

import numpy as np

from tnexci.interpolation.interpolant import Interpolant
from tnexci.interpolation.refinement import Refinement
from tnexci.models.energy_scale import default_width
from tnexci.runs.archive import layout
from tnexci.runs.archive.pieces import Archive, item_of
from tnexci.runs.job.description import Job
from tnexci.runs.job.groups import Group, grouped
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.result.sample import Sample, samples_of
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.diagnostics import Diagnostic, collected, warn


class Rounds:
    def __init__(self, job: Job, sums: LatticeSums, archive: Archive | None) -> None:
        self._job, self._archive, self._state = job, archive, sums.state
        self._refinement, scales = None, (job.model.scale, job.model.energy_scale)
        self._goal = job.spectrum.goal(sums.state.lattice, *scales)
        self._usual_width = default_width(*scales)
        if archive is not None and archive.is_finished:
            self._groups = []
        elif job.interpolate is None:
            missing = [k for k in job.needed if not self._is_saved(k)]
            self._groups = grouped(sums, job.spectrum, missing)
        else:
            assert job.region is not None
            self._groups = grouped(sums, job.spectrum, job.needed)
            self._momenta = [k for group in self._groups for k in group]
            numbers = np.repeat(range(len(self._groups)), list(map(len, self._groups)))
            momenta = np.array(self._momenta)
            self._refinement = Refinement(job.region, momenta, numbers, job.interpolate)

    def expected(self) -> list[Group]:
        """What is left to solve. With interpolation it is a guess."""
        if self._refinement is None:
            return self._groups
        return self._unsaved(self._refinement.expected(self._goal.eta / self._usual_width))

    def __iter__(self) -> Iterator[list[Group]]:
        """Each round must be saved before the next is asked for.

        A round goes only by what the earlier ones chose, whatever else is saved. So a resumed run
        passes through the same rounds.
        """
        refinement, archive = self._refinement, self._archive
        if refinement is None:
            yield self._groups
            return
        assert archive is not None
        samples: dict[int, Sample] = {}
        chosen, more = np.zeros(len(self._momenta), bool), refinement.first()
        while (added := more & ~chosen).any():
            yield self._unsaved(added)
            chosen, count = more, len(samples)
            samples |= self._samples(added)
            if len(samples) > count:  # or they all failed, and more would too
                more = refinement.more(chosen, interpolant := self._fitted(samples))
        if samples:
            if others := self._samples(~chosen):  # which an earlier job has solved
                interpolant = self._fitted(samples | others)
            errors = refinement.errors(interpolant)
            self._record(float(errors[np.isfinite(errors)].mean()), refinement.target, chosen)

    def _record(self, error: float, target: float, chosen: np.ndarray) -> None:
        assert self._archive is not None
        message = (
            f"between the solved momenta S(k, ω) is off by about {error:.1%}, not {target:.1%}, "
            "and solving more of the listed ones would not help. Give more points, or a finer "
            "grid; with the adaptive solver, a lower tolerance may be needed too"
        )
        with collected() as lines:
            warn([Diagnostic("interpolation-missed", message)] if error > target else [])
        needed = [self._momenta[index] for index in np.flatnonzero(chosen)]
        self._archive.set_interpolation(error, needed, lines)

    def _fitted(self, samples: dict[int, Sample]) -> Interpolant:
        assert self._job.region is not None
        return Interpolant(self._job.region, [samples[n] for n in sorted(samples)], self._goal)

    def _samples(self, among: np.ndarray) -> dict[int, Sample]:
        saved = [n for n in np.flatnonzero(among).tolist() if self._is_saved(self._momenta[n])]
        samples = samples_of(map(self._read, saved), self._job.spectrum.operators)
        return dict(zip(saved, samples, strict=True))

    def _read(self, index: int) -> Spectrum:
        assert self._archive is not None
        with self._archive.read(item_of(self._momenta[index])) as group:
            return layout.read_computed(group, self._state)

    def _unsaved(self, among: np.ndarray) -> list[Group]:
        wanted = {self._momenta[index] for index in np.flatnonzero(among)}
        each = (tuple(k for k in g if k in wanted and not self._is_saved(k)) for g in self._groups)
        return [group for group in each if group]

    def _is_saved(self, k: tuple[float, float]) -> bool:
        return self._archive is not None and item_of(k) in self._archive
