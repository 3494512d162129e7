"""A spectrum that is only a table of poles, with an amplitude for each channel."""
# mypy: disable-error-code=override

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tnexci.spectra.matrices.operators import Operator
from tnexci.spectra.result.channels import Channels
from tnexci.spectra.result.intensity_errors import IntensityErrors
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.spectra.solvers.adaptive import Goal
from tnexci.support.checks import Vector, read_only
from tnexci.system.state import IPEPS


class PoleSet(NamedTuple):
    """At one momentum, or at a stack of them; a pole with no amplitude only fills the array."""

    energies: np.ndarray
    diverging: np.ndarray
    amplitudes: np.ndarray  # [..., pole, channel], times √E where `diverging`

    def only(self, index: Any) -> "PoleSet":
        return PoleSet(*(each[index] for each in self))


@dataclass(frozen=True, eq=False, repr=False)
class PoleTable(Spectrum):
    """It needs no tensors. Its poles are exact, unless a subclass gives their errors."""

    k: Vector
    channels: Channels
    poles: PoleSet  # ascending
    method: str
    solver: str
    coupling: float
    energy_scale: float
    goal: Goal | None = None
    state: IPEPS | None = None
    whole: bool = True  # whether no channel reaches a sector that was left out

    def __post_init__(self) -> None:
        channels, energies = self.channels, read_only(self.poles.energies)
        vars(self).update(lattice=channels.lattice, physical_dim=channels.d)
        vars(self).update(operators=channels.operators, energies=energies)
        vars(self).update(diverging=self.poles.diverging)

    @functools.cached_property
    def numerical_errors(self) -> np.ndarray:
        return np.zeros(self.rank)

    @functools.cached_property
    def converged(self) -> np.ndarray:
        return np.ones(self.rank, bool)

    def intensity_errors(self, operator: Operator, eta: float) -> IntensityErrors:
        return IntensityErrors(0.0, 0.0, np.zeros(self.rank), self.weights(operator).sum())

    def finite_amplitudes(self, operator: Operator) -> np.ndarray:
        return np.asarray(self.poles.amplitudes @ self.mixing(operator))

    def size_of(self, operator: Operator) -> float:
        return float(self.channels.sizes() @ np.abs(self.mixing(operator)) ** 2)

    def susceptibility(self, operator: Any) -> float:
        if self.method == "rpa":  # it takes the poles at −k and the unstable modes too
            self.refuse("susceptibility in the RPA")
        return super().susceptibility(operator)

    def _static(self, operator: Operator) -> float:
        return float(self.weights(operator).sum())

    def mixing(self, operator: Operator) -> np.ndarray:
        return self.channels.mixing([operator], self.k)[:, 0]
