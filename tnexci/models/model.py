"""A Hamiltonian, and what it becomes in the frame and on the cell of a state."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tnexci.crystals.crystal import Crystal
from tnexci.errors import InputError
from tnexci.models.energy_scale import van_vleck
from tnexci.models.factored import Factored, distance, first_difference, total
from tnexci.models.terms import (
    Coupling,
    Spin,
    Term,
    by_tensors,
    factored,
    from_matrices,
    merged,
    spread,
)
from tnexci.support.checks import Offset, positive_number
from tnexci.support.diagnostics import Diagnostic
from tnexci.support.expressions import parameter_values
from tnexci.system.cell import Cell, Pattern, as_pattern, entry
from tnexci.system.frame import Frame, Spiral, as_rotation
from tnexci.system.lattice import Lattice, as_lattice, common_pattern, refuse_fermions, same_lattice
from tnexci.system.spins import coupling_size, without_dust
from tnexci.system.state import IPEPS, frame_of

Products = tuple[tuple[Spin, ...], dict[str, np.ndarray]]  # sites, and coefficients by product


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
        crystal: The `Crystal` that it is on, or None. The three above are then its layer's.
        order: The propagation vector that was named, or None.
        filling: The fermions per site that the optimiser must keep, or None.
    """

    lattice: Lattice
    pattern: Pattern | None
    rotation: Spiral | None
    physical_dim: int
    cell: Cell  # on which the couplings repeat
    couplings: tuple[tuple[Coupling, ...], ...]  # at each site, from their north-west corners
    recipe: tuple[str, dict[str, Any]] | None = None  # a ready-made model's name and parameters
    crystal: Crystal | None = None
    order: tuple[float, ...] | None = None
    filling: float | None = None
    products: tuple[Products, ...] | None = None  # of one cell, if fermions were written so
    beyond: tuple[Any, ...] = ()  # numbers that its terms do not show, for fingerprints
    is_pinned: bool = False  # whether bonds outside fix a direction that its terms leave free
    _maker: tuple[Callable[[Mapping[str, Any]], "Model"], dict[str, Any]] | None = None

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
        couplings, dims = from_matrices(tables, lattice)
        placed = self.from_couplings(couplings, dims, layout, lattice, pattern, rotation)
        self.__dict__.update(vars(placed))
        for site in self._sums:
            for term in site:
                if (error := distance(term, [term.adjoint()])) > term.tolerance:
                    raise InputError(
                        f"the model is not Hermitian: its term on {term.offsets} differs from its "
                        f"adjoint by about {error:.3g}; is a conjugate term missing?"
                    )

    @staticmethod
    def from_couplings(
        tables: Sequence[Sequence[Coupling]],
        dims: tuple[int, ...],
        layout: Pattern,
        lattice: Lattice,
        pattern: Sequence[Sequence[int]] | None,
        rotation: Spiral | str | None,
    ) -> "Model":
        """From lists of Hermitian couplings, which `layout` places, on spins of `dims` states."""
        cell, model = Cell(layout), object.__new__(Model)
        placed: list[list[Coupling]] = [[] for _ in range(cell.size)]
        for site, at in enumerate(cell.positions):
            for coupling in tables[entry(layout, *at)]:
                left, top = map(min, zip(*coupling.tensors, strict=True))
                placed[cell.neighbour(site, (left, top))].append(coupling.seen_from((left, top)))
        model.__dict__.update(
            lattice=lattice,
            pattern=None if pattern is None else as_pattern(pattern),
            rotation=as_rotation(rotation, lattice),
            physical_dim=math.prod(dims),
            cell=cell,
            couplings=tuple(map(tuple, placed)),
        )
        return model

    def __repr__(self) -> str:
        return (
            f"<Model d={self.physical_dim}, {sum(map(len, self._groups))} term(s) on "
            f"{self.cell.size} site(s), {self.lattice.name} lattice>"
        )

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each named parameter."""
        return parameter_values(self._maker[1]) if self._maker else {}

    def with_parameters(self, **values: float) -> "Model":
        """The same model, with other values for some of its `parameters`."""
        if unknown := [name for name in values if name not in self.parameters]:
            known = ", ".join(self.parameters) or "none"
            raise InputError(f"the model has no parameter {unknown[0]}. Known: {known}")
        return self._maker[0](self._maker[1] | values) if self._maker else self

    def parametrise(
        self, maker: Callable[[Mapping[str, Any]], "Model"], parameters: Mapping[str, Any]
    ) -> None:
        """For whatever makes a model, to say how it is made again."""
        vars(self)["_maker"] = maker, dict(parameters)

    @property
    def outer_bonds(self) -> tuple[Any, ...]:
        """An `OuterBond` for each bond of one cell that a field and the RPA treat."""
        return ()

    def searched(self, bond: int) -> "Model":
        """What a search at this D minimises. It is refused if no such network suits the model."""
        return self

    def doubts(self) -> Iterable[Diagnostic]:
        """Warnings about treating this model with a network."""
        return ()

    def felt(self, state: IPEPS, moments: Callable[[], np.ndarray]) -> "Model":
        """What the state's tensors feel, with the field of any bonds outside the network.

        `moments` gives ⟨S⟩ as [site, spin, component], in the frame of the stored tensors.
        """
        return self

    @property
    def dims(self) -> tuple[int, ...]:
        """The number of states of each spin of a tensor."""
        return self.lattice.spin_dims(self.physical_dim)

    @functools.cached_property
    def scale(self) -> float:
        """The widest spectrum of any one term, which is the unit of tolerances.

        It is |J| for an exchange between spins ½, but S(2S + 1)|J| for spins S.
        """
        widest = max(spread(x, self.dims) for site in self._groups for x in site.values())
        return positive_number("the largest coupling", widest or 1.0)

    @functools.cached_property
    def energy_scale(self) -> float:
        """About half the energy of an excitation, which sets the default width and window.

        It is J for the spin-½ Heisenberg model on the square lattice.
        """
        terms = [[term.times(1 / self.scale) for term in site] for site in self._hermitian]
        return self.scale * (
            round(van_vleck(terms, self.cell, self.lattice, self.physical_dim) / 2**0.5, 12) or 1.0
        )

    def with_energy_scale(self, energy_scale: float) -> "Model":
        """For a stored run, which keeps the width and window that it began with."""
        vars(model := copy.copy(self))["energy_scale"] = energy_scale
        return model

    @property
    def _groups(self) -> list[dict[tuple[Offset, ...], list[Coupling]]]:
        return list(map(by_tensors, self.couplings))

    @functools.cached_property
    def _sums(self) -> list[list[Factored]]:
        return [[factored(x, self.dims) for x in site.values()] for site in self._groups]

    @functools.cached_property
    def _hermitian(self) -> list[list[Factored]]:
        return [[total([x, x.adjoint()]).times(0.5) for x in site] for site in self._sums]

    def factored(self, state: IPEPS | None = None) -> list[list[Factored]]:
        """The terms at each site of the state's cell, as they act on its stored tensors.

        Without a state, at each site of the couplings' cell and in the laboratory frame.
        """
        if state is None:
            return self._hermitian
        self.check_fit(state)
        frame, sites = frame_of(state), []
        for x, y in state.cell.positions:
            terms = self._hermitian[self.cell.site(x, y)]
            if frame is not None:
                terms = [
                    t.turned(frame.unitary((x + i, y + j)) for i, j in t.offsets) for t in terms
                ]
            sites.append(terms)
        return sites

    @property
    def terms(self) -> tuple[tuple[Term, ...], ...]:
        """As `factored()`, but as whole matrices, which are large for large spins."""

        def term(offsets: tuple[Offset, ...], couplings: list[Coupling]) -> Term:
            spins = [(*at, j) for at in offsets for j in range(self.lattice.spin_count)]
            return Term(offsets, merged(couplings, spins, self.dims))

        return tuple(tuple(term(*group) for group in site.items()) for site in self._groups)

    def frame_terms(self, state: IPEPS) -> tuple[tuple[Term, ...], ...]:
        """As `factored(state)`, but as whole matrices."""
        self.check_fit(state)
        terms, frame = self.terms, frame_of(state)

        def term(at: Offset, offsets: tuple[Offset, ...], matrix: np.ndarray) -> Term:
            if frame is not None:
                matrix = frame.rotate(matrix, tuple((at[0] + x, at[1] + y) for x, y in offsets))
            return Term(offsets, without_dust(matrix, coupling_size(matrix)))

        places = state.cell.positions
        return tuple(tuple(term(at, *x) for x in terms[self.cell.site(*at)]) for at in places)

    def refuse_fermions(self, what: str) -> None:
        if self.crystal is None:  # a crystal holds spins, and may have no layer
            refuse_fermions(self.lattice, what)

    def check_spins(self, state: IPEPS) -> None:
        ours, theirs, d = self.lattice, state.lattice, self.physical_dim
        if ours.particles != theirs.particles:
            model, held = (x.particles or "spins" for x in (ours, theirs))
            raise InputError(f"the model's sites hold {model!r}, but the state's hold {held!r}")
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

    def check_fit(self, state: IPEPS) -> None:
        """Refuse a state with other spins, or in whose frame the terms do not repeat as it does."""
        self.check_spins(state)
        cell, frame = state.cell, frame_of(state)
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
        for (site, here), period in itertools.product(enumerate(self._hermitian), cell.periods):
            there = self._hermitian[self.cell.neighbour(site, period)]
            if frame is not None:
                unitary = frame.unitary(period)
                there = [term.turned([unitary] * len(term.offsets)) for term in there]
            if there is not here and (offsets := first_difference(here, there)):
                return period, offsets
        return None


def smallest_pattern(model: Model) -> Pattern:
    """The one on which the couplings and the lattice repeat."""
    return common_pattern(model.cell.pattern, model.lattice)
