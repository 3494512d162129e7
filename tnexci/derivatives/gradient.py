"""The energy and its gradient, even in an environment that has not quite converged.

With f the CTM step and y = ∇e + f′ᵀy, the Lagrangian e + y·(f(W) − W) is stationary in W. Its error
is therefore the square of the environment's, and a few steps from the last point's are enough.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tnexci.ctm.graph import Key, Values, Wire
from tnexci.ctm.windows import Observable
from tnexci.derivatives import chain
from tnexci.derivatives.response import Response
from tnexci.derivatives.shift import Shift
from tnexci.engine import Array, Pure
from tnexci.tensor.arrays import norm, pairing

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
        flat = np.zeros(sum(np.prod(response.values[key].shape) for key in response.bras))
        return Slope(hamiltonian.constant.real, hamiltonian.constant.real, flat, {})
    one = engine.asarray(np.ones((1, 1), float if response.is_real else complex))
    values = response.rounded(hamiltonian.with_operators(engine, response.values) | {_FACTOR: one})
    windows = [
        node._replace(fn=_Scaled(node.fn), inputs=(Wire(_FACTOR), *node.inputs))
        for node in hamiltonian.nodes
    ]
    seeds = {node.outputs[0]: values[_FACTOR][None] for node in windows}
    direct = chain.gradient(engine, windows, values, seeds, backward.active | {_FACTOR})
    plain = (hamiltonian.constant + engine.to_numpy(direct.pop(_FACTOR)).item()).real
    solved = _multipliers(response, direct, tolerance, guess or {})
    pulled = backward.pull(
        direct | response.unpack(solved, response.renewed), at_rest, bool(through)
    )
    before, after = (
        response.pack({key: values[key][None] for key in keys}, keys)
        for keys in (response.boundary, response.renewed)
    )
    correction = engine.to_numpy(pairing(solved, after - before)).item().real
    gradient = response.rows(pulled, response.bras, at_rest)[0]
    return Slope(plain + correction, plain, gradient, pulled)


def _multipliers(response: Response, direct: Values, tolerance: float, guess: Values) -> Array:
    """y as one row, to a residual of `tolerance` times ∇e."""
    keys, at_rest = response.boundary, Shift()
    source = response.pack(direct, keys)
    start, residual, share = 0.0 * source, source, 1.0
    if guess and all(guess[key].shape[1:] == response.values[key].shape for key in keys):
        near = response.pack(response.rounded(guess), keys)
        rest = source - near + response.pull(near, at_rest)
        left, whole = (response.engine.to_numpy(norm(x)).item() for x in (rest, source))
        if left <= tolerance * whole:
            return near
        if left < whole:  # otherwise the gauge has jumped
            start, residual, share = near, rest, left / whole
    rows = response.respond_back([response.unpack(residual, keys)], at_rest, tolerance / share)
    return start + response.pack(rows[0], response.renewed)
