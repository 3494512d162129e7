"""The source of an operator on several tensors: the gradient of ⟨O_k⟩, by one transposed solve."""

from collections.abc import Sequence

import numpy as np

from tnexci.ctm.graph import Values
from tnexci.ctm.observables.placement import Observable
from tnexci.derivatives.chain import Linearized
from tnexci.derivatives.response import Response
from tnexci.derivatives.shift import Momentum, Shift
from tnexci.tensor.host import number


def source(
    response: Response,
    terms: Sequence[tuple[complex, Observable]],
    k: Momentum,
    tolerance: float,
    halves: int,
) -> np.ndarray:
    """The row ∂⟨O_k⟩/∂Ā, which is N·O·A for O on one tensor. Two `halves` add ∂⟨O_k⟩/∂A.

    O_k holds each window times its factor and the phase e^{ik·r} of its first site. The windows
    must be real if the response is. Only the factors depend on k, so nothing is compiled again.
    """
    engine, backward = response.engine, response.backward(halves)
    shift = Shift(k, split=response.is_real)
    back, direct = shift.reversed(), Values()
    for factor, term in terms:
        values = response.rounded(term.with_operators(engine, response.values))
        weight = number(engine, shift.encode(np.full((1, 1, 1), factor, complex)))
        seeds = response.rounded({node.outputs[0]: weight for node in term.nodes})
        pulled = Linearized(engine, term.nodes, values, backward.active).pull(seeds, back)
        direct |= {key: direct[key] + x if key in direct else x for key, x in pulled.items()}
    (multipliers,) = response.respond_back([direct], back, tolerance)
    pulled = backward.pull(direct | multipliers, back)
    return np.concatenate(response.by_half(pulled, halves, shift))
