"""A magnet as copies of one layer of tensors, and the bonds that are left outside them."""

import collections
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from tnexci.errors import InputError
from tnexci.models.bulk.magnet import Magnet
from tnexci.models.bulk.network import Network, Sheet, best_network
from tnexci.models.bulk.planes import layered, smallest, strengths
from tnexci.models.factored import first_difference
from tnexci.models.model import Model
from tnexci.models.terms import Coupling, check_reach, is_in_reach
from tnexci.system.cell import Cell, tabulate
from tnexci.system.lattice import Lattice

_LISTED = 5  # kinds of bond in a summary
_FAINT = 0.02  # of the strongest bond, below which one is not worth a larger window


class OuterBond(NamedTuple):
    """A bond that is treated by a field and the RPA. `Model.outer_bonds` lists those of one cell.

    Attributes:
        start: Where its first spin is; Cartesian, and in Å on a crystal.
        step: From there to its second spin.
        exchange: Its 3 × 3 matrix.
    """

    start: np.ndarray
    step: np.ndarray
    exchange: np.ndarray


@dataclass(frozen=True, eq=False)
class Layer:
    """The first two vectors of `whole` lie within the layers, and are the network's `periods`."""

    inner: Model  # of one layer, without the bonds outside
    whole: Magnet
    is_inside: np.ndarray  # for each of its pairs
    network: Network  # with the tensor and slot of every spin of `whole`, in its own layer
    numbers: np.ndarray  # of each spin's layer
    axes: np.ndarray  # the network's x and y, and the normal

    @functools.cached_property
    def outer(self) -> Magnet:
        whole, pairs = self.whole, self.whole.pairs.only(~self.is_inside)
        if pairs.numbers[:, 3:].any() or pairs.numbers[:, :, 3:].any():
            raise InputError("a bond outside the network can have no higher power of the spins")
        pairs = pairs._replace(numbers=pairs.numbers[:, :3, :3])
        single = tuple(0 * matrix for matrix in whole.single)
        return replace(whole, rank=1, single=single, interactions=(pairs,))

    @functools.cached_property
    def inside(self) -> Magnet:
        """All layers, with nothing between them."""
        return _inside(self.whole, self.is_inside)

    @property
    def is_alone(self) -> bool:
        """Whether nothing is outside."""
        return bool(self.is_inside.all()) and self.whole.g is None

    @property
    def bonds(self) -> tuple[OuterBond, ...]:
        (spins, cells, numbers, _), whole = self.whole.pairs.only(~self.is_inside), self.whole
        starts = whole.places[spins[:, 0]]
        steps = whole.places[spins[:, 1]] + cells[:, 1] @ whole.vectors - starts
        return tuple(map(OuterBond, starts, steps, numbers[:, :3, :3]))

    @functools.cached_property
    def share(self) -> float:
        """The strongest bond outside, dipolar ones included, over the strongest inside."""
        sizes, whole = strengths(self.whole), self.whole
        outside = sizes[~self.is_inside].max(initial=0)
        if whole.dipoles is not None:
            outside = max(outside, whole.dipoles.strongest * ((max(whole.dims) - 1) / 2) ** 2)
        return float(outside and outside / max(sizes[self.is_inside].max(initial=0), outside / 1e3))

    @functools.cached_property
    def share_between(self) -> float:
        """The strongest bond between layers, over the strongest within them."""
        (spins, cells, _, _), sizes = self.whole.pairs, strengths(self.whole)
        is_between = (np.ptp(self.numbers[spins], axis=1) > 0) | (cells[:, 1, 2] != 0)
        return float(
            sizes[is_between].max(initial=0) / (sizes[~is_between].max(initial=0) or 1e-300)
        )

    @property
    def is_pinned(self) -> bool:
        """Whether the bonds outside fix a direction of the spins that those inside leave free."""
        return len(self.whole.conserved) < len(self.inside.conserved)

    def outer_lines(self) -> list[str]:
        """A line of text for each kind of bond outside, from the strongest down."""
        kinds = collections.Counter(
            (f"{np.linalg.norm(bond.step):.4g}", f"{np.trace(bond.exchange) / 3:z.3g}")
            for bond in sorted(self.bonds, key=lambda bond: -np.linalg.norm(bond.exchange).round(9))
        )
        lines = [f"{n} of length {x} with J = {j}" for (x, j), n in kinds.items()][:_LISTED]
        if rest := sum(list(kinds.values())[_LISTED:]):
            lines.append(f"{rest} weaker ones")
        return lines + ["dipolar forces"] * (self.whole.g is not None)


def _inside(whole: Magnet, is_inside: np.ndarray) -> Magnet:
    others = (group for group in whole.interactions if group is not whole.pairs)
    return replace(whole, interactions=(whole.pairs.only(is_inside), *others), g=None)


def find_layer(magnet: Magnet, labels: Sequence[object], wishes: Mapping[str, Any]) -> Layer:
    """`labels` tell spins apart that differ in more than their terms, as by their ion."""
    whole, numbers = layered(smallest(magnet, labels), wishes.get("normal"))
    normal = np.cross(*whole.vectors[:2])
    normal /= np.linalg.norm(normal) * np.sign(normal @ whole.vectors[2])
    east = next(x for x in np.eye(3) - np.outer(normal, normal) if x @ x > 0.3)
    axes = (
        np.array([east, np.cross(normal, east), normal])
        / np.linalg.norm([east, east, normal], axis=1)[:, None]
    )
    spins, cells, _, outside = whole.pairs
    sizes, flat = strengths(whole), whole.places @ axes[:2].T
    is_within = (numbers[spins[:, 0]] == numbers[spins[:, 1]]) & (cells[:, 1, 2] == 0) & ~outside
    members, bonds = np.flatnonzero(numbers == 0), is_within & (numbers[spins[:, 0]] == 0)
    sheet = Sheet(
        vectors=whole.vectors[:2] @ axes[:2].T,
        places=flat[members],
        dims=np.array(whole.dims)[members],
        spins=np.searchsorted(members, spins[bonds]),
        cells=cells[bonds, 1, :2],
        strengths=sizes[bonds],
    )
    first = best_network(sheet, wishes.get("spins_per_tensor"))
    tensors, slots = np.zeros((len(numbers), 2), int), np.zeros(len(numbers), int)
    tensors[members], slots[members] = first.tensors, first.slots
    network = first._replace(tensors=tensors, slots=slots)
    lattice = _lattice(whole, first, members, axes)

    steps = whole.places[spins[:, 1]] + cells[:, 1] @ whole.vectors - whole.places[spins[:, 0]]
    likeness = (np.linalg.norm(steps, axis=1) + 1j * sizes / whole.size).round(6)

    def held() -> np.ndarray:
        spans = network.spans(spins, cells[:, 1, :2])
        is_worth = (spans.sum(axis=1) <= 1) | (sizes >= _FAINT * sizes.max(initial=0))
        # Like bonds go outside together, or the network would break their symmetry even more.
        is_far = is_within & ~(is_in_reach(spans) & is_worth)
        return np.asarray(is_within & ~np.isin(likeness, likeness[is_far]))

    def model_of(number: int) -> Model:
        return _model(_inside(whole, held()), network, numbers == number, lattice)

    inner = model_of(0)
    for number in range(1, numbers.max() + 1):
        others = np.flatnonzero(numbers == number)
        for matched, moves in _matchings(sheet, flat[others], np.array(whole.dims)[others]):
            tensors[others] = first.tensors[matched] + moves @ first.periods
            slots[others] = first.slots[matched]
            pairs = zip(inner.factored(), model_of(number).factored(), strict=True)
            if not any(first_difference(*pair) for pair in pairs):
                break
        else:
            raise InputError(
                f"its cell has {numbers.max() + 1} layers whose couplings differ, or are turned "
                "against each other, and only copies of one layer can be solved"
            )
    return Layer(inner, whole, held(), network, numbers, axes)


def _matchings(
    sheet: Sheet, places: np.ndarray, dims: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Ways to lay these spins on the sheet by a shift: the partner of each, and its cell."""
    ways = []
    for shift in sheet.places - places[0] if sorted(dims) == sorted(sheet.dims) else ():
        apart = (places[:, None] + shift - sheet.places) @ np.linalg.inv(sheet.vectors)
        squares = np.sum(((apart - np.rint(apart)) @ sheet.vectors) ** 2, axis=-1)
        rows, matched = scipy.optimize.linear_sum_assignment(
            squares + 1e9 * (dims[:, None] != sheet.dims)
        )
        ways.append((matched, np.rint(apart[rows, matched]).astype(int)))
    return ways


def cell_of(network: Network) -> Cell:
    """The cell of tensors with which the layer repeats."""
    count = round(abs(np.linalg.det(network.periods)))
    adjugate = np.rint(count * np.linalg.inv(network.periods)).astype(int)
    return Cell(tabulate(lambda x, y: tuple((x, y) @ adjugate % count), count, count))


def _lattice(whole: Magnet, network: Network, members: np.ndarray, axes: np.ndarray) -> Lattice:
    cell, size = cell_of(network), network.slots.max() + 1
    places = whole.places[members] @ axes.T
    places[:, :2] -= network.tensors @ network.vectors
    layouts, spins = np.zeros((cell.size, size, 3)), np.zeros(size)
    layouts[[cell.site(*at) for at in network.tensors], network.slots] = places - places.mean(0)
    spins[network.slots] = (np.array(whole.dims)[members] - 1) / 2
    layouts = layouts.round(9) + 0.0
    is_regular = np.ptp(layouts, axis=0).max() < 1e-6
    return Lattice(
        network.vectors.round(12),
        layouts[0] if is_regular else layouts,
        spins,
        pattern=None if is_regular else cell.pattern,
        name="crystal's",
    )


def _model(magnet: Magnet, network: Network, is_member: np.ndarray, lattice: Lattice) -> Model:
    """The model of one layer, from the terms on the spins that are its members."""
    cell = cell_of(network)
    dims = tuple(round(2 * spin + 1) for spin in lattice.spins or ())
    tables: list[list[Coupling]] = [[] for _ in range(cell.size)]
    for places, numbers, factors, _ in magnet.written():
        if is_member[places[0][3]]:
            spins: Any = tuple(
                (*(network.tensors[n] + (x, y) @ network.periods).tolist(), int(network.slots[n]))
                for x, y, _, n in places
            )
            if any(z or not is_member[n] for _, _, z, n in places):
                raise InputError("a term on more than two spins reaches from one layer to another")
            check_reach([spin[:2] for spin in spins], "a term on more than two spins")
            numbers = np.where(np.abs(numbers) > 1e-13 * np.abs(numbers).max(), numbers, 0.0)
            name = "exchange" if numbers.shape == (3, 3) else "matrix"
            coupling = Coupling(name, spins, numbers, tuple(factors))
            tables[cell.site(*spins[0][:2])].append(coupling.seen_from(spins[0][:2]))
    tables[0] += [] if any(tables) else [Coupling.nothing(dims)]
    pattern = cell.pattern if cell.size > 1 else None
    return Model.from_couplings(tables, dims, cell.pattern, lattice, pattern, None)
