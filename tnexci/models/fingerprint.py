"""Hashes that say whether saved work belongs to a job. Files store them, so they cannot change."""

import hashlib
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from tnexci.models.model import Model
from tnexci.models.terms import Term
from tnexci.system.lattice import Lattice
from tnexci.system.state import IPEPS

DECIMALS = 11  # to which another machine finds the same numbers


def digest(*parts: ArrayLike, decimals: int | None = None, bare: bool = False) -> str:
    """Of texts and arrays. An optimiser's checkpoint has the `bare` form, without their sizes."""
    found = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            size, data = f"{len(part)} ", part.encode()
        else:
            array = np.asarray(part, complex)
            array = (array if decimals is None else np.round(array, decimals)) + 0j  # no −0
            size, data = f"{array.shape}", array.astype("<c16").tobytes()
        found.update(data if bare else size.encode() + data)
    return found.hexdigest()[: None if bare else 24]


def numbers_of(terms: Sequence[Iterable[Term]], unit: float = 1.0) -> list[ArrayLike]:
    """All that there is to the terms of each site."""
    return [x for own in terms for term in own for x in (term.offsets, term.matrix / unit)]


def of_model(model: Model, decimals: int | None = DECIMALS) -> str:
    parts = np.log(model.scale), model.cell.pattern, list(map(len, model.terms))
    geometry = _geometry(model.lattice, model.physical_dim)
    return digest(*parts, *numbers_of(model.terms, model.scale), *geometry, decimals=decimals)


def of_state(state: IPEPS, tensors: bool = True) -> str:
    """Without the `tensors`, of its cell, frame and lattice."""
    spiral, geometry = state.rotation, _geometry(state.lattice, state.physical_dim)
    rotation: list[ArrayLike] = [] if spiral is None else [spiral.axis, spiral.q]
    own = state.site_tensors if tensors else ()
    return digest(state.cell.pattern, *rotation, *geometry, *own, decimals=DECIMALS)


def _geometry(lattice: Lattice, d: int) -> list[ArrayLike]:
    return [lattice.vectors, lattice.positions, lattice.spin_dims(d), lattice.pattern or ()]
