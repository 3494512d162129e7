"""What the catalogues of spin waves and of stacked layers have in common."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tnexci.neutron.amplitudes import Cloud
from tnexci.neutron.catalogues.base import Catalogue
from tnexci.neutron.resolution import Resolution
from tnexci.spectra.result.bulk import StackedSpectrum
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.diagnostics import Diagnostic
from tnexci.waves.spectrum import WaveSpectrum

Sampler = Callable[[np.ndarray], Cloud]


class BulkCatalogue(Catalogue):
    """Its spectra know their model, and the share of each spin of its cell."""

    def __init__(self, given: Any, first: WaveSpectrum | StackedSpectrum) -> None:
        self.first, self.model, self.crystal = first, first.model, first.model.crystal
        super().__init__(given)
        if self.crystal is None:
            self.lattice = self.model.lattice

    def sampler(self, resolution: Resolution) -> tuple[Sampler, list[Diagnostic]]:
        """For a mean over very many momenta, which need not each be exact."""
        raise NotImplementedError

    def zone(self, resolution: Resolution) -> tuple[Cloud, int, list[Diagnostic]]:
        """The poles of momenta that cover the zone evenly, and the number of those."""
        raise NotImplementedError

    def spectrum_at(self, k: np.ndarray) -> Spectrum | None:
        """At a momentum as users give it; None unless that needs no interpolation."""
        raise NotImplementedError

    def speed_on(self, vectors: np.ndarray) -> tuple[float, float]:
        """The `speed`, for modes that travel along these vectors of the lattice."""
        top = 2 * self.first.energy_scale
        return top, 0.8 * top * float(np.linalg.norm(vectors, axis=1).min())
