"""The excited states at one momentum, and their weights."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tnexci.derivatives.shift import Momentum
from tnexci.errors import InputError
from tnexci.probes.probe import Probe
from tnexci.spectra.matrices import lineshape
from tnexci.spectra.matrices.block import Block, BlockModes
from tnexci.spectra.matrices.operators import Operator, named, operator_names, probes_among
from tnexci.spectra.matrices.rpa_block import weights_and_moments
from tnexci.spectra.result import intensity_errors, uncertainty
from tnexci.spectra.result.coverage import Coverage
from tnexci.spectra.result.intensity_errors import IntensityErrors, PoleLines
from tnexci.spectra.result.report import Origin, Report
from tnexci.spectra.result.sources import Overlaps, Sources, overlaps_of
from tnexci.spectra.solvers.adaptive import Goal
from tnexci.support.checks import as_array, positive_number, read_only, whole_number
from tnexci.support.diagnostics import warn
from tnexci.support.summary import Summarised
from tnexci.system.momenta import format_momentum
from tnexci.system.spins import COMPONENTS
from tnexci.system.state import IPEPS
from tnexci.tensor.legs import unpack

_LISTED = 4  # states in a summary
PARTIAL = "a probe's weights are only the part of its correlator that the ansatz holds"


class Pole(NamedTuple):
    """One level of a spectrum. Made by `Spectrum.lowest_pole`.

    Attributes:
        energy: Above the ground state.
        weight: Per spin, summed over the states of that energy.
    """

    energy: float
    weight: float


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Summarised):
    """The excited states at one momentum. Made by `tnexci.excitations`.

    Attributes:
        state: The ground state.
        k: The Cartesian momentum.
        operators: The operators that it was computed for, or None if it holds every state.
        goal: What the adaptive solver converged, or None if every column was computed.
    """

    state: IPEPS
    k: Momentum
    operators: tuple[Operator, ...] | None
    goal: Goal | None
    blocks: tuple[Block, ...]
    coupling: float  # the model's largest
    origin: Origin
    kept: int | None = None  # the rank asked for, in place of the automatic cut

    _sum_rule = "s(k)"  # what the poles add up to
    _halves = 1  # of the two rows that `driven` gives

    @functools.cached_property
    def energies(self) -> np.ndarray:
        """Above the ground state, ascending. In the RPA, a zero mode is exactly 0.0."""
        return read_only(self.in_order([modes.energies for modes in self.solutions]))

    @property
    def method(self) -> str:
        """Which method was used: "variational" or "rpa"."""
        return "variational"

    @property
    def instabilities(self) -> np.ndarray:
        """The growth rates Im ω of the RPA's unstable modes, descending; usually none."""
        return np.zeros(0)

    @property
    def diverging(self) -> np.ndarray:
        """Which poles are zero modes whose weight has no finite limit."""
        return np.zeros(self.rank, bool)

    @functools.cached_property
    def numerical_errors(self) -> np.ndarray:
        """For each energy, an estimate of its error from finite χ, the cut and the solver.

        It leaves out the error from finite D, which is often the larger.
        """
        error = uncertainty.matrix_error(self.blocks, self.origin, self.coupling)
        errors = [uncertainty.errors(block, modes, error) for block, modes in self._solved()]
        return read_only(self.in_order(errors))

    @functools.cached_property
    def report(self) -> Report:
        """How this spectrum was reached."""
        return Report(
            *self.origin,
            solver=self.solver,
            columns=self.columns,
            rank=self.rank,
            cut=self._largest("cut"),
            gauge_error=self._largest("gauge_error"),
            hermiticity_error=self._largest("hermiticity_error"),
            weight_share=self.weight_share(100 * self.origin.solve_tolerance),
        )

    @property
    def tensors(self) -> list[tuple[np.ndarray, ...]]:
        """The B of each state, one tensor per site, to stand in for `state.site_tensors`.

        State n is Σ_r e^{ik·r} |B at r⟩ with k = `frame_momenta[n]`, of unit norm per cell.
        The RPA has no wave functions, and raises InputError.
        """
        rows = [m.vectors.T @ b.vectors[: len(m.vectors)] for b, m in self._solved()]
        return [tuple(unpack(row, self.state.site_tensors)) for row in self.in_order(rows)]

    @property
    def lengths(self) -> np.ndarray:
        """B†·B of each state, which is large for one that has little norm."""
        return np.array([sum(np.vdot(b, b).real for b in state) for state in self.tensors])

    @property
    def frame_momenta(self) -> np.ndarray:
        """Each state's momentum in the frame of the stored tensors, per step east and south."""
        return self.in_order([np.tile(b.momentum, (len(m.energies), 1)) for b, m in self._solved()])

    @property
    def sectors(self) -> np.ndarray | None:
        """Each state's change of the total S^z, or None if no such symmetry was used.

        In the Néel frame it is |ΔS^z|, unless `excitations` was given a sector.
        """
        if any(block.charge is None for block in self.blocks):
            return None
        return self.in_order([np.full(len(m.energies), b.charge) for b, m in self._solved()])

    @property
    def converged(self) -> np.ndarray:
        """Whether each energy is converged as a pole of its own; S(k, ω) can be without that."""
        if self.goal is None:
            return np.ones(self.rank, bool)
        sizes = np.maximum(np.abs(self.energies), self.goal.eta / 10)
        drifts = [uncertainty.solver_drifts(block, m.energies) for block, m in self._solved()]
        return np.asarray(self.in_order(drifts) <= self.goal.tolerance / 10 * sizes)

    @property
    def solver(self) -> str:
        """Which solver was used: "full" or "adaptive"; or "interpolated", in a run's result."""
        return "full" if self.goal is None else "adaptive"

    @property
    def interpolation_error(self) -> float:
        """The estimated L1 error of S(k, ω) from interpolating, over its area; 0 if solved."""
        return 0.0

    @property
    def columns(self) -> int:
        """The size of the basis before the cut."""
        return sum(block.columns for block in self.blocks)

    @property
    def rank(self) -> int:
        """The number of states: the size of the basis after the cut, less any unstable modes."""
        return len(self.energies)

    @property
    def norms(self) -> np.ndarray:
        """The positive eigenvalues of N, descending. `with_rank(r)` keeps the first r."""
        return np.sort(np.concatenate([[], *(b.norms[b.halves == 0] for b in self.blocks)]))[::-1]

    def with_rank(self, rank: int | None) -> "Spectrum":
        """The same problem cut to the `rank` largest norms, or automatically for None.

        The RPA also keeps the rotations of single spins, whatever their norms.
        """
        if rank is not None and whole_number("rank", rank) > len(self.norms):
            raise InputError(f"rank {rank} is more than the {len(self.norms)} vectors available")
        return replace(self, kept=rank)

    def amplitudes(self, operator: Any) -> np.ndarray:
        """⟨λ|O_k|0⟩ for each state λ. The phase of a state is arbitrary, but the same for all O."""
        found = self.finite_amplitudes(operator)
        return np.where(self.diverging & (found != 0), np.inf, found)

    def finite_amplitudes(self, operator: Operator) -> np.ndarray:
        """The same, but times √E for the `diverging` poles."""
        self.check_covers(operator)
        return self._amplitudes(self.sources.overlaps(operator))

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
        weights, is_zero = self.weights(operator), np.abs(self.energies) < 1e-12 * self.coupling
        if weights[is_zero].sum() > 1e-14 * self.sources.size_of(operator):
            return np.inf
        return float(2 * np.sum(weights[~is_zero] / self.energies[~is_zero]))

    def structure_factor(self, operator: Any) -> float:
        """The static s(k) of the state, per spin.

        The variational weights add up to this, but for what the cut removed. The RPA's do not.
        For a probe it is not computed, and raises InputError.
        """
        self.check_covers(operator)
        return self.sources.structure_factor(operator)

    def lowest_pole(self, operator: Any) -> Pole:
        """The lowest energy that carries 1% of the weight, and the weight of all its states.

        It raises InputError if the operator creates nothing, as a conserved one does at k = 0.
        """
        weights = self.weights(operator)
        if not weights.sum() > 1e-14 * self.sources.size_of(operator):
            raise InputError(f"this operator creates no state at k = {self.k}")
        return Pole(*lineshape.lowest_pole(self.energies, weights, 1e-5 * self.coupling))

    def broadened(self, operator: Any, omega: Any, eta: float = 0.1) -> np.ndarray:
        """S(k, ω) at the energies `omega`, from Lorentzians of unit area and half width `eta`.

        In the RPA each pole's mirror image at −E is subtracted, so that a zero mode stays finite.
        """
        eta, grid = positive_number("eta", eta), as_array(omega, "omega")
        if np.iscomplexobj(grid):
            raise InputError("omega must be real")
        if self.goal is not None:
            warn(self.goal.exceeded_by(self.energies, self.weights(operator), grid, eta))
        return self._curve(operator, grid, eta)

    def broadened_error(self, operator: Any, eta: float = 0.1) -> float:
        """An estimate of the L1 error of `broadened`, over its area, from χ and the columns.

        It leaves out the error from finite D.
        """
        return self.intensity_errors(operator, positive_number("eta", eta)).total

    def weight_errors(self, operator: Any) -> np.ndarray:
        """The same for each of `weights`, taken with the weight close by; inf where that is inf.

        Poles that lie within the solver's η of each other can trade more than this among them.
        """
        relative = self.intensity_errors(operator, self.width).weights
        return np.asarray(self.weights(operator) * np.maximum(relative, 1e-15))

    def intensity_errors(self, operator: Operator, eta: float) -> IntensityErrors:
        goal = self.goal or Goal(0.0, eta, (0.0, 10 * self.coupling))
        grid = replace(goal, eta=eta).grid()
        own = self._lines(operator, grid, eta)
        recut = {
            factor: own if other is None else other._lines(operator, grid, eta)
            for factor, other in self._recut.items()
        }
        # A result that has no such figure was converged to the tolerance, at the goal's η.
        left_out = [
            np.full(len(m.energies), goal.tolerance if b.column_error is None else b.column_error)
            for b, m in self._solved()
        ]
        return intensity_errors.estimated(
            own,
            recut,
            eta,
            uncertainty.matrix_error(self.blocks, self.origin, self.coupling),
            self.in_order([modes.sensitivities for modes in self.solutions]),
            self.in_order(left_out) * goal.eta / eta,
            self.coupling,
        )

    def pooled_errors(self) -> IntensityErrors:
        parts = [self.intensity_errors(op, self.width) for op in self.shown_operators]
        size = sum(map(self.sources.size_of, self.shown_operators))
        return intensity_errors.pooled(parts, 1e-3 * size)

    @functools.cached_property
    def _recut(self) -> dict[float, "Spectrum | None"]:
        """By the factor on the cut. None where that keeps the same states."""
        found = {}
        for factor in intensity_errors.HIGHER | intensity_errors.LOWER:
            blocks = tuple(replace(block, cut=factor * block.cut) for block in self.blocks)
            other = replace(self, blocks=blocks, kept=None)
            vars(other)["sources"] = self.sources  # which no cut changes
            found[factor] = None if other._ranks == self._ranks else other
        return found

    def _lines(self, operator: Operator, omega: np.ndarray, eta: float) -> PoleLines:
        return PoleLines(
            self.energies, self._areas(operator, eta), self._curve(operator, omega, eta)
        )

    def _areas(self, operator: Operator, eta: float) -> np.ndarray:
        return self.weights(operator)

    def _curve(self, operator: Operator, omega: np.ndarray, eta: float) -> np.ndarray:
        return lineshape.lorentzians(self.energies, self.weights(operator), omega, eta)

    def __repr__(self) -> str:
        shown = ", ".join(f"{energy:.6g}" for energy in self.energies[:4])
        return (
            f"<Spectrum at k = ({self.k[0] / np.pi:.4g}π, {self.k[1] / np.pi:.4g}π): "
            f"{self.rank} states, {self.solver} solver, lowest {shown or 'none'}>"
        )

    def _summary(self) -> tuple[str, dict[str, str]]:
        weights = dict(
            zip(self.operator_names, map(self.weights, self.shown_operators), strict=True)
        )
        rows = {
            f"state {n}": f"{self.energies[n]:.5f} ± {self.numerical_errors[n]:.0e}, weight "
            + ", ".join(f"{own[n]:.4f} in {name}" for name, own in weights.items())
            for n in range(min(self.rank, _LISTED))
        }
        rows["S(k, ω)"] = self.accuracy_line()
        rows |= self.report.rows(self._sum_rule)
        if probes_among(self.operators):
            rows["probes"] = PARTIAL
        rows["errors"] = "from finite chi and basis; that from finite D is often larger"
        return f"Spectrum at k = {format_momentum(self.k)}: {self.rank} states", rows

    @property
    def width(self) -> float:
        """The η for which errors are stated unless another is asked for."""
        return 0.1 * self.coupling if self.goal is None else self.goal.eta

    def accuracy_line(self) -> str:
        errors = (self.intensity_errors(op, self.width) for op in self.shown_operators)
        return f"at eta = {self.width:g} is off by about " + ", ".join(
            f"{own.total:.1%} in {name} ({own.chi:.1%} from chi)"
            for name, own in zip(self.operator_names, errors, strict=True)
        )

    @property
    def shown_operators(self) -> tuple[Operator, ...]:
        return self.operators or COMPONENTS

    @property
    def operator_names(self) -> list[str]:
        return operator_names(self.shown_operators)

    def _largest(self, field: str) -> float:
        return max((getattr(block, field) for block in self.blocks), default=0.0)

    def weight_share(self, noise: float) -> float:
        """The least share of s(k) in the poles, where s(k) is above `noise` times |O·A|²."""
        plain = [op for op in self.shown_operators if not isinstance(op, Probe)]
        shares = [
            self.weights(op).sum() / total
            for op in plain
            if (total := self.structure_factor(op)) > noise * self.sources.size_of(op)
        ]
        return float(min(shares, default=1.0)) if plain else math.nan

    @functools.cached_property
    def _ranks(self) -> list[int]:
        blocks = self.blocks
        if self.kept is None:
            return [block.rank_at(block.cut) for block in blocks]
        owners = np.concatenate([np.full(len(b.norms), i) for i, b in enumerate(blocks)])
        order = np.argsort(-np.concatenate([block.norms for block in blocks]), kind="stable")
        return list(map(int, np.bincount(owners[order[: self.kept]], minlength=len(blocks))))

    @functools.cached_property
    def solutions(self) -> list[BlockModes]:
        return [block.modes(rank) for block, rank in zip(self.blocks, self._ranks, strict=True)]

    def _solved(self) -> list[tuple[Block, BlockModes]]:
        return list(zip(self.blocks, self.solutions, strict=True))

    def in_order(self, parts: list[np.ndarray]) -> np.ndarray:
        """Per-state values of each block, merged in order of energy."""
        if not parts:
            return np.zeros(0)
        order = np.argsort(
            np.concatenate([modes.energies for modes in self.solutions]), kind="stable"
        )
        return np.concatenate(parts)[order]

    def overlaps(self, rows: Callable[[Momentum], np.ndarray]) -> np.ndarray:
        """Of each state with what `driven` gives at its frame momentum, along the last two axes."""
        return self._amplitudes([overlaps_of(b, rows(b.momentum)) for b in self.blocks])

    def _amplitudes(self, overlaps: list[Overlaps]) -> np.ndarray:
        pairs = zip(self.solutions, overlaps, strict=True)
        return self.in_order([modes.amplitudes(*own) for modes, own in pairs]).astype(complex)

    @functools.cached_property
    def sources(self) -> Sources:
        return Sources(self.state, self.k, self.operators or (), self.blocks)

    @property
    def coverage(self) -> Coverage:
        return Coverage(
            self.state, self.k, self.operators, self.goal is not None, self.blocks, self._halves
        )

    def check_covers(self, operator: Any) -> None:
        if isinstance(operator, str) and any(
            isinstance(own, str) and own == operator for own in self.operators or ()
        ):
            return
        is_probe = isinstance(named(operator, self.operators), Probe)  # which `sources` checks
        if not (is_probe or self.coverage.includes(operator)):
            names = ", ".join(self.operator_names)
            raise InputError(
                f"this spectrum holds only the states that {names} can reach; for another "
                "operator, add it to `operators`, or pass operators=None for every state"
            )
