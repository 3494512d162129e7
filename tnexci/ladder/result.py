"""The states and spectra of a ladder, and the best values that follow from them."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tnexci.bonds.diagnosis import FALSE_ORDER, check_state, shortfall
from tnexci.bonds.measure import measured
from tnexci.bonds.symmetry import FAINT, has_goldstone_modes
from tnexci.ctm.environment import Environment
from tnexci.ctm.field import felt
from tnexci.errors import InputError
from tnexci.ladder.limit import BestValue, limit, lone
from tnexci.models.model import Model
from tnexci.spectra.matrices.operators import operator_names
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.checks import read_only
from tnexci.support.summary import Summarised
from tnexci.system.momenta import format_momentum
from tnexci.system.state import IPEPS
from tnexci.tensor.memory import bond_dimension

_LEAST_CUT = 1e-8


class Rung(NamedTuple):
    state: IPEPS
    energy: float
    moment: float
    length: float
    is_gapless: bool
    is_doubtful: bool  # whether its order may be false
    shortfall: float  # what excitations lose where the bonds have no room for them
    last_weight: float
    twice_spin: float
    energy_scale: float
    spectrum: Spectrum | None = None

    @classmethod
    def of(cls, env: Environment, model: Model, energy: float) -> "Rung":
        model = felt(env.fixed_point, model)
        bonds, lost = measured(env.fixed_point), shortfall(env.fixed_point, model, _LEAST_CUT)
        moments = [env.moments(at) for at in env.state.cell.positions]
        moment = float(np.linalg.norm(moments, axis=2).mean())
        return cls(
            env.state,
            energy,
            moment,
            env.correlation_length(),
            has_goldstone_modes(bonds, model) if bonds.each else moment > FAINT,
            any(x.code in FALSE_ORDER for x in check_state(env.fixed_point, model)),
            (lost.unreached + lost.faint + lost.further) * model.scale,
            bonds.last_weight,
            2 * float(bonds.spins.mean()) or 1.0,  # spinless fermions have no moment to divide
            model.energy_scale,
        )

    @property
    def is_ordered(self) -> bool:
        """Whether the state has an order that a larger D can undo."""
        return self.is_gapless or self.is_doubtful


@dataclass(frozen=True, eq=False, repr=False)
class Ladder(Summarised):
    """One model at several bond dimensions, in ascending order. Made by `tnexci.scan_D`."""

    rungs: tuple[Rung, ...]

    @property
    def D(self) -> tuple[int, ...]:
        """The bond dimensions."""
        return tuple(map(bond_dimension, self.states))

    @property
    def states(self) -> tuple[IPEPS, ...]:
        """The optimised state at each D."""
        return tuple(rung.state for rung in self.rungs)

    @property
    def spectra(self) -> tuple[Spectrum, ...] | None:
        """The excited states at each D, or None if no momentum was given."""
        return tuple(rung.spectrum for rung in self.rungs if rung.spectrum is not None) or None

    @property
    def energies(self) -> np.ndarray:
        """The energy per spin at each D."""
        return read_only(np.array([rung.energy for rung in self.rungs]))

    @property
    def moments(self) -> np.ndarray:
        """The length of ⟨S⟩ at each D, averaged over the spins of the cell."""
        return read_only(np.array([rung.moment for rung in self.rungs]))

    @property
    def correlation_lengths(self) -> np.ndarray:
        """At each D, in steps between tensors."""
        return read_only(np.array([rung.length for rung in self.rungs]))

    @property
    def energy(self) -> BestValue:
        """The energy per spin at infinite D."""
        lengths, is_gapless = self.correlation_lengths, self.rungs[-1].is_gapless
        return limit(self.energies, lengths, is_gapless, self._power(3))

    @property
    def moment(self) -> BestValue:
        """The ordered moment at infinite D."""
        top = self.rungs[-1]
        best = self._limit(self.moments, min(top.moment, top.last_weight), squared=True)
        return replace(best, error=max(best.error, best.value)) if top.is_doubtful else best

    def lowest_poles(self, operator: Any) -> np.ndarray:
        """The energy of the operator's lowest pole at each D."""
        if self.spectra is None:
            raise InputError("this ladder has no spectra; give it a momentum k")
        return read_only(np.array([each.lowest_pole(operator).energy for each in self.spectra]))

    def lowest_pole(self, operator: Any) -> BestValue:
        """That energy at infinite D. Its error includes the `numerical_errors` at the largest D."""
        poles, top = self.lowest_poles(operator), self.rungs[-1]
        assert top.spectrum is not None
        best = self._limit(poles, top.energy_scale * top.last_weight)
        numerical = top.spectrum.numerical_errors[
            np.abs(top.spectrum.energies - poles[-1]).argmin()
        ]
        # Without room for an excitation, every D gives the same energy, however wrong.
        error = math.hypot(best.error, numerical, top.shortfall, self._unsettled() * poles[-1])
        if top.is_doubtful:  # in place of the order there may be a gap, as large as its mean field
            error = max(error, top.energy_scale * top.moment / top.twice_spin - best.value)
        return replace(best, value=max(best.value, min(float(poles[-1]), 0.0)), error=error)

    def poles_by_name(self) -> dict[str, tuple[np.ndarray, BestValue]]:
        """`lowest_poles` and `lowest_pole` of each of the spectra's operators that has any."""
        poles = {}
        operators = self.spectra[-1].shown_operators if self.spectra else ()
        for name, operator in zip(operator_names(operators), operators, strict=True):
            with suppress(InputError):
                poles[name] = self.lowest_poles(operator), self.lowest_pole(operator)
        return poles

    def _unsettled(self) -> float:
        """The share of a pole's energy that the ground state's own convergence leaves open.

        A pole can pause between two D. But in spin-wave theory, fluctuations that lower the moment
        by δm change the energies by about δm / 2S. And excitations need bond states that the ground
        state does not, which matter about as much as the weakest that it has.
        """
        top = self.rungs[-1]
        return math.hypot(self.moment.error / top.twice_spin, top.last_weight**2)

    def _limit(self, values: np.ndarray, cut_off: float, squared: bool = False) -> BestValue:
        """The limit, without the rungs that have an order which the top has lost."""
        top = self.rungs[-1]
        alike = [top.is_ordered or not rung.is_ordered for rung in self.rungs]
        if sum(alike) == 1:
            return lone(values, cut_off)
        lengths = self.correlation_lengths[alike]
        return limit(values[alike], lengths, top.is_gapless, self._power(1), squared)

    def _power(self, of_spins: int) -> int | None:
        """Of 1/ξ in the error. In a fermion's ξ, charge has a part that those laws leave out."""
        return None if self.states[-1].lattice.particles else of_spins

    def __repr__(self) -> str:
        return f"<Ladder over D = {', '.join(map(str, self.D))}>"

    def _summary(self) -> tuple[str, dict[str, str]]:
        at = "" if self.spectra is None else f" at k = {format_momentum(self.spectra[0].k)}"
        rows = {
            f"D = {bond}": f"energy {rung.energy:.8f}, moment {rung.moment:.4f}, "
            f"correlation length {rung.length:.3f}"
            for bond, rung in zip(self.D, self.rungs, strict=True)
        }
        rows |= {"energy": str(self.energy), "moment": str(self.moment)}
        rows |= {f"lowest pole of {name}": str(x) for name, (_, x) in self.poles_by_name().items()}
        return f"Ladder over D{at} (errors include finite D)", rows
