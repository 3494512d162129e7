"""Spectra that know the amplitude of each spin of a cell in three dimensions."""
# mypy: disable-error-code=override

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.models.bulk.model import OUTER_ERROR, BulkModel
from tnexci.models.bulk.stacking import Stacking
from tnexci.probes.probe import Probe
from tnexci.spectra.matrices import lineshape
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.matrices.operators import Operator, operator_names
from tnexci.spectra.result.report import Report
from tnexci.spectra.result.rpa import RpaSpectrum
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.result.sources import Overlaps
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.checks import as_matrix, read_only
from tnexci.system.spins import COMPONENTS, components, spin_operator
from tnexci.system.stevens import expanded


def spin_vector(operator: Operator) -> np.ndarray:
    """The c of an operator c·S on every spin."""
    if isinstance(operator, str) and operator in COMPONENTS:
        return np.asarray(np.eye(3)[COMPONENTS.index(operator)])
    if not isinstance(operator, Probe):
        is_name = isinstance(operator, str)
        matrix = spin_operator(operator, 2) if is_name else as_matrix(operator, "the operator")  # type: ignore[arg-type]
        vector = expanded(matrix, 1)[1:]
        if np.allclose(np.tensordot(vector, components(len(matrix)), axes=1), matrix, atol=1e-12):
            return np.asarray(vector)
    raise InputError(
        "spin waves, crystals and models with bonds outside the network take as operators only "
        "the components of the spin, and one-spin matrices that are sums of those"
    )


@dataclass(frozen=True, eq=False)
class SpinSources:
    """Stands for both `Sources` and `Coverage`. A block's `probed` is [vector, kind, component]."""

    blocks: tuple[Block, ...]
    operators: tuple[Operator, ...] | None
    size: float  # S(S + 1)/3

    def check(self, operator: Operator) -> None:
        if self.operators is not None:
            known = list(map(spin_vector, self.operators))
            rank = np.linalg.matrix_rank(known)
            if np.linalg.matrix_rank([*known, spin_vector(operator)]) > rank:
                raise InputError(
                    f"this spectrum holds only the states that "
                    f"{', '.join(operator_names(self.operators))} can reach; for another operator, "
                    "add it to `operators`"
                )

    def overlaps(self, operator: Operator) -> list[Overlaps]:
        vector, size = spin_vector(operator), np.array(self.size_of(operator))
        return [(np.sum(block.probed, axis=1) @ vector, size) for block in self.blocks]  # type: ignore[arg-type]

    def size_of(self, operator: Operator) -> float:
        return self.size * float(np.linalg.norm(spin_vector(operator))) ** 2

    def structure_factor(self, operator: Operator) -> float:
        pairs = zip(self.blocks, self.overlaps(operator), strict=True)
        return float(sum((b.halves == 0) / b.norms @ np.abs(v) ** 2 for b, (v, _) in pairs))


@dataclass(frozen=True, eq=False, repr=False)
class StackedSpectrum(SolvedSpectrum):
    """Of all copies of a layer, with the bonds outside. `state` is that of one layer."""

    model: BulkModel = field(kw_only=True)
    bare: SolvedSpectrum = field(kw_only=True)  # of one layer in its field
    stacking: Stacking = field(kw_only=True)
    owners: tuple[int, ...] = field(kw_only=True)  # for each block, which image it is from

    _lacking = "is that of many layers together, and has no {}"

    @functools.cached_property
    def sources(self) -> Any:
        spin = (max(self.model.dims) - 1) / 2
        return SpinSources(self.blocks, self.operators, spin * (spin + 1) / 3)

    @property
    def coverage(self) -> Any:
        return self.sources

    @property
    def shares(self) -> np.ndarray:
        """[pole, spin of the cell, component]; summed over spins, the `finite_amplitudes`."""
        size = np.array(self.sources.size)
        parts = [np.asarray(block.probed) for block in self.blocks]
        return self.amplitudes_of([(part, size + np.zeros(part.shape[1:])) for part in parts])

    @functools.cached_property
    def numerical_errors(self) -> np.ndarray:
        outside = OUTER_ERROR * self.model.layer.share * self.energies
        spread = self.symmetry_error * ~self.diverging
        return read_only(np.hypot(super().numerical_errors, np.hypot(outside, spread)))

    @functools.cached_property
    def symmetry_error(self) -> float:
        if not self.images:
            return 0.0
        weights = sum(map(self.weights, self.shown_operators), 0 * self.energies)
        pairs = zip(self.owners, self.solutions, strict=True)
        owners = self.in_order([np.full(len(modes.energies), n) for n, modes in pairs])
        lowest = [
            lineshape.lowest_pole(self.energies, np.where(owners == n, weights, 0), 0.0)[0]
            for n in set(self.owners)
        ]
        return float(np.ptp([x for x in lowest if not np.isnan(x)] or [0.0]))

    @functools.cached_property
    def report(self) -> Report:
        return replace(super().report, outer_bonds=self.model.layer_rows()["bonds outside"])

    def __repr__(self) -> str:
        return Spectrum.__repr__(self)

    @property
    def tensors(self) -> Any:
        self.refuse("tensors")

    @property
    def frame_momenta(self) -> Any:
        self.refuse("frame_momenta")


class StackedRpa(StackedSpectrum, RpaSpectrum):
    pass
