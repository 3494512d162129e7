"""Charges on the states of every leg, such that the elements of each tensor have one total."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tnexci.errors import InputError
from tnexci.support.checks import Offset
from tnexci.system.cell import Cell
from tnexci.system.lattice import Lattice, odd_states, sz_levels

Charge = tuple[int, ...]  # one whole number for each conserved quantity
Signs = tuple[int, int]  # by which a stored charge differs from the laboratory's, per step

EVERY_SIGNS = (1, 1), (-1, -1), (-1, 1), (1, -1)
NEGLIGIBLE = 1e-13  # of a tensor's norm: an element that counts as zero

_PRIME = 2**31 - 1  # whole numbers are solved for modulo this


class ChargeGroup(NamedTuple):
    """A product of U(1), whose modulus is 0, and cyclic groups. For fermions, parity is first."""

    moduli: tuple[int, ...]
    signs: tuple[Signs, ...]
    is_fermionic: bool = False

    @property
    def zero(self) -> Charge:
        return (0,) * len(self.moduli)

    def reduced(self, charge: Iterable[int]) -> Charge:
        return tuple(int(q % m if m else q) for q, m in zip(charge, self.moduli, strict=True))

    @functools.cache  # noqa: B019 - there are only a few groups
    def sum(self, one: Charge, other: Charge) -> Charge:
        return self.reduced(a + b for a, b in zip(one, other, strict=True))

    @functools.cache  # noqa: B019
    def minus(self, charge: Charge) -> Charge:
        return self.reduced(-q for q in charge)

    def difference(self, one: Charge, other: Charge) -> Charge:
        return self.sum(one, self.minus(other))

    @functools.cache  # noqa: B019
    def times(self, charge: Charge, signs: tuple[int, ...]) -> Charge:
        return self.reduced(q * sign for q, sign in zip(charge, signs, strict=True))

    @functools.cache  # noqa: B019
    def signs_at(self, offset: Offset) -> tuple[int, ...] | None:
        """The sign that each charge takes at this offset, or None if all are positive."""
        signs = tuple(x ** (offset[0] % 2) * y ** (offset[1] % 2) for x, y in self.signs)
        return signs if -1 in signs else None

    def leading_signs(self, charges: Iterable[Charge]) -> tuple[int, ...]:
        """For each conserved quantity, the sign that makes its first nonzero charge positive."""
        columns = zip(*charges, strict=True)
        return tuple(next((1 if q > 0 else -1 for q in column if q), 1) for column in columns)


@dataclass(frozen=True)
class Grading:
    """The charges of a state, each a tuple with a whole number for every conserved quantity.

    Attributes:
        physical: The charge of each physical state.
        bonds: For each site of the cell, those of the states of its east and its south leg. At the
            far end of a bond they count with the other sign.
        axis: The physical states are those of the spin along this: "z", as stored, or "x".
    """

    group: ChargeGroup
    physical: tuple[Charge, ...]
    bonds: tuple[tuple[tuple[Charge, ...], tuple[Charge, ...]], ...]
    axis: str = "z"

    def on_legs(self, cell: Cell, site: int) -> list[tuple[Charge, ...]]:
        """The charges on a site's physical, north, east, south and west leg."""

        def far_end(step: Offset, bond: int) -> tuple[Charge, ...]:
            signs = tuple(-x for x in self.group.signs_at(step) or [1] * len(self.group.moduli))
            near = self.bonds[cell.neighbour(site, step)][bond]
            return tuple(self.group.times(charge, signs) for charge in near)

        return [self.physical, far_end((0, -1), 1), *self.bonds[site], far_end((-1, 0), 0)]

    def totals(self, cell: Cell, site: int) -> np.ndarray:
        """The charge of each element of a site's tensor, along a last axis."""
        legs = (np.array(charges) for charges in self.on_legs(cell, site))
        totals = functools.reduce(lambda x, y: x[..., None, :] + y, legs)
        moduli = np.array(self.group.moduli)
        return np.where(moduli, totals % np.maximum(moduli, 1), totals)

    def site_totals(
        self, tensors: Sequence[np.ndarray], cell: Cell, lattice: Lattice
    ) -> list[np.ndarray]:
        """The charge of each site's tensor."""
        return [
            self.totals(cell, site).reshape(x.size, -1)[np.abs(x).argmax()]
            for site, x in enumerate(along(self.axis, tensors, lattice))
        ]

    def check(self, tensors: Sequence[np.ndarray], cell: Cell, lattice: Lattice) -> None:
        """Refuse tensors of unit norm, one for each site, that do not keep to these charges."""
        if len(self.bonds) != cell.size:
            raise InputError(f"the charges are for {len(self.bonds)} sites, not {cell.size}")
        odd = odd_states(lattice)
        parities = [x[0] for x in self.physical] if self.group.is_fermionic else None
        if parities != (None if odd is None else odd.tolist()):
            raise InputError("the charges do not have the parities of this lattice's sites")
        for site, tensor in enumerate(along(self.axis, tensors, lattice)):
            if tuple(map(len, self.on_legs(cell, site))) != tensor.shape:
                raise InputError(f"the charges do not fit a tensor of shape {tensor.shape}")
            held = self.totals(cell, site)[np.abs(tensor) > NEGLIGIBLE]
            if (held != held[0]).any():
                raise InputError(f"the tensor at {cell.positions[site]} breaks its charges")


def spin_basis(axis: str, lattice: Lattice, d: int) -> np.ndarray:
    """Columns: the physical states, turned from z to this axis."""
    if axis == "z":
        return np.eye(d)
    m, states = np.linalg.eigh(lattice.operator("Sy", d))
    return np.asarray(((states * np.exp(-0.5j * np.pi * m)) @ states.conj().T).real)


def along(axis: str, tensors: Sequence[np.ndarray], lattice: Lattice) -> list[np.ndarray]:
    """The tensors, with their physical leg in the `spin_basis` of this axis."""
    basis = spin_basis(axis, lattice, len(tensors[0]))
    return [x if axis == "z" else np.tensordot(basis.T, x, axes=1) for x in tensors]


def balance_table(shapes: Sequence[Sequence[int]], cell: Cell, signs: Signs) -> np.ndarray:
    """A row for each element of each tensor, which adds up the charges of its bonds and its site.

    The columns, for each site: the states of its east bond, those of its south bond, and itself.
    """
    starts = np.cumsum([0, *(size for shape in shapes for size in (shape[2], shape[3], 1))])
    tables = []
    for site, shape in enumerate(shapes):
        _, n, e, s, w = np.indices(shape).reshape(5, -1)
        west, north = cell.neighbour(site, (-1, 0)), cell.neighbour(site, (0, -1))
        rows, table = np.arange(len(n)), np.zeros((len(n), starts[-1]), int)
        table[rows, starts[3 * site] + e] += 1
        table[rows, starts[3 * west] + w] -= signs[0]
        table[rows, starts[3 * site + 1] + s] += 1
        table[rows, starts[3 * north + 1] + n] -= signs[1]
        table[rows, starts[3 * site + 2]] = 1
        tables.append(table)
    return np.concatenate(tables)


def bond_charges(
    masks: Sequence[np.ndarray], cell: Cell, physical: np.ndarray, modulus: int, signs: Signs
) -> list[list[np.ndarray]] | None:
    """For each site its east and south charges, if any give the marked elements one total."""
    shapes, marked = [x.shape for x in masks], np.concatenate([x.ravel() for x in masks])
    spins = np.concatenate([np.repeat(physical, x.size // len(x)) for x in masks])
    sizes = [size for shape in shapes for size in (shape[2], shape[3], 1)]
    starts = np.cumsum([0, *sizes])[:-1]
    table = balance_table(shapes, cell, signs)[marked]
    table[:, np.concatenate([starts[::3], starts[1::3]])] = 0  # a bond's first state has no charge
    solution = _solved(np.unique(np.column_stack([table, -spins[marked]]), axis=0), modulus)
    if solution is None:
        return None
    parts = np.split(solution, starts[1:])
    return [parts[n : n + 2] for n in range(0, len(parts), 3)]


def _solved(system: np.ndarray, modulus: int) -> np.ndarray | None:
    """Whole numbers x with system[:, :-1]·x = system[:, -1], and zero wherever that is free."""
    prime, pivots = modulus or _PRIME, list[int]()
    rows = system % prime
    for column in range(rows.shape[1] - 1):
        done = len(pivots)
        if (below := np.flatnonzero(rows[done:, column])).size:
            rows[[done, done + below[0]]] = rows[[done + below[0], done]]
            pivot = rows[done] * pow(int(rows[done, column]), -1, prime) % prime
            rows = (rows - np.outer(rows[:, column], pivot)) % prime
            rows[done] = pivot
            pivots.append(column)
    solution = np.zeros(rows.shape[1] - 1, int)
    solution[pivots] = rows[: len(pivots), -1]
    solution -= prime * (solution > prime // 2)
    errors = system[:, :-1] @ solution - system[:, -1]
    return None if (errors % modulus if modulus else errors).any() else solution


def spin_gradings(
    masks: Sequence[np.ndarray], cell: Cell, lattice: Lattice, axis: str
) -> Iterator[Grading]:
    """Each grading that the marked elements obey: by the spin along the axis, then its parity."""
    if all(mask.all() for mask in masks):
        return
    m = sz_levels(lattice, len(masks[0]))
    flips = np.round(m.max() - m).astype(int)
    # Doubled, since a bond of singlets carries half a flip.
    for physical, modulus, signs in [*((2 * flips, 0, x) for x in EVERY_SIGNS), (flips, 2, (1, 1))]:
        if (bonds := bond_charges(masks, cell, physical, modulus, signs)) is not None:
            group = ChargeGroup((modulus,), (signs,))

            def listed(charges: np.ndarray, group: ChargeGroup = group) -> tuple[Charge, ...]:
                return tuple(group.reduced([q]) for q in charges)

            pairs = tuple((listed(east), listed(south)) for east, south in bonds)
            yield Grading(group, listed(physical), pairs, axis)


def fermion_charges(lattice: Lattice, d: int) -> dict[str, np.ndarray]:
    """Of each physical state: the number of fermions, and twice their Sz if they have a spin."""
    units = {"n": 1} if lattice.particles == "spinless" else {"n": 1, "Sz": 2}
    return {x: np.rint(n * lattice.operator(x, d).diagonal()).astype(int) for x, n in units.items()}


def fermion_grading(masks: Sequence[np.ndarray], cell: Cell, lattice: Lattice) -> Grading | None:
    """The parity, with each bond's first state even, and whatever else these elements conserve."""
    numbers = list(fermion_charges(lattice, len(masks[0])).values())
    tried = [(numbers[0] % 2, 2), *((x, 0) for x in numbers)]
    solved = [(*x, bond_charges(masks, cell, *x, (1, 1))) for x in tried]
    if solved[0][2] is None:
        return None
    physical, moduli, bonds = zip(*(x for x in solved if x[2] is not None), strict=True)
    group = ChargeGroup(moduli, ((1, 1),) * len(moduli), is_fermionic=True)

    def listed(each: Sequence[np.ndarray]) -> tuple[Charge, ...]:
        return tuple(map(group.reduced, zip(*each, strict=True)))

    sites = (zip(*site, strict=True) for site in zip(*bonds, strict=True))
    return Grading(group, listed(physical), tuple((listed(e), listed(s)) for e, s in sites))


def find_grading(tensors: Sequence[np.ndarray], cell: Cell, lattice: Lattice) -> Grading | None:
    """The finest grading that the tensors' zeros show. A spin is tried along z, then along x."""
    if lattice.particles is not None:
        return fermion_grading([np.abs(x) > NEGLIGIBLE for x in tensors], cell, lattice)
    for axis in "zx":
        masks = [np.abs(x) > NEGLIGIBLE for x in along(axis, tensors, lattice)]
        if grading := next(spin_gradings(masks, cell, lattice, axis), None):
            return grading
    return None
