"""The one place where a site's ket and bra meet. They are never multiplied into one tensor."""

import functools

from tnexci.engine import Array
from tnexci.tensor.arrays import einsum
from tnexci.tensor.contraction import Contraction, contract


def with_site(equation: str, ket: Array, bra: Array | None, x: Array, *between: Array) -> Array:
    """Contract x with the ket, then with any tensors `between`, then with the bra if there is one.

    The equation labels x, those tensors and the result. The ket's legs are pnesw and the bra's are
    their capitals, with P joined to p unless the result has it.
    """
    first, middle, last = _steps(equation, bra is not None)
    x = contract(ket, x, first)
    x = einsum(middle, x, *between) if between else x
    return x if bra is None else contract(bra, x, last)


@functools.cache
def _steps(equation: str, has_bra: bool) -> tuple[Contraction, str, Contraction]:
    inputs, result = equation.split("->")
    labels, *between = inputs.split(",")
    first = _inserted("pnesw", labels)
    legs = "".join([*between, first.result])
    before = "".join(leg for leg in legs if legs.count(leg) == 1) if has_bra else result
    last = _inserted("PNESW" if "P" in result else "pNESW", before)._replace(result=result)
    return first, f"{','.join([first.result, *between])}->{before}", last


def _inserted(layer: str, labels: str) -> Contraction:
    """The layer's free legs take the place of those that it joins. If adjacent, none is copied."""
    inner = "".join(leg for leg in labels if leg in layer)
    before, after = labels.split(inner[0]) if inner else (labels, "")
    rows, columns = ("".join(leg for leg in legs if leg not in inner) for legs in (layer, after))
    return Contraction(layer, labels, before + rows + columns, rows, inner, columns)
