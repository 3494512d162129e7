"""Hashes that say whether saved work belongs to a job. Files store them, so they cannot change."""

import functools
import hashlib
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from tnexci.models.bulk.model import BulkModel
from tnexci.models.model import Model
from tnexci.models.terms import Term
from tnexci.system.lattice import Lattice
from tnexci.system.state import IPEPS

DECIMALS = 11  # to which another machine finds the same numbers
_PIECE = 2**14  # numbers, which stay in the processor's cache


def digest(*parts: ArrayLike, decimals: int | None = None, bare: bool = False) -> str:
    """Of texts and arrays. An optimiser's checkpoint has the `bare` form, without their sizes."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            hashed.update(b"" if bare else f"{len(part)} ".encode())
            hashed.update(part.encode())
            continue
        array = np.asarray(part)
        hashed.update(b"" if bare else f"{array.shape}".encode())
        for piece in np.array_split(array.ravel(), 1 + array.size // _PIECE):
            piece = piece.astype(complex)
            piece = (piece if decimals is None else np.round(piece, decimals)) + 0j  # no −0
            hashed.update(piece.astype("<c16", copy=False).data)
    return hashed.hexdigest()[: None if bare else 24]


def numbers_of(terms: Sequence[Iterable[Term]], unit: float = 1.0) -> list[ArrayLike]:
    """All that there is to the terms of each site."""
    return [x for site in terms for term in site for x in (term.offsets, term.matrix / unit)]


@functools.lru_cache(maxsize=4)
def of_model(model: Model, decimals: int | None = DECIMALS) -> str:
    """With no `decimals` it is a quick key for use within a process, which no file holds."""
    if isinstance(model, BulkModel):
        return digest(*model.beyond, decimals=decimals)
    geometry = [*_geometry(model.lattice, model.physical_dim), *model.beyond]
    if decimals is None:
        numbers: list[ArrayLike] = []
        for site, terms in enumerate(model.factored()):
            for term in terms:
                numbers += [site, term.offsets, term.numbers, *term.factors]
        return digest(model.cell.pattern, *numbers, *geometry)
    matrices = model.terms
    parts = np.log(model.scale), model.cell.pattern, list(map(len, matrices))
    return digest(*parts, *numbers_of(matrices, model.scale), *geometry, decimals=decimals)


def of_state(state: IPEPS, tensors: bool = True) -> str:
    """Without the `tensors`, of its cell, frame and lattice."""
    spiral, geometry = state.rotation, _geometry(state.lattice, state.physical_dim)
    rotation: list[ArrayLike] = [] if spiral is None else [spiral.axis, spiral.q]
    stored = state.site_tensors if tensors else ()
    if tensors and state.lattice.particles and (grading := state.charges):
        geometry += [bond for site in grading.bonds for bond in site]  # their parities make signs
    return digest(state.cell.pattern, *rotation, *geometry, *stored, decimals=DECIMALS)


def _geometry(lattice: Lattice, d: int) -> list[ArrayLike]:
    held = [lattice.particles] if lattice.particles else []
    return [lattice.vectors, lattice.positions, lattice.spin_dims(d), lattice.pattern or (), *held]
