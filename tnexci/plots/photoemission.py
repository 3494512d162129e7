"""What a plot shows for operators that remove or add a fermion: A(k, ω)."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tnexci.plots.quantity import Levels, Quantity
from tnexci.plots.source import Source
from tnexci.spectra.matrices.operators import removes
from tnexci.spectra.result.spectrum import Spectrum

_DARK = 1e-4  # of a side's largest weight, below which a momentum has only noise


class _Side(Quantity):
    """Removal or addition alone. A level that is full or empty leaves one of them no pole."""

    def lowest(self, spectrum: Spectrum | None) -> float:
        is_dark = spectrum is None or self.weights(spectrum).sum() < _DARK * self._largest
        return np.nan if is_dark else super().lowest(spectrum)

    @functools.cached_property
    def _largest(self) -> float:
        return max(float(self.weights(spectrum).sum()) for spectrum in self.source.done)


class SpectralFunction(Quantity):
    """Removing a fermion with the energy E is drawn at ω = −E, and adding one at ω = E."""

    def __init__(self, source: Source, eta: float | None = None) -> None:
        super().__init__(source, eta)
        by_sign: dict[int, list[Any]] = {}
        for op in self.operators:
            sign = -1 if removes(source.done[0].state, op) else 1
            by_sign.setdefault(sign, []).append(op)
        self._sides: dict[int, Quantity] = {
            sign: _Side(replace(source, operators=tuple(operators)), self.width)
            for sign, operators in by_sign.items()
        }
        self.label = r"$A(\mathbf{k}, \omega)$"
        self.static_label = (
            r"$\int A(\mathbf{k}, \omega)\,d\omega$" if 1 in by_sign else r"$n(\mathbf{k})$"
        )

    @property
    def sides(self) -> dict[int, Quantity]:
        return self._sides

    def values(self, omega: Any, owners: Iterable[int] | None, points: np.ndarray) -> np.ndarray:
        owners = None if owners is None else list(owners)
        each = [
            side.values(None if omega is None else sign * omega, owners, points)
            for sign, side in self.sides.items()
        ]
        return np.asarray(np.sum(each, axis=0))

    def poles(self, index: int) -> Levels | None:
        each = [
            poles._replace(energies=sign * poles.energies)
            for sign, side in self.sides.items()
            if (poles := side.poles(index)) is not None
        ]
        if not each:
            return None
        columns = list(map(np.concatenate, zip(*each, strict=True)))
        return Levels(*(column[np.argsort(columns[0])] for column in columns))

    def is_negative(self, energies: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """No instability: the zero of these energies is the chemical potential."""
        return np.zeros(len(energies), bool)

    def energy_range(self, given: object, spectra: Sequence[Spectrum]) -> tuple[float, float]:
        ends = [
            sign * end
            for sign, side in self.sides.items()
            if given is None and not np.isnan(list(map(side.lowest, spectra))).all()
            for end in side.energy_range(None, spectra)
        ]
        return (min(ends), max(ends)) if ends else super().energy_range(given, spectra)
