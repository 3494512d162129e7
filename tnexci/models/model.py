"""A Hamiltonian, and what it becomes in the frame and on the cell of a state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.models.terms import Term, standard_terms, tolerance
from tnexci.support.checks import Offset
from tnexci.system.cell import Cell, Pattern, as_pattern
from tnexci.system.frame import Frame, Spiral, as_rotation
from tnexci.system.lattice import Lattice, as_lattice, common_pattern, same_lattice
from tnexci.system.spins import coupling_size, without_dust
from tnexci.system.state import IPEPS


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Model:
    """A Hamiltonian in the laboratory frame: the sum of its terms over every position.

    Args:
        terms: Maps a tuple of sites to a matrix, whose slowest index is the first site. A site is
            (x, y) for a whole tensor, or (x, y, j) for its spin j. For couplings that vary within
            a cell, give a list of such mappings and a pattern.
        lattice: A `Lattice` or the name of one; square by default.
        pattern: `pattern[y][x]` indexes the list of terms, whose sites count from (x, y). It is
            also the pattern that the optimiser starts from; with a single mapping it is only that.
        rotation: The frame that the optimiser starts from. It does not change the Hamiltonian.

    Attributes:
        lattice: A `Lattice`.
        pattern, rotation: The order that it suggests to the optimiser; either can be None.
        physical_dim: The number of spin states of one tensor.
        scale: The size of the largest coupling: the widest spectrum of any one term.
    """

    lattice: Lattice
    pattern: Pattern | None
    rotation: Spiral | None
    physical_dim: int
    scale: float
    cell: Cell  # on which the couplings repeat
    terms: tuple[tuple[Term, ...], ...]
    recipe: tuple[str, dict[str, Any]] | None = None  # a ready-made model's name and parameters

    def __init__(
        self,
        terms: Mapping[Any, Any] | Sequence[Mapping[Any, Any]],
        lattice: Lattice | str | None = None,
        *,
        pattern: Sequence[Sequence[int]] | None = None,
        rotation: Spiral | str | None = None,
    ) -> None:
        lattice = as_lattice(lattice)
        layout: Pattern = ((0,),)
        varies = isinstance(terms, list | tuple) and all(isinstance(t, Mapping) for t in terms)
        tables = list(terms) if varies and terms else [terms]
        if len(tables) > 1:
            if pattern is None:
                raise InputError(f"{len(tables)} sets of terms need a pattern that places them")
            layout = as_pattern(pattern, len(tables), "set of terms")
        merged, d = standard_terms(tables, layout, lattice)
        self.__dict__.update(
            lattice=lattice,
            pattern=None if pattern is None else as_pattern(pattern),
            rotation=as_rotation(rotation, lattice),
            physical_dim=d,
            scale=max(spread(term.matrix) for site in merged for term in site) or 1.0,
            cell=Cell(layout),
            terms=merged,
        )

    def __repr__(self) -> str:
        return (
            f"<Model d={self.physical_dim}, {sum(map(len, self.terms))} term(s) on "
            f"{self.cell.size} site(s), {self.lattice.name} lattice>"
        )

    def frame_terms(self, state: IPEPS) -> tuple[tuple[Term, ...], ...]:
        """The terms at each site of the state's cell, as they act on its stored tensors."""
        self.check_spins(state)
        spiral = state.rotation
        frame = None if spiral is None else Frame(spiral, state.lattice, state.physical_dim)
        self._check_periods(state.cell, frame)
        return tuple(self._terms_at(at, frame) for at in state.cell.positions)

    def _terms_at(self, at: Offset, frame: Frame | None) -> tuple[Term, ...]:
        terms = []
        for offsets, matrix in self.terms[self.cell.site(*at)]:
            if frame is not None:
                matrix = frame.rotate(matrix, tuple((at[0] + x, at[1] + y) for x, y in offsets))
            terms.append(Term(offsets, without_dust(matrix, coupling_size(matrix))))
        return tuple(terms)

    def check_spins(self, state: IPEPS) -> None:
        ours, theirs, d = self.lattice, state.lattice, self.physical_dim
        if d != state.physical_dim and ours.spin_count == theirs.spin_count:
            raise InputError(
                f"the model has physical dimension {d}, but the state has {state.physical_dim}"
            )
        if d != state.physical_dim or not same_lattice(ours, theirs, d):
            advice = (
                "use a model on the state's lattice: spin_model(..., lattice=state.lattice), or a "
                "model file with that lattice"
            )
            if d == state.physical_dim:
                advice += (
                    ". If the tensors were meant for the model's lattice, use "
                    "IPEPS(state.tensors, state.pattern, state.rotation, model.lattice)"
                )
            raise InputError(
                f"the model and the state are on different lattices, {ours} and {theirs}; {advice}"
            )

    def _check_periods(self, cell: Cell, frame: Frame | None) -> None:
        broken = self._broken_period(cell, frame)
        if broken is None:
            return
        period, offsets = broken
        # Where the couplings repeat with the state's cell, only the rotation can be at fault.
        if frame is not None and self._broken_period(cell, None) is None:
            raise InputError(
                f"the model does not fit the state's frame: its term on {offsets} is not invariant "
                f"under translation by {period} combined with the rotation; use "
                "state.unfolded(), the same state as a larger cell with no rotation"
            )
        advice = "" if frame is None else ", starting from state.unfolded()"
        raise InputError(
            f"the couplings' cell does not fit the state's: the state repeats after {period}, but "
            f"the term on {offsets} does not; write the state on a cell that is a multiple of "
            f"{[list(row) for row in self.cell.pattern]}, with a tensor for each site{advice}"
        )

    def _broken_period(
        self, cell: Cell, frame: Frame | None
    ) -> tuple[Offset, tuple[Offset, ...]] | None:
        """A period of the cell, and the offsets of a term that changes under it, if any does."""
        for x, y in self.cell.positions:
            here = dict(self._terms_at((x, y), frame))
            for dx, dy in cell.periods:
                there = dict(self._terms_at((x + dx, y + dy), frame))
                for offsets in sorted(here.keys() | there.keys()):
                    change = here.get(offsets, 0) - there.get(offsets, 0)
                    matrix = here[offsets] if offsets in here else there[offsets]
                    if np.abs(change).max() > tolerance(matrix):
                        return (dx, dy), offsets
        return None


def spread(matrix: np.ndarray) -> float:
    """The width of a term's spectrum."""
    width = float(np.ptp(np.linalg.eigvalsh(matrix)))
    return width if width > 1e-14 * abs(matrix).max() else 0.0


def smallest_pattern(model: Model) -> Pattern:
    """The one on which the couplings and the lattice repeat."""
    return common_pattern(model.cell.pattern, model.lattice)
