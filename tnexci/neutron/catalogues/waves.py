"""The poles of spin waves, which are exact at every momentum."""

import math
from typing import Any

import numpy as np

from tnexci.neutron.amplitudes import Cloud, Lines
from tnexci.neutron.catalogues.bulk import BulkCatalogue, Sampler
from tnexci.neutron.resolution import Resolution
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.diagnostics import Diagnostic
from tnexci.waves.spectrum import WaveSpectrum, check_order, spectra_of

_ZONE_POINTS = 2**15  # of a mean of spin waves over the zone, which leaves under 1% of a 1/ω


class WaveCatalogue(BulkCatalogue):
    """Any one spectrum of spin waves gives those at every Q."""

    def __init__(self, given: Any, first: WaveSpectrum) -> None:
        super().__init__(given, first)
        self._waves, self._has_unstable = first.waves, False
        self.spins = np.arange(self._waves.magnet.kinds.max() + 1)

    def cloud(
        self, k: np.ndarray, firsts: Any = None, *, apart: bool = False, strict: bool = True
    ) -> tuple[Cloud, np.ndarray]:
        return self.around(k), np.zeros(len(k), bool)

    def around(self, k: np.ndarray) -> Cloud:
        energies, diverging, shares, rates = self._waves.table(k)
        self._has_unstable |= bool(rates.any())
        kept = np.nonzero(~np.isnan(energies))
        lines = Lines(energies[kept], np.ones(len(kept[0]), bool), diverging[kept])
        return Cloud(lines, shares[kept], kept[0])

    def sampler(self, resolution: Resolution) -> tuple[Sampler, list[Diagnostic]]:
        return self.around, []

    def zone(self, resolution: Resolution) -> tuple[Cloud, int, list[Diagnostic]]:
        magnet = self._waves.magnet
        vectors, is_coupled = magnet.vectors.copy(), magnet.directions
        if self.crystal is None:
            vectors[:2, :2], is_coupled = self.lattice.vectors, np.array([True, True, False])
        side = 2 * round(_ZONE_POINTS ** (1 / max(is_coupled.sum(), 1)) / 2)
        shape = np.where(is_coupled, side, 1)
        # Between the Goldstone points, which lie at simple fractions.
        fractions = (np.indices(shape.tolist()).reshape(3, -1).T + 0.5) / shape
        if self.crystal is None and self.lattice.pattern is not None:
            # Then one spin of a tensor has several places, which interfere within any one zone.
            fractions += np.random.default_rng(0).integers(-500, 500, fractions.shape)
        return self.around(math.tau * fractions @ np.linalg.inv(vectors).T), len(fractions), []

    def spectrum_at(self, k: np.ndarray) -> Spectrum:
        return next(spectra_of(self.model, self._waves, [tuple(k.tolist())]))

    def like(self, momenta: np.ndarray) -> list[Spectrum | None]:
        return list(spectra_of(self.model, self._waves, list(map(tuple, momenta.tolist()))))

    def speed(self) -> tuple[float, float]:
        if self.crystal is None:
            return self.speed_on(np.array(self.lattice.vectors))
        magnet = self._waves.magnet
        return self.speed_on(magnet.vectors[magnet.directions | ~magnet.directions.any()])

    def doubts(self) -> list[Diagnostic]:
        has_unstable, self._has_unstable = self._has_unstable, False
        return list(check_order(self._waves, self.model)) if has_unstable else []
