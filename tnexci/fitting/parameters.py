"""The parameters that a fit varies: their bounds, their sizes, and which of them are energies."""

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.models.bulk.model import magnet_of
from tnexci.models.model import Model
from tnexci.support.checks import as_list
from tnexci.support.text import quote

_SPREAD = 0.4  # of the logarithm of a further start, about the first
_NUDGE = 0.03  # of its size, which moves a start that is zero


class Varied:
    """A point has one value for each of the `names`.

    A parameter's size is the change of it that would alter some coupling by as much as the
    strongest one. Steps and tolerances are measured in those, so that no unit or zero matters.
    """

    def __init__(self, model: Model, given: Any) -> None:
        if not isinstance(given, Mapping):
            listed = given.split(",") if isinstance(given, str) else as_list(given, "vary")
            given = {str(name).strip(): (-math.inf, math.inf) for name in listed}
        if unknown := [name for name in given if name not in model.parameters] or not given:
            what = "names no parameter" if not given else f"names {unknown}, which the model lacks"
            raise InputError(
                f"vary {what}. Its [parameters] are: {', '.join(model.parameters) or 'none'}"
            )
        self.model, self.names = model, tuple(given)
        self.start = np.array([model.parameters[name] for name in given], float)
        self.lower, self.upper = np.array([_bounds(*x) for x in given.items()]).T
        for name, value, low, high in zip(given, self.start, self.lower, self.upper, strict=True):
            if not low <= value <= high:
                raise InputError(
                    f"{name} starts at {value:g}, outside its bounds {low:g} to {high:g}"
                )
        couplings, slopes = self._slopes(self.start)
        if idle := [name for name, x in zip(given, slopes, strict=True) if not x.any()]:
            raise InputError(
                f"{idle[0]} does not change the Hamiltonian here; use it in a coupling, start "
                "elsewhere, or leave it out of vary"
            )
        if not couplings.any():
            raise InputError("every coupling starts at zero; start from a rough guess")
        self.sizes = np.ones(len(given))
        self.resize(self.start)

    def resize(self, point: np.ndarray) -> None:
        """Set the `sizes` from the couplings at this point, which may be far from the start."""
        couplings, slopes = self._slopes(point)
        is_felt = slopes.any(axis=1) & couplings.any()
        self.sizes[is_felt] = np.abs(couplings).max() / np.abs(slopes[is_felt]).max(axis=1)

    def at(self, point: np.ndarray) -> Model:
        return self.model.with_parameters(**dict(zip(self.names, point.tolist(), strict=True)))

    def distance(self, first: np.ndarray, second: np.ndarray) -> float:
        return float(np.abs((first - second) / self.sizes).max())

    def steps(self, point: np.ndarray, share: float) -> np.ndarray:
        """Steps for finite differences, in the direction that stays within the bounds."""
        above, below = self.upper - point, point - self.lower
        steps = np.minimum(share * self.sizes, np.maximum(above, below))
        return np.where(steps <= above, steps, -steps)

    def starts(self, count: int) -> Iterator[np.ndarray]:
        """The user's start, and then others around it, or anywhere between two bounds."""
        yield self.start
        random, is_boxed = np.random.default_rng(0), np.isfinite(self.upper - self.lower)
        for _ in range(count - 1):
            factors, nudges = random.standard_normal((2, len(self.names)))
            point = self.start * np.exp(_SPREAD * factors) + _NUDGE * self.sizes * nudges
            point[is_boxed] = random.uniform(self.lower[is_boxed], self.upper[is_boxed])
            yield np.clip(point, self.lower, self.upper)

    def energies(self, point: np.ndarray) -> np.ndarray:
        """Which parameters, doubled together, come nearest to doubling the Hamiltonian."""
        couplings, slopes = self._slopes(point)
        powers = np.linalg.lstsq((slopes * point[:, None]).T, couplings, rcond=1e-6)[0]
        return np.asarray(powers > 0.25)

    def scaling(self, point: np.ndarray) -> np.ndarray:
        """The move that doubles the Hamiltonian; zero if there is none, as in a fixed field."""
        move = point * self.energies(point) * (magnet_of(self.model).g is None)
        once, twice = self._couplings(point, point + move)
        return np.asarray(move * np.allclose(twice, 2 * once, 0, 1e-9 * np.abs(once).max()))

    def _slopes(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = 1e-4 * np.where(point == 0, np.abs(point).max() or 1.0, point)
        here, *moved = self._couplings(point, *(point + np.diag(steps)))
        changes = np.array(moved) - here
        changes[np.abs(changes) < 1e-14 * np.abs(here).max()] = 0
        return here, changes / steps[:, None]

    def _couplings(self, *points: np.ndarray) -> np.ndarray:
        """All numbers of the Hamiltonian, as one row for each point."""
        tables = []
        for magnet in (magnet_of(self.at(point)) for point in points):
            size = max(magnet.dims) - 1
            parts: dict[Any, np.ndarray] = {
                spin: (matrix - np.trace(matrix) / len(matrix) * np.eye(len(matrix))).view(float)
                / size
                for spin, matrix in enumerate(magnet.single)
            }
            for spins, cells, numbers, _ in magnet.interactions:
                for n, term in enumerate(numbers):
                    parts[spins[n].tobytes(), cells[n].tobytes()] = size * term
            tables.append(
                {(key, i): x for key, each in parts.items() for i, x in np.ndenumerate(each)}
            )
        keys = dict.fromkeys(key for table in tables for key in table)
        return np.array([[table.get(key, 0.0) for key in keys] for table in tables])


def _bounds(name: str, given: Any) -> tuple[float, float]:
    pair = [-math.inf, math.inf] if given is True else as_list(given, f"the bounds of {name}")
    if len(pair) != 2 or not all(isinstance(x, Real) for x in pair) or not pair[0] < pair[1]:
        raise InputError(
            f"the bounds of {name} are a lower and a higher number, not {quote(given)}"
        )
    return float(pair[0]), float(pair[1])
