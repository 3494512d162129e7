"""From a least χ² to a `Fit`: its errors, its warnings, and the poles to draw."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from tnexci.fitting.classical import WaveTheory, has_same_order
from tnexci.fitting.job import FitJob
from tnexci.fitting.least_squares import Solution, uncertainty
from tnexci.fitting.observation import PoleRows
from tnexci.fitting.quantum import Calculation
from tnexci.fitting.result import Fit, Parameter, Picture
from tnexci.ladder.limit import limit
from tnexci.models.bulk.momenta import as_transfer
from tnexci.support.diagnostics import Diagnostic, collected, recorded, warn
from tnexci.waves.modes import Waves
from tnexci.waves.spectrum import check_order

_UNLIKELY = 1e-3  # the chance of a larger χ², below which a fit is bad
_RIVAL = 4.0  # in χ²: two standard deviations
_DRAWN = 300  # momenta along the line
_NO_POLES = PoleRows(*np.zeros((2, 0, 0)))  # are drawn with intensities


def wave_fit(theory: WaveTheory, solutions: list[Solution]) -> Fit:
    job, (best, *others) = theory.job, solutions
    model, waves = theory.at(best.point)
    with collected() as lines:
        predicted = job.observation.of_waves(model, waves)
        warn(check_order(waves, model))
        warn(changed_order(theory.first, waves, job))
        warn(_rivals(job, best, others))
        places, line = _line(job)
        distances = np.union1d(places, np.linspace(0, places.max(), _DRAWN))
        levels = _NO_POLES
        if job.observation.data.bins is None:
            momenta = np.column_stack([np.interp(distances, np.sort(places), x) for x in line.T])
            levels = job.observation.wave_levels(model, waves, momenta)
    picture = Picture(places[job.observation.data.distinct[1]], distances, *levels)
    return _assembled(job, best, predicted, picture, lines)


def quantum_fit(
    job: FitJob,
    solution: Solution,
    predicted: np.ndarray,
    last: Calculation,
    count: int,
    lower: list[Fit],
    lines: list[str],
) -> Fit:
    """`lower` are the fits to compare with: by spin waves if they were a guide, and at lower D."""
    observation, places = job.observation, _line(job)[0]
    levels = _NO_POLES
    if observation.data.bins is None:
        with collected():  # which the calculation has already
            levels = observation.run_levels(last.result)
    picture = Picture(places[observation.data.distinct[1]], places, *levels)
    fit = _assembled(job, solution, predicted, picture, [*lines, *last.lines])
    parameters = dict(fit.parameters)
    # No law is known for couplings, so they drift as a gapless quantity with no length does.
    lengths = np.array([float(x.D not in (None, 1)) for x in lower] + [1.0])
    bond = int(last.result.job["state"]["D"])
    for name in parameters if lower and bond > 1 else ():  # D = 1 only repeats spin waves
        values = np.array([x.parameters[name].value for x in (*lower, fit)])
        parameters[name] = parameters[name]._replace(
            error_from_D=limit(values, lengths, True, 1).error
        )
    return replace(
        fit,
        parameters=parameters,
        D=bond,
        state=last.result.state,
        spin_waves=None,
        below=lower[-1] if lower and lower[-1].D else None,
        evaluations=count,
    )


def changed_order(first: Waves, last: Waves, job: FitJob) -> Iterator[Diagnostic]:
    if not has_same_order(first, last):
        before, after = (x.order_line(job.varied.model) for x in (first, last))
        yield Diagnostic(
            "order-changed",
            f"the classical order changed during the fit: it began {before}, and is now another, "
            f"{after}. Check it against the measured one; bounds in vary can keep the order",
        )


def _assembled(
    job: FitJob, solution: Solution, predicted: np.ndarray, picture: Picture, lines: list[str]
) -> Fit:
    varied, data = job.varied, job.observation.data
    covariance, loose = uncertainty(solution, varied)
    fitted, factors = job.observation.scaled(predicted, data.values)
    pairs = zip(solution.point.tolist(), np.sqrt(np.diag(covariance)).tolist(), strict=True)
    fit = Fit(
        parameters={name: Parameter(*x, None) for name, x in zip(varied.names, pairs, strict=True)},
        covariance=covariance,
        unfixed=[
            {x: y for x, y in zip(varied.names, row, strict=True) if y} for row in loose.tolist()
        ],
        predicted=fitted,
        residuals=(data.values - fitted) / data.errors,
        scale=float(factors[0]) if len(factors) else None,
        background=factors[1:].tolist(),
        model=varied.at(solution.point),
        **dict.fromkeys(("D", "state", "spin_waves", "below")),
        evaluations=0,
        converged=bool(solution.is_converged),
        job=job.description,
        data=data,
        picture=picture,
        lines=[],
        identity=job.identity,
    )
    with collected() as every:
        warn([*_doubts(job, fit), *map(recorded, lines)])
    return replace(fit, lines=every)


def _doubts(job: FitJob, fit: Fit) -> Iterator[Diagnostic]:
    varied, freedom = job.varied, fit.degrees_of_freedom
    if not fit.converged:
        message = "the fit did not settle at a least chi²; start it again from these values"
        yield Diagnostic("fit-not-converged", message, RuntimeWarning)
    if freedom and scipy.special.chdtrc(freedom, fit.chi2) < _UNLIKELY:
        yield Diagnostic(
            "bad-fit",
            f"the model fits badly: chi² is {fit.chi2:.4g} for {freedom} degrees of freedom. A "
            "coupling may be missing, or the start too far. If only the data's errors are too "
            f"small, multiply those of the parameters by {math.sqrt(fit.chi2 / freedom):.2g}",
        )
    for n, (name, (value, _, _)) in enumerate(fit.parameters.items()):
        if min(value - varied.lower[n], varied.upper[n] - value) < 1e-4 * varied.sizes[n]:
            yield Diagnostic(
                "bound-reached",
                f"{name} has reached its bound at {value:.4g}, so the errors are not reliable; "
                f"widen the bound, or fix {name} there",
            )
    for direction in fit.unfixed:
        ratios = " : ".join(f"{x:.2g}" for x in direction.values())
        how = f", which can change together as {ratios}" * (len(direction) > 1)
        message = f"the data do not fix {' and '.join(direction)}{how}; vary fewer, or add data"
        yield Diagnostic("unfixed-parameters", message)


def _rivals(job: FitJob, best: Solution, others: list[Solution]) -> Iterator[Diagnostic]:
    """Another minimum that is as good, although the errors rule it out."""
    for other in others:
        expected = np.sum((best.jacobian @ (other.point - best.point)) ** 2)
        if other.chi2 < best.chi2 + _RIVAL and expected > 4 * _RIVAL:
            values = zip(job.varied.names, other.point, strict=True)
            yield Diagnostic(
                "another-minimum",
                "other couplings fit about as well: "
                f"{', '.join(f'{x} = {y:.4g}' for x, y in values)}. In spin-wave theory their "
                f"chi² is {other.chi2:.4g}, against {best.chi2:.4g}.",
            )
            return


def _line(job: FitJob) -> tuple[np.ndarray, np.ndarray]:
    """A short walk through the data's momenta: each one's distance along it, and all in turn."""
    data = job.observation.data
    momenta, which = data.distinct
    if data.is_powder:
        return momenta[:, 0], momenta
    points = as_transfer(job.varied.model, momenta)
    # The first row may lie amid the others, as Γ does between two cuts.
    farthest = np.linalg.norm(points - points[which[0]], axis=1).argmax()
    walks = (_walk(points, int(start)) for start in (which[0], farthest))
    places, order = min(walks, key=lambda walk: round(walk[0].max(), 9))
    return places, momenta[order]


def _walk(points: np.ndarray, start: int) -> tuple[np.ndarray, list[int]]:
    """Distances along, and the order of, a walk that always takes the nearest point left."""
    places, is_left, order = np.zeros(len(points)), np.arange(len(points)) != start, [start]
    while is_left.any():
        gaps = np.where(is_left, np.linalg.norm(points - points[order[-1]], axis=1), np.inf)
        order.append(int(gaps.argmin()))
        places[order[-1]], is_left[order[-1]] = places[order[-2]] + gaps.min(), False
    return places, order
