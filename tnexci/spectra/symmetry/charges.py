"""One U(1) sector: the states that change the total S^z of the laboratory by a chosen amount.

In the Néel frame an element of B that adds q on even sites adds −q on odd ones, so a block at one
frame momentum has only a definite |q|. Its part with ΔS^z = q keeps some elements on the even
sites and the others on the odd ones. That mixes k with k + (π, π), and lives on a doubled cell.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from tnexci.ctm.graph import Offset
from tnexci.derivatives.shift import Momentum
from tnexci.errors import InputError
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.symmetry.detection import Charges
from tnexci.system.cell import Cell, entry, overlay, tabulate
from tnexci.system.state import IPEPS
from tnexci.tensor.legs import unpack


def is_total_sz(state: IPEPS, charges: Charges) -> bool:
    """Whether what was found to be conserved in the frame is the laboratory's total S^z."""
    if state.lattice.particles is not None:
        return False  # their labels count the particles too
    sz = state.to_frame("Sz", (0, 0))
    steps = zip(((1, 0), (0, 1)), charges.signs, strict=True)
    return all(np.allclose(state.to_frame("Sz", step), sign * sz) for step, sign in steps)


class Selection:
    """The sector ΔS^z = `wanted`: which blocks to solve, and how to turn them into its states."""

    def __init__(self, state: IPEPS, charges: Charges | None, wanted: float) -> None:
        self.wanted = wanted + 0.0
        if charges is None or not is_total_sz(state, charges):
            raise InputError(
                "sector needs a model that conserves the total Sz and a state whose tensors have "
                "that U(1) symmetry element by element; none was found"
            )
        self._state, self._signs = state, charges.signs
        self._both = np.array([[self.wanted], [-self.wanted]])  # Y of the RPA undoes the change
        if all(self._sign(period) == 1 for period in state.cell.periods):
            charges = Charges(self._changes(charges, state.cell), (1, 1))
        self.charges = charges
        alternates = charges.signs != (1, 1)
        self.doubles = alternates and self.wanted != 0
        self.label = abs(self.wanted) if alternates else self.wanted
        if self.label not in charges.labels:
            known = np.unique([charges.labels, charges.labels * (-1 if alternates else 1)]) + 0.0
            raise InputError(
                f"no B changes Sz by {self.wanted:g}; the sectors of this state are "
                + ", ".join(f"{charge:g}" for charge in known)
            )

    def momenta(self, reachable: list[Momentum]) -> list[Momentum]:
        """The frame momenta to solve at. Of k and k + (π, π), one determines the other."""
        if self.doubles and len(reachable) > 2:
            raise InputError(
                "with a sector in the Néel frame, a probe must repeat with the state's order; "
                "leave out sector, or write the state on a cell that holds the probe's pattern"
            )
        return reachable[:1] if self.doubles else reachable

    def seeds(self, rows: np.ndarray) -> np.ndarray:
        """From what `driven` gives at each frame momentum, the rows to solve for at `momenta`."""
        charges, halves = self.charges, rows.shape[-2]
        if self.doubles:
            rows = rows[:1] + np.sign(self._both[:halves] * charges.change) * rows[1:]
        labels = np.array([[self.label], [charges.opposite(self.label)]])
        return np.asarray(rows * (charges.labels == labels[:halves]))

    def states(self, state: IPEPS, blocks: Sequence[Block]) -> tuple[IPEPS, list[Block]]:
        """The ground state on the cell that the sector's states need, and the blocks on it."""
        if not self.doubles:
            return state, list(blocks)
        pattern = overlay(state.cell.pattern, tabulate(lambda x, y: self._sign((x, y)), 2, 2))
        cell = Cell(pattern)
        ordered = sorted(cell.positions, key=lambda at: entry(pattern, *at))
        tensors = [state.site_tensors[state.cell.site(*at)] for at in ordered]
        index = self._tiled(np.arange(len(self.charges.change)), cell)
        inside = self._changes(self.charges, cell) == self._both

        def spread(rows: np.ndarray, block: Block) -> np.ndarray:
            return np.asarray(rows[:, np.concatenate(index)] * inside[block.halves])

        # Half the norm on twice the cell: the eigenvalues of N, and H among them, stay as they are.
        return IPEPS(tensors, pattern, state.rotation, state.lattice), [
            dataclasses.replace(
                block,
                charge=self.wanted,
                vectors=spread(block.vectors, block),
                images=spread(block.images, block),
                duals=None if block.duals is None else spread(block.duals, block),
            )
            for block in blocks
        ]

    def _sign(self, at: Offset) -> int:
        return int(self._signs[0] ** (at[0] % 2) * self._signs[1] ** (at[1] % 2))

    def _tiled(self, row: np.ndarray, cell: Cell) -> list[np.ndarray]:
        blocks = unpack(row, self._state.site_tensors)
        return [blocks[self._state.cell.site(*at)].ravel() for at in cell.positions]

    def _changes(self, charges: Charges, cell: Cell) -> np.ndarray:
        """ΔS^z of each element of B, on a cell whose periods keep the sign."""
        parts = zip(cell.positions, self._tiled(charges.change, cell), strict=True)
        return np.concatenate([self._sign(at) * part for at, part in parts]) + 0.0
