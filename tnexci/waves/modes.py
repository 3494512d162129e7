"""The modes of a classical order, for many momenta at once."""

import functools
import math
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tnexci.models.bulk.magnet import Magnet
from tnexci.models.bulk.model import magnet_of
from tnexci.models.bulk.momenta import as_transfer
from tnexci.models.model import Model
from tnexci.spectra.matrices.rpa_block import RpaBlock, RpaModes
from tnexci.system.momenta import format_momentum, format_triple
from tnexci.system.spins import turn_harmonics
from tnexci.waves.oscillations import Oscillations
from tnexci.waves.search import OrderSearch, soft_mode

_ELEMENTS = 2**20  # of the matrices of one batch of momenta
_waves: "weakref.WeakKeyDictionary[Model, Waves]" = weakref.WeakKeyDictionary()


class WaveTable(NamedTuple):
    """At a stack of momenta, unsorted. An unstable mode has a rate, and no energy or share."""

    energies: np.ndarray  # [k, mode]
    diverging: np.ndarray
    shares: np.ndarray  # [k, mode, spin of the cell, component], times √E where `diverging`
    rates: np.ndarray


class Waves:
    """The oscillations about one classical order."""

    def __init__(self, magnet: Magnet, oscillations: Oscillations) -> None:
        self.magnet, self.oscillations = magnet, oscillations
        order = oscillations.order
        self.cell, self.energy = order.product.magnet, order.energy
        self.moments = order.product.means(order.state[None])[0, :, :3].round(12) + 0.0

    @staticmethod
    def of(model: Model) -> "Waves":
        """The order is searched once for each model."""
        if model not in _waves:
            magnet = magnet_of(model)
            search, wave = OrderSearch(magnet), model.order
            named = None if wave is None else magnet.vectors @ as_transfer(model, wave) / math.tau
            _waves[model] = Waves(
                magnet, search.lowest() if named is None else search.named(named[None])
            )
        return _waves[model]

    def table(self, transfers: np.ndarray) -> WaveTable:
        """For rows of Cartesian momenta with three components. The dark levels are left out."""
        size, count = len(self.oscillations.signs), len(self.cell.places)
        batches = np.array_split(transfers, 1 + len(transfers) * size**2 // _ELEMENTS)
        tables = []
        for batch in filter(len, batches):
            kinds = np.eye(self.magnet.kinds.max() + 1)[self.cell.kinds[self.oscillations.spins]]
            parts = []
            for matrices, phases, spin in self._harmonics(batch):
                energies, diverging, vectors, rates = self._modes(matrices)
                v = kinds[:, :, None] * spin[:, None]
                shares = (vectors.conj().mT * phases[:, None]) @ v.reshape(size, -1)
                shares = shares.reshape(*energies.shape, -1, 3) / math.sqrt(count)
                parts.append((energies, diverging, shares, rates))
            tables.append([np.concatenate(each, axis=1) for each in zip(*parts, strict=True)])
        return WaveTable(*map(np.concatenate, zip(*tables, strict=True)))

    def susceptibility(self, transfer: np.ndarray, vector: np.ndarray, size: float) -> float:
        """The static response, from K, since a conserved spin has no pole that would give it."""
        count = len(self.cell.places)
        return sum(
            self._careful_modes(matrix).susceptibility(phases * (spin @ vector), size * count)
            / count
            for (matrix,), (phases,), spin in self._harmonics(transfer[None])
        )

    def _harmonics(self, transfers: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """For each harmonic of a spiral: K and the spins' phases at each momentum, and their v."""
        oscillations, axis = self.oscillations, self.oscillations.order.product.axis
        phases = np.exp(1j * transfers @ self.cell.places.T)[:, oscillations.spins]
        for m, projector in turn_harmonics(axis):
            k = transfers @ self.cell.vectors.T / math.tau + m * oscillations.order.q
            yield oscillations.matrices(k), phases, oscillations.v[:, :3] @ projector.T

    @property
    def _noise(self) -> float:
        return 1e-12 * self.magnet.size * max(self.magnet.dims) + 10 * self.oscillations.gradient

    def _careful_modes(self, matrix: np.ndarray) -> RpaModes:
        """With zero modes and unstable ones, as in the RPA of a network."""
        none, size = np.zeros((0, 0)), len(matrix)
        exact = RpaBlock(
            momentum=(0.0, 0.0),
            charge=None,
            norms=np.ones(size),
            h=matrix,
            vectors=none,
            images=none,
            cut=0.0,
            gauge_error=0.0,
            norm_error=0.0,
            hermiticity_error=0.0,
            columns=size,
            signs=self.oscillations.signs,
            pinned=0,
            rigid=none,
            noise=self._noise,
            sag=0.0,
            dark=0.0,
            coupling=self.magnet.size,
        )
        return exact.modes(size)

    def _modes(self, matrices: np.ndarray) -> tuple[np.ndarray, ...]:
        """Energies, which are diverging, the columns Z, and growth rates."""
        signs, noise, half = self.oscillations.signs, self._noise, matrices.shape[-1] // 2
        values, basis = np.linalg.eigh(matrices)
        # Where K = L·L† is positive, one Hermitian problem does for all momenta at once.
        root = basis * np.sqrt(np.maximum(values, noise))[:, None]
        omega, u = np.linalg.eigh(root.conj().mT @ (signs[:, None] * root))
        energies = np.abs(omega[:, half:])
        vectors = signs[:, None] * root @ u[..., half:] / np.sqrt(energies + 1e-300)[:, None]
        diverging, rates = np.zeros(energies.shape, bool), np.zeros(energies.shape)
        for n in np.flatnonzero(values[:, 0] <= noise):
            modes = self._careful_modes(matrices[n])
            # At a Goldstone point k and −k share their zero modes, which can leave too many.
            kept = np.argsort(-np.abs(modes.energies), kind="stable")[:half]
            count = len(kept)
            energies[n], vectors[n] = np.nan, 0
            energies[n, :count] = modes.energies[kept]
            vectors[n, :, :count] = modes.vectors[:, kept]
            diverging[n, :count] = modes.diverging[kept]
            rates[n, count:][: len(modes.growth_rates)] = modes.growth_rates[: half - count]
        return energies, diverging, vectors, rates

    @functools.cached_property
    def energy_scale(self) -> float:
        """Half the highest energy, as for the model of a network."""
        corners = np.array(list(np.ndindex(4, 4, 4))) * math.pi / 2 * self.cell.directions
        table = self.table(np.unique(corners, axis=0) @ np.linalg.inv(self.cell.vectors).T)
        weights = np.sum(np.abs(table.shares) ** 2, axis=(2, 3))
        bright = table.energies[weights > 1e-2 * np.median(weights.max(axis=1))]
        return float(f"{bright.max(initial=0) / 2:.6g}") or self.magnet.size

    def order_line(self, model: Model) -> str:
        """The order in words."""
        order, basis = self.oscillations.order, model.crystal.vectors if model.crystal else None
        if (axis := order.product.axis) is None:
            return f"on a cell of {len(self.moments)} spin(s)"
        wave = math.tau * np.linalg.solve(self.cell.vectors, order.q - np.rint(order.q))
        k = wave[:2] if basis is None else basis @ wave / math.tau
        return f"a spiral at {format_momentum(tuple(k))} about {format_triple(axis)}"

    @functools.cached_property
    def is_unstable(self) -> bool:
        return soft_mode(self.oscillations) is not None
