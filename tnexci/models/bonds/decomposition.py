"""Any Hamiltonian, taken apart into what acts on single spins, on pairs, and on more."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tnexci.errors import InputError
from tnexci.models.bonds.listing import POWERS, Interaction
from tnexci.models.bonds.neighbours import PLAQUETTE, Pair, standard
from tnexci.models.model import Model, Products, smallest_pattern
from tnexci.models.terms import Coupling, Spin, by_tensors
from tnexci.support.checks import Offset
from tnexci.system.cell import Cell
from tnexci.system.lattice import is_stacked, places_at
from tnexci.system.spins import as_tensor, components, embedded_sum, ring_exchange, without_dust

_NEGLIGIBLE = 1e-10  # of the largest coupling


class Bond(NamedTuple):
    """All that acts on two spins together. It repeats with `cell_of(model)`."""

    sites: Pair
    displacement: np.ndarray  # Cartesian (x, y, z), from the first site to the second
    matrix: np.ndarray  # the first spin is the slow index; no constant and no one-spin part
    exchange: np.ndarray  # the 3 × 3 J of S·J·S, with its antisymmetric part
    powers: Mapping[str, ArrayLike]  # the biquadratic and higher couplings; or fermions' products
    other: float  # the largest element of what these two leave of the matrix

    @property
    def length(self) -> float:
        return math.hypot(*self.displacement)

    @property
    def dm(self) -> np.ndarray:
        """The D of D·(S_first × S_second)."""
        odd = (self.exchange - self.exchange.T) / 2
        return without_dust(odd[(1, 2, 0), (2, 0, 1)], abs(self.exchange).max())

    @property
    def couplings(self) -> dict[str, np.ndarray]:
        """The couplings that are not zero, as a model file would give them."""
        even = without_dust((self.exchange + self.exchange.T) / 2, abs(self.exchange).max())
        even = _shortest(even, np.ones(3))
        return _nonzero(exchange=even, dm=self.dm, **self.powers, other=self.other)


class Site(NamedTuple):
    """All that acts on one spin alone."""

    site: Spin
    position: np.ndarray
    spin: float
    field: np.ndarray
    single_ion: np.ndarray  # up to a multiple of the identity, which is a constant energy
    other: float

    @property
    def couplings(self) -> dict[str, np.ndarray]:
        anisotropy = _shortest(self.single_ion, np.array([0, 0, 1]))
        return _nonzero(field=self.field, single_ion=anisotropy, other=self.other)


class Cluster(NamedTuple):
    """What a term holds beyond single spins and pairs."""

    tensors: tuple[Offset, ...]
    ring: float
    other: float

    @property
    def couplings(self) -> dict[str, np.ndarray]:
        return _nonzero(ring=self.ring, other=self.other)


def cell_of(model: Model) -> Cell:
    return Cell(smallest_pattern(model))


def bonds_of(model: Model) -> list[Bond]:
    """Each bond of one cell once, the shortest first, however the model was written."""
    if model.lattice.particles is not None:
        return _bonds_of_fermions(model)
    cell, dims, bonds = cell_of(model), model.dims, []
    totals: dict[Pair, np.ndarray] = {}
    for coupling in _couplings(model):
        for first, second in combinations(sorted(coupling.spins), 2):
            pair = standard((first, second), cell)
            totals[pair] = totals.get(pair, 0) + _part(coupling, (first, second))
    for pair, matrix in totals.items():
        if abs(matrix).max() <= _NEGLIGIBLE * model.scale:
            continue
        step = _place(model, pair[1]) - _place(model, pair[0])
        bonds.append(as_bond(pair, step, matrix, dims, model.scale))
    return sorted(bonds, key=lambda b: (round(b.length, 9), b.sites))


def products_of(model: Model) -> tuple[Products, ...]:
    """The matrices of fermions must not be taken apart as if they were those of spins."""
    if model.products is None:
        raise InputError(
            "this model of fermions has only matrices, as one from a result does; to list or draw "
            "its terms, take the model from its file or from fermion_model"
        )
    return model.products


def _bonds_of_fermions(model: Model) -> list[Bond]:
    none, bonds = np.zeros((3, 3)), []
    for sites, products in products_of(model):
        if len(ends := list(dict.fromkeys(sites))) == 2:
            step = _place(model, ends[1]) - _place(model, ends[0])
            bonds.append(Bond((ends[0], ends[1]), step, none, none, products, 0.0))
    return sorted(bonds, key=lambda b: round(b.length, 9))


def as_bond(
    pair: Pair, step: np.ndarray, matrix: np.ndarray, dims: Sequence[int], scale: float
) -> Bond:
    # S·S has only as many eigenvalues as the smaller spin has states, which limits its powers.
    names = [name for name, power in POWERS.items() if power < min(dims[j] for *_, j in pair)]
    units = [Interaction(unit.reshape(3, 3), {}) for unit in np.eye(9)]
    units += [Interaction(np.zeros((3, 3)), {name: 1.0}) for name in names]
    basis = [_part([*unit.couplings(pair, dims)][-1], pair) for unit in units]
    values, other = _fit(matrix, basis, scale)
    powers = {name: float(x) for name, x in zip(names, values[9:], strict=True) if x}
    matrix = without_dust(matrix, scale)
    return Bond(pair, step, matrix, values[:9].reshape(3, 3), powers, other)


def sites_of(model: Model) -> list[Site]:
    """Each spin of one cell."""
    cell, dims = cell_of(model), model.dims
    totals = {
        (*at, j): np.zeros((d, d), complex) for at in cell.positions for j, d in enumerate(dims)
    }
    for coupling in _couplings(model):
        for x, y, j in coupling.spins:
            totals[*cell.positions[cell.site(x, y)], j] += _part(coupling, [(x, y, j)])
    return [as_site(site, _place(model, site), x, model.scale) for site, x in totals.items()]


def as_site(site: Spin, place: np.ndarray, matrix: np.ndarray, scale: float) -> Site:
    s = components(d := len(matrix))
    squares = _traceless(np.array([a @ b + b @ a for a in s for b in s]) / 2)
    values, other = _fit(matrix, [*-s, *squares], scale)
    anisotropy = values[3:].reshape(3, 3)
    anisotropy = anisotropy - np.median(anisotropy.diagonal()) * np.eye(3)
    anisotropy = without_dust(anisotropy, scale)
    return Site(site, place, (d - 1) / 2, values[:3], anisotropy, other)


def clusters_of(model: Model) -> list[Cluster]:
    """The terms of one cell that couple three or more spins at once."""
    dims, clusters = model.dims, []
    for tensors, couplings in by_tensors(x for x in _couplings(model) if len(x.spins) > 2).items():
        spins = [(*at, j) for at in tensors for j in range(len(dims))]
        sizes = dims * len(tensors)
        parts = [(x.matrix, x.spins) for x in couplings]
        for x, count in product(couplings, range(3)):
            parts += [(-_part(x, few), few) for few in combinations(x.spins, count)]
        matrix = embedded_sum([(part, list(map(spins.index, on))) for part, on in parts], sizes)
        basis = []
        if is_stacked(model.lattice) and sorted(PLAQUETTE) == _from_first(tensors):
            corners = [len(dims) * sorted(PLAQUETTE).index(corner) for corner in PLAQUETTE]
            layers = [(ring_exchange(d), [c + j for c in corners]) for j, d in enumerate(dims)]
            basis = [embedded_sum(layers, sizes)]
        ring, other = _fit(matrix, basis, model.scale)
        if ring.any() or other:
            clusters.append(Cluster(tensors, float(ring.sum()), other))
    return clusters


def format_numbers(values: ArrayLike) -> str:
    """Numbers as a model file would give them, to six digits."""
    array = np.asarray(values)
    if array.ndim:
        return f"[{', '.join(map(format_numbers, without_dust(array, abs(array).max())))}]"
    return f"{array + 0:.6g}"


def format_couplings(couplings: Mapping[str, ArrayLike]) -> str:
    return ", ".join(f"{name} = {format_numbers(value)}" for name, value in couplings.items())


def _nonzero(**values: ArrayLike) -> dict[str, np.ndarray]:
    return {name: np.asarray(value) for name, value in values.items() if np.any(value)}


def _shortest(matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """The number, the diagonal or the matrix that `as_tensor` would make this from."""
    for form in (np.array(matrix[2, 2]), matrix.diagonal()):
        if abs(as_tensor(form, "", diagonal) - matrix).max() <= _NEGLIGIBLE * abs(matrix).max():
            return form
    return without_dust(matrix, abs(matrix).max())


def _place(model: Model, spin: Spin) -> np.ndarray:
    return np.asarray(places_at(model.lattice, spin[:2])[spin[2]])


def _from_first(tensors: Sequence[Offset]) -> list[Offset]:
    return [(x - tensors[0][0], y - tensors[0][1]) for x, y in tensors]


def _couplings(model: Model) -> Iterator[Coupling]:
    """The couplings of `cell_of(model)`, each in its place."""
    for x, y in cell_of(model).positions:
        yield from (each.seen_from((-x, -y)) for each in model.couplings[model.cell.site(x, y)])


def _part(coupling: Coupling, spins: Sequence[Spin]) -> np.ndarray:
    """The matrix on these of its spins that is traceless on each, in the mean over the others."""
    stacks, slots = coupling.factors, list(map(coupling.spins.index, spins))
    means = [(np.einsum("aii->a", x) / x.shape[1], [n]) for n, x in enumerate(stacks)]
    others = [x for n, mean in enumerate(means) if n not in slots for x in mean]
    numbers = np.einsum(coupling.numbers, range(len(stacks)), *others, slots)
    return Coupling("", tuple(spins), numbers, tuple(_traceless(stacks[n]) for n in slots)).matrix


def _traceless(stack: np.ndarray) -> np.ndarray:
    d = stack.shape[1]
    return np.asarray(stack - np.multiply.outer(np.einsum("aii->a", stack) / d, np.eye(d)))


def _fit(matrix: np.ndarray, basis: Sequence[np.ndarray], scale: float) -> tuple[np.ndarray, float]:
    """The real coefficients of Hermitian matrices that come closest, and how far off they are."""
    table = np.reshape(basis, (len(basis), matrix.size)).T
    values = np.linalg.lstsq(table, matrix.ravel(), rcond=1e-10)[0].real
    left = float(abs(matrix.ravel() - table @ values).max())
    values = np.where(abs(values) > _NEGLIGIBLE * scale, values, 0.0)
    return values, left if left > _NEGLIGIBLE * scale else 0.0
