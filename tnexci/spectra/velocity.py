"""The velocity of a Goldstone mode, from the RPA just beside it."""

from typing import Any

import numpy as np

from tnexci.ctm.environment import Environment
from tnexci.errors import InputError
from tnexci.models.bulk.momenta import from_plane, momentum_of
from tnexci.models.model import Model
from tnexci.probes.probe import Probe
from tnexci.spectra.excitations import excitations
from tnexci.spectra.matrices.rpa_block import RpaBlock
from tnexci.support.checks import as_vector, instance, positive_number
from tnexci.system.momenta import format_momentum

_STRAIGHT = 0.02  # how far ω/q may differ between two momenta; a small gap errs by as much


def goldstone_velocity(
    env: Environment,
    model: Model,
    k: Any,
    operator: Any = "Sy",
    direction: tuple[float, float] = (1, 0),
    *,
    step: float = 0.02,
    solver: str = "auto",
    memory: float | None = None,
    progress: bool = False,
) -> float:
    """The slope dω/dk with which an operator's lowest pole rises from zero, in the RPA.

    It raises InputError if that pole has a gap at k, or does not rise in a straight line.

    Args:
        env: The converged environment.
        model: The Hamiltonian, in the laboratory frame.
        k: Where the mode is at zero, such as "M" for Néel order.
        operator: One that excites the mode.
        direction: The Cartesian direction in which to leave k; on a crystal, within its layers.
        step: How far from k the slope is taken. A pole twice as far checks that it is straight.
        solver, memory, progress: As for `excitations`.
    """
    k = momentum_of(instance("model", model, Model), k)
    way, step = np.array(as_vector(direction, "the direction")), positive_number("step", step)
    if not way.any():
        raise InputError("the direction must not be zero")

    def slope(distance: float, tolerance: float) -> float:
        at = k + from_plane(model, distance * way / np.linalg.norm(way))
        limits: dict[str, Any] = {"tolerance": tolerance, "memory": memory, "progress": progress}
        spectrum = excitations(env, model, at, operator, solver, method="rpa", **limits)
        # A small D can break a symmetry on the bonds alone, which makes a mode of its own.
        orderless = any(b.leftover is not None for b in spectrum.blocks if isinstance(b, RpaBlock))
        if orderless and not isinstance(operator, Probe):
            raise InputError(
                "this state has no linear mode: no order parameter breaks a continuous symmetry "
                "of the model, beyond what the search or the contraction has left over"
            )
        return spectrum.lowest_pole(operator).energy / distance

    # Extrapolating from the two would magnify the solver's error, which is the larger.
    near, far = slope(step, 0.005), slope(2 * step, 0.2)
    if not abs(near - far) < _STRAIGHT * near:
        far = slope(2 * step, 0.005)  # the rough one may be at fault
    if not abs(near - far) < _STRAIGHT * near:
        raise InputError(
            f"this operator has no linear mode at k = {format_momentum(k)}: its lowest pole is "
            f"{near * step:.4g} at a distance of {step:g}, and {far * 2 * step:.4g} at twice that. "
            "Take the exact momentum and an operator of a Goldstone mode, optimise the state "
            "further, or change the step"
        )
    return near
