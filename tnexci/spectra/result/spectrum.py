"""Poles with amplitudes at one momentum, however they were obtained."""

from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

import numpy as np

from tnexci.errors import InputError
from tnexci.models.energy_scale import default_width
from tnexci.probes.probe import Probe
from tnexci.spectra.matrices import lineshape
from tnexci.spectra.matrices.operators import (
    Operator,
    changes_parity,
    named,
    operator_names,
    usual_operators,
)
from tnexci.spectra.matrices.rpa_block import weights_and_moments
from tnexci.spectra.result.intensity_errors import IntensityErrors
from tnexci.spectra.solvers.adaptive import Goal
from tnexci.support.checks import Vector, as_array, positive_number
from tnexci.support.diagnostics import Diagnostic, warn
from tnexci.support.summary import Summarised
from tnexci.system.lattice import Lattice
from tnexci.system.momenta import format_momentum
from tnexci.system.state import IPEPS

UNEVEN = Diagnostic(
    "uneven-momenta",
    "equivalent momenta differ: the square network of tensors lacks symmetries of this lattice "
    "that the order keeps. Poles can be off by several percent, and some peaks are artefacts, "
    "which the error bars leave out. The option symmetrize averages over those momenta, and counts "
    "their spread as an error.",
)


def uneven_rows(is_uneven: bool) -> dict[str, str]:
    """For a summary."""
    text = "equivalent momenta differ beyond the stated errors; symmetrize averages over them"
    return {"symmetry": text} if is_uneven else {}


class Pole(NamedTuple):
    """One level of a spectrum. Made by `Spectrum.lowest_pole`.

    Attributes:
        energy: Above the ground state.
        weight: Per spin, summed over the states of that energy.
    """

    energy: float
    weight: float


class Spectrum(Summarised):
    """The poles at one momentum, and their weights. Made by `tnexci.excitations` and by runs.

    One that was solved at its own k is a `SolvedSpectrum`, which has the excited states too.

    Attributes:
        state: The ground state.
        k: The Cartesian momentum.
        operators: The operators that it was computed for, or None if it holds every state.
        goal: What the adaptive solver converged, or None if every column was computed.
        method: "variational" or "rpa".
        solver: "full" or "adaptive"; or "interpolated", in a run's result.
        energies: Above the ground state, ascending. In the RPA, a zero mode is exactly 0.0.
        numerical_errors: For each energy, an estimate of its error from finite χ, the cut and
            the solver, and with `symmetrize` from the spread of equivalent momenta. It leaves out
            the rest of the error from finite D, which is often the larger.
        converged: Whether each energy is converged as a pole of its own; S(k, ω) can be without
            that.
        instabilities: The growth rates Im ω of the RPA's unstable modes, descending; usually none.
        interpolation_error: The estimated L1 error of S(k, ω) from interpolating, over its area;
            0 if solved.
        symmetry_error: With `symmetrize`, the spread of the lowest bright pole over the equivalent
            momenta, which the other errors include. Without it, 0.
    """

    state: IPEPS | None
    k: Vector
    operators: tuple[Operator, ...] | None
    goal: Goal | None
    coupling: float  # the model's `scale`
    energy_scale: float
    lattice: Lattice
    physical_dim: int
    method: str
    solver: str
    energies: np.ndarray
    diverging: np.ndarray  # which poles are zero modes whose weight has no finite limit
    numerical_errors: np.ndarray
    converged: np.ndarray
    instabilities: np.ndarray = np.zeros(0)
    interpolation_error: float = 0.0
    symmetry_error: float = 0.0
    is_uneven: bool = False  # whether equivalent momenta differ, and it is not their average
    _lacking = "has only poles, and no {}"

    def finite_amplitudes(self, operator: Operator) -> np.ndarray:
        """The `amplitudes`, but times √E for the `diverging` poles."""
        raise NotImplementedError

    def size_of(self, operator: Operator) -> float:
        """A weight that the operator could have, against which a tiny one counts as none."""
        raise NotImplementedError

    def intensity_errors(self, operator: Operator, eta: float) -> IntensityErrors:
        raise NotImplementedError

    def _static(self, operator: Operator) -> float:
        """The `structure_factor` of an operator that is no probe."""
        raise NotImplementedError

    @property
    def rank(self) -> int:
        """The number of poles: if solved, the basis after the cut, less any unstable modes."""
        return len(self.energies)

    def amplitudes(self, operator: Any) -> np.ndarray:
        """⟨λ|O_k|0⟩ for each state λ. The phase of a state is arbitrary, but the same for all O."""
        finite = self.finite_amplitudes(operator)
        return np.where(self.diverging & (finite != 0), np.inf, finite)

    def weights(self, operator: Any) -> np.ndarray:
        """|⟨λ|O_k|0⟩|² per spin, one for each energy.

        O_k must be a combination of those of `operators`, unless that is None. A probe must be
        one of them, or its name. In the RPA, a Goldstone mode that is excited has the weight inf.
        """
        return np.abs(self.amplitudes(operator)) ** 2

    def first_moments(self, operator: Any) -> np.ndarray:
        """Energy × weight for each pole, which stays finite at a zero mode."""
        amplitudes = self.finite_amplitudes(operator)
        return weights_and_moments(self.energies, self.diverging, amplitudes)[1]

    def susceptibility(self, operator: Any) -> float:
        """The static response of ⟨O_k⟩ to a field on it, per spin; inf at a Goldstone mode.

        The variational method gives Σ 2·weight/energy. The RPA adds the poles of O_k and those of
        O_k†, which is the same if O is Hermitian and the spectra at k and −k agree.
        """
        if changes_parity(self.state, operator):
            raise InputError("no field removes or adds a fermion, so this has no susceptibility")
        weights, is_zero = self.weights(operator), np.abs(self.energies) < 1e-12 * self.coupling
        if weights[is_zero].sum() > 1e-14 * self.size_of(operator):
            return np.inf
        return float(2 * np.sum(weights[~is_zero] / self.energies[~is_zero]))

    def structure_factor(self, operator: Any) -> float:
        """The static s(k) of the state, per spin.

        The variational weights add up to this, but for what the cut removed. The RPA's do not.
        For a probe it is not computed, and raises InputError.
        """
        if isinstance(named(operator, self.operators), Probe):
            raise InputError(
                "the static structure factor of a probe is not computed; the sum of its weights "
                "is the part of it that the ansatz holds, and is smaller"
            )
        return self._static(operator)

    def lowest_pole(self, operator: Any) -> Pole:
        """The lowest energy that carries 1% of the weight, and the weight of all its states.

        It raises InputError if the operator creates nothing, as a conserved one does at k = 0.
        """
        weights = self.weights(operator)
        if not weights.sum() > 1e-14 * self.size_of(operator):
            raise InputError(f"this operator creates no state at k = {self.k}")
        return Pole(*lineshape.lowest_pole(self.energies, weights, 1e-5 * self.coupling))

    def broadened(self, operator: Any, omega: Any, eta: float | None = 0.1) -> np.ndarray:
        """S(k, ω) at the energies `omega`, from Lorentzians of unit area and half width `eta`.

        With `eta=None` it is the width that suits this spectrum, as in plots.
        In the RPA each pole's mirror image at −E is subtracted, so that a zero mode stays finite.
        """
        eta, grid = self._width_or(eta), as_array(omega, "omega")
        if np.iscomplexobj(grid):
            raise InputError("omega must be real")
        if self.goal is not None:
            warn(self.goal.exceeded_by(self.energies, self.weights(operator), grid, eta))
        return self.curve(operator, grid, eta)

    def broadened_error(self, operator: Any, eta: float | None = 0.1) -> float:
        """An estimate of the L1 error of `broadened`, over its area, from χ and the columns.

        It leaves out the error from finite D.
        """
        return self.intensity_errors(operator, self._width_or(eta)).total

    def weight_errors(self, operator: Any) -> np.ndarray:
        """The same for each of `weights`, taken with the weight close by; inf where that is inf.

        Poles that lie within the solver's η of each other can trade more than this among them.
        """
        relative = self.intensity_errors(operator, self.width).weights
        return np.asarray(self.weights(operator) * np.maximum(relative, 1e-15))

    def curve(self, operator: Operator, omega: np.ndarray, eta: float) -> np.ndarray:
        if self.method == "rpa":
            moments = self.first_moments(operator)
            return lineshape.odd_lorentzians(self.energies, moments, omega, eta)
        return lineshape.lorentzians(self.energies, self.weights(operator), omega, eta)

    @property
    def width(self) -> float:
        """The η for which errors are stated unless another is asked for."""
        return self.goal.eta if self.goal else default_width(self.coupling, self.energy_scale)

    def _width_or(self, eta: float | None) -> float:
        return self.width if eta is None else positive_number("eta", eta)

    def accuracy_line(self) -> str:
        errors = [self.intensity_errors(op, self.width) for op in self.shown_operators]
        line = f"at eta = {self.width:.3g} is off by about " + ", ".join(
            f"{error.total:.1%} in {name} ({error.chi:.1%} from chi)"
            for name, error in zip(self.operator_names, errors, strict=True)
        )
        goal = self.goal
        if goal and goal.stops_at_chi and max(error.chi for error in errors) > goal.tolerance:
            line += "; chi is the limit, so raise it before giving a tolerance"
        return line

    @property
    def shown_operators(self) -> tuple[Operator, ...]:
        return self.operators or usual_operators(
            self.state.lattice if self.state else None, self.method
        )

    @property
    def operator_names(self) -> list[str]:
        return operator_names(self.shown_operators)

    def __repr__(self) -> str:
        return f"<Spectrum at k = {format_momentum(self.k)}: {self.rank} poles, {self.solver}>"

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {}
        for name, operator in zip(self.operator_names, self.shown_operators, strict=True):
            rows[name] = "no weight"
            with suppress(InputError):
                rows[name] = "lowest pole {:.5f}, weight {:.4f}".format(*self.lowest_pole(operator))
        return f"Spectrum at k = {format_momentum(self.k)}", rows | uneven_rows(self.is_uneven)

    def __getattr__(self, name: str) -> Any:
        """Scripts for earlier releases ask any spectrum for what only a solved one has."""
        empty = {"sectors": None, "columns": 0, "norms": np.zeros(0)}
        if name in empty:
            return empty[name]
        if name == "with_rank":
            return lambda rank: self if rank is None else self.refuse("basis to cut")
        if name in ("tensors", "frame_momenta", "report"):
            self.refuse(name)
        return object.__getattribute__(self, name)

    def refuse(self, what: str) -> NoReturn:
        reason = self._lacking.format(what)
        raise InputError(f"the spectrum at k = {format_momentum(self.k)} {reason}")
