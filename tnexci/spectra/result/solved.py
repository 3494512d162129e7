"""A spectrum that has its excited states, as the blocks of H and N that were solved."""
# mypy: disable-error-code=override

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tnexci import policy
from tnexci.derivatives.shift import Momentum
from tnexci.errors import InputError
from tnexci.models.energy_scale import charge_window, default_window
from tnexci.probes.probe import Probe
from tnexci.spectra.matrices.block import Block, BlockModes
from tnexci.spectra.matrices.lineshape import PoleLines
from tnexci.spectra.matrices.operators import Operator, moves_charge, probes_among
from tnexci.spectra.result import intensity_errors, uncertainty
from tnexci.spectra.result.coverage import Coverage
from tnexci.spectra.result.intensity_errors import IntensityErrors
from tnexci.spectra.result.report import Origin, Report
from tnexci.spectra.result.sources import Overlaps, Sources
from tnexci.spectra.result.spectrum import Spectrum, uneven_rows
from tnexci.spectra.solvers.adaptive import Goal
from tnexci.support.checks import read_only, whole_number
from tnexci.system.momenta import format_momentum
from tnexci.system.state import IPEPS
from tnexci.tensor.legs import unpack

_LISTED = 4  # states in a summary
PARTIAL = "a probe's weights are only the part of its correlator that the ansatz holds"


@dataclass(frozen=True, eq=False, repr=False)
class SolvedSpectrum(Spectrum):
    """A `Spectrum` that was solved at its own momentum, and has these too."""

    state: IPEPS
    k: Momentum
    operators: tuple[Operator, ...] | None
    goal: Goal | None
    blocks: tuple[Block, ...]
    coupling: float
    energy_scale: float
    origin: Origin
    kept: int | None = None  # the rank asked for, in place of the automatic cut
    is_uneven: bool = False
    images: tuple[Any, ...] = ()  # of a crystal's layer: a `PullBack` and the spectrum for each
    opposite: "SolvedSpectrum | None" = None  # that layer's at −k, for its time-reversed copies

    method = "variational"
    _sum_rule = "s(k)"  # what the poles add up to
    _halves = 1  # of the two rows that `driven` gives

    def __post_init__(self) -> None:
        solver, state = "full" if self.goal is None else "adaptive", self.state
        vars(self).update(solver=solver, lattice=state.lattice, physical_dim=state.physical_dim)

    @functools.cached_property
    def energies(self) -> np.ndarray:
        return read_only(self.in_order([modes.energies for modes in self.solutions]))

    @functools.cached_property
    def diverging(self) -> np.ndarray:
        return np.zeros(self.rank, bool)

    @functools.cached_property
    def numerical_errors(self) -> np.ndarray:
        error = uncertainty.matrix_error(self.blocks, self.origin, self.coupling)
        discarded, errors = self.coupling * self.origin.truncation_error, []
        for block, modes in self._solved():
            least = uncertainty.long_wave_error(block, self.state.cell, discarded)
            errors.append(uncertainty.errors(block, modes, max(error, least)))
        return read_only(self.in_order(errors))

    @functools.cached_property
    def converged(self) -> np.ndarray:
        if self.goal is None:
            return np.ones(self.rank, bool)
        sizes = np.maximum(np.abs(self.energies), self.goal.eta / 10)
        drifts = [uncertainty.solver_drifts(block, m.energies) for block, m in self._solved()]
        return np.asarray(self.in_order(drifts) <= self.goal.tolerance / 10 * sizes)

    @functools.cached_property
    def report(self) -> Report:
        """How this spectrum was reached."""

        def largest(name: str) -> float:
            return max((getattr(block, name) for block in self.blocks), default=0.0)

        return Report(
            **self.origin._asdict(),
            solver=self.solver,
            columns=self.columns,
            rank=self.rank,
            cut=largest("cut"),
            gauge_error=largest("gauge_error"),
            hermiticity_error=largest("hermiticity_error"),
            weight_share=self.weight_share(100 * self.origin.solve_tolerance),
        )

    @property
    def tensors(self) -> list[tuple[np.ndarray, ...]]:
        """The B of each state, one tensor per site, to stand in for `state.site_tensors`.

        State n is Σ_r e^{ik·r} |B at r⟩ with k = `frame_momenta[n]`, of unit norm per cell.
        The RPA has no wave functions, and raises InputError.
        """
        if self._halves > 1:
            raise InputError(
                "the RPA gives oscillations of the ground state, not excited wave functions, so it "
                "has no tensors; use method='variational' for those"
            )
        rows = [m.vectors.T @ b.vectors[: len(m.vectors)] for b, m in self._solved()]
        return [tuple(unpack(row, self.state.site_tensors)) for row in self.in_order(rows)]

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
    def columns(self) -> int:
        """The size of the basis before the cut."""
        return sum(block.columns for block in self.blocks)

    @property
    def norms(self) -> np.ndarray:
        """The positive eigenvalues of N, descending. `with_rank(r)` keeps the first r."""
        return np.sort(np.concatenate([[], *(b.norms[b.halves == 0] for b in self.blocks)]))[::-1]

    def with_rank(self, rank: int | None) -> "SolvedSpectrum":
        """The same problem cut to the `rank` largest norms, or automatically for None.

        The RPA also keeps the rotations of single spins, whatever their norms.
        """
        if rank is not None and whole_number("rank", rank) > len(self.norms):
            raise InputError(f"rank {rank} is more than the {len(self.norms)} vectors available")
        return replace(self, kept=rank)

    def finite_amplitudes(self, operator: Operator) -> np.ndarray:
        self.coverage.check(operator)
        return self.amplitudes_of(self.sources.overlaps(operator))

    def size_of(self, operator: Operator) -> float:
        return self.sources.size_of(operator)

    def _static(self, operator: Operator) -> float:
        self.coverage.check(operator)
        return self.sources.structure_factor(operator)

    def intensity_errors(self, operator: Operator, eta: float) -> IntensityErrors:
        window = default_window(self.energy_scale)
        if moves_charge(self.lattice, operator):
            window = charge_window(self.coupling, self.energy_scale)
        goal = self.goal or Goal(0.0, eta, window)
        grid = replace(goal, eta=eta).grid()
        lines = self._lines(operator, grid, eta)
        recut = {
            factor: lines if other is None else other._lines(operator, grid, eta)
            for factor, other in self._recut.items()
        }
        # A result that has no such figure was converged to the tolerance, at the goal's η.
        left_out = [
            np.full(len(m.energies), goal.tolerance if b.column_error is None else b.column_error)
            for b, m in self._solved()
        ]
        return intensity_errors.estimated(
            lines,
            recut,
            eta,
            uncertainty.matrix_error(self.blocks, self.origin, self.coupling),
            self.in_order([modes.sensitivities for modes in self.solutions]),
            self.in_order(left_out) * goal.eta / eta,
            self.coupling,
        )

    def pooled_errors(self) -> IntensityErrors:
        parts = [self.intensity_errors(op, self.width) for op in self.shown_operators]
        size = sum(map(self.size_of, self.shown_operators))
        return intensity_errors.pooled(parts, 1e-3 * size)

    @functools.cached_property
    def _recut(self) -> dict[float, "SolvedSpectrum | None"]:
        """By the factor on the cut. None where that keeps the same states."""
        spectra = {}
        for factor, _ in policy.STANDARD.higher_cuts + policy.STANDARD.lower_cuts:
            blocks = tuple(replace(block, cut=factor * block.cut) for block in self.blocks)
            other = replace(self, blocks=blocks, kept=None)
            vars(other)["sources"] = self.sources  # which no cut changes
            spectra[factor] = None if other._ranks == self._ranks else other
        return spectra

    def _lines(self, operator: Operator, omega: np.ndarray, eta: float) -> PoleLines:
        return PoleLines(self.energies, self.weights(operator), self.curve(operator, omega, eta))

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
            + ", ".join(f"{row[n]:.4f} in {name}" for name, row in weights.items())
            for n in range(min(self.rank, _LISTED))
        }
        rows["S(k, ω)"] = self.accuracy_line()
        rows |= self.report.rows(self._sum_rule) | uneven_rows(self.is_uneven)
        if probes_among(self.operators):
            rows["probes"] = PARTIAL
        rows["errors"] = "from finite chi and basis; that from finite D is often larger"
        return f"Spectrum at k = {format_momentum(self.k)}: {self.rank} states", rows

    def weight_share(self, noise: float) -> float:
        """The least share of s(k) in the poles, where s(k) is above `noise` times |O·A|²."""
        plain = [op for op in self.shown_operators if not isinstance(op, Probe)]
        shares = [
            self.weights(op).sum() / total
            for op in plain
            if (total := self.structure_factor(op)) > noise * self.size_of(op)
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

    def amplitudes_of(self, overlaps: list[Overlaps]) -> np.ndarray:
        """From the overlaps of each block's vectors with a source."""
        pairs = zip(self.solutions, overlaps, strict=True)
        return self.in_order([modes.amplitudes(*overlap) for modes, overlap in pairs]).astype(
            complex
        )

    @functools.cached_property
    def sources(self) -> Sources:
        return Sources(self.state, self.k, self.operators or (), self.blocks)

    @property
    def coverage(self) -> Coverage:
        return Coverage(
            self.state, self.k, self.operators, self.goal is not None, self.blocks, self._halves
        )
