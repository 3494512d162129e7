"""The result of a run with a crystal or with bonds outside. The file keeps the layer's spectra."""

import functools
import math
from typing import Any, cast

import numpy as np
import scipy

from tnexci.ctm.field import felt
from tnexci.errors import InputError
from tnexci.models.bulk.field import InField
from tnexci.models.bulk.magnet import corners
from tnexci.models.bulk.model import BulkModel
from tnexci.models.bulk.momenta import from_plane, in_plane, momentum_of
from tnexci.runs.archive.result import SAME_MOMENTUM, Result
from tnexci.spectra.coupled_layers import stacked
from tnexci.spectra.outer import completed
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.spectra.symmetry.pull_back import PullBack, pull_backs
from tnexci.system.momenta import format_momentum


class StackedResult(Result):
    """Users know it as a `Result`."""

    model: BulkModel

    def at(self, k: Any) -> Spectrum:
        k = momentum_of(self.model, k)
        for within in in_plane(self.model, k) + self._zones:
            for index, miss in self.nearby(within, SAME_MOMENTUM):
                if (bare := self.stored(index)) is not None:
                    return self._lifted(bare, tuple((k - from_plane(self.model, miss)).tolist()))
        raise InputError(
            f"there is no spectrum at k = {format_momentum(k)}. The run gives every momentum "
            "across the layers and every zone, but within their plane only those that it solved"
        )

    @functools.cached_property
    def _zones(self) -> np.ndarray:
        """The layer's zones within one of its tensors' lattice."""
        network = self.model.layer.network
        steps = corners(scipy.linalg.block_diag(network.periods.T, 1))[:, :2]
        return np.asarray(math.tau * steps @ np.linalg.inv(network.periods @ network.vectors).T)

    def interpolant(self) -> None:
        return None

    def _lifted(self, spectrum: Spectrum, k: Any) -> Spectrum:
        stacking = self._layer.stacking
        bare = completed(
            cast(SolvedSpectrum, spectrum), stacking, self._operations, self.computed_at
        )
        return stacked(bare, stacking, self.model, k, self.operators)

    @functools.cached_property
    def _layer(self) -> InField:
        return cast(InField, felt(self.environment.fixed_point, self.model))

    @functools.cached_property
    def _operations(self) -> list[PullBack] | None:
        is_averaged = self.job["spectrum"].get("symmetrize")
        return pull_backs(self.environment.fixed_point, self._layer) if is_averaged else None

    def _summary(self) -> tuple[str, dict[str, str]]:
        title, rows = super()._summary()
        return title, self.model.layer_rows() | rows
