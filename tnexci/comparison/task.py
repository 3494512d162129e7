"""The job that engines are compared on, and how two of its results are compared."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tnexci.ctm.contract import contract
from tnexci.models.bulk.momenta import in_plane
from tnexci.models.model import Model
from tnexci.spectra.excitations import excitations
from tnexci.spectra.static import static_structure_factor
from tnexci.system.state import IPEPS

Quantities = dict[str, np.ndarray]

# Far below any tolerance of a comparison, so that a solve may stop one step apart.
_SOLVE_TOLERANCE = 1e-10
_OMEGA, _ETA = np.linspace(0, 10, 201), 0.1  # in units of the largest coupling


@dataclass(frozen=True)
class Task:
    """A contraction, its energy, and the sums for one momentum and operator."""

    state: IPEPS
    model: Model
    chi: int
    k: tuple[float, ...]  # (H, K, L) on a crystal
    operator: str
    max_steps: int = 1000
    memory: float | None = None
    method: str = "variational"
    blocks: bool | str = "auto"

    def run(self, **engine: Any) -> Quantities:
        """Only what no choice of basis among degenerate states can change."""
        model, k, operator, memory = self.model, self.k, self.operator, self.memory
        env = contract(
            self.state,
            self.chi,
            max_steps=self.max_steps,
            memory=memory,
            blocks=self.blocks,
            **engine,
        )
        results = {
            "energy": env.energy(model),
            "structure_factor": static_structure_factor(
                env, in_plane(model, k), operator, solve_tolerance=_SOLVE_TOLERANCE, memory=memory
            ),
        }
        # Rounding could steer the adaptive solver to other columns.
        spectrum = excitations(
            env,
            model,
            k,
            operator,
            "full",
            method=self.method,
            solve_tolerance=_SOLVE_TOLERANCE,
            memory=memory,
        )
        results["lowest_energy"], results["lowest_weight"] = spectrum.lowest_pole(operator)
        curve = spectrum.broadened(operator, model.scale * _OMEGA, model.scale * _ETA)
        return {name: np.asarray(x) for name, x in results.items()} | {"broadened": curve}

    def deviations(self, results: Quantities, reference: Quantities) -> dict[str, float]:
        """Energies in units of the largest coupling, weights of s(k), S(k, ω) of its peak.

        NaN counts as infinitely far.
        """
        weight = abs(reference["structure_factor"])
        units = {
            "energy": self.model.scale,
            "structure_factor": weight,
            "lowest_energy": self.model.scale,
            "lowest_weight": weight,
            "broadened": reference["broadened"].max(),
        }
        if np.isinf(reference["lowest_weight"]):  # a zero mode, which `broadened` covers
            del units["lowest_weight"]
        gaps = {name: np.abs(results[name] - reference[name]).max() / units[name] for name in units}
        return {name: np.inf if np.isnan(gap) else float(gap) for name, gap in gaps.items()}
