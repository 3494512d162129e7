"""How an operator or a probe reaches the vectors of a spectrum's blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tnexci.derivatives.shift import Momentum
from tnexci.errors import InputError
from tnexci.probes.probe import Probe, fingerprint, mean_square
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.matrices.operators import (
    Operator,
    driven,
    frame_momenta,
    named,
    operator_names,
    probes_among,
)
from tnexci.system.state import IPEPS

Overlaps = tuple[np.ndarray, np.ndarray]  # with each vector of a block; the source's squared size


def overlaps_of(block: Block, rows: np.ndarray) -> Overlaps:
    """The overlaps and the sizes of rows that `driven` gives, along the last two axes."""
    return block.overlaps(rows), np.sum(np.abs(rows) ** 2, axis=(-2, -1))


@dataclass(frozen=True, eq=False)
class Sources:
    """An operator's overlaps follow from the state. A probe's took a solve, so blocks keep them."""

    state: IPEPS
    k: Momentum
    operators: Sequence[Operator]
    blocks: tuple[Block, ...]
    _named: dict[tuple[str, Momentum], np.ndarray] = field(default_factory=dict)

    def overlaps(self, operator: Operator) -> list[Overlaps]:
        if not isinstance(operator := named(operator, self.operators), Probe):
            return [overlaps_of(b, self._driven(operator, b.momentum)) for b in self.blocks]
        column, size = self._column(operator), np.array(self.size_of(operator))
        return [(np.asarray(block.probed)[:, column], size) for block in self.blocks]

    def size_of(self, operator: Operator) -> float:
        """|O·A|², against which a weight counts as none."""
        state, operator = self.state, named(operator, self.operators)
        if isinstance(operator, Probe):
            return mean_square(operator, state.lattice.spin_count)
        rows = [self._driven(operator, q)[0] for q in frame_momenta(state, self.k)]
        return float(np.linalg.norm(rows)) ** 2

    def structure_factor(self, operator: Operator) -> float:
        total = 0.0
        for block in self.blocks:
            b = self._driven(operator, block.momentum)[0]
            total += block.norms * (block.halves == 0) @ np.abs(block.dual_vectors.conj() @ b) ** 2
        return float(total)

    def _driven(self, operator: Operator, momentum: Momentum) -> np.ndarray:
        """Kept for names, since every weight, error and sum rule asks again."""
        if not isinstance(operator, str):
            return driven(self.state, self.k, operator, momentum)
        if (operator, momentum) not in self._named:
            self._named[operator, momentum] = driven(self.state, self.k, operator, momentum)
        return self._named[operator, momentum]

    def _column(self, probe: Probe) -> int:
        probes = probes_among(self.operators)
        if probe in probes:
            return probes.index(probe)
        if (wanted := fingerprint(probe)) in (known := list(map(fingerprint, probes))):
            return known.index(wanted)
        pairs = zip(operator_names(self.operators), self.operators, strict=True)
        names = ", ".join(name for name, op in pairs if isinstance(op, Probe))
        raise InputError(
            f"this spectrum was computed for {f'other probes ({names})' if probes else 'no probe'}"
            ". A probe needs a sum over the lattice of its own, even if the spectrum holds every "
            "state: put it among the `operators` of excitations, or of the run file, and run again"
        )
