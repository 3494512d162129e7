"""The sums that need no eigenproblem: the static structure factor and the single mode."""

from typing import Any, NamedTuple

import numpy as np

from tnexci.ctm.decay import check_decay
from tnexci.ctm.environment import Environment
from tnexci.errors import InputError
from tnexci.models.bulk.model import BulkModel
from tnexci.models.model import Model
from tnexci.spectra.checks.stationarity import check_stationarity
from tnexci.spectra.matrices.operators import created, phased
from tnexci.spectra.matrices.sums import LatticeSums, SumOptions
from tnexci.support import threads
from tnexci.support.checks import instance
from tnexci.support.diagnostics import warn


class SingleMode(NamedTuple):
    """The state O_k|0⟩. Made by `tnexci.single_mode`.

    Attributes:
        energy: Above the ground state.
        norm: Per spin; it is the static structure factor.
    """

    energy: float
    norm: float


@threads.manages
def static_structure_factor(
    env: Environment,
    k: Any,
    operator: Any,
    *,
    scheme: str = "holomorphic",
    phases: str = "shift",
    svd_gauge: float | None = None,
    solve_tolerance: float = 1e-9,
    memory: float | None = None,
) -> float:
    """The connected ⟨O_k† O_k⟩ per spin.

    Args:
        env: The converged environment.
        k: The Cartesian momentum, or the name of a point of the lattice.
        operator: A one-site operator in the laboratory frame: a matrix or a name such as "Sy".
        scheme: How the projectors are differentiated: "holomorphic", "svd" as in the paper (with
            torch or JAX), or "frozen" for not at all.
        phases: How momentum enters: "shift", or "cell" for an expanded unit cell.
        svd_gauge: The η of the gauge that splits singular values under "svd"; by default 1e-3.
        solve_tolerance: The relative residual of the linear solves.
        memory: The most GiB to use; by default, most of what is free.
    """
    sums = LatticeSums.of(env, None, SumOptions(solve_tolerance, scheme, phases, svd_gauge), memory)
    parts = list(created(sums.state, sums.state.lattice.momentum(k), operator))
    warn(check_decay(sums.env))
    return float(
        sum(np.vdot(row, sums.apply(momentum, row[None])[1][0]).real for momentum, row in parts)
    )


def check_single_mode(model: Model) -> None:
    if isinstance(model, BulkModel):
        raise InputError(
            "the single-mode approximation takes no crystal, and no bonds outside the network; "
            "compute the spectrum instead"
        )


@threads.manages
def single_mode(
    env: Environment,
    model: Model,
    k: Any,
    operator: Any,
    *,
    scheme: str = "holomorphic",
    phases: str = "shift",
    svd_gauge: float | None = None,
    solve_tolerance: float = 1e-9,
    memory: float | None = None,
) -> SingleMode:
    """The single-mode approximation: the energy of the state O_k|0⟩ under `model`.

    The other arguments are those of `static_structure_factor`. An operator that creates no state
    at this k raises InputError.
    """
    check_single_mode(model)
    options = SumOptions(solve_tolerance, scheme, phases, svd_gauge)
    sums = LatticeSums.of(env, instance("model", model, Model), options, memory)
    parts = list(created(phased(sums.state, sums.is_real), env.state.lattice.momentum(k), operator))
    warn(check_decay(sums.env))
    warn(check_stationarity(env, sums))
    moment = norm = size = 0.0
    for momentum, row in parts:
        moment, norm = np.add((moment, norm), sums.moment(momentum, row))
        size += np.vdot(row, row).real
    if norm <= 10 * sums.tolerance * size:
        raise InputError(
            f"this operator creates no state at k = {k}: its norm is {norm:.1e}, which is zero "
            "within the tolerance, so the single mode has no energy"
        )
    return SingleMode(float(moment / norm), float(norm))
