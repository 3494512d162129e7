"""The states that the optimiser may visit, and the real vectors that stand for them."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tnexci.ctm.contractions import turn
from tnexci.models.model import Model
from tnexci.system.cell import Pattern, entry
from tnexci.system.frame import Spiral
from tnexci.system.grading import Grading, along, spin_basis, spin_gradings
from tnexci.system.state import IPEPS

_DUST = 1e-9  # of a tensor's norm: what rounding leaves of elements that charges forbid


@dataclass(frozen=True, eq=False)
class Space:
    """Tensors of the shape, pattern and frame of `template`, under constraints.

    `allowed` marks the elements that may be nonzero, for all tensors at once, with the physical
    states of the spin along `axis`. A vector ends with the change of each of the spiral's `free`
    angles: 0 per step east, and 1 per step south.
    """

    template: IPEPS
    allowed: np.ndarray
    c4v: bool
    is_complex: bool
    free: tuple[int, ...] = ()
    axis: str = "z"

    def vector(self, tensors: np.ndarray | Sequence[np.ndarray]) -> np.ndarray:
        """The orthogonal projection of any tensors onto this space."""
        flat = np.ravel(_masked(self.template, np.asarray(tensors), self.allowed, self.axis))
        flat = flat.astype(complex) if self.is_complex else flat.real.astype(float)
        if self.c4v:
            # Every member of an orbit gets the same sum, so the symmetry holds to the last bit.
            sums = np.zeros_like(flat)
            np.add.at(sums, self._orbits, flat)
            flat = sums[self._orbits] / np.bincount(self._orbits)[self._orbits]
        return np.append(flat.view(float), np.zeros(len(self.free)))

    def tensors(self, vector: np.ndarray) -> np.ndarray:
        flat = vector[: len(vector) - len(self.free)]
        return flat.view(complex if self.is_complex else float).reshape(self.allowed.shape)

    def angles(self, vector: np.ndarray) -> np.ndarray:
        """The free angles of a vector, as a view."""
        return vector[len(vector) - len(self.free) :]

    def state(self, vector: np.ndarray) -> IPEPS:
        tensors = self.tensors(self.vector(self.tensors(vector)))
        spiral, lattice = self.template.rotation, self.template.lattice
        if spiral is not None and self.free:
            change = self.angles(vector) @ lattice.reciprocal_vectors[list(self.free)] / math.tau
            spiral = Spiral(spiral.q + change, spiral.axis)
        units = [x / np.linalg.norm(x) for x in tensors]
        return IPEPS(units, self.template.pattern, spiral, lattice, self.charges)

    @functools.cached_property
    def charges(self) -> Grading | None:
        """The charges that every state of the space has."""
        state, reached = self.template, self.allowed
        if state.lattice.particles is not None:
            return state.charges
        if self.c4v:  # an element is reached if any of its images is allowed
            reached = np.isin(self._orbits, self._orbits[reached.ravel()]).reshape(reached.shape)
        masks = [reached[owner] for owner in owners(state)]
        for grading in spin_gradings(masks, state.cell, state.lattice, self.axis):
            if not self.c4v or len(set(grading.on_legs(state.cell, 0)[1:])) == 1:
                return grading
        return None

    @functools.cached_property
    def sectors(self) -> list[list[np.ndarray]]:
        """For each tensor, the joint states of its four bonds that are in use, by their charge."""
        state, count = self.template, self.allowed[0, 0].size
        if self.charges is None:
            return [[np.arange(count)]] * len(self.allowed)
        sectors = []
        for owner, allowed in enumerate(self.allowed):
            totals = self.charges.totals(state.cell, owners(state).index(owner))[0]
            used = np.unique(totals[allowed.any(axis=0)], axis=0)
            sectors.append([np.flatnonzero((totals == total).all(axis=-1)) for total in used])
        return sectors

    def with_charges(self, state: IPEPS) -> IPEPS:
        """A state whose bonds were rearranged, without the rounding that hides its charges."""
        if self.charges is None or state.charges is not None:
            return state
        turned = np.abs(along(self.axis, state.tensors, state.lattice))
        kept = np.array([x > _DUST * np.linalg.norm(x) for x in turned])
        return with_tensors(state, list(_masked(state, np.array(state.tensors), kept, self.axis)))

    @functools.cached_property
    def _orbits(self) -> np.ndarray:
        """For each element, the first one that a rotation or mirror takes it to."""
        index = np.arange(self.allowed.size).reshape(self.allowed.shape[1:])
        images = [turn(x, i) for x in (index, index.transpose(0, 1, 4, 3, 2)) for i in range(4)]
        return np.ravel(np.min(images, axis=0))


def _masked(like: IPEPS, tensors: np.ndarray, kept: np.ndarray, axis: str) -> np.ndarray:
    if axis == "z":
        return np.asarray(tensors * kept)
    basis = spin_basis(axis, like.lattice, like.physical_dim)
    turned = np.einsum("qp,tq...->tp...", basis, tensors)
    return np.asarray(np.einsum("pq,tq...->tp...", basis, turned * kept))


def owners(state: IPEPS) -> list[int]:
    """Which tensor sits on each site of the cell."""
    return [entry(state.pattern, *at) for at in state.cell.positions]


def blank(model: Model, pattern: Pattern, rotation: Spiral | None = None, bond: int = 1) -> IPEPS:
    """A state that serves only for its shape, pattern and frame."""
    shape = model.physical_dim, *[bond] * 4
    tensor = (
        np.eye(1, math.prod(shape)).reshape(shape) if model.lattice.particles else np.ones(shape)
    )
    return IPEPS([tensor] * (max(map(max, pattern)) + 1), pattern, rotation, model.lattice)


def with_tensors(state: IPEPS, tensors: Sequence[np.ndarray]) -> IPEPS:
    return IPEPS(list(tensors), state.pattern, state.rotation, state.lattice)


def as_product(state: IPEPS, rows: np.ndarray) -> IPEPS:
    """The product state with these rows in that frame and pattern: real, if it nearly is."""
    rows = rows / np.take_along_axis(rows, np.abs(rows).argmax(axis=1)[:, None], axis=1)
    rows = rows.real if np.allclose(rows.imag, 0, atol=0.03) else rows
    return with_tensors(state, [row.reshape(-1, 1, 1, 1, 1) for row in rows])
