"""A model with more than a network holds, and any model as a magnet."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.models.bulk.best_stacking import best_stacking
from tnexci.models.bulk.field import InField, Stackable
from tnexci.models.bulk.layer import Layer, OuterBond, find_layer
from tnexci.models.bulk.magnet import Magnet, Written, corners
from tnexci.models.bulk.network import Network
from tnexci.models.bulk.planes import WEAK
from tnexci.models.model import Model, smallest_pattern
from tnexci.models.terms import Coupling, check_states
from tnexci.support.diagnostics import Diagnostic
from tnexci.system.cell import Cell
from tnexci.system.lattice import places_at
from tnexci.system.momenta import format_triple
from tnexci.system.spins import MAX_PHYSICAL_DIM
from tnexci.system.state import IPEPS

TO_SPIN_WAVES = 'tnexci.spin_waves, or method = "spin-waves" in a run file, takes any magnet'
# The relative error of an energy, over the share of the strongest bond outside. On the square
# lattice it is 0.1 for a second-neighbour bond that supports the order, and 0.2 for one against it.
OUTER_ERROR = 0.15
_UNLAYERED = 0.5  # such a share between layers, at which one layer is no fair start
_OF_LAYER = "lattice", "pattern", "rotation", "physical_dim", "cell"


class BulkModel(Model):
    """Users know it as a `Model`. What a network needs of it, it takes from its layer.

    Its `couplings` are refused while some are outside, so that nothing drops those in silence.
    """

    magnet: Magnet
    g: np.ndarray | None  # of each spin of a crystal's primitive cell
    wishes: Mapping[str, Any]  # about the layer

    def __init__(self, magnet: Magnet, **parts: Any) -> None:
        vars(self).update({"g": None, "wishes": {}} | parts, magnet=magnet)
        numbers = [magnet.vectors, magnet.places, magnet.dims, np.log(magnet.size)]
        numbers += [matrix / magnet.size for matrix in magnet.single]
        for spins, cells, values, outside in magnet.interactions:
            numbers += [spins, cells, values / magnet.size, outside]
        wished = (self.wishes[key] for key in sorted(self.wishes))
        vars(self)["beyond"] = (
            *numbers,
            () if magnet.g is None else magnet.g,
            self.order or (),
            *wished,
        )

    def __repr__(self) -> str:
        where = f"crystal {self.crystal.space_group}" if self.crystal else self.lattice.name
        bonds, spins = len(self.magnet.pairs.spins), len(self.magnet.dims)
        return f"<Model, {bonds} bond(s) on {spins} spin(s), {where}>"

    @functools.cached_property
    def layer(self) -> Layer:
        try:
            if self.crystal is None or self.g is None:
                check_states(self.dims)
                raise AssertionError("a model on a lattice is made with its layer")
            ions = [self.crystal.sites[kind].ion for kind in self.crystal.kinds]
            labels = list(zip(ions, (self.g.round(9) + 0.0).tolist(), strict=True))
            return find_layer(self.magnet, labels, self.wishes)
        except InputError as error:
            raise InputError(f"no network fits this magnet: {error}. {TO_SPIN_WAVES}") from None

    def __getattr__(self, name: str) -> Any:
        if name not in (*_OF_LAYER, "couplings"):
            raise AttributeError(name)
        if name == "couplings" and not self.layer.is_alone:
            raise InputError(
                "this model has bonds outside the network, which only optimize, the energy, "
                "excitations, spin waves and runs take into account"
            )
        return getattr(self.layer.inner, name)

    @functools.cached_property
    def scale(self) -> float:
        return self.layer.inner.scale

    @functools.cached_property
    def energy_scale(self) -> float:
        return self.layer.inner.energy_scale

    def searched(self, bond: int) -> Model:
        if bond > 1 and self.layer.share_between >= _UNLAYERED:
            raise InputError(
                f"this magnet is not layered: a bond between its best layers is "
                f"{self.layer.share_between:.0%} of the strongest within them, so it can only be "
                f"treated at D = 1. {TO_SPIN_WAVES}"
            )
        return self._stackable

    @functools.cached_property
    def _stackable(self) -> Stackable:
        return Stackable(self, self.layer, self._wave)

    @functools.cached_property
    def _wave(self) -> np.ndarray | None:
        """On a smaller cell than the crystal's, the named order stands for several: the lowest."""
        if self.order is None:
            return None
        given, whole = self.magnet.vectors, self.layer.whole
        periods = np.rint(given @ np.linalg.inv(whole.vectors)).astype(int)
        named = self.order @ (self.crystal.reciprocal_vectors if self.crystal else np.eye(3)[:2])
        waves = named + math.tau * corners(periods.T) @ np.linalg.inv(given).T
        side = len(whole.dims) * whole.pairs.numbers.shape[-1]
        couplings = whole.exchange(waves @ whole.vectors.T / math.tau).reshape(-1, side, side)
        return np.asarray(
            waves[(np.linalg.eigvalsh(couplings)[:, 0] / whole.size).round(9).argmin()]
        )

    def check_fit(self, state: IPEPS) -> None:
        self._stackable.check_fit(state)

    def felt(self, state: IPEPS, moments: Callable[[], np.ndarray]) -> InField:
        self.check_fit(state)
        return InField(self, best_stacking(self.layer, state, moments(), self._wave), moments())

    def doubts(self) -> Iterator[Diagnostic]:
        if (share := self.layer.share) > WEAK:
            yield Diagnostic(
                "strong-outer-bonds",
                f"a bond outside the network is {share:.0%} of the strongest inside. A field and "
                f"the RPA leave out its correlations, which moves energies by about "
                f"{OUTER_ERROR * share:.0%}, and can favour the wrong order. Compare with spin "
                "waves",
            )

    @property
    def outer_bonds(self) -> tuple[OuterBond, ...]:
        return self.layer.bonds

    def layer_rows(self) -> dict[str, str]:
        """What was chosen, for a summary."""
        outside = {"bonds outside": "; ".join(self.layer.outer_lines()) or "none"}
        if self.crystal is None:
            return outside
        layer, inverse = self.layer, np.linalg.inv(self.crystal.vectors)
        east, south = map(format_triple, layer.network.vectors @ layer.axes[:2] @ inverse)
        indices = self.crystal.vectors @ layer.axes[2]
        indices /= np.abs(indices[np.abs(indices) > 1e-6]).min()
        layers = (
            f"in the plane {format_triple(indices)}, with {layer.inner.lattice.spin_count} spin(s) "
            f"in each tensor, and tensors a step of {east} or {south} apart"
        )
        return {"layers": layers} | outside


def magnet_of(model: Model, outside: Iterable[Coupling] = (), cell: Cell | None = None) -> Magnet:
    """On a lattice, `outside` are further couplings that repeat with the `cell`."""
    if isinstance(model, BulkModel):
        return model.magnet
    lattice, cell = model.lattice, cell or Cell(smallest_pattern(model))
    inverse, count = np.linalg.inv(cell.periods), lattice.spin_count

    def written(coupling: Coupling, at: tuple[int, int], is_outside: bool) -> Written:
        places = []
        for x, y, j in coupling.spins:
            site = cell.site(at[0] + x, at[1] + y)
            a, b = (
                np.rint((np.add(at, (x, y)) - cell.positions[site]) @ inverse).astype(int).tolist()
            )
            places.append((a, b, 0, count * site + j))
        return Written(places, coupling.numbers, coupling.factors, is_outside)

    terms = [
        written(x, at, False)
        for at in cell.positions
        for x in model.couplings[model.cell.site(*at)]
    ]
    terms += [written(coupling, (0, 0), True) for coupling in outside]
    vectors = np.eye(3) * math.sqrt(abs(np.linalg.det(lattice.vectors)))
    vectors[:2, :2] = np.dot(cell.periods, lattice.vectors)
    places = np.concatenate([places_at(lattice, at) for at in cell.positions])
    magnet = Magnet.of(vectors, places, model.dims * cell.size, terms)
    return replace(magnet, kinds=np.tile(np.arange(count), cell.size))


def beyond_network(inner: Model, cell: Cell, outside: Sequence[Coupling]) -> BulkModel:
    """A model on a lattice with these further couplings of the cell, or with too many states."""
    magnet, lattice = magnet_of(inner, outside, cell), inner.lattice
    parts: dict[str, Any] = {key: getattr(inner, key) for key in (*_OF_LAYER, "order")}
    if inner.physical_dim <= MAX_PHYSICAL_DIM:
        tensors = np.repeat(cell.positions, lattice.spin_count, axis=0)
        network = Network(np.array(lattice.vectors), np.array(cell.periods), tensors, magnet.kinds)
        numbers = 0 * magnet.kinds
        parts["layer"] = Layer(inner, magnet, ~magnet.pairs.outside, network, numbers, np.eye(3))
    return BulkModel(magnet, **parts)
