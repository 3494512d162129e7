"""The fit by spin waves, from several starts."""

import numpy as np

from tnexci.fitting.job import FitJob
from tnexci.fitting.least_squares import Solution, aligned, minimised
from tnexci.models.bulk.model import magnet_of
from tnexci.models.model import Model
from tnexci.support.diagnostics import collected
from tnexci.support.progress import bar
from tnexci.waves.modes import Waves
from tnexci.waves.search import relaxed

_SEARCHES = 3  # for a lower order, after each of which the fit goes on
_SHAPE = 0.02  # the share of a quantum mode's energy that spin waves miss with any couplings


class WaveTheory:
    """Spin waves at any point. The order relaxes from that of the last, while it stays stable."""

    def __init__(self, job: FitJob) -> None:
        self.job, self.first = job, Waves.of(job.varied.model)
        self._last = self.first

    def at(self, point: np.ndarray) -> tuple[Model, Waves]:
        model = self.job.varied.at(point)
        magnet = magnet_of(model)
        near = relaxed(
            self._last.oscillations.order, self._last.magnet, magnet, model.order is None
        )
        self._last = Waves.of(model) if near is None else Waves(magnet, near)
        return model, self._last

    def predicted(self, point: np.ndarray) -> np.ndarray:
        with collected():  # of points on the way
            return self.job.observation.of_waves(*self.at(point))

    def searched(self, point: np.ndarray) -> bool:
        """Whether a full search finds a lower order here, which is then the one to follow."""
        model, followed = self.at(point)
        lowest = self.first if (point == self.job.varied.start).all() else Waves.of(model)
        if is_lower := lowest.energy < followed.energy - 1e-8 * lowest.magnet.size:
            self._last = lowest
        return bool(is_lower)

    def residuals(self, point: np.ndarray) -> np.ndarray:
        return self.job.observation.residuals(self.predicted(point))

    def fitted(self, start: np.ndarray) -> Solution:
        return minimised(self.residuals, self.job.varied, start)

    def best(self, progress: bool) -> list[Solution]:
        """From each start, with the lowest χ² first. Of equal ones, the earliest start's wins.

        If the quantum model is to follow, the starting order wins unless the data rule it out by
        more than the error of spin waves. The quantum fit could not find its way back to it.
        """
        job, ends = self.job, list[tuple[Solution, Waves]]()
        with bar(progress, "spin waves", " starts", job.starts) as shown:
            for start in list(job.varied.starts(job.starts)):
                self._last = self.first
                self.searched(start)
                job.varied.resize(start)
                stretches = job.observation.stretches
                solution = self.fitted(aligned(self.residuals, job.varied, start, stretches))
                job.varied.resize(solution.point)
                is_known = any(job.varied.distance(x.point, solution.point) < 1e-3 for x, _ in ends)
                for _ in range(0 if is_known else _SEARCHES):
                    if not self.searched(solution.point):
                        break
                    solution = self.fitted(solution.point)
                ends += [] if is_known else [(solution, self._last)]
                shown.update()
        least = min(solution.chi2 for solution, _ in ends)
        ends.sort(key=lambda end: max(end[0].chi2, 1.0001 * least + 1e-3))
        if job.rungs and (data := job.observation.data).bins is None:
            fair = least + np.sum((_SHAPE * data.values / data.errors) ** 2)
            ends.sort(
                key=lambda end: not (end[0].chi2 < fair and has_same_order(self.first, end[1]))
            )
        self._last = ends[0][1]
        job.varied.resize(ends[0][0].point)
        return [solution for solution, _ in ends]


def has_same_order(first: Waves, second: Waves) -> bool:
    """Whether the one turns smoothly into the other."""
    near = relaxed(first.oscillations.order, first.magnet, second.magnet, True)
    if near is None or near.order.energy > second.energy + 1e-8 * second.magnet.size:
        return False
    before, after = (x @ x.T for x in (first.moments, Waves(second.magnet, near).moments))
    return bool(np.abs(after - before).max() <= max(before.max(), after.max()) / 2 + 1e-9)
