"""The converged environment of a state, and what can be measured in it."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from tnexci.ctm.convergence.balance import Balanced
from tnexci.ctm.convergence.remedies import Remedy
from tnexci.ctm.field import felt
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.ctm.graph import Offset
from tnexci.ctm.observables.products import as_products
from tnexci.errors import InputError
from tnexci.models.alternatives import forgotten_rotation
from tnexci.models.model import Model
from tnexci.support.checks import as_matrix, as_offset
from tnexci.support.diagnostics import Diagnostic, warn
from tnexci.support.summary import Summarised
from tnexci.system.lattice import odd_states
from tnexci.system.orbitals import odd_part, parities
from tnexci.system.state import IPEPS, spin_components
from tnexci.tensor.blocked.engine import charges_of


class Environment(Summarised):
    """The fixed point of the CTM for one state. Made by `tnexci.contract`.

    Attributes:
        state: The state that was contracted.
        chi: The largest χ in use, which is below the one asked for if that would split a
            multiplet or the state cannot fill it.
        steps: How many CTM steps it took.
        residual: How far one more step moves any corner or edge, each of unit norm.
        truncation_error: The largest discarded singular value, relative to the largest kept.
        remedies: What the contraction resorted to, in order; usually nothing.
    """

    def __init__(
        self, state: IPEPS, fixed_point: FixedPoint, gauge: Balanced | None = None
    ) -> None:
        """`gauge` is given if the fixed point is that of the state with its bonds balanced."""
        self.state, self.fixed_point, self.gauge = state, fixed_point, gauge
        self.chi, self.steps = fixed_point.chi, fixed_point.steps
        self.residual, self.truncation_error = fixed_point.residual, fixed_point.truncation_error
        first = [] if gauge is None else [Remedy.BALANCED]
        self.remedies = tuple(remedy.value for remedy in (*first, *fixed_point.remedies))

    @property
    def backend(self) -> str:
        """The name of the engine, which everything computed from this environment uses."""
        return self.fixed_point.engine.name

    @property
    def device(self) -> str:
        """Where that engine computes."""
        return self.fixed_point.engine.device

    @property
    def differentiation(self) -> str:
        """Whose derivatives that engine takes: "native" or "tape"."""
        return self.fixed_point.engine.differentiation

    @property
    def blocks(self) -> bool:
        """Whether its tensors are block-sparse, as are then those of the sums."""
        return charges_of(self.fixed_point.engine) is not None

    def energy(self, model: Model) -> float:
        """The energy per spin. Warns if the state plainly lacks its rotation."""
        model = felt(self.fixed_point, model)
        energy_of = functools.partial(self.fixed_point.energy, model)
        energy = energy_of(self.state)
        if hint := forgotten_rotation(self.state, model, energy, energy_of):
            opening = "The state is far from this model's ground state."
            warn([Diagnostic("not-ground-state", f"{opening} {hint}")])
        return energy

    def expectation(self, operator: Any, sites: Any = (0, 0)) -> float | complex:
        """⟨operator⟩ in the laboratory frame; a float if the operator is Hermitian.

        `sites` is the (x, y) of one tensor, or a list of them for a matrix on several, the first
        being the slowest index. On a tensor with several spins, a name such as "Sz" is their sum,
        which is 0 for Néel order on the honeycomb lattice; `moments` has each spin.
        """
        state, d = self.state, self.state.physical_dim
        positions = _positions(sites)
        if len(positions) == 1:
            matrix = state.lattice.operator(operator, d)
        else:
            matrix = _matrix(operator, d ** len(positions))
        if particles := state.lattice.particles:  # the part that changes their parity has no mean
            count = len(positions) * state.lattice.spin_count
            matrix = matrix - odd_part(matrix, parities(particles, count))
        products = as_products(positions, matrix, d, odd_states(state.lattice))
        if state.rotation is not None:
            products = [(c, {r: state.to_frame(x, r) for r, x in on.items()}) for c, on in products]
        value = self.fixed_point.measure([products])
        hermitian = np.linalg.norm(matrix - matrix.conj().T) <= 1e-12 * np.linalg.norm(matrix)
        return value.real if hermitian else value

    def moments(self, site: Any = (0, 0)) -> np.ndarray:
        """⟨Sx⟩, ⟨Sy⟩ and ⟨Sz⟩ in the laboratory frame: a row for each spin of the tensor (x, y)."""
        at = as_offset(site, "the site")
        return np.reshape([self.expectation(s, at) for s in spin_components(self.state)], (-1, 3))

    def occupations(self) -> dict[str, float]:
        """The "density" of fermions, and for electrons the "double occupancy" and the "moment".

        Each is a mean over all sites, the moment being the length of ⟨S⟩. Spins have none of them.
        """
        lattice, places = self.state.lattice, self.state.cell.positions
        if lattice.particles is None:
            return {}

        def mean(name: str) -> float:
            return (
                float(np.mean([self.expectation(name, at) for at in places])) / lattice.spin_count
            )

        means = {"density": mean("n")}
        if lattice.particles != "spinless":
            moment = np.linalg.norm([self.moments(at) for at in places], axis=2).mean()
            means |= {"double occupancy": mean("double"), "moment": float(moment)}
        return means

    def correlation_length(self) -> float:
        """The longest correlation length along a row or column, in steps between tensors."""
        return self.fixed_point.correlation_length()

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {
            "state": repr(self.state).strip("<>"),
            "steps": f"{self.steps}, to a residual of {self.residual:.1e}",
            "truncation error": f"{self.truncation_error:.1e}",
            "correlation length": f"{self.correlation_length():.3g}",
            "engine": f"{self.backend} on {self.device}" + ", in blocks" * self.blocks,
        }
        if self.remedies:
            rows["remedies"] = "; ".join(self.remedies)
        return f"Environment at chi = {self.chi}", rows

    def __repr__(self) -> str:
        return (
            f"Environment(chi={self.chi}, steps={self.steps}, residual={self.residual:.1e}, "
            f"truncation_error={self.truncation_error:.1e}, backend={self.backend!r})"
        )


def occupation_rows(occupations: Mapping[str, float]) -> dict[str, str]:
    """For a summary."""
    return {name: f"{mean:z.4f}" for name, mean in occupations.items()}


def moment_rows(moments: Mapping[Offset, np.ndarray]) -> dict[str, str]:
    """For a summary, from the `moments` of each tensor."""
    vector = "({:z.4f}, {:z.4f}, {:z.4f})".format
    return {
        f"moment at {(*at, spin) if len(rows) > 1 else at}": vector(*row)
        for at, rows in moments.items()
        for spin, row in enumerate(rows)
    }


def _positions(sites: Any) -> list[Offset]:
    try:
        table = np.atleast_2d(np.asarray(sites))
    except ValueError:
        table = np.empty(0)
    if table.ndim != 2 or table.shape[1] != 2 or table.dtype.kind not in "iu" or not len(table):
        raise InputError(f"sites must be a whole-number (x, y) or a list of them, not {sites!r}")
    positions = [(int(x), int(y)) for x, y in table]
    if len(set(positions)) < len(positions):
        raise InputError(f"a site is listed twice in {sites!r}")
    return positions


def _matrix(operator: Any, size: int) -> np.ndarray:
    if isinstance(operator, str) or len(matrix := as_matrix(operator, "the operator")) != size:
        raise InputError(f"an operator on these sites must be a {size} × {size} matrix")
    return matrix
