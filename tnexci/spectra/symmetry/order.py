"""The lattice's operations that the model has and the order keeps, up to a turn of the spins.

The order is read from each spin's density matrix. Where the network lacks an operation, the state
has it only roughly, so the order need not fit exactly. The model must.
"""

import functools
import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tnexci.bonds.measure import Bonds, measured
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.models.model import Model
from tnexci.spectra.symmetry.space_group import (
    Action,
    SpaceOperation,
    Spin,
    action_of,
    network_breaks,
    patch,
    space_operations,
)
from tnexci.spectra.symmetry.spin_turns import angles_of, fitting_turns
from tnexci.system.cell import Cell
from tnexci.system.frame import Frame
from tnexci.system.spins import components, spin_turn

Support = tuple[Spin, ...]
Pair = tuple[np.ndarray, np.ndarray]  # a tensor with a flattened matrix on each axis, and its image

_TYPED = 2e-4  # of a coupling: the error of numbers that a user has rounded
# The network can distort only what is entangled. It may take this share of that, or of the order.
_DISTORTED = 0.5
_FAINT = 0.02  # an order that a search can leave over in a paramagnet
_NOISE = 1e-3  # in a density matrix, from the search


@dataclass(frozen=True, eq=False)
class KeptOperation:
    """With it, v·S becomes (turn·v)·S, or the negative of that if it reverses time."""

    space: SpaceOperation
    reverses_time: bool
    turn: np.ndarray
    misfit: float = 0.0  # the largest change of a density matrix

    @property
    def on_momenta(self) -> np.ndarray:
        return self.space.on_momenta(self.reverses_time)

    def turned(self, tensor: np.ndarray) -> np.ndarray:
        """The image of a tensor that has a flattened matrix of one spin on each axis."""
        # Conjugation reverses Sy alone, so half a turn about y completes the reversal of time.
        turn = self.turn * ((-1, 1, -1) if self.reverses_time else 1)
        tensor = tensor.conj() if self.reverses_time else tensor
        for size in tensor.shape:
            unitary = _unitary_of(tuple(turn.flat), round(size**0.5))
            matrices = np.moveaxis(tensor, 0, -1).reshape(*tensor.shape[1:], *unitary.shape)
            tensor = (unitary @ matrices @ unitary.conj().T).reshape(*tensor.shape[1:], size)
        return tensor


class _KeptOperations(dict[Model, list[KeptOperation]]):
    """Cache of a fixed point's kept operations, for each model."""


def kept_operations(env: FixedPoint, model: Model) -> list[KeptOperation]:
    """The operations as a group, with one for each action on momenta and the identity first."""
    if model not in (known := env.cache(_KeptOperations)):
        known[model] = _closed(_search(env, model))
    return known[model]


def is_uneven(env: FixedPoint, model: Model) -> bool:
    """Whether momenta that are equivalent for this order differ, because of the network."""
    if (state := env.state).lattice.particles is not None:
        return False  # not known, since the search for what the order keeps moves spins
    if not network_breaks(state.lattice, state.physical_dim) or _Order(env).entangled < _NOISE:
        return False
    return not all(each.space.suits_network for each in kept_operations(env, model))


def _search(env: FixedPoint, model: Model) -> dict[Action, KeptOperation]:
    lattice, d = env.state.lattice, env.state.physical_dim
    order, terms = _Order(env), _Terms(model)
    every = sorted(space_operations(lattice, d, env.state.cell), key=lambda x: not x.suits_network)
    # Unequal bonds are an order of their own, unless the network can be blamed for them.
    translations = (x for x in every if x.suits_network and np.array_equal(x.matrix, np.eye(2)))
    if not network_breaks(lattice, d) or any(
        not order.keeps_bonds(x) and _fitted(x, False, order, terms) for x in translations
    ):
        every = [x for x in every if x.suits_network and order.keeps_bonds(x)]
    kept: dict[Action, KeptOperation] = {(1, 0, 0, 1): KeptOperation(every[0], False, np.eye(3))}
    for space, reverses_time in itertools.product(every, (False, True)):
        action = action_of(space.on_momenta(reverses_time))
        if action not in kept and (fitted := _fitted(space, reverses_time, order, terms)):
            kept[action] = fitted
    return kept


def _closed(kept: dict[Action, KeptOperation]) -> list[KeptOperation]:
    """Drop the operations that fit worst, until the rest are a group."""
    while any(
        action_of(a.on_momenta @ b.on_momenta) not in kept
        for a, b in itertools.product(kept.values(), repeat=2)
    ):
        del kept[max(reversed(kept), key=lambda action: kept[action].misfit)]
    return list(kept.values())


class _Terms:
    """The model as one operator on each set of spins, with no part that acts on fewer."""

    def __init__(self, model: Model) -> None:
        self._cell, self._tensors = model.cell, dict[Support, np.ndarray]()
        for (x, y), couplings in zip(model.cell.positions, model.couplings, strict=True):
            for coupling in couplings:
                tensor = coupling.numbers
                for stack in coupling.factors:
                    tensor = np.tensordot(tensor, stack.reshape(len(stack), -1), (0, 0))
                spins = [(x + dx, y + dy, j) for dx, dy, j in coupling.spins]
                for support, part in _traceless_parts(spins, tensor):
                    key, axes = _standard(self._cell, support)
                    self._tensors[key] = self._tensors.get(key, 0) + part.transpose(axes)
        sizes = {key: np.linalg.norm(tensor) for key, tensor in self._tensors.items()}
        least = 1e-10 * max(sizes.values(), default=0.0)
        self._tensors = {key: self._tensors[key] for key, size in sizes.items() if size > least}

    def pairs(self, space: SpaceOperation) -> list[Pair] | None:
        """Each term at unit size, and what stands where it is taken. None if nothing does."""
        pairs, shifts = {}, patch(self._cell)[:: self._cell.size]
        for (support, tensor), (dx, dy) in itertools.product(self._tensors.items(), shifts):
            moved = [space.image((x + dx, y + dy, j)) for x, y, j in support]
            key, axes = _standard(self._cell, moved)
            if key not in self._tensors:
                return None
            size, image = np.linalg.norm(tensor), self._tensors[key].transpose(np.argsort(axes))
            pairs[support, key, tuple(axes)] = tensor / size, image / size
        return list(pairs.values())


class _Order:
    """The spins' density matrices in the laboratory frame, and the strengths of the bonds."""

    def __init__(self, env: FixedPoint) -> None:
        state, d = env.state, env.state.physical_dim
        # A dry run's stand-in has not been contracted, and counts as having no order.
        unknown = Bonds(state, [], [np.eye(d) / d] * state.cell.size)
        self._bonds = measured(env) if env.steps else unknown
        self._state, self._dims = state, state.lattice.spin_dims(d)
        self._frame = state.rotation and Frame(state.rotation, state.lattice, d)
        self.density = functools.cache(self._density)
        self._spins = [(x, y, j) for x, y in patch(state.cell) for j in range(len(self._dims))]
        in_cell = self._spins[: state.cell.size * len(self._dims)]
        sizes = np.array([np.linalg.norm(self.density(spin)) for spin in in_cell])
        pure = np.sqrt([1 - 1 / self._dims[j] for _, _, j in in_cell])
        self.entangled = float(np.max(pure - sizes))
        self.slack = _DISTORTED * min(self.entangled, max(*sizes, _FAINT)) + _NOISE

    def pairs(self, space: SpaceOperation) -> list[Pair]:
        return [(self.density(spin), self.density(space.image(spin))) for spin in self._spins]

    def keeps_bonds(self, space: SpaceOperation) -> bool:
        """Whether an operation that suits the network keeps the strength of every bond."""
        strengths, cell = self._strengths, self._state.cell
        images = (strengths[_standard(cell, map(space.image, pair))[0]] for pair in strengths)
        slack = _DISTORTED / 2 * max(strengths.values(), default=0.0) + _NOISE
        return all(abs(a - b) < slack for a, b in zip(strengths.values(), images, strict=True))

    @functools.cached_property
    def _strengths(self) -> dict[Support, float]:
        """The size of the correlations between neighbouring spins, which no turn changes."""
        strengths, count = {}, len(self._dims)
        for bond in self._bonds.each:
            sizes = np.linalg.norm(bond.correlations.reshape(count, 3, count, 3), axis=(1, 3))
            for (i, j), size in np.ndenumerate(sizes):
                pair = (*bond.places[0], i), (*bond.places[1], j)
                strengths[_standard(self._state.cell, pair)[0]] = float(size)
        return strengths

    def _density(self, spin: Spin) -> np.ndarray:
        """A spin's density matrix, flattened and without its trace."""
        x, y, j = spin
        density, dim = self._bonds.densities[self._state.cell.site(x, y)], self._dims[j]
        if self._frame:
            unitary = self._frame.unitary((x, y))
            density = unitary @ density @ unitary.conj().T
        shape = int(np.prod(self._dims[:j])), dim, int(np.prod(self._dims[j + 1 :]))
        return np.ravel(np.einsum("apbaqb->pq", density.reshape(shape * 2)) - np.eye(dim) / dim)


def _fitted(
    space: SpaceOperation, reverses_time: bool, order: _Order, terms: _Terms
) -> KeptOperation | None:
    """The operation with the turn of the spins that it needs, or None if no turn will do."""
    if (couplings := terms.pairs(space)) is None:
        return None
    densities = order.pairs(space)
    exact, rough = (_as_matrices(pairs, reverses_time) for pairs in (couplings, densities))
    for turn in fitting_turns(exact, rough, _TYPED, min(order.slack, _FAINT) / 3):
        trial = KeptOperation(space, reverses_time, turn)
        misfit = max(float(np.linalg.norm(trial.turned(a) - b)) for a, b in densities)
        changes = (np.linalg.norm(trial.turned(a) - b) for a, b in couplings)
        if misfit < order.slack and all(change < 2 * _TYPED for change in changes):
            return KeptOperation(space, reverses_time, turn, misfit)
    return None


def _as_matrices(pairs: list[Pair], reverses_time: bool) -> np.ndarray:
    both = (zip(_matrices(a, reverses_time), _matrices(b, False), strict=True) for a, b in pairs)
    return np.reshape(list(itertools.chain(*both)), (-1, 2, 3, 3))


def _matrices(tensor: np.ndarray, reverses_time: bool) -> list[np.ndarray]:
    """What turns as a 3 × 3 matrix does: a pair's exchange, or a spin's dipole and quadrupole."""
    dipoles, quadrupoles = _multipoles(len(tensor))
    if tensor.ndim == 2:
        return [(dipoles @ tensor @ _multipoles(tensor.shape[1])[0].T).real]
    if tensor.ndim > 2:
        return []
    dipole = (dipoles @ tensor).real * (-1 if reverses_time else 1)
    return [np.cross(dipole, np.eye(3)), (quadrupoles @ tensor).real]


@functools.cache
def _multipoles(size: int) -> Pair:
    """Rows of about unit length that take them from a flattened, traceless matrix."""
    spins = components(round(size**0.5))
    products = spins[:, None] @ spins + spins @ spins[:, None]
    dipoles, quadrupoles = spins.conj().reshape(3, size), products.conj().reshape(3, 3, size)
    return dipoles / np.linalg.norm(spins[0]), quadrupoles / (np.linalg.norm(products[0, 1]) or 1)


@functools.lru_cache(64)
def _unitary_of(turn: tuple[float, ...], dim: int) -> np.ndarray:
    return spin_turn(angles_of(np.reshape(turn, (3, 3))), dim)


def _traceless_parts(spins: list[Spin], tensor: np.ndarray) -> list[tuple[Support, np.ndarray]]:
    parts, least = [(Support(), tensor)], 1e-12 * np.abs(tensor).max(initial=0.0)
    for spin, size in zip(spins, tensor.shape, strict=True):
        unit, split = np.eye(round(size**0.5)).ravel(), []
        for support, part in parts:
            mean = np.tensordot(part, unit / unit.sum(), (len(support), 0))
            rest = part - np.moveaxis(np.multiply.outer(mean, unit), -1, len(support))
            split += [(support, mean), ((*support, spin), rest)]
        parts = [(support, part) for support, part in split if np.abs(part).max() > least]
    return [(support, part) for support, part in parts if support]


def _standard(cell: Cell, spins: Iterable[Spin]) -> tuple[Support, list[int]]:
    """Sorted, and moved by whole periods so that the first is in the cell; and their old order."""
    axes, ordered = zip(*sorted(enumerate(spins), key=lambda pair: pair[1]), strict=True)
    dx, dy = np.subtract(cell.positions[cell.site(*ordered[0][:2])], ordered[0][:2]).tolist()
    return tuple((x + dx, y + dy, j) for x, y, j in ordered), list(axes)
