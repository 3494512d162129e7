"""Second derivatives of the energy: H_k·B, M_k·B and B†·H_k·B."""

import functools

import numpy as np

from tnexci.ctm.graph import Values
from tnexci.ctm.observables.placement import Observable
from tnexci.derivatives import chain, low_rank
from tnexci.derivatives.gradient import Slope, slope
from tnexci.derivatives.half_turn import halved_gradient
from tnexci.derivatives.response import Response
from tnexci.derivatives.shift import Momentum, Shift
from tnexci.derivatives.tiling import Tiling
from tnexci.policy import Policy
from tnexci.tensor.blocked.storage import forget_gathers, rarely_gathering
from tnexci.tensor.host import number


def _joined(ones: list[Values], others: list[Values]) -> list[Values]:
    return [one | other for one, other in zip(ones, others, strict=True)]


class EnergyDerivatives:
    """Derivatives of e, the normalised energy summed over the sites of the cell.

    Tensors on the host are rows, each holding one flattened block per site. H is the derivative by
    a ket and a bra. A mode of two `halves` also needs M, that by two kets, which takes no solve.
    """

    def __init__(
        self, response: Response, hamiltonian: Observable, policy: Policy, halves: int = 1
    ) -> None:
        self.response, self.tolerance, self.halves = response, policy.residual, halves
        self.engine, self._whole = response.engine, hamiltonian
        # The gradient takes the same windows as H, or rotations would not be exact.
        self.hamiltonian = low_rank.truncated(self.engine, hamiltonian, response.values, policy)
        self.values = response.rounded(
            self.hamiltonian.with_operators(self.engine, response.values)
        )

    def energy(self) -> float:
        return self._whole.total(self.engine, self.values).real

    @functools.cached_property
    def slope(self) -> Slope:
        """The gradient, with the cotangent of every tensor in e + y·f."""
        return slope(self.response, self.hamiltonian, self.tolerance, through=self._backward)

    @property
    def _backward(self) -> chain.Linearized:
        return self.response.backward(self.halves)

    @functools.cached_property
    def _step_curvature(self) -> chain.Curvature:
        nodes, active = self.response.nodes, (self.response.ket.active, self._backward.active)
        return chain.Curvature(self.engine, nodes, self.values, self.slope.multipliers, *active)

    @functools.cached_property
    def _window_curvature(self) -> chain.Curvature:
        response, nodes = self.response, self.hamiltonian.nodes
        active = response.ket.active, self._backward.active
        derive = halved_gradient if response.layout.period <= 2 else chain.whole_gradient
        one = number(self.engine, np.ones((1, 1, 1), float if response.is_real else complex))
        seeds = response.rounded({node.outputs[0]: one for node in nodes})
        curvature = chain.Curvature(self.engine, nodes, self.values, seeds, *active, derive)
        forget_gathers()  # most served only to set up
        return curvature

    def _direct(self, change: Values, shift: Shift) -> Values:
        """How this change of the kets and the environment alters the cotangents, before a solve."""
        tangents, cotangents = self.response.ket.push(change, shift), Values()
        for curvature in (self._step_curvature, self._window_curvature):
            with rarely_gathering(self.engine):
                curvature.apply(tangents, shift, cotangents)
        del tangents
        return self._backward.pull(cotangents, shift.reversed())

    def apply(
        self, k: Momentum | Tiling, rows: np.ndarray, width: int | None = None
    ) -> tuple[np.ndarray, ...]:
        """H_k·B, N_k·B and perhaps M_k·B for each row B: forward over reverse.

        The rows pass through the step in batches of this `width`. A tiling is taken at k = 0.
        """
        response, backward = self.response, self._backward
        kets, shift = response.tangents(k, rows, response.kets, width)
        changes = _joined(kets, response.respond(response.ket, kets, shift, self.tolerance))
        norms = np.concatenate([response.norm_rows(change, shift) for change in changes])
        if not self.hamiltonian.nodes:
            return 0.0 * norms, norms, *[0.0 * norms] * (self.halves - 1)
        back = shift.reversed()
        direct = [self._direct(change, shift) for change in changes]
        del changes
        totals = _joined(direct, response.respond_back(direct, back, self.tolerance))
        pulled = (backward.pull(total, back) for total in totals)
        images = [response.by_half(batch, self.halves, shift) for batch in pulled]
        h, *m = np.concatenate(images, axis=1)
        return h, norms, *m

    def moment(self, k: Momentum, row: np.ndarray) -> tuple[float, float]:
        """B†·H_k·B and B†·N_k·B for one row B: forward over forward."""
        response, windows = self.response, self.hamiltonian.nodes
        (ket,), shift = response.tangents(k, row[None], response.kets)
        ket |= response.respond(response.ket, [ket], shift, self.tolerance)[0]
        norm = np.vdot(row, response.norm_rows(ket, shift)[0]).real
        (bra,), _ = response.tangents(k, row[None].conj(), response.bras)
        bra |= response.respond(response.bra, [bra], shift.reversed(), self.tolerance)[0]
        ket, bra = response.ket.push(ket, shift), response.bra.push(bra, shift.reversed())
        direct = chain.mixed(self.engine, response.nodes + windows, self.values, ket, bra, shift)
        # The ket's and the bra's phases cancel, so the mixed derivative is solved for at k = 0.
        (second,) = response.respond(response.jacobian, [direct], Shift(), self.tolerance)
        indirect = chain.directional(self.engine, windows, self.values, second)
        terms = [part[node.outputs[0]] for part in (direct, indirect) for node in windows]
        return float(sum(self.engine.to_numpy(term).item().real for term in terms)), float(norm)
