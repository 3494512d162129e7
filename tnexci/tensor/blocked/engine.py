"""An engine whose tensors are blocked: any other engine's arrays, differentiated by the tape."""

import functools
import itertools
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from tnexci.engine import Array, Engine, LinearMap, Pure
from tnexci.system.grading import Grading, spin_basis
from tnexci.system.state import IPEPS
from tnexci.tensor import host, memory
from tnexci.tensor.arrays import einsum
from tnexci.tensor.blocked import matrices, products  # noqa: F401 - the second registers itself
from tnexci.tensor.blocked.strands import BRA, KET, ChargedLeg, charged, strand, strands_of
from tnexci.tensor.blocked.tensor import Blocked
from tnexci.tensor.blocked.transfer import BlockedPacking, from_host, to_host
from tnexci.tensor.legs import Leg, dual
from tnexci.tensor.tape import TAPE

_SITE_END, _TANGENT_END = 0, 2  # of a ket with an odd number of fermions, and of a change in that
_ARROWS = KET, BRA, KET, KET, BRA  # of a site's legs
_PASSED_ON = (
    "scope thread_pool synchronize batch_elements free_memory release_memory "
    "survives_fork peak_memory"
)


class BlockedEngine(Engine):
    """For the tensors of any state that has the charges of this one."""

    memory_overhead = 1.0

    def __init__(self, dense: Engine, state: IPEPS) -> None:
        assert state.charges is not None
        grading, cell, lattice = state.charges, state.cell, state.lattice
        self.dense, self.grading, self._made_from = dense, grading, (dense, state)
        self.totals = grading.site_totals(state.site_tensors, cell, lattice)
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


def _bra_signs(*legs: Leg) -> np.ndarray:
    """By which the adjoint differs from `conj`: −1 for each odd state of a leg that is a bra."""
    signs = (1 - 2 * (x.arrow == BRA) * np.array(x.charges)[:, 0] for x in strands_of(*legs))
    return np.asarray(functools.reduce(np.multiply.outer, signs), np.int8)


@host.site_tensor.register(BlockedEngine)
def _site_tensor(
    engine: BlockedEngine, site: int, array: np.ndarray, is_bra: bool = False
) -> Array:
    shape, group = [*array.shape[:-5], *engine.site_legs[site]], engine.grading.group
    ends = [(), (_TANGENT_END,)]
    if group.is_fermionic and engine.totals[site][0]:
        ends = [(_SITE_END, _TANGENT_END), (_SITE_END,)]
    if not is_bra:
        return from_host(engine.dense, group, array, shape, ends)
    return from_host(engine.dense, group, array.conj() * _bra_signs(*shape), shape, ends).conj()


@host.site_slopes.register(BlockedEngine)
def _site_slopes(engine: BlockedEngine, site: int, cotangent: Blocked, is_bra: bool) -> np.ndarray:
    if is_bra:
        return np.asarray(to_host(cotangent) * _bra_signs(*engine.site_legs[site]))
    return to_host(cotangent.conj()).conj()


@host.site_metric.register(BlockedEngine)
def _site_metric(engine: BlockedEngine, ring: Blocked) -> np.ndarray:
    return np.asarray(matrices.on_host(ring) * _bra_signs(ring.shape[0]).reshape(-1, 1))


@host.on_bond.register(BlockedEngine)
def _on_bond(
    engine: BlockedEngine, site: int, units: np.ndarray, array: np.ndarray, leg: int
) -> np.ndarray:
    bond, labels, batch = engine.site_legs[site][leg], "pnesw", len(units)
    if _ARROWS[leg] == KET:
        acting, order = _tensor(engine, units, (batch, bond, dual(bond))), "bij"
    else:
        acting, order = _tensor(engine, units.swapaxes(1, 2), (batch, dual(bond), bond)), "bji"
    before, after = (labels.replace(labels[leg], x) for x in "ji")
    return to_host(einsum(f"{order},{before}->b{after}", acting, _site_tensor(engine, site, array)))


@host.joining.register(ChargedLeg)
def _joining(leg: ChargedLeg) -> np.ndarray:
    return np.diag(_bra_signs(leg, dual(leg)).diagonal()).astype(float)


@host.tensor.register(BlockedEngine)
def _tensor(
    engine: BlockedEngine, array: np.ndarray, shape: Sequence[Leg], end: int | None = None
) -> Array:
    group, ends = engine.grading.group, [(), (_TANGENT_END if end is None else end,)]
    totals = None if strands_of(*shape) else [group.zero]
    return from_host(engine.dense, group, array, shape, ends, totals)


@host.neutral.register(BlockedEngine)
def _neutral(
    engine: BlockedEngine, array: np.ndarray, shape: Sequence[Leg], near: Leg = 1
) -> Array:
    group = engine.grading.group
    charges = [x for each in strands_of(near) for x in each.charges] or [group.zero]
    totals = {group.difference(*pair) for pair in itertools.product(charges, repeat=2)}
    return from_host(engine.dense, group, array, shape, [(), (_TANGENT_END,)], totals)


@host.boundary_leg.register(BlockedEngine)
def _boundary_leg(engine: BlockedEngine) -> ChargedLeg:
    group = engine.grading.group
    return charged(strand(group, (group.zero,), KET))


@host.packing.register(BlockedEngine)
def _packing(
    engine: BlockedEngine, like: Sequence[Array], examples: Collection[Array]
) -> host.Packing:
    return BlockedPacking(engine, like, examples)
