"""How a spectrum was reached: the figures by which to judge it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.support.summary import Summarised


class Origin(NamedTuple):
    """The part of a report that no choice of rank changes."""

    chi: int
    steps: int
    residual: float
    truncation_error: float
    correlation_length: float
    solve_tolerance: float
    policy: str = "not recorded"

    @classmethod
    def of(cls, sums: LatticeSums) -> "Origin":
        env = sums.env
        contraction = env.chi, env.steps, env.residual, env.truncation_error
        return cls(*contraction, env.correlation_length(), sums.tolerance, str(sums.policy))


@dataclass(frozen=True)
class Report(Summarised):
    """How a spectrum was reached.

    Attributes:
        chi: The largest χ in use.
        steps: The CTM steps taken.
        residual: How far one more step moves the environment.
        truncation_error: The largest singular value discarded, relative to the largest kept.
        correlation_length: In steps between tensors.
        solve_tolerance: The relative residual that every linear solve reached.
        solver: "full" or "adaptive".
        columns: The size of the basis before the cut.
        rank: Its size after the cut.
        cut: The eigenvalue of N at which the automatic cut falls.
        gauge_error: ‖H·G‖₂ on the null vectors G, which is the error of H from finite χ unless
            a symmetry hides it. In the RPA it covers ‖M·G‖₂, which holds the leftover gradient too.
        hermiticity_error: ‖H − H†‖₂, before H is symmetrised.
        weight_share: The share of s(k) that the poles carry: the least over the operators asked
            for, or over Sx, Sy and Sz if none were. In the RPA it is their share of the first
            moment, of which unstable modes take the rest. A probe's s(k) is not computed, so for
            probes alone the variational method gives NaN.
        policy: Whether the solves were fine or loose, and in what precision.
        outer_bonds: The bonds that a field and the RPA treat, in words; None on a plain lattice.
    """

    chi: int
    steps: int
    residual: float
    truncation_error: float
    correlation_length: float
    solve_tolerance: float
    solver: str
    columns: int
    rank: int
    cut: float
    gauge_error: float
    hermiticity_error: float
    weight_share: float
    policy: str = "not recorded"
    outer_bonds: str | None = None

    def _summary(self) -> tuple[str, dict[str, str]]:
        return "Report", self.rows()

    def rows(self, total: str = "the sum rule") -> dict[str, str]:
        share = f", carrying {self.weight_share:.2%} of {total}"
        return {
            "CTM": f"chi = {self.chi}, {self.steps} steps, residual {self.residual:.0e}, "
            f"truncation error {self.truncation_error:.0e}, "
            f"correlation length {self.correlation_length:.3g}",
            "sums": f"residuals below {self.solve_tolerance:.0e}, error of H on null vectors "
            f"{self.gauge_error:.0e}, Hermiticity error {self.hermiticity_error:.0e}; "
            f"policy: {self.policy}",
            "basis": f"rank {self.rank} of {self.columns} columns ({self.solver} solver)"
            + ("" if math.isnan(self.weight_share) else share),
        } | ({"bonds outside": self.outer_bonds} if self.outer_bonds else {})
