"""The poles of layers with bonds outside the network."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.interpolation.layers import LayerInterpolant
from tnexci.interpolation.nodes import Nodes
from tnexci.interpolation.region import Zone
from tnexci.interpolation.spectrum import roughness
from tnexci.models.bulk.momenta import as_transfer
from tnexci.neutron import grid
from tnexci.neutron.amplitudes import Cloud, Lines, Modes, total_amplitudes
from tnexci.neutron.catalogues.base import NEEDS_GRID
from tnexci.neutron.catalogues.bulk import BulkCatalogue, Sampler
from tnexci.neutron.catalogues.plane import Plane
from tnexci.neutron.resolution import Resolution
from tnexci.spectra.coupled_layers import stacked
from tnexci.spectra.result.bulk import StackedSpectrum
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.spectra.result.table import PoleSet
from tnexci.support.diagnostics import Diagnostic
from tnexci.system.momenta import format_momentum

_HEIGHTS = 6  # phases between layers: they hold three harmonics, and the orders 1/2 and 1/3
_STEP = 0.2  # in energy between the points that a powder's directions fall to, in FWHM
_MOST_NODES = 20_000  # of those points, which bounds the time


class LayerCatalogue(BulkCatalogue):
    """A solved momentum in the plane serves every zone and L; a grid of them serves every Q.

    Here a momentum is also its part within the layer, and its height: the phase from one cell of
    layers to the next, in turns.
    """

    def __init__(self, given: Any, first: StackedSpectrum) -> None:
        super().__init__(given, first)
        layer, self._is_interpolated = first.model.layer, False
        self._lattice, self._whole, self._axes = layer.inner.lattice, layer.whole, layer.axes
        self._heights = _HEIGHTS if layer.outer.directions[2] else 1
        self.spins, self._held = self._whole.kinds, dict[int, Spectrum | None]()
        within = self._split(as_transfer(self.model, self.every))[0]
        self._plane = Plane(self._lattice, within, len(self.momenta))

    def cloud(
        self, k: np.ndarray, firsts: Any = None, *, apart: bool = False, strict: bool = True
    ) -> tuple[Cloud, np.ndarray]:
        clouds, between, missing = [], [], np.zeros(len(k), bool)
        for n, within in enumerate(self._split(k)[0]):
            if (index := self._solved(within)) is not None:
                clouds.append(self._modes(index, k[n])[0].cloud(n))
            elif self._has_grid:
                between.append(n)
            elif strict and not (self._plane.has_unknown or len(self._plane.matches(within))):
                raise self._refusal(k[n])
            else:
                missing[n] = True
        if between:
            self._is_interpolated, cloud = True, self._between(k[between])
            clouds.append(cloud._replace(owners=np.array(between)[cloud.owners]))
        return Cloud.joined(clouds, len(self.spins)), missing

    def around(self, k: np.ndarray) -> Cloud:
        if not self._has_grid:
            raise InputError(NEEDS_GRID)
        self._is_interpolated = True
        return self._between(k)

    def sampler(self, resolution: Resolution) -> tuple[Sampler, list[Diagnostic]]:
        """Each momentum falls to the nearest point of a grid, made finer where that is needed."""
        (given, _), (_, shape) = self._table, self._grid
        sides = np.array([self._heights, *shape])
        within, across = (
            grid.energy_step(given, tuple(sides), axes, resolution) for axes in ((1, 2), (0,))
        )
        parts = np.clip(np.ceil(np.array([across, within, within]) / _STEP), 1, grid.FINEST)
        while np.prod(parts * sides) > _MOST_NODES and parts.max() > 1:
            parts[parts == parts.max()] -= 1
        doubts = grid.stripes(max(within / parts[1], across / parts[0]))
        doubts += resolution.unconverged(given)
        doubts += roughness(self._interpolant.error) if parts[1] > 1 and within > 1 else []
        sides, origin = (parts * sides).astype(int), self._plane.momenta[0]
        reciprocal, known = self._lattice.reciprocal_vectors, dict[int, Cloud]()
        if (parts == 1).all():
            known = {n: modes.cloud(0) for n, modes in enumerate(given)}

        def sample(k: np.ndarray) -> Cloud:
            plane, heights = self._split(k)
            fractions = np.column_stack([heights, (plane - origin) @ np.linalg.inv(reciprocal)])
            steps = np.rint(fractions * sides).astype(int)
            heights = steps[:, 0] / sides[0] if self._heights > 1 else heights
            k = self._joined(origin + steps[:, 1:] / sides[1:] @ reciprocal, heights)
            nodes = np.ravel_multi_index(tuple(steps.T), sides, "wrap").tolist()
            if new := {node: n for n, node in enumerate(nodes) if node not in known}:
                points = k[list(new.values())]
                cloud = self._phased(self._between(points), -points)
                known.update(zip(new, cloud.split(len(new)), strict=True))
            each = [known[node] for node in nodes]
            owners = np.repeat(np.arange(len(k)), [len(cloud.owners) for cloud in each])
            return self._phased(Cloud.joined(each, 0)._replace(owners=owners), k)

        return sample, doubts

    def zone(self, resolution: Resolution) -> tuple[Cloud, int, list[Diagnostic]]:
        given, sides = self._table[0], (self._heights, *self._grid[1])
        doubts = grid.stripes(grid.energy_step(given, sides, (1, 2), resolution))
        cloud = Cloud.joined([modes.cloud(n) for n, modes in enumerate(given)], 0)
        return cloud, len(given), doubts + resolution.unconverged(given)

    def spectrum_at(self, k: np.ndarray) -> Spectrum | None:
        index = self._solved(self._split(as_transfer(self.model, k))[0])
        return None if index is None else self._moved(index, k)

    def like(self, momenta: np.ndarray) -> list[Spectrum | None]:
        nearest = map(self._plane.nearest, self._split(as_transfer(self.model, momenta))[0])
        return [
            self.spectrum_at(k) or (self.spectrum(index) if self._has_grid else None)
            for k, index in zip(momenta, nearest, strict=True)
        ]

    def speed(self) -> tuple[float, float]:
        return self.speed_on(np.array(self._lattice.vectors))

    def doubts(self) -> list[Diagnostic]:
        is_interpolated, self._is_interpolated = self._is_interpolated, False
        return roughness(self._interpolant.error) if is_interpolated else []

    def _split(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return k @ self._axes[:2].T, k @ self._whole.vectors[2] / math.tau

    def _joined(self, within: np.ndarray, heights: np.ndarray) -> np.ndarray:
        rows = np.vstack([self._axes[:2], self._whole.vectors[2] / math.tau])
        return np.asarray(np.column_stack([within, heights]) @ np.linalg.inv(rows).T)

    def _phased(self, cloud: Cloud, k: np.ndarray) -> Cloud:
        """Without the phase of its place, a share repeats with the zones."""
        phases = np.exp(1j * k @ self._whole.places.T)
        return cloud._replace(shares=phases[cloud.owners, :, None] * cloud.shares)

    def _solved(self, within: np.ndarray) -> int | None:
        matches = self._plane.matches(within).tolist()
        return next((index for index in matches if self._layer(index) is not None), None)

    def _layer(self, index: int) -> Any:
        """A result would read each spectrum anew for every L."""
        if index not in self._held:
            self._held[index] = self.spectrum(index)
        return self._held[index]

    def _moved(self, index: int, k: np.ndarray, by_place: bool = False) -> StackedSpectrum:
        solved = self._layer(index)
        stacking = solved.stacking
        if by_place:
            places = np.resize(np.arange(len(self.spins)), len(stacking.magnet.kinds))
            stacking = replace(stacking, magnet=replace(stacking.magnet, kinds=places))
        return stacked(solved.bare, stacking, solved.model, tuple(k.tolist()), solved.operators)

    def _as_given(self, k: np.ndarray) -> np.ndarray:
        return k @ self.crystal.vectors.T / math.tau if self.crystal else k

    def _modes(self, index: int, k: np.ndarray) -> tuple[Modes, np.ndarray]:
        """At a Cartesian momentum that this spectrum serves; and the family of each pole."""
        if index not in self.read:
            total_amplitudes(self._layer(index))
        spectrum = self._moved(index, self._as_given(k), by_place=True)
        lines, places = Lines.of(spectrum), self._whole.places
        count = len(spectrum.model.magnet.dims)
        shares = spectrum.shares.reshape(-1, count, 3)[:, : len(self.spins)]
        modes = Modes(spectrum.k, lines, shares, self.spins, places, True, spectrum.goal)
        self.read[index] = modes
        blocks = [np.full(len(x.energies), n) for n, x in enumerate(spectrum.solutions)]
        return modes, spectrum.in_order(blocks)

    def _refusal(self, k: np.ndarray) -> InputError:
        nearest = self.every[self._plane.nearest(self._split(k)[0])]
        wanted = format_momentum(tuple(self._as_given(k)[: len(nearest)]))
        return InputError(
            f"no spectrum has the same momentum within the layer as {wanted}, in "
            f"any zone; the nearest is at {format_momentum(nearest)}. Solve that momentum, or a "
            "grid over the layer's zone, which serves every Q"
        )

    @functools.cached_property
    def _has_grid(self) -> bool:
        regular = self._plane.regular
        return regular is not None and all(map(self._layer, regular[1].tolist()))

    @functools.cached_property
    def _grid(self) -> tuple[list[int], tuple[int, int]]:
        shape, indices = self._plane.grid(self._layer)
        return indices.tolist(), shape

    @functools.cached_property
    def _table(self) -> tuple[list[Modes], list[np.ndarray]]:
        """The grid's modes at each height in turn, without their places' phases; and families."""
        every, families, indices = [], [], self._grid[0]
        for height in np.arange(self._heights) / self._heights:
            momenta = self._joined(self._plane.momenta[indices], np.full(len(indices), height))
            for index, k in zip(indices, momenta, strict=True):
                modes, family = self._modes(index, k)
                every.append(replace(modes, shares=self._phased(modes.cloud(0), -k[None]).shares))
                families.append(family)
        return every, families

    @functools.cached_property
    def _interpolant(self) -> LayerInterpolant:
        (indices, shape), (given, families) = self._grid, self._table
        momenta, width = self._plane.momenta[indices], 3 * len(self.spins)
        nodes = Nodes(Zone(self._lattice, momenta, shape), momenta, periodic=True)
        poles = [
            PoleSet(x.lines.energies, x.lines.diverging, x.shares.reshape(-1, width)) for x in given
        ]
        return LayerInterpolant(nodes, poles, families, self.first)

    def _between(self, k: np.ndarray) -> Cloud:
        stacks = self._interpolant.poles(*self._split(k))
        cloud = Cloud.notable(stacks, self.first.method == "rpa")
        return self._phased(cloud._replace(shares=cloud.shares.reshape(-1, len(self.spins), 3)), k)
