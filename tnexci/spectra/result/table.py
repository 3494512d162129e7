"""A spectrum that is only a table of poles, with an amplitude for each channel."""
# mypy: disable-error-code=override

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tnexci.spectra.matrices.operators import Operator
from tnexci.spectra.matrices.rpa_block import FAINT_ZERO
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
    separable: bool = True  # whether the poles suffice for each channel, not only for their sums
    is_uneven: bool = False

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

    @property
    def has_parts(self) -> bool:
        """Whether it knows each spin's share, and so every zone."""
        return self.separable and self.channels.parts is not None

    def intensity_errors(self, operator: Operator, eta: float) -> IntensityErrors:
        return IntensityErrors(0.0, 0.0, np.zeros(self.rank), self.weights(operator).sum())

    def finite_amplitudes(self, operator: Operator) -> np.ndarray:
        amplitudes = np.asarray(self.poles.amplitudes @ self.mixing(operator))
        if self.diverging.any():  # what is left where channels cancel must not diverge
            noise = FAINT_ZERO * self.coupling * self.size_of(operator)
            amplitudes[self.diverging & (np.abs(amplitudes) ** 2 < noise)] = 0
        return amplitudes

    def size_of(self, operator: Operator) -> float:
        return float(self.channels.sizes() @ np.abs(self.mixing(operator)) ** 2)

    def susceptibility(self, operator: Any) -> float:
        if self.method == "rpa":  # it takes the poles at −k and the unstable modes too
            self.refuse("susceptibility in the RPA")
        return super().susceptibility(operator)

    def _static(self, operator: Operator) -> float:
        return float(self.weights(operator).sum())

    def mixing(self, operator: Operator) -> np.ndarray:
        if not self.separable:  # this refuses all but the sums
            replace(self.channels, parts=None).mixing([operator], self.k)
        return self.channels.mixing([operator], self.k)[:, 0]
