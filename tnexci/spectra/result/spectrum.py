"""The excited states at one momentum, and their weights."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tnexci.derivatives.shift import Momentum
from tnexci.errors import InputError
from tnexci.legs import unpack
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.matrices.operators import Operator, created, frame_momenta
from tnexci.spectra.result import lineshape, uncertainty
from tnexci.spectra.result.coverage import Coverage
from tnexci.spectra.result.report import Origin, Report
from tnexci.spectra.solvers.adaptive import Goal
from tnexci.spectra.solvers.eigenproblem import poles
from tnexci.support.checks import as_array, positive_number, read_only, whole_number
from tnexci.support.diagnostics import warn
from tnexci.support.summary import Summarised
from tnexci.system.momenta import format_momentum
from tnexci.system.state import IPEPS

_LISTED = 5  # states in a summary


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

    @functools.cached_property
    def energies(self) -> np.ndarray:
        """Above the ground state, ascending."""
        return read_only(self._sorted([energies for energies, _ in self._solutions]))

    @functools.cached_property
    def numerical_errors(self) -> np.ndarray:
        """For each energy, an estimate of its error from finite χ, the cut and the solver.

        It leaves out the error from finite D, which is often the larger.
        """
        error = uncertainty.matrix_error(self.blocks, self.origin, self.coupling)
        pairs = zip(self.blocks, self._ranks, strict=True)
        return read_only(self._sorted([uncertainty.errors(*pair, error) for pair in pairs]))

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
        """
        rows = [x.T @ b.vectors[: len(x)] for b, (_, x) in self._solved()]
        return [tuple(unpack(row, self.state.site_tensors)) for row in self._sorted(rows)]

    @property
    def frame_momenta(self) -> np.ndarray:
        """Each state's momentum in the frame of the stored tensors, per step east and south."""
        return self._sorted([np.tile(b.momentum, (len(e), 1)) for b, (e, _) in self._solved()])

    @property
    def sectors(self) -> np.ndarray | None:
        """Each state's change of the total S^z, or None if no such symmetry was used.

        In the Néel frame it is |ΔS^z|, unless `excitations` was given a sector.
        """
        if any(block.charge is None for block in self.blocks):
            return None
        return self._sorted([np.full(len(e), b.charge) for b, (e, _) in self._solved()])

    @property
    def converged(self) -> np.ndarray:
        """Whether each energy is converged as a pole of its own; S(k, ω) can be without that."""
        if self.goal is None:
            return np.ones(self.rank, bool)
        sizes = np.maximum(np.abs(self.energies), self.goal.eta / 10)
        drifts = [uncertainty.solver_drifts(block, e) for block, (e, _) in self._solved()]
        return np.asarray(self._sorted(drifts) <= self.goal.tolerance / 10 * sizes)

    @property
    def solver(self) -> str:
        """Which solver was used: "full" or "adaptive"."""
        return "full" if self.goal is None else "adaptive"

    @property
    def columns(self) -> int:
        """The size of the basis before the cut."""
        return sum(block.columns for block in self.blocks)

    @property
    def rank(self) -> int:
        """The size of the basis after the cut, which is the number of states."""
        return sum(self._ranks)

    @property
    def norms(self) -> np.ndarray:
        """The positive eigenvalues of N, descending. `with_rank(r)` keeps the first r."""
        return np.sort(np.concatenate([[], *(block.norms for block in self.blocks)]))[::-1]

    def with_rank(self, rank: int | None) -> "Spectrum":
        """The same problem cut to the `rank` largest norms, or automatically for None."""
        if rank is not None and whole_number("rank", rank) > len(self.norms):
            raise InputError(f"rank {rank} is more than the {len(self.norms)} vectors available")
        return replace(self, kept=rank)

    def amplitudes(self, operator: Any) -> np.ndarray:
        """⟨λ|O_k|0⟩ for each state λ. The phase of a state is arbitrary, but the same for all O."""
        self._check_covers(operator)
        return self.overlaps(functools.partial(created, self.state, self.k, operator))

    def weights(self, operator: Any) -> np.ndarray:
        """|⟨λ|O_k|0⟩|² per spin, one for each energy.

        O_k must be a combination of those of `operators`, unless that is None.
        """
        return np.abs(self.amplitudes(operator)) ** 2

    def structure_factor(self, operator: Any) -> float:
        """The static s(k) per spin: the sum of the weights, and of what the cut removed."""
        self._check_covers(operator)
        total = 0.0
        for block in self.blocks:
            b = created(self.state, self.k, operator, block.momentum)
            duals = block.vectors if block.duals is None else block.duals
            total += block.norms @ np.abs(duals.conj() @ b) ** 2
        return float(total)

    def lowest_pole(self, operator: Any) -> Pole:
        """The lowest energy that carries 1% of the weight, and the weight of all its states.

        It raises InputError if the operator creates nothing, as a conserved one does at k = 0.
        """
        weights = self.weights(operator)
        if not weights.sum() > 1e-14 * np.linalg.norm(self._created(operator)) ** 2:
            raise InputError(f"this operator creates no state at k = {self.k}")
        return Pole(*lineshape.lowest_pole(self.energies, weights, 1e-5 * self.coupling))

    def broadened(self, operator: Any, omega: Any, eta: float = 0.1) -> np.ndarray:
        """S(k, ω) at the energies `omega`, from Lorentzians of unit area and half width `eta`."""
        eta, grid = positive_number("eta", eta), as_array(omega, "omega")
        if np.iscomplexobj(grid):
            raise InputError("omega must be real")
        weights = self.weights(operator)
        if self.goal is not None:
            warn(self.goal.exceeded_by(self.energies, weights, grid, eta))
        return lineshape.lorentzians(self.energies, weights, grid, eta)

    def __repr__(self) -> str:
        shown = ", ".join(f"{energy:.6g}" for energy in self.energies[:4])
        return (
            f"<Spectrum at k = ({self.k[0] / np.pi:.4g}π, {self.k[1] / np.pi:.4g}π): "
            f"{self.rank} states, {self.solver} solver, lowest {shown or 'none'}>"
        )

    def _summary(self) -> tuple[str, dict[str, str]]:
        weights = {_name(op): self.weights(op) for op in self.shown_operators}
        rows = {
            f"state {n}": f"{self.energies[n]:.5f} ± {self.numerical_errors[n]:.0e}, weight "
            + ", ".join(f"{own[n]:.4f} in {name}" for name, own in weights.items())
            for n in range(min(self.rank, _LISTED))
        }
        rows |= self.report.rows()
        rows["errors"] = "from finite chi and basis; that from finite D is often larger"
        return f"Spectrum at k = {format_momentum(self.k)}: {self.rank} states", rows

    @property
    def shown_operators(self) -> tuple[Operator, ...]:
        return self.operators or ("Sx", "Sy", "Sz")

    def _largest(self, field: str) -> float:
        return max((getattr(block, field) for block in self.blocks), default=0.0)

    def weight_share(self, noise: float) -> float:
        """The least share of s(k) in the poles, where s(k) is above `noise` times |O·A|²."""
        shares = [
            self.weights(op).sum() / total
            for op in self.shown_operators
            if (total := self.structure_factor(op)) > noise * np.linalg.norm(self._created(op)) ** 2
        ]
        return float(min(shares, default=1.0))

    @functools.cached_property
    def _ranks(self) -> list[int]:
        blocks = self.blocks
        if self.kept is None:
            return [int(np.count_nonzero(block.norms > block.cut)) for block in blocks]
        owners = np.concatenate([np.full(len(b.norms), i) for i, b in enumerate(blocks)])
        order = np.argsort(-np.concatenate([block.norms for block in blocks]), kind="stable")
        return list(map(int, np.bincount(owners[order[: self.kept]], minlength=len(blocks))))

    @functools.cached_property
    def _solutions(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [poles(b.h, b.norms, r) for b, r in zip(self.blocks, self._ranks, strict=True)]

    def _solved(self) -> list[tuple[Block, tuple[np.ndarray, np.ndarray]]]:
        return list(zip(self.blocks, self._solutions, strict=True))

    def _sorted(self, parts: list[np.ndarray]) -> np.ndarray:
        """Per-state values of each block, merged in order of energy."""
        if not parts:
            return np.zeros(0)
        order = np.argsort(np.concatenate([e for e, _ in self._solutions]), kind="stable")
        return np.concatenate(parts)[order]

    def overlaps(self, rows: Callable[[Momentum], np.ndarray]) -> np.ndarray:
        """Of each state with the B along the last axis of `rows`, at its own frame momentum."""
        parts = [
            np.inner((x.T @ block.images[: len(x)]).conj(), rows(block.momentum))
            for block, (_, x) in self._solved()
        ]
        return self._sorted(parts).astype(complex)

    def _created(self, operator: Any) -> np.ndarray:
        momenta = frame_momenta(self.state, self.k)
        return np.concatenate([created(self.state, self.k, operator, q) for q in momenta])

    @property
    def coverage(self) -> Coverage:
        return Coverage(self.state, self.k, self.operators, self.goal is not None, self.blocks)

    def _check_covers(self, operator: Any) -> None:
        if not self.coverage.includes(operator):
            names = ", ".join(map(_name, self.shown_operators))
            raise InputError(
                f"this spectrum holds only the states that {names} can reach; for another "
                "operator, add it to `operators`, or pass operators=None for every state"
            )


def _name(operator: Any) -> str:
    return operator if isinstance(operator, str) else "a matrix"
