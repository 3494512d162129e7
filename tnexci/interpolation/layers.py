"""Poles at any momentum in three dimensions, from the same grid in the plane at a few heights.

The height is the phase from one cell of layers to the next, in turns. Bonds between layers are
weak and short, so a few harmonics of it are enough.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from tnexci.interpolation.family import Family, correlated, stacked
from tnexci.interpolation.interpolant import AT_ONCE, BETWEEN, USUAL_SCALE
from tnexci.interpolation.nodes import Nodes
from tnexci.spectra.matrices import lineshape
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.spectra.result.table import PoleSet
from tnexci.spectra.solvers.adaptive import Goal

_TESTED = 32  # nodes that are left out in turn, to estimate the error


class LayerInterpolant:
    def __init__(
        self,
        nodes: Nodes,
        poles: Sequence[PoleSet],
        families: Sequence[np.ndarray],
        outline: Spectrum,
    ) -> None:
        """`poles` has all the nodes at each of evenly spaced heights in turn, from zero on."""
        self._nodes, self._poles, self._outline = nodes, poles, outline
        self._heights = len(poles) // len(nodes.momenta)
        sizes = np.full(poles[0].amplitudes.shape[-1], outline.size_of("Sz"))
        self._families = []
        for label in np.unique(np.concatenate(families)):
            members = stacked([x.only(n == label) for x, n in zip(poles, families, strict=True)])
            for part in correlated(members, sizes, outline.coupling):
                self._families.append(Family(*part, outline, USUAL_SCALE, self._filled))

    def poles(
        self, momenta: np.ndarray, heights: np.ndarray, without: np.ndarray | None = None
    ) -> Iterator[PoleSet]:
        """In stacks. Each momentum may go `without` one node, at every height."""
        at, count = self._nodes.locate(momenta).coordinates, self._heights
        for start in range(0, len(at), AT_ONCE):
            chunk = slice(start, start + AT_ONCE)
            within = self._nodes.shares(at[chunk], None if without is None else without[chunk])
            apart = heights[chunk, None] - np.arange(count) / count
            waves = np.multiply.outer(apart, np.fft.fftfreq(count, 1 / count))
            across = np.cos(math.tau * waves).mean(axis=-1)
            shares = scipy.sparse.hstack([within * x[:, None] for x in across.T], format="csr")
            parts = zip(*(family.at(shares) for family in self._families), strict=True)
            yield PoleSet(*(np.concatenate(part, axis=1) for part in parts))

    @functools.cached_property
    def error(self) -> float:
        """The mean L1 error of the summed S(k, ω) over its area, from nodes that are left out."""
        outline, count = self._outline, len(self._nodes.momenta)
        picked = np.random.default_rng(0).permutation(len(self._poles))[:_TESTED]
        heights, nodes = np.divmod(picked, count)
        (guesses,) = self.poles(self._nodes.momenta[nodes], heights / self._heights, nodes)
        grid = Goal(0.0, outline.width, (0.0, 4 * outline.energy_scale)).grid()

        def curve(poles: PoleSet) -> np.ndarray:
            weights = np.sum(np.abs(poles.amplitudes) ** 2, axis=1) * ~poles.diverging
            return lineshape.lorentzians(poles.energies, weights, grid, outline.width)

        pairs = [(curve(guesses.only(n)), curve(self._poles[m])) for n, m in enumerate(picked)]
        errors = [np.abs(guess - true).sum() / (true.sum() + 1e-300) for guess, true in pairs]
        return BETWEEN * float(np.minimum(errors, 2).mean())

    def _filled(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        slices = (np.split(each, self._heights) for each in (values, known))
        return np.concatenate(list(map(self._nodes.filled, *slices)))
