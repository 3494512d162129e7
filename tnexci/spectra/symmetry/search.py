"""Mirrors and rotations that hold only with a change of gauge, a turn of the spins or conjugation.

The model must have each to rounding. The image of the state is then another state of the same
energy, whose spectrum at one momentum is exactly the state's at another. An optimised state is only
close to its image, so how far the two are apart is measured.
"""

import functools
from collections.abc import Iterator

import numpy as np
import scipy

from tnexci.ctm.convergence.balance import balance
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.models.model import Model
from tnexci.spectra.symmetry import spin_turns
from tnexci.spectra.symmetry.detection import bra_environments
from tnexci.spectra.symmetry.gauge_fit import GaugeFit
from tnexci.spectra.symmetry.operations import (
    Legs,
    Motion,
    Operation,
    SiteMap,
    leg_order,
    motions,
    on_legs,
)
from tnexci.system.lattice import total_spin
from tnexci.system.state import IPEPS
from tnexci.tensor.legs import fuse, unpack

_EXACT = 1e-11  # of the couplings: what rounding leaves of a symmetry of the model
_LARGEST = 1024
_ROUGH = 0.5  # a deviation at which the image has nothing to do with the state
_UNUSED = 1e-6  # the size of a leg's state below which it is taken to be absent


def is_searchable(state: IPEPS, model: Model) -> bool:
    """Whether the matrices on a bond and on a term are small enough for a quick search.

    For fermions, mirrors and turns would need signs.
    """
    counts = (len(term.offsets) for site in model.factored() for term in site)
    return state.physical_dim ** max(2, *counts) <= _LARGEST and not state.lattice.particles


class MirrorSearch:
    """The search for such operations in one environment and model."""

    def __init__(self, env: FixedPoint, model: Model) -> None:
        self._env, self._state, self._model = env, env.state, model
        self._terms, self._balanced = model.factored(env.state), balance(env.state)
        densities = spin_turns.bond_densities(self._balanced.state)
        matrices = model.frame_terms(env.state), densities
        self._couplings = [spin_turns.Couplings(env.state, x) for x in matrices]
        self._fit = GaugeFit(self._balanced.state)

    def operations(self, on_momenta: np.ndarray) -> Iterator[Operation]:
        """Those that act so on k, and that the state has at least roughly."""
        for conjugates in (False, True):
            for motion in motions(self._state, -on_momenta if conjugates else on_momenta):
                if legs := self._legs(motion, conjugates):
                    yield from self._measured(motion, conjugates, legs)

    def _legs(self, motion: Motion, conjugates: bool) -> Legs | None:
        """What brings the moved tensors closest to the state's, and keeps the model."""
        state, (model, densities) = self._state, self._couplings
        if (turn := spin_turns.best_turn(model, densities, motion, conjugates)) is None:
            return None

        def first(x: np.ndarray) -> np.ndarray:
            return x.conj() if conjugates else x

        d, sources = state.physical_dim, motion.sources
        spin = total_spin(state.lattice, d)
        turned = scipy.linalg.expm(-1j * np.tensordot(turn.vector, spin, 1))
        dims = state.lattice.spin_dims(d)
        physical = [[turned @ spin_turns.reordering(dims, motion.spins[n])] for n in sources]
        image = motion.tensors(list(map(first, self._balanced.state.site_tensors)))
        legs = self._fit.legs(on_legs(physical, image), np.tensordot(turn.free, spin, 1))
        if legs is None:
            return None
        # Into the balanced gauge at the old place, and out of it at the new one.
        gauge, axes = self._balanced.legs, leg_order(motion.matrix)
        for site, (of_site, source) in enumerate(zip(legs, sources, strict=True)):
            of_site[0] = of_site[0] @ physical[site][0]
            for leg in range(1, 5):
                moved = of_site[leg] @ first(gauge[source][axes[leg] - 1])
                of_site[leg] = np.linalg.solve(gauge[site][leg - 1], moved)
        unitaries = [
            legs[site][0] / np.linalg.norm(legs[site][0], 2) for site in np.argsort(sources)
        ]
        noise = _EXACT * self._model.scale
        is_kept = spin_turns.keeps_terms(self._terms, motion, conjugates, unitaries, noise)
        return legs if is_kept else None

    def _measured(self, motion: Motion, conjugates: bool, legs: Legs) -> Iterator[Operation]:
        tensors = self._state.site_tensors
        image = on_legs(legs, motion.tensors([a.conj() if conjugates else a for a in tensors]))
        deviation = max(map(_relative_change, image, tensors))
        if deviation < _ROUGH:
            elements = motion.tensors(unpack(np.arange(len(self._holes)), tensors))
            order = np.concatenate([indices.ravel() for indices in elements])
            maps = tuple(map(_mended, legs, image, tensors))
            operation = Operation(motion.matrix, order, conjugates, maps)
            # A cat state has symmetric tensors, but its environment may have picked one branch.
            holes = self._holes
            change = operation.on_images((holes.conj() if conjugates else holes)[None])[0] - holes
            pairs = zip(unpack(change, tensors), unpack(holes, tensors), strict=True)
            outside = max(float(np.linalg.norm(a) / np.linalg.norm(b)) for a, b in pairs)
            yield operation._replace(deviation=max(deviation, outside))

    @functools.cached_property
    def _holes(self) -> np.ndarray:
        return bra_environments(self._env)


def _relative_change(image: np.ndarray, tensor: np.ndarray) -> float:
    """The largest of any state of any leg, since a faint one can still decide a spectrum."""
    changes = []
    for leg in range(5):
        old, change = (fuse(np.moveaxis(x, leg, 0), 1, 4) for x in (image, tensor - image))
        u, sizes, _ = np.linalg.svd(np.hstack([old, _UNUSED * np.eye(len(old))]), False)
        changes.append(np.linalg.norm((u / sizes).conj().T @ change, 2))
    return float(max(changes))


def _mended(legs: list[np.ndarray], image: np.ndarray, tensor: np.ndarray) -> SiteMap:
    """It takes O·image to O·tensor for every O, which keeps sum and selection rules exact."""
    old = fuse(image, 1, 4)
    return SiteMap(legs, scipy.linalg.pinv(old, atol=_UNUSED), fuse(tensor, 1, 4) - old)
