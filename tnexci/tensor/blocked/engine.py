"""An engine whose tensors are blocked: any other engine's arrays, differentiated by the tape."""

import itertools
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from autoray import do

from tnexci.engine import Array, Engine, LinearMap, Pure
from tnexci.system.cell import Cell
from tnexci.system.grading import Grading, spin_basis
from tnexci.system.lattice import Lattice
from tnexci.tensor import host, memory
from tnexci.tensor.blocked import matrices, products  # noqa: F401 - they register themselves
from tnexci.tensor.blocked.strands import BRA, KET, ChargedLeg, charged, strand, strands_of
from tnexci.tensor.blocked.tensor import Blocked
from tnexci.tensor.blocked.transfer import BlockedPacking, from_host, to_host
from tnexci.tensor.legs import Leg
from tnexci.tensor.tape import TAPE

SITE_END = 0  # the loose end of a site with an odd number of fermions

_ARROWS = KET, BRA, KET, KET, BRA  # of a site's legs
_PASSED_ON = (
    "scope thread_pool synchronize batch_elements free_memory release_memory "
    "survives_fork peak_memory"
)


class BlockedEngine(Engine):
    """For the tensors of one state, which have these charges."""

    memory_overhead = 1.0

    def __init__(self, dense: Engine, grading: Grading, cell: Cell, lattice: Lattice) -> None:
        self.dense, self.grading, self._made_from = dense, grading, (dense, grading, cell, lattice)
        self.name, self.device, self._requested = dense.name, dense.device, dense._requested
        vars(self).update({name: getattr(dense, name) for name in _PASSED_ON.split()})
        turn = spin_basis(grading.axis, lattice, len(grading.physical))
        bases = [None if grading.axis == "z" else tuple(map(tuple, turn.tolist())), *[None] * 4]
        self.site_legs = [
            [
                charged(strand(grading.group, *leg))
                for leg in zip(grading.on_legs(cell, site), _ARROWS, bases, strict=True)
            ]
            for site in range(cell.size)
        ]

    @property
    def differentiation(self) -> str:
        return "tape"

    def asarray(self, array: np.ndarray) -> Array:
        return self.dense.asarray(array)

    def to_numpy(self, array: Array) -> np.ndarray:
        return to_host(array) if isinstance(array, Blocked) else self.dense.to_numpy(array)

    def jvp(
        self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...], tangents: Sequence[Array]
    ) -> tuple[Array, ...]:
        return TAPE.jvp(fn, args, wrt, tangents)

    def vjp(
        self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...], cotangents: Sequence[Array]
    ) -> tuple[Array, ...]:
        return TAPE.vjp(fn, args, wrt, cotangents)

    def linearize(self, fn: Pure, args: Sequence[Array], wrt: tuple[int, ...]) -> LinearMap:
        return TAPE.linearize(fn, args, wrt)

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockedEngine, self._made_from


def dense_engine(engine: Engine) -> Engine:
    return engine.dense if isinstance(engine, BlockedEngine) else engine


def charges_of(engine: Engine) -> Grading | None:
    return engine.grading if isinstance(engine, BlockedEngine) else None


@memory.stored_share.register(BlockedEngine)
def _stored_share(engine: BlockedEngine) -> float:
    """The charges of χ's states spread about as those of two bonds do, with ket and bra."""
    bond = max(itertools.chain(*(site[1:] for site in engine.site_legs))).strands[0]
    counts = Counter([bond.group.zero])
    for x in (bond, bond.dual) * 3:
        before, counts = counts, Counter()
        for (total, count), charge in itertools.product(before.items(), x.charges):
            counts[bond.group.sum(total, charge)] += count
    return sum(count**2 for count in counts.values()) / counts.total() ** 2


@host.site_tensors.register(BlockedEngine)
def _site_tensors(
    engine: BlockedEngine, tensors: Sequence[np.ndarray]
) -> list[tuple[Array, Array]]:
    pairs = zip(tensors, engine.site_legs, strict=True)
    kets = [_tensor(engine, tensor, shape, SITE_END) for tensor, shape in pairs]
    return [(ket, do("conj", ket)) for ket in kets]


@host.tensor.register(BlockedEngine)
def _tensor(engine: BlockedEngine, array: np.ndarray, shape: Sequence[Leg], end: int = 0) -> Array:
    totals = None if strands_of(*shape) else [engine.grading.group.zero]
    return from_host(engine.dense, engine.grading.group, array, shape, end, totals)


@host.neutral.register(BlockedEngine)
def _neutral(
    engine: BlockedEngine, array: np.ndarray, shape: Sequence[Leg], near: Leg = 1
) -> Array:
    group = engine.grading.group
    charges = [x for each in strands_of(near) for x in each.charges] or [group.zero]
    totals = {group.difference(*pair) for pair in itertools.product(charges, repeat=2)}
    return from_host(engine.dense, group, array, shape, SITE_END, totals)


@host.boundary_leg.register(BlockedEngine)
def _boundary_leg(engine: BlockedEngine) -> ChargedLeg:
    group = engine.grading.group
    return charged(strand(group, (group.zero,), KET))


@host.packing.register(BlockedEngine)
def _packing(
    engine: BlockedEngine, like: Sequence[Array], examples: Collection[Array]
) -> host.Packing:
    return BlockedPacking(engine, like, examples)
