"""Which operators a spectrum can give weights for, when it does not hold every state."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from tnexci.derivatives.shift import Momentum
from tnexci.errors import InputError
from tnexci.probes.probe import Probe
from tnexci.spectra.matrices.block import Block
from tnexci.spectra.matrices.operators import (
    Operator,
    check_on_fermions,
    driven,
    frame_momenta,
    named,
    operator_names,
    removes_at_minus_k,
)
from tnexci.system.state import IPEPS


@dataclass(frozen=True, eq=False)
class Coverage:
    """What the solver looked for. Any `rows` are a stack of what `driven` gives, of size 1."""

    state: IPEPS
    k: Momentum
    operators: tuple[Operator, ...] | None
    is_adaptive: bool
    blocks: tuple[Block, ...]
    halves: int  # how many of those two rows the method uses

    def check(self, operator: Operator) -> None:
        asked = self.operators or ()
        if isinstance(operator, str) and operator in (op for op in asked if isinstance(op, str)):
            return
        check_on_fermions(self.state, [operator], self.halves)
        is_probe = isinstance(named(operator, asked), Probe)  # which `Sources` checks
        if not (is_probe or self._includes(operator)):
            raise InputError(
                f"this spectrum holds only the states that {', '.join(operator_names(asked))} can "
                "reach; for another operator, add it to `operators`, or pass operators=None for "
                "every state"
            )

    def _includes(self, operator: Operator) -> bool:
        """Whether this is a combination of the operators, and the states it creates were sought."""
        state, lattice = self.state, self.state.lattice
        wanted, size = self._matrix(operator)
        if self.operators is None:
            return True
        known = [self._matrix(op)[0] for op in self._plain]
        if not (known and _spanned(wanted[None], np.array(known))):
            return False
        if lattice.spin_count == 1 and lattice.pattern is None and not removes_at_minus_k(state):
            return True
        # A name gets the phase of each spin's position, and a matrix on several spins does not.
        return all(
            self.reaches(q, driven(state, self.k, operator, q)[None] / size)
            for q in frame_momenta(state, self.k)
        )

    def reaches(self, momentum: Momentum, rows: np.ndarray) -> bool:
        """Whether the solver looked for the states that these B create at this frame momentum."""
        if self.operators is None:
            return True
        state, k = self.state, self.k
        seeds = [driven(state, k, op, momentum) / self._matrix(op)[1] for op in self._plain]
        if not seeds:
            return False
        if self.is_adaptive:
            return _spanned(
                self._flat(rows), np.vstack([self._flat(np.array(seeds)), self._idle()])
            )
        # The full solver takes a whole charge sector as soon as a seed has an element in it.
        solved = [_elements(b) for b in self.blocks if math.dist(b.momentum, momentum) < 1e-9]
        if len(seeds) < len(self.operators):  # a probe may have reached only another parity of it
            solved = []
        return self._have_elements(rows, [*seeds, *solved])

    def within_sector(self, rows: np.ndarray) -> bool:
        """False if the spectrum was kept to one ΔS^z, and these B create states with another."""
        charges = {block.charge for block in self.blocks}
        if len(charges) != 1 or None in charges:
            return True
        return self._have_elements(rows, list(map(_elements, self.blocks)))

    @property
    def _plain(self) -> list[Operator]:
        return [op for op in self.operators or () if not isinstance(op, Probe)]

    def _flat(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, : self.halves].reshape(len(rows), -1)

    def _matrix(self, operator: Operator) -> tuple[np.ndarray, float]:
        """Flattened and divided by its largest element, and that element."""
        matrix = self.state.lattice.operator(operator, self.state.physical_dim).ravel()
        size = float(np.abs(matrix).max()) or 1.0
        return matrix / size, size

    def _have_elements(self, rows: np.ndarray, others: list[np.ndarray]) -> bool:
        """Whether the rows create their states with only the elements that the others have."""
        outside = (np.abs(self._flat(np.array(others))) < 1e-9).all(axis=0)
        return _spanned(self._flat(rows) * outside, self._idle() * outside)

    def _idle(self) -> np.ndarray:
        """Each site's own tensor as a B, which creates no state."""
        rows = [a.ravel() for a in self.state.site_tensors]
        return np.asarray(scipy.linalg.block_diag(*rows, *map(np.conj, rows * (self.halves - 1))))


def _elements(block: Block) -> np.ndarray:
    """How large each element gets in the block's vectors, for X and for Y."""
    sizes = np.abs(block.vectors)
    return np.array([sizes[block.halves == half].max(axis=0, initial=0) for half in (0, 1)])


def _spanned(rows: np.ndarray, others: np.ndarray) -> bool:
    rest = rows.T - others.T @ np.linalg.lstsq(others.T, rows.T, rcond=1e-10)[0]
    return bool(np.linalg.norm(rest) < 1e-8)
