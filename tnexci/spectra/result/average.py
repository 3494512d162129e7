"""The mean of the spectra at equivalent momenta, and their spread as an error."""
# mypy: disable-error-code=override

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from tnexci.models.energy_scale import default_window
from tnexci.spectra.matrices import lineshape
from tnexci.spectra.result.intensity_errors import IntensityErrors, pooled
from tnexci.spectra.result.report import Report
from tnexci.spectra.result.sample import Sample
from tnexci.spectra.result.table import PoleSet
from tnexci.spectra.solvers.adaptive import Goal

_SAME = 1e-6  # of the largest coupling: poles this close are one level
_NOISE = 1e-10  # the share of the weight that counts as none
_PARTNER = 0.1  # of a pole's weight: one that has less is not the same pole at another momentum


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AveragedSpectrum(Sample):
    """Users know it as the `Spectrum` that `symmetrize` gives."""

    converged: np.ndarray = field()
    report: Report  # of the solve at k itself
    images: int  # how many operations it is the mean over
    susceptibilities: np.ndarray  # of each operator in the RPA, where the poles do not give them

    _lacking = "is an average over equivalent momenta, and has no {}; leave symmetrize off for that"

    @property
    def columns(self) -> int:
        return self.report.columns

    def susceptibility(self, operator: Any) -> float:
        for listed, value in zip(self.shown_operators, self.susceptibilities, strict=False):
            if np.array_equal(self.mixing(listed), self.mixing(operator)):
                return np.inf if np.isinf(self.weights(operator)).any() else float(value)
        return super().susceptibility(operator)

    def _summary(self) -> tuple[str, dict[str, str]]:
        title, rows = super()._summary()
        rows["symmetry"] = (
            f"the mean over {self.images} operation(s), among which the lowest bright pole spreads "
            f"by {self.symmetry_error:.2g}"
        )
        rows["S(k, ω)"] = self.accuracy_line()
        return f"Averaged s{title[1:]}", rows | self.report.rows()


def mean_of(
    images: Sequence[Sample], converged: Sequence[np.ndarray], **others: Any
) -> AveragedSpectrum:
    """Each of the images is an estimate of the same spectrum, in the same channels."""
    first, count = images[0], len(images)
    weights = [_total_weights(image) for image in images]
    lowest = [
        lineshape.lowest_pole(
            image.energies, _total_weights(image, finite=False), 1e-5 * image.coupling
        )[0]
        for image in images
    ]
    spread = float(np.ptp([x for x in lowest if not np.isnan(x)] or [0.0]))
    errors = [
        np.hypot(
            image.numerical_errors,
            np.maximum(spread, _scatter(n, images, weights)) * ~image.diverging,
        )
        for n, image in enumerate(images)
    ]
    poles = PoleSet(*map(np.concatenate, zip(*(image.poles for image in images), strict=True)))
    families = np.concatenate([image.families for image in images])
    owners = np.repeat(range(count), [image.rank for image in images])
    poles, levels = _merged(poles, families, owners, first.coupling)
    all_errors, all_converged = np.concatenate(errors), np.concatenate(converged)
    mean = replace(
        first,
        poles=poles._replace(amplitudes=poles.amplitudes / np.sqrt(count)),
        goal=next((image.goal for image in images if image.goal), None),
        solver=min(image.solver for image in images),  # "adaptive" if any is
        separable=all(image.separable for image in images),
        families=families[[level[0] for level in levels]],
        static=np.mean([image.static for image in images], axis=0),
        numerical_errors=np.array([all_errors[level].max() for level in levels]),
        instabilities=max((image.instabilities for image in images), key=np.sum),
        symmetry_error=spread,
        is_uneven=False,
    )
    mean = replace(mean, pooled_errors=_curve_errors(mean, images))
    return AveragedSpectrum(
        **{each.name: getattr(mean, each.name) for each in fields(mean)},
        converged=np.array([all_converged[level].all() for level in levels], bool),
        images=count,
        **others,
    )


def _total_weights(image: Sample, finite: bool = True) -> np.ndarray:
    amplitudes = image.finite_amplitudes if finite else image.amplitudes
    return np.asarray(sum(np.abs(amplitudes(op)) ** 2 for op in image.shown_operators))


def _scatter(n: int, images: Sequence[Sample], weights: Sequence[np.ndarray]) -> np.ndarray:
    """For each pole of one image, how far the nearest like it is in the image that differs most."""
    scatter, floor = np.zeros(images[n].rank), 100 * _NOISE * weights[n].sum()
    for other, theirs in zip(images, weights, strict=True):
        least = np.minimum(_PARTNER * weights[n] - floor, theirs.max(initial=0.0))
        distances = np.abs(np.subtract.outer(images[n].energies, other.energies))
        nearest = distances.min(axis=1, where=theirs >= least[:, None], initial=np.inf)
        scatter = np.maximum(scatter, nearest if other.rank else 0.0)
    return scatter


def _merged(
    poles: PoleSet, families: np.ndarray, owners: np.ndarray, coupling: float
) -> tuple[PoleSet, list[np.ndarray]]:
    """The fewest poles that give the same weights and cross terms, and what each is made from.

    A level keeps as many states as any one image has there, so equal images give their own poles.
    """
    energies, diverging, amplitudes = poles
    order = np.lexsort((energies, diverging, *families.T))
    steps = np.diff(np.column_stack([energies / coupling, diverging, families])[order], axis=0)
    noise, rows = _NOISE * np.sum(np.abs(amplitudes) ** 2), []
    for level in np.split(order, 1 + np.flatnonzero(np.abs(steps).max(axis=1) > _SAME)):
        if len(level):
            _, sizes, directions = np.linalg.svd(amplitudes[level], full_matrices=False)
            count = int(max(np.bincount(owners[level]).max(), np.sum(sizes**2 > noise)))
            fewer = np.pad(sizes[:, None] * directions, [(0, count), (0, 0)])[:count]
            rows += [(energies[level].mean(), row, level) for row in fewer]
    rows.sort(key=lambda row: row[0])
    levels = [level for _, _, level in rows]
    merged = np.reshape([row for _, row, _ in rows], (len(rows), amplitudes.shape[1]))
    is_diverging = diverging[[level[0] for level in levels]]
    return PoleSet(np.array([row[0] for row in rows]), is_diverging, merged), levels


def _curve_errors(mean: Sample, images: Sequence[Sample]) -> IntensityErrors:
    """Those of the images, and how far their curves are from the mean one."""
    grid = (mean.goal or Goal(0.0, mean.width, default_window(mean.energy_scale))).grid()
    curves = np.array(
        [[image.curve(op, grid, mean.width) for op in mean.shown_operators] for image in images]
    )
    faint = 1e-3 * sum(map(mean.size_of, mean.shown_operators))
    area = max(np.abs(curves).sum() / len(images), faint / (grid[1] - grid[0]))
    spread = np.abs(curves - curves.mean(axis=0)).sum() / len(images) / area
    errors = pooled([image.pooled_errors for image in images], faint)
    columns = float(np.hypot(errors.columns, spread))
    return errors._replace(columns=columns, area=errors.area / len(images))
