"""Any Hamiltonian, taken apart into what acts on single spins, on pairs, and on more."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tnexci.models.bonds.listing import POWERS, Interaction
from tnexci.models.bonds.neighbours import PLAQUETTE, Pair, standard
from tnexci.models.model import Model, smallest_pattern
from tnexci.models.terms import Spin
from tnexci.support.checks import Offset
from tnexci.system.cell import Cell
from tnexci.system.lattice import is_stacked, places_at
from tnexci.system.spins import as_tensor, components, embed, ring_exchange, without_dust

_NEGLIGIBLE = 1e-10  # of the largest coupling


class Bond(NamedTuple):
    """All that acts on two spins together. It repeats with `cell_of(model)`."""

    sites: Pair
    displacement: np.ndarray  # Cartesian (x, y, z), from the first site to the second
    matrix: np.ndarray  # the first spin is the slow index; no constant and no one-spin part
    exchange: np.ndarray  # the 3 × 3 J of S·J·S, with its antisymmetric part
    powers: dict[str, float]  # the biquadratic and higher couplings that are not zero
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
        """Those that are not zero, as a model file would give them."""
        even = _shortest((self.exchange + self.exchange.T) / 2, np.ones(3))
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
    cell, dims, bonds = cell_of(model), _dims(model), []
    totals: dict[Pair, np.ndarray] = {}
    for spins, matrix in _terms(model):
        for i, j in combinations(range(len(spins)), 2):
            pair = standard((spins[i], spins[j]), cell)
            part = _part(matrix, (i, j), [dims[spin[2]] for spin in spins])
            totals[pair] = totals.get(pair, 0) + part
    for (first, second), matrix in totals.items():
        if abs(matrix).max() <= _NEGLIGIBLE * model.scale:
            continue
        sizes = dims[first[2]], dims[second[2]]
        # S·S has only min(sizes) eigenvalues, so higher powers are sums of lower ones.
        names = [name for name, power in POWERS.items() if power < min(sizes)]
        units = [Interaction(unit.reshape(3, 3), {}) for unit in np.eye(9)]
        units += [Interaction(np.zeros((3, 3)), {name: 1.0}) for name in names]
        basis = [_part(unit.matrix((first, second), dims), (0, 1), sizes) for unit in units]
        values, other = _fit(matrix, basis, model.scale)
        powers = {name: float(x) for name, x in zip(names, values[9:], strict=True) if x}
        step = _place(model, second) - _place(model, first)
        matrix = without_dust(matrix, model.scale)
        bonds.append(Bond((first, second), step, matrix, values[:9].reshape(3, 3), powers, other))
    return sorted(bonds, key=lambda b: (round(b.length, 9), b.sites))


def sites_of(model: Model) -> list[Site]:
    """Each spin of one cell."""
    cell, dims, sites = cell_of(model), _dims(model), []
    totals = {
        (*at, j): np.zeros((d, d), complex) for at in cell.positions for j, d in enumerate(dims)
    }
    for spins, matrix in _terms(model):
        for slot, (x, y, j) in enumerate(spins):
            part = _part(matrix, (slot,), [dims[spin[2]] for spin in spins])
            totals[*cell.positions[cell.site(x, y)], j] += part
    for site, matrix in totals.items():
        s = components(d := len(matrix))
        squares = [_part(a @ b + b @ a, (0,), [d]) / 2 for a in s for b in s]
        values, other = _fit(matrix, [*-s, *squares], model.scale)
        anisotropy = values[3:].reshape(3, 3)
        anisotropy = anisotropy - np.median(anisotropy.diagonal()) * np.eye(3)
        anisotropy = without_dust(anisotropy, model.scale)
        sites.append(Site(site, _place(model, site), (d - 1) / 2, values[:3], anisotropy, other))
    return sites


def clusters_of(model: Model) -> list[Cluster]:
    """The terms of one cell that couple three or more spins at once."""
    dims, clusters = _dims(model), []
    for spins, matrix in _terms(model):
        if len(spins) < 3:
            continue
        sizes = [dims[spin[2]] for spin in spins]
        for count in range(3):
            for slots in combinations(range(len(spins)), count):
                matrix = matrix - embed(_part(matrix, slots, sizes), slots, sizes)
        tensors = tuple(dict.fromkeys(spin[:2] for spin in spins))
        basis = []
        if is_stacked(model.lattice) and sorted(PLAQUETTE) == _from_first(tensors):
            corners = [len(dims) * sorted(PLAQUETTE).index(corner) for corner in PLAQUETTE]
            layers = [(ring_exchange(d), [c + j for c in corners]) for j, d in enumerate(dims)]
            basis = [np.sum([embed(ring, slots, sizes) for ring, slots in layers], axis=0)]
        ring, other = _fit(matrix, basis, model.scale)
        if ring.any() or other:
            clusters.append(Cluster(tensors, float(ring.sum()), other))
    return clusters


def format_numbers(values: ArrayLike) -> str:
    """As in a model file, to six digits."""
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


def _dims(model: Model) -> tuple[int, ...]:
    return model.lattice.spin_dims(model.physical_dim)


def _place(model: Model, spin: Spin) -> np.ndarray:
    return np.asarray(places_at(model.lattice, spin[:2])[spin[2]])


def _from_first(tensors: Sequence[Offset]) -> list[Offset]:
    return [(x - tensors[0][0], y - tensors[0][1]) for x, y in tensors]


def _terms(model: Model) -> Iterator[tuple[list[Spin], np.ndarray]]:
    """Each term of one cell, with the spins that it acts on in ascending order."""
    count = model.lattice.spin_count
    for x, y in cell_of(model).positions:
        for offsets, matrix in model.terms[model.cell.site(x, y)]:
            yield [(x + dx, y + dy, j) for dx, dy in offsets for j in range(count)], matrix


def _part(matrix: np.ndarray, slots: Sequence[int], dims: Sequence[int]) -> np.ndarray:
    """The part of a matrix that is traceless on each of these spins, and the identity elsewhere."""
    part, count = _reduced(matrix, slots, dims), len(slots)
    sizes = [dims[slot] for slot in slots]
    for slot in range(count):
        rest = [other for other in range(count) if other != slot]
        part = part - embed(_reduced(part, rest, sizes), rest, sizes)
    return part


def _reduced(matrix: np.ndarray, slots: Sequence[int], dims: Sequence[int]) -> np.ndarray:
    """The mean over the states of all other spins."""
    count, size = len(dims), math.prod(dims[slot] for slot in slots)
    columns = [count + slot if slot in slots else slot for slot in range(count)]
    kept = [*slots, *(count + slot for slot in slots)]
    traced = np.einsum(matrix.reshape(*dims, *dims), [*range(count), *columns], kept)
    return np.asarray(traced.reshape(size, size) * size / len(matrix))


def _fit(matrix: np.ndarray, basis: Sequence[np.ndarray], scale: float) -> tuple[np.ndarray, float]:
    """The real coefficients of Hermitian matrices that come closest, and how far off they are."""
    table = np.reshape(basis, (len(basis), matrix.size)).T
    values = np.linalg.lstsq(table, matrix.ravel(), rcond=1e-10)[0].real
    left = float(abs(matrix.ravel() - table @ values).max())
    values = np.where(abs(values) > _NEGLIGIBLE * scale, values, 0.0)
    return values, left if left > _NEGLIGIBLE * scale else 0.0
