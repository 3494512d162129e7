"""What a plot shows of each spectrum: S(k, ω), summed over operators."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnexci.crystals.crystal import Crystal
from tnexci.errors import InputError
from tnexci.interpolation.spectrum import moved, spectra_at
from tnexci.plots.source import Source
from tnexci.probes.probe import Probe
from tnexci.spectra.options import as_window
from tnexci.spectra.result.spectrum import UNEVEN, Pole, Spectrum
from tnexci.support.checks import positive_number
from tnexci.support.diagnostics import warn
from tnexci.system.spins import OPERATOR_NAMES

NO_WEIGHT = 1e-14
_FAINT = 1e-4  # the share of the weight from which a negative energy must be shown
_ROUNDING = 1e-3  # of the largest coupling: a Goldstone mode this far below zero is at zero


class Levels(NamedTuple):
    energies: np.ndarray
    weights: np.ndarray
    errors: np.ndarray
    converged: np.ndarray


class Quantity:
    """Levels, curves and labels, with energies in the model's own unit."""

    factor = 1.0  # from the model's energies to those shown
    length: float | None  # the unit of length in Å, where momenta are shown in 1/Å
    weight_label = "weight"
    weight_unit: str | None = None

    def __init__(self, source: Source, eta: float | None = None) -> None:
        self.source, self.operators = source, source.operators
        warn([UNEVEN] if source.done[0].is_uneven else [])
        self.length = 1.0 if isinstance(source.space, Crystal) else None
        self.coupling = source.done[0].coupling
        if eta is None:
            eta = max(spectrum.width for spectrum in source.done)
        self.width = positive_number("eta", eta)
        self._lowest: dict[Spectrum, float] = {}
        in_j = np.isclose(self.coupling, 1) and not getattr(source.space, "particles", None)
        self.unit = "$J$" if in_j else ""
        self.energy_label = r"$\omega\,/\,J$" if in_j else r"$\omega$  (units of $H$)"
        symbol = _symbol(self.operators)
        self.static_label = rf"${symbol}(\mathbf{{k}})$"
        self.label = rf"${symbol}(\mathbf{{k}}, \omega)$" + (r"  $(1/J)$" if in_j else "")

    @property
    def sides(self) -> dict[int, "Quantity"]:
        """Its parts, by the sign with which their energies are drawn."""
        return {1: self}

    def values(self, omega: Any, owners: Iterable[int] | None, points: np.ndarray) -> np.ndarray:
        """One row for each point, which is the momentum numbered in `owners` or an image of it.

        Without owners, the points lie between those. With None for `omega`, it is the static value.
        It is NaN where there is no result.
        """
        rows = np.full((len(points), *np.shape(omega)), np.nan)
        interpolant = self.source.between
        spectra: Iterable[Spectrum | None]
        if owners is None and (bulk := self.source.bulk):
            spectra = map(bulk.spectrum_at, points)
        elif owners is None:
            spectra = spectra_at(interpolant, points) if interpolant else ()
        else:
            spectra = map(self._moved, (self.source.spectra[owner] for owner in owners), points)
        for row, spectrum in enumerate(spectra):
            if spectrum is not None:
                rows[row] = sum(
                    spectrum.structure_factor(op)
                    if omega is None
                    else spectrum.broadened(op, omega, self.width)
                    for op in self.operators
                )
        return rows

    def poles(self, index: int) -> Levels | None:
        if (spectrum := self.source.spectra[index]) is None:
            return None
        weights = self.weights(spectrum)
        return Levels(spectrum.energies, weights, spectrum.numerical_errors, spectrum.converged)

    def weights(self, spectrum: Spectrum) -> np.ndarray:
        return np.sum([spectrum.weights(op) for op in self.operators], axis=0)

    def lowest(self, spectrum: Spectrum | None) -> float:
        """The lowest pole of any of the operators, or NaN."""
        if spectrum is None:
            return np.nan
        if spectrum not in self._lowest:
            poles = [lowest_pole(spectrum, op) for op in self.operators]
            self._lowest[spectrum] = min((pole.energy for pole in poles if pole), default=np.nan)
        return self.factor * self._lowest[spectrum]

    def negative(self, spectrum: Spectrum | None) -> float:
        """The lowest negative energy that has even faint weight, or NaN."""
        if spectrum is None or not spectrum.rank or spectrum.energies[0] >= 0:
            return np.nan
        energies = self.factor * spectrum.energies
        below = energies[self.is_negative(energies, self.weights(spectrum))]
        return below[0] if len(below) else np.nan

    def negatives(self) -> np.ndarray:
        return np.array([self.negative(spectrum) for spectrum in self.source.spectra])

    def is_negative(self, energies: np.ndarray, weights: np.ndarray) -> np.ndarray:
        seen = weights > max(_FAINT * weights.sum(), NO_WEIGHT)
        return seen & (energies < -_ROUNDING * self.factor * self.coupling)

    def energy_range(self, given: object, spectra: Sequence[Spectrum]) -> tuple[float, float]:
        """Enough for 90% of the weight at most momenta, and for every negative energy."""
        lowest = np.array([self.lowest(spectrum) for spectrum in spectra])
        if np.isnan(lowest).all():
            raise InputError("these operators create no state at any of these momenta")
        if given is not None:
            return as_window(given)
        reach = []
        for spectrum, energy in zip(spectra, lowest, strict=True):
            if not np.isnan(energy):
                running = np.cumsum(self.weights(spectrum))
                reach.append(spectrum.energies[np.searchsorted(running, 0.9 * running[-1])])
        least = np.nanmin([0.0, *map(self.negative, spectra)])
        most = max(self.factor * np.quantile(reach, 0.75), np.nanmax(lowest), 0.0)
        return (least - 3 * self.width if least else 0.0), 1.25 * most + 5 * self.width

    def energy_edges(self, low: float, high: float) -> np.ndarray:
        steps = int(np.clip(8 * (high - low) / self.width, 400, 4000))
        return np.linspace(low, high, steps + 1)

    def _moved(self, spectrum: Spectrum | None, k: np.ndarray) -> Spectrum | None:
        """The same states seen from another zone, where several spins in a tensor change phase."""
        if spectrum is None or np.allclose(k, spectrum.k):
            return spectrum
        if bulk := self.source.bulk:
            return bulk.spectrum_at(k)
        return moved(spectrum, k, self.operators)


def lowest_pole(spectrum: Spectrum, operator: Any) -> Pole | None:
    """None where the operator creates nothing, as a conserved one does at k = 0."""
    try:
        pole = spectrum.lowest_pole(operator)
    except InputError:
        spectrum.weights(operator)  # any other fault of the operator is still an error
        return None
    return None if np.isnan(pole.energy) else pole


def _symbol(operators: Sequence[Any]) -> str:
    if not all(isinstance(op, str) and op in OPERATOR_NAMES for op in operators):
        name = operators[0].name if isinstance(operators[0], Probe) else operators[0]
        is_shown = (
            len(operators) == 1 and isinstance(name, str) and name.isascii() and name.isalnum()
        )
        return rf"S_{{\mathrm{{{name}}}}}" if is_shown else "S"
    axes = [op[-1] for op in operators]
    if sorted(axes) == ["x", "y", "z"]:
        return r"\Sigma_a\,S^{aa}"
    pairs = [{"+": "-+", "-": "+-"}.get(axis, 2 * axis) for axis in axes]  # of ⟨O† O⟩
    total = " + ".join(f"S^{{{pair}}}" for pair in pairs)
    return total if len(pairs) == 1 else f"[{total}]"
