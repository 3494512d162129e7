"""Couplings between spins, and the terms into which those on the same tensors are merged."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from reprlib import repr as brief
from typing import NamedTuple

import numpy as np
import scipy

from tnexci.errors import InputError
from tnexci.models.factored import ROUNDING, Factored, split, total
from tnexci.support.checks import Offset, as_array, as_list, as_matrix, is_integer
from tnexci.system.lattice import Lattice
from tnexci.system.orbitals import STATES, odd_part, parities
from tnexci.system.spins import MAX_PHYSICAL_DIM, components, embed, embedded_sum, multiplicity

MAX_TERM_SIZE = 4096
_LONGEST = 3  # tensors along the window of a term. A single measurement may take any number.
_SMALL = 256  # states, up to which a matrix is diagonalised without looking for its blocks

Spin = tuple[int, int, int]  # the tensor's x and y, and which of its spins


class Term(NamedTuple):
    """A matrix on the tensors at `offsets`, the first being its slowest index.

    The offsets are distinct and sorted, and the smallest dx and the smallest dy are 0.
    """

    offsets: tuple[Offset, ...]
    matrix: np.ndarray


class Coupling(NamedTuple):
    """Σ numbers[a, b, …] factors[0][a] factors[1][b] …, with one stack of factors for each spin.

    For an exchange the numbers are the 3 × 3 matrix J, and both stacks are (Sx, Sy, Sz).
    """

    name: str  # a key of a model file, such as "exchange" or "field"; or "matrix"
    spins: tuple[Spin, ...]
    numbers: np.ndarray
    factors: tuple[np.ndarray, ...]
    written: np.ndarray | None = None  # its matrix, where the factors would round it otherwise

    @classmethod
    def nothing(cls, dims: tuple[int, ...]) -> "Coupling":
        return cls("field", ((0, 0, 0),), np.zeros(3), (components(dims[0]),))

    @property
    def matrix(self) -> np.ndarray:
        """On its own spins, the first being the slowest index. Files hash it to the last bit."""
        if self.written is not None:
            return self.written
        n = len(self.spins)
        stacks = [x for a, stack in enumerate(self.factors) for x in (stack, [a, n + a, 2 * n + a])]
        matrix = np.einsum(self.numbers, range(n), *stacks, range(n, 3 * n))
        return np.asarray(matrix.reshape(math.prod(matrix.shape[:n]), -1))

    @property
    def tensors(self) -> tuple[Offset, ...]:
        return tuple(sorted({(x, y) for x, y, _ in self.spins}))

    def seen_from(self, origin: Offset) -> "Coupling":
        return self._replace(
            spins=tuple((x - origin[0], y - origin[1], j) for x, y, j in self.spins)
        )


def by_tensors(couplings: Iterable[Coupling]) -> dict[tuple[Offset, ...], list[Coupling]]:
    """The couplings that make up each term, with the terms in their standard order."""
    groups: dict[tuple[Offset, ...], list[Coupling]] = {}
    for coupling in couplings:
        groups.setdefault(coupling.tensors, []).append(coupling)
    return dict(sorted(groups.items()))


def factored(couplings: Sequence[Coupling], dims: tuple[int, ...]) -> Factored:
    """The sum of couplings on the same tensors, whose spins have these numbers of states."""
    return total([_by_tensor(coupling, dims) for coupling in couplings])


def _by_tensor(coupling: Coupling, dims: tuple[int, ...]) -> Factored:
    tensors, spins = coupling.tensors, coupling.spins
    if len(tensors) == 1:
        matrix = embed(coupling.matrix, [j for _, _, j in spins], dims)
        size = abs(matrix).max() or 1.0
        return Factored(tensors, np.array([size]), (matrix[None] / size,))
    stacks = dict(zip(spins, coupling.factors, strict=True))
    factors = tuple(
        functools.reduce(
            np.kron, (stacks.get((*at, j), np.eye(n)[None]) for j, n in enumerate(dims))
        )
        for at in tensors
    )
    numbers = coupling.numbers.transpose([spins.index(spin) for spin in sorted(spins)])
    return Factored(tensors, numbers.reshape(list(map(len, factors))), factors)


def merged(couplings: Iterable[Coupling], spins: list[Spin], dims: tuple[int, ...]) -> np.ndarray:
    """The Hermitian part of their sum, as a matrix on these spins."""
    sums: dict[tuple[Spin, ...], np.ndarray] = {}
    for coupling in couplings:
        sums[coupling.spins] = sums.get(coupling.spins, 0) + coupling.matrix
    parts = [(as_array(x, "a term"), list(map(spins.index, on))) for on, x in sums.items()]
    matrix = embedded_sum(parts, [dims[j] for _, _, j in spins])
    if not all(np.array_equal(x, x.conj().T) for x, _ in parts):
        matrix = matrix / 2 + matrix.conj().T / 2
    return as_array(matrix, "a term") if np.iscomplexobj(matrix) else matrix


def spread(couplings: Sequence[Coupling], dims: tuple[int, ...]) -> float:
    """The width of the spectrum of their sum. Those of couplings that share no spin add up."""
    clusters: list[set[Spin]] = []
    for spins in (set(coupling.spins) for coupling in couplings):
        joined = spins.union(*(cluster for cluster in clusters if cluster & spins))
        clusters = [*(cluster for cluster in clusters if not cluster & spins), joined]
    return sum(
        _width(merged((x for x in couplings if x.spins[0] in cluster), sorted(cluster), dims))
        for cluster in clusters
    )


def _width(matrix: np.ndarray) -> float:
    blocks = [matrix]
    if len(matrix) > _SMALL:
        links = scipy.sparse.csr_array(matrix != 0)
        count, labels = scipy.sparse.csgraph.connected_components(links, directed=False)
        blocks = [matrix[np.ix_(labels == n, labels == n)] for n in range(count)]
    energies = np.concatenate([np.linalg.eigvalsh(block) for block in blocks])
    width = float(np.ptp(energies))
    return width if width > ROUNDING * abs(energies).max() else 0.0


def term_name(sites: object) -> str:
    return f"the term on {brief(sites)}"


def as_spins(sites: object, count: int) -> list[Spin]:
    """The spins meant by a tuple of sites: (x, y) for a whole tensor, (x, y, j) for its spin j."""
    name = term_name(sites)
    sites = as_list(sites, "the sites of a term")
    if not sites or not all(isinstance(site, tuple) for site in sites):
        raise InputError(f"{name} needs a tuple of sites, such as ((0, 0),) or ((0, 0), (1, 0))")
    spins = []
    for site in sites:
        if len(site) not in (2, 3) or not all(map(is_integer, site)):
            raise InputError(f"{name}: a site is the integers (x, y), or (x, y, spin)")
        if len(site) == 3 and not 0 <= site[2] < count:
            raise InputError(f"{name}: the spins of a tensor are numbered from 0 to {count - 1}")
        spins += [(int(site[0]), int(site[1]), int(j)) for j in site[2:] or range(count)]
    if len(set(spins)) < len(spins):
        raise InputError(f"{name} names a site twice")
    return spins


def is_in_reach(spans: np.ndarray, length: float = _LONGEST) -> np.ndarray:
    """Whether a window holds terms whose ends are so many steps apart, along the last axis."""
    return np.asarray((spans.max(axis=-1) < length) & (spans.min(axis=-1) <= 1))


def check_reach(positions: Iterable[Offset], name: str, length: float = _LONGEST) -> None:
    spans = np.array([max(values) - min(values) for values in zip(*positions, strict=True)])
    if not is_in_reach(spans, length):
        room = f"{length} × 2 or 2 × {length}" if length < math.inf else "two rows or columns"
        raise InputError(
            f"{name} reaches too far: it spans {spans[0] + 1} × {spans[1] + 1} tensors, "
            f"and must fit within {room}"
        )


def check_states(dims: Sequence[int]) -> None:
    if math.prod(dims) > MAX_PHYSICAL_DIM:
        raise InputError(
            f"these spins have {math.prod(dims)} states per tensor; the limit is {MAX_PHYSICAL_DIM}"
        )


def check_size(tensors: int, d: int, name: str) -> None:
    if (size := d**tensors) > MAX_TERM_SIZE:
        raise InputError(f"{name} acts on {size} states; the limit is {MAX_TERM_SIZE}")


def on_tensors(sites: object, matrix: np.ndarray, dims: tuple[int, ...]) -> tuple[Offset, Term]:
    """The north-west corner of a written term's box, and the term on whole tensors from there."""
    spins = _fitting(sites, matrix, dims)
    tensors = sorted({(x, y) for x, y, _ in spins})
    left, top = map(min, zip(*tensors, strict=True))
    slots = [tensors.index((x, y)) * len(dims) + j for x, y, j in spins]
    offsets = tuple((x - left, y - top) for x, y in tensors)
    return (left, top), Term(offsets, embed(matrix, slots, dims * len(tensors)))


def from_matrices(
    tables: Sequence[object], lattice: Lattice
) -> tuple[list[list[Coupling]], tuple[int, ...]]:
    """The couplings of each mapping from sites to matrices, and each spin's number of states."""
    written = list(map(_read, tables))
    dims = _spin_dims([term for table in written for term in table], lattice)

    def coupling(sites: object, matrix: np.ndarray) -> Coupling:
        spins = tuple(_fitting(sites, matrix, dims))
        if lattice.particles is not None:
            _check_fermions(term_name(sites), spins, matrix, lattice)
        return Coupling("matrix", spins, *split(matrix, [dims[j] for _, _, j in spins]), matrix)

    return [[coupling(*term) for term in table] for table in written], dims


def _check_fermions(name: str, sites: Sequence[Spin], matrix: np.ndarray, lattice: Lattice) -> None:
    """Only on whole tensors in their standard order do fermions' matrices add as spins' do."""
    if (
        list(sites) != sorted(sites)
        or len(sites) != len({x[:2] for x in sites}) * lattice.spin_count
    ):
        raise InputError(
            f"{name} must list whole tensors, in ascending order; or use fermion_model"
        )
    changing = odd_part(matrix, parities(str(lattice.particles), len(sites)))
    if np.abs(changing).max() > ROUNDING * np.abs(matrix).max():
        raise InputError(
            f"{name} does not conserve parity: each product needs an even number of creation and "
            "annihilation operators"
        )


def _read(table: object) -> list[tuple[object, np.ndarray]]:
    if not isinstance(table, Mapping):
        raise InputError("terms must map tuples of sites to matrices, as in {((0, 0), (1, 0)): h}")
    return [(sites, as_matrix(matrix, term_name(sites))) for sites, matrix in table.items()]


def _spin_dims(terms: list[tuple[object, np.ndarray]], lattice: Lattice) -> tuple[int, ...]:
    if not terms:
        raise InputError("a model needs at least one term")
    if lattice.particles is not None:
        check_states(dims := (STATES[lattice.particles],) * lattice.spin_count)
        return dims
    if lattice.spins is not None:
        check_states(dims := tuple(map(multiplicity, lattice.spins)))
        return dims
    sites, matrix = terms[0]
    name, spins = term_name(sites), as_spins(sites, lattice.spin_count)
    dim = round(len(matrix) ** (1 / len(spins)))
    if dim < 2 or dim ** len(spins) != len(matrix):
        raise InputError(
            f"{name} is {len(matrix)} × {len(matrix)}, which does not fit {len(spins)} equal spins"
        )
    if dim**lattice.spin_count > MAX_PHYSICAL_DIM:
        raise InputError(
            f"{name} implies physical dimension {dim**lattice.spin_count}; "
            f"the limit is {MAX_PHYSICAL_DIM}"
        )
    return (dim,) * lattice.spin_count


def _fitting(sites: object, matrix: np.ndarray, dims: tuple[int, ...]) -> list[Spin]:
    """The spins at these sites, if the matrix fits them and they fit a window."""
    name, spins = term_name(sites), as_spins(sites, len(dims))
    if len(matrix) != (size := math.prod(dims[j] for _, _, j in spins)):
        raise InputError(
            f"{name} is {len(matrix)} × {len(matrix)}, but must be {size} × {size} "
            f"in a model of physical dimension {math.prod(dims)}"
        )
    tensors = list({(x, y) for x, y, _ in spins})
    check_reach(tensors, name)
    check_size(len(tensors), math.prod(dims), name)
    return spins
