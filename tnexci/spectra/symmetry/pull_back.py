"""A layer's modes at the image of a momentum, as another estimate of those at the momentum itself.

The bonds outside the network are added to each estimate, and only then is the mean taken. So the
operation need be a symmetry of the layer in its field alone, and not of the whole crystal.
"""

from dataclasses import replace

import numpy as np

from tnexci.ctm.field import frame_moments
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.models.bulk.field import InField
from tnexci.models.bulk.stacking import frame_turns
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.symmetry.order import KeptOperation, kept_operations
from tnexci.spectra.symmetry.space_group import moved_momentum
from tnexci.support.checks import Vector, as_vector
from tnexci.system.state import IPEPS

_FIELD = 1e-3  # of the strongest: by how much an operation may miss the field from outside


class PullBack:
    """One operation, on the spins of the state's cell in the frame of the stored tensors."""

    def __init__(self, state: IPEPS, operation: KeptOperation) -> None:
        cell, count = state.cell, state.lattice.spin_count
        self._state, self._operation = state, operation
        spins = np.array([(*at, j) for at in cell.positions for j in range(count)])
        shifted = spins + np.pad([(0, 0), *cell.periods], [(0, 0), (0, 1)])[:, None]
        images = np.apply_along_axis(lambda x: operation.space.image(tuple(x)), -1, shifted)
        here, there = (frame_turns(state, x[..., :2]) for x in (shifted, images))
        turns = (-1) ** operation.reverses_time * here.mT @ operation.turn.T @ there
        self._turns, self._here, self._there = turns[0], spins[:, :2], images[0, :, :2]
        self._spins = [count * cell.site(x, y) + j for x, y, j in images[0]]
        self._periods = images[1:, 0, :2] - images[0, 0, :2]
        # Or else the image of one mode would be a mixture of several momenta in the frame.
        self.repeats = np.allclose(turns, turns[0], atol=1e-4) and not any(
            cell.site(*period) for period in self._periods
        )

    def image(self, k: Vector) -> Vector:
        return moved_momentum(self._state.lattice, self._operation.on_momenta, k)

    def vectors(self, values: np.ndarray) -> np.ndarray:
        """Take back a vector for each spin, such as its moment: [..., spin, component]."""
        return np.asarray(np.einsum("iab,...ib->...ia", self._turns, values[..., self._spins, :]))

    def block(self, block: Block) -> Block:
        """Take back a block whose `probed` holds its overlaps with the spins of the cell."""
        assert block.probed is not None
        local = self.vectors(block.probed) * np.exp(-1j * self._there @ block.momentum)[:, None]
        momentum = np.linalg.solve(self._state.cell.periods, self._periods @ block.momentum)
        if self._operation.reverses_time:
            block, local, momentum = block.conjugated(), local.conj(), -momentum
        probed = local * np.exp(1j * self._here @ momentum)[:, None]
        return replace(block, momentum=as_vector(momentum, "k"), probed=probed)


def pull_backs(env: FixedPoint, layer: InField) -> list[PullBack]:
    """For each operation but the identity that the order, the layer and its field all keep."""
    moments = frame_moments(env).reshape(-1, 3)
    field = layer.stacking.field(moments)

    def keeps_field(each: PullBack) -> bool:
        miss = layer.stacking.field(each.vectors(moments)) - each.vectors(field)
        return bool(np.abs(miss).max() <= _FIELD * np.abs(field).max() + 1e-9 * layer.scale)

    every = (PullBack(env.state, operation) for operation in kept_operations(env, layer)[1:])
    return [each for each in every if each.repeats and keeps_field(each)]
