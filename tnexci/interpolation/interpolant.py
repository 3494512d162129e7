"""Poles at any momentum of a region from the solved ones, and how wrong they are likely to be."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from tnexci.interpolation.family import Family, correlated, one_by_one, stacked
from tnexci.interpolation.nodes import Nodes
from tnexci.interpolation.region import Region, Spots
from tnexci.spectra.matrices import lineshape
from tnexci.spectra.matrices.rpa_block import weights_and_moments
from tnexci.spectra.result.sample import Sample
from tnexci.spectra.result.table import PoleSet
from tnexci.spectra.solvers.adaptive import Goal

# Scales of the variable whose moments are taken. A small one ignores noisy poles at high energy,
# and a large one is smoother in k. The one that best predicts the nodes left out is taken.
USUAL_SCALE = 4.0
_SCALES = 2.0, USUAL_SCALE, 9.0
AT_ONCE = 128  # momenta, which bounds the memory
_DIM = 0.02  # of an operator's mean area: a smaller one is not held to a relative error
# Leaving a node out doubles the gap around it. This is the mean error between nodes over the error
# at a node left out, for a rough function; a smooth one has less, and pure noise up to twice that.
BETWEEN = 0.5
# The gap, over the period, at which a chord misses a usual band by as much as the default width.
_BLIND = 0.14


class Interpolant:
    def __init__(self, region: Region, samples: Sequence[Sample], goal: Goal) -> None:
        """Errors are those of S(k, ω) at the resolution and in the window of `goal`."""
        # The full solver misses a spin's own states only at special momenta, which are left out.
        lacking = [sample for sample in samples if not sample.separable]
        if len(lacking) > len(samples) / 4 or any(each.goal for each in lacking):
            samples = [sample.joined() for sample in samples]
        self.samples = [sample for sample in samples if sample.separable]
        self.channels, self.goal, self.outline = samples[0].channels, goal, samples[0]
        momenta = np.array([sample.k for sample in self.samples])
        self.nodes = Nodes(region, momenta, self.channels.is_periodic)
        self._static = np.array([sample.static.ravel() for sample in self.samples])
        parts, trials = list(self._parts()), []
        for scale in _SCALES:
            families = [Family(*part, self.outline, scale, self.nodes.filled) for part in parts]
            trials.append((families, self._left_out(families)))
        self._families, missed = min(trials, key=lambda trial: round(trial[1].mean(), 6))
        self._missed = np.clip((self.nodes.untested_gaps() / _BLIND) ** 2, missed, 2.0)

    @property
    def is_rpa(self) -> bool:
        return self.outline.method == "rpa"

    @property
    def gapless(self) -> np.ndarray:
        """The solved momenta at which a Goldstone mode is excited."""
        each = (sample.poles for sample in self.samples)
        return self.nodes.momenta[[poles.amplitudes[poles.diverging].any() for poles in each]]

    @functools.cached_property
    def bandwidth(self) -> float:
        """The largest mean energy at a solved momentum, and at least a tenth of the coupling."""
        means = [0.1 * self.outline.coupling]
        for energies, _, amplitudes in (sample.poles for sample in self.samples):
            weights = np.abs(amplitudes) ** 2 @ (1 / self.channels.sizes())
            means.append(np.abs(energies) @ weights / (weights.sum() + 1e-3))
        return float(max(means))

    def _parts(self) -> Iterator[tuple[PoleSet, np.ndarray]]:
        coupling, sizes = self.outline.coupling, self.channels.sizes()
        reverses = self.channels.reverses()
        for label in np.unique(np.concatenate([s.families for s in self.samples]), axis=0):
            poles = stacked([s.poles.only((s.families == label).all(axis=1)) for s in self.samples])
            for among in filter(np.any, (reverses, ~reverses)):  # −k shares no states with k
                alike = poles._replace(amplitudes=poles.amplitudes * among)
                yield from correlated(alike, sizes, coupling)

    def poles(self, at: np.ndarray, without: np.ndarray | None = None) -> Iterator[PoleSet]:
        """At these coordinates, in stacks. Each may go `without` one node."""
        return self._poles(self._families, at, without)

    def _poles(
        self, families: list[Family], at: np.ndarray, without: np.ndarray | None
    ) -> Iterator[PoleSet]:
        for start in range(0, len(at), AT_ONCE):
            chunk = slice(start, start + AT_ONCE)
            shares = self.nodes.shares(at[chunk], None if without is None else without[chunk])
            empty = np.zeros((shares.shape[0], 0, len(self.samples[0].static)))
            none = empty[..., 0], empty[..., 0] > 0, empty
            parts = zip(none, *(family.at(shares) for family in families), strict=True)
            yield PoleSet(*(np.concatenate(part, axis=1) for part in parts))

    def static(self, at: np.ndarray) -> np.ndarray:
        """The structure factor of each pair of channels, at one spot."""
        return np.reshape(self.nodes.shares(at[None]) @ self._static, self.samples[0].static.shape)

    def errors(self, at: np.ndarray) -> np.ndarray:
        """The expected L1 error of S(k, ω) over its area, in the gaps around these coordinates."""
        distances, nearest = self.nodes.nearest(at, 2 * self.nodes.region.axes)
        near = 1 / (distances + distances[:, 1:2].clip(max=1e3) + 1e-12)
        mean = np.sum(near * self._missed[nearest], axis=1) / np.maximum(near.sum(axis=1), 1e-300)
        return np.asarray(BETWEEN * mean)

    def _left_out(self, families: list[Family]) -> np.ndarray:
        """For each spot, the error with which the other nodes give its own."""
        nodes, spots = self.nodes, self.nodes.spots
        if nodes.region.axes > 1:  # the images of a node are all alike
            return self._distances(families, nodes.locate(nodes.momenta))[spots.owners]
        missed = self._distances(families, spots)
        # Nothing is ever extrapolated, so the end of a leg takes the error of its neighbour.
        is_inner = nodes.encloses(spots.coordinates, -1e-7)
        neighbours = nodes.nearest(spots.coordinates, 2)[1][:, 1]
        return np.where(~is_inner & is_inner[neighbours], missed[neighbours], missed)

    def _distances(self, families: list[Family], spots: Spots) -> np.ndarray:
        """The L1 error over the area at each of these spots, for the worst operator."""
        grid, rows = self.goal.grid(), []
        for guess, owner in zip(
            one_by_one(self._poles(families, *spots)), spots.owners, strict=True
        ):
            mixing, poles = self._judged[owner], self.samples[owner].poles
            guessed, true = (self._curves(each, mixing, grid) for each in (guess, poles))
            rows.append(np.abs([guessed - true, true]).sum(axis=1) * (grid[1] - grid[0]))
        differences, areas = np.swapaxes(rows, 0, 1)
        areas = np.maximum(areas, _DIM * areas.mean(axis=0) + 1e-7)
        return np.asarray(np.minimum((differences / areas).max(axis=1), 2.0))

    @functools.cached_property
    def _judged(self) -> list[np.ndarray]:
        """For each node, the combinations of channels whose errors count, of unit size."""
        channels, mixings, sizes = self.channels, [], self.channels.sizes()
        for sample in self.samples:
            mixing = channels.mixing(channels.operators, sample.k)
            if channels.is_split and self.nodes.region.axes > 1:  # other zones mix them otherwise
                mixing = np.hstack([mixing, np.eye(len(mixing))])
            mixings.append(mixing / np.sqrt(sizes @ np.abs(mixing) ** 2 + 1e-300))
        return mixings

    def _curves(self, poles: PoleSet, mixing: np.ndarray, grid: np.ndarray) -> np.ndarray:
        energies, diverging, amplitudes = poles
        weights, moments = weights_and_moments(energies, diverging, amplitudes @ mixing)
        if self.is_rpa:
            return lineshape.odd_lorentzians(energies, moments, grid, self.goal.eta)
        return lineshape.lorentzians(energies, weights, grid, self.goal.eta)
