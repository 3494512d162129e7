"""Where each element of a blocked tensor lies, and moving them from one such order to another.

A tensor's strands are stored in some order, of which the first few count the rows of a matrix
and the others its columns. That matrix has one block for each charge of its rows, and the blocks
lie one after another in a flat array. The members of a batch lie side by side, so that one index
moves them all.

Fermionic signs enter here alone: when odd states change places, and when they are contracted.
"""

import contextlib
import contextvars
import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from autoray import astype, get_dtype_name

from tnexci.engine import Array, Engine
from tnexci.system.grading import Charge, ChargeGroup
from tnexci.tensor.blocked.strands import KET, Strand, fusion

_PIECE = 2**15  # indices that are widened at a time, within the cache
_KEPT_BYTES = 2**26
_LONG = 2**17  # from this length on, indices are what limits the size of a job

GATHERS: dict[object, "Gather"] = {}  # by whatever tells them apart
_IS_RARE = contextvars.ContextVar("is_rare", default=False)


class Tile(NamedTuple):
    start: int
    rows: int
    columns: int

    @property
    def size(self) -> int:
        return self.rows * self.columns

    @property
    def stop(self) -> int:
        return self.start + self.size

    def of(self, flat: Array, count: int = 1) -> Array:
        """This block of a flat array, with the `count` members of a batch among its columns."""
        start, rows, columns = self
        return flat[start * count : (start + rows * columns) * count].reshape((rows, -1))


class Storage(NamedTuple):
    """The elements with one total charge."""

    group: ChargeGroup
    rows: tuple[Strand, ...]
    columns: tuple[Strand, ...]
    total: Charge

    def members(self, charge: Charge) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the block whose rows have this charge."""
        group, rest = self.group, self.group.difference(self.total, charge)
        return fusion(group, self.rows).members[charge], fusion(group, self.columns).members[rest]


@functools.cache
def tiles(storage: Storage) -> dict[Charge, Tile]:
    """The blocks, by the charge of their rows."""
    group, placed, start = storage.group, {}, 0
    columns = fusion(group, storage.columns).members
    for charge, rows in fusion(group, storage.rows).members.items():
        if (rest := group.difference(storage.total, charge)) in columns:
            placed[charge] = Tile(start, len(rows), len(columns[rest]))
            start = placed[charge].stop
    return placed


def length(storage: Storage) -> int:
    return max((tile.stop for tile in tiles(storage).values()), default=0)


@dataclass(eq=False)
class Gather:
    """Each element's earlier place, and its sign. None stands for no change."""

    index: np.ndarray | None
    signs: np.ndarray | None
    _on_devices: dict[object, Array] = field(default_factory=dict)

    def __call__(self, engine: Engine, flat: Array, count: int) -> Array:
        if self.index is not None:
            rows = flat.reshape((-1, count))
            if type(flat) is np.ndarray:
                flat = _taken(rows, self.index)
            else:
                flat = engine.compile(_indexed)(rows, self._sent(engine, self.index))
        if self.signs is not None:
            signs = self._sent(engine, self.signs)
            if type(flat) is not np.ndarray:
                signs = astype(signs, get_dtype_name(flat))
            flat = (flat.reshape((-1, count)) * signs[:, None]).reshape((-1,))
        return flat

    def _sent(self, engine: Engine, array: np.ndarray) -> Array:
        if (key := (engine, array.dtype)) not in self._on_devices:
            self._on_devices[key] = engine.asarray(array)
        return self._on_devices[key]


def _indexed(rows: Array, index: Array) -> Array:
    return rows[index].reshape((-1,))


def _taken(rows: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Indexing would be several times slower, and would first copy the whole index to 64 bits."""
    if len(index) <= _PIECE:
        return rows.take(index, 0, None, "wrap").reshape(-1)
    result = np.empty_like(rows)
    for at in range(0, len(index), _PIECE):
        rows.take(index[at : at + _PIECE], 0, result[at : at + _PIECE], "wrap")
    return result.reshape(-1)


def gather(
    source: Storage, order: tuple[int, ...], split: int, closing: tuple[int, ...] = ()
) -> Gather:
    """The move that puts the source's strands in this order, with the first `split` as rows.

    The strands at the new places `closing` get the signs of being contracted, in their order, with
    strands that follow.
    """
    group, strands = source.group, (*source.rows, *source.columns)
    # The places stay as they are if every charge changes sign, so both share one index.
    signs = group.leading_signs(itertools.chain(*(x.charges for x in strands), [source.total]))
    rows, columns = (tuple(x.turned(signs) for x in side) for side in source[1:3])
    source = Storage(group, rows, columns, group.times(source.total, signs))
    key = source, order, split, closing if group.is_fermionic else ()
    return GATHERS.get(key) or remembered(key, _gather(*key))


def remembered(key: object, made: Gather) -> Gather:
    is_long = made.index is not None and len(made.index) >= _LONG
    return made if is_long and _IS_RARE.get() else GATHERS.setdefault(key, made)


@contextlib.contextmanager
def rarely_gathering(engine: Engine) -> Iterator[None]:
    """For work that is seldom repeated: its long indices are made anew each time, and not kept.

    A GPU keeps them all the same, since it would wait for the host to make them.
    """
    token = _IS_RARE.set(engine.device == "cpu")
    try:
        yield
    finally:
        _IS_RARE.reset(token)


def forget_gathers() -> None:
    """Free the indices, if they are large. Those that are still needed are then made again."""
    arrays = (x for each in set(GATHERS.values()) for x in (each.index, each.signs))
    if sum(x.nbytes for x in arrays if x is not None) > _KEPT_BYTES:
        GATHERS.clear()
        fusion.cache_clear()


def _gather(
    source: Storage, order: tuple[int, ...], split: int, closing: tuple[int, ...]
) -> Gather:
    strands = tuple((*source.rows, *source.columns)[n] for n in order)
    target = source._replace(rows=strands[:split], columns=strands[split:])
    stays = split == len(source.rows) and order == tuple(range(len(order)))
    index, signs = None if stays else _places(source, target, order), None
    if source.group.is_fermionic:
        bits = [np.array(x.charges)[:, 0] << n for n, x in enumerate(strands)]
        table = _sign_table(order, closing, tuple(strands[n].arrow for n in closing))
        signs = np.concatenate([table[x].ravel() for x in _summed(target, bits)])
    return Gather(index, None if signs is None or signs.min() > 0 else signs)


def _places(source: Storage, target: Storage, order: Sequence[int]) -> np.ndarray:
    """Where each element of the target lies in the source: a row's start plus a column's rank."""
    group, sides = source.group, (source.rows, source.columns)
    starts, ranks = np.zeros_like(fusion(group, source.rows).rank), fusion(group, sides[1]).rank
    for charge, tile in tiles(source).items():
        starts[source.members(charge)[0]] = np.arange(tile.start, tile.stop, tile.columns)
    steps = [
        np.arange(x.size, dtype=np.int32) * int(np.prod([y.size for y in side[n + 1 :]]))
        for side in sides
        for n, x in enumerate(side)
    ]
    rows, columns = (
        _summed(target, [steps[n] * ((n < len(source.rows)) == is_row) for n in order])
        for is_row in (True, False)
    )
    pairs = zip(rows, columns, strict=True)
    index = np.concatenate([(starts.take(r) + ranks.take(c)).ravel() for r, c in pairs])
    return index.astype(np.intp) if len(index) <= _PIECE else index


def _summed(storage: Storage, values: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each element of each block, the sum of the values that its strands' states have."""
    split, zero = len(storage.rows), np.zeros(1, np.int32)
    rows, columns = (
        functools.reduce(np.add.outer, side, zero).ravel()
        for side in (values[:split], values[split:])
    )
    return [rows[r][:, None] + columns[c] for r, c in map(storage.members, tiles(storage))]


def _sign_table(order: Sequence[int], closing: Sequence[int], arrows: Sequence[int]) -> np.ndarray:
    """The sign for each set of odd strands, which is given by its bits."""
    odd = np.arange(2 ** len(order))[:, None] >> np.arange(len(order)) & 1
    crossing = [(i, j) for j in range(len(order)) for i in range(j) if order[i] > order[j]]
    # Pairs are contracted from the inside out, and a bra must stand before its ket.
    crossing += itertools.combinations(closing, 2)
    crossing += [(n, n) for n, arrow in zip(closing, arrows, strict=True) if arrow == KET]
    swaps = sum((odd[:, i] * odd[:, j] for i, j in crossing), np.zeros(len(odd), int))
    return np.asarray(1 - 2 * (swaps % 2), np.int8)
