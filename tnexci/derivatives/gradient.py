"""The energy and its gradient, even in an environment that has not quite converged.

With f the CTM step and y = ∇e + f′ᵀy, the Lagrangian e + y·(f(W) − W) is stationary in W. Its error
is therefore the square of the environment's, and a few steps from the last point's are enough.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tnexci.ctm.graph import Key, Values, Wire
from tnexci.ctm.observables.placement import Observable
from tnexci.ctm.step import held
from tnexci.derivatives import chain
from tnexci.derivatives.response import Response
from tnexci.derivatives.shift import Shift
from tnexci.engine import Array, Pure
from tnexci.tensor.arrays import norm, pairing
from tnexci.tensor.host import number

_FACTOR = Key("factor", 0, 0)


class Slope(NamedTuple):
    energy: float  # of the cell
    plain_energy: float  # e alone, without the correction
    gradient: np.ndarray  # ∂e/∂Ā, as one row
    multipliers: Values  # y by corner and edge, among the cotangents of other tensors


@dataclass(frozen=True)
class _Scaled:
    """A window times a factor, whose derivative is then its value at no further cost."""

    window: Pure

    def __call__(self, factor: Array, *arrays: Array) -> tuple[Array]:
        return (factor * self.window(*arrays)[0],)


def slope(
    response: Response,
    hamiltonian: Observable,
    tolerance: float,
    guess: Values | None = None,
    through: chain.Linearized | None = None,
) -> Slope:
    """`guess` is the multipliers of a point nearby. All cotangents `through` a step can be kept."""
    engine, at_rest, backward = response.engine, Shift(), through or response.bra
    if not hamiltonian.nodes:
        flat = np.zeros(sum(math.prod(response.values[key].shape) for key in response.bras))
        return Slope(hamiltonian.constant.real, hamiltonian.constant.real, flat, {})
    one = number(engine, np.ones((1, 1), float if response.is_real else complex))
    values = response.rounded(hamiltonian.with_operators(engine, response.values) | {_FACTOR: one})
    windows = [
        node._replace(fn=_Scaled(node.fn), inputs=(Wire(_FACTOR), *node.inputs))
        for node in hamiltonian.nodes
    ]
    seeds = {node.outputs[0]: values[_FACTOR][None] for node in windows}
    direct = chain.gradient(engine, windows, values, seeds, backward.active | {_FACTOR})
    plain = (hamiltonian.constant + engine.to_numpy(direct.pop(_FACTOR)).item()).real
    solved = _multipliers(response, direct, tolerance, guess or {})
    pulled = backward.pull(direct | solved, at_rest, bool(through))
    steps = zip(response.boundary, response.renewed, strict=True)
    gains = [pairing(solved[new][0], values[new] - values[old]) for old, new in steps]
    correction = engine.to_numpy(sum(gains[1:], gains[0])).item().real
    gradient = response.rows(pulled, response.bras, at_rest)[0]
    return Slope(plain + correction, plain, gradient, pulled)


def _multipliers(response: Response, direct: Values, tolerance: float, guess: Values) -> Values:
    """y, as the cotangents of the step's outputs, to a residual of `tolerance` times ∇e."""
    keys, at_rest, packing = response.boundary, Shift(), response.packing([direct], back=True)
    source = packing.pack(direct)
    start, residual, share = 0.0 * source, source, 1.0
    if guess and all(guess[key].shape[1:] == response.values[held(key)].shape for key in keys):
        near = packing.pack(response.rounded(guess))
        rest = source - near + response.pull(near, at_rest, response.jacobian, packing)
        left, whole = (response.engine.to_numpy(norm(x)).item() for x in (rest, source))
        if left <= tolerance * whole:
            return packing.unpack(near, response.renewed)
        if left < whole:  # otherwise the gauge has jumped
            start, residual, share = near, rest, left / whole
    (rows,) = response.respond_back([packing.unpack(residual)], at_rest, tolerance / share)
    return packing.unpack(start + packing.pack(rows, response.renewed), response.renewed)
