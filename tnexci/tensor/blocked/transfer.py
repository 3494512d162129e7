"""Between blocked tensors and dense arrays: those of the host, and the rows of a linear solve."""

import itertools
import math
from collections.abc import Collection, Sequence

import numpy as np
from autoray import do, get_dtype_name

from tnexci.engine import Array, Engine
from tnexci.system.grading import NEGLIGIBLE, Charge, ChargeGroup
from tnexci.tensor.blocked.storage import Storage, length, tiles
from tnexci.tensor.blocked.strands import fusion
from tnexci.tensor.blocked.tensor import Blocked, Form, Label, plain_form
from tnexci.tensor.host import Packing, jittered
from tnexci.tensor.legs import Leg, translated, transpose


def _places(storage: Storage) -> np.ndarray:
    """Where its elements lie in a dense tensor whose strands are in the stored order."""
    width = math.prod(x.size for x in storage.columns)
    blocks = map(storage.members, tiles(storage))
    return np.concatenate([np.add.outer(r * np.int64(width), c).ravel() for r, c in blocks])


def _in_basis(array: np.ndarray, plain: Form, back: bool) -> np.ndarray:
    """An array [batch, element], from the states of the dense legs to those of the strands."""
    sizes = [x.size for x in plain.stored]
    for n, x in enumerate(plain.stored):
        if x.basis is not None:
            basis = np.array(x.basis, array.real.dtype)
            array = (basis if back else basis.T) @ array.reshape(
                -1, x.size, math.prod(sizes[n + 1 :])
            )
    return array.reshape(plain.count, -1)


def every_total(plain: Form) -> list[Charge]:
    group, storage = plain.group, plain.storage(plain.group.zero)
    rows, columns = (fusion(group, side).members for side in (storage.rows, storage.columns))
    return sorted({group.sum(*pair) for pair in itertools.product(rows, columns)})


def from_host(
    engine: Engine,
    group: ChargeGroup,
    array: np.ndarray,
    shape: Sequence[Leg],
    ends: Sequence[tuple[int, ...]],
    totals: Collection[Charge] | None = None,
) -> Blocked:
    """The parts of an array with these totals, or else all above rounding. A batch comes first.

    `ends` are those of the parts with an even and with an odd number of fermions.
    """
    plain, parts = plain_form(group, tuple(shape)), {}
    rows, noise = _in_basis(array, plain, False), NEGLIGIBLE * np.abs(array).max()
    for total in every_total(plain):
        if totals is None or total in totals:
            part = rows[:, _places(plain.storage(total))]
            if totals is not None or np.abs(part).max() > noise:
                parts[Label(total, ends[group.is_fermionic and total[0]])] = engine.asarray(
                    part.T.reshape(-1)
                )
    return Blocked(engine, plain, parts)


def to_host(x: Blocked) -> np.ndarray:
    """The dense array that it stands for. Loose ends are dropped."""
    plain = plain_form(x.form.group, x.shape)
    size = math.prod(strand.size for strand in plain.stored)
    rows = np.zeros((plain.count, size), get_dtype_name(x))
    for label, part in x.stored_as(plain).parts.items():
        rows[:, _places(plain.storage(label.total))] += (
            x.engine.to_numpy(part).reshape(-1, plain.count).T
        )
    return _in_basis(rows, plain, True).reshape(tuple(map(int, x.shape)))


class BlockedPacking(Packing):
    """Rows hold every part that an example has, here or on a neighbouring site."""

    def __init__(self, engine: Engine, like: Sequence[Blocked], examples: Collection[Blocked]):
        self.engine, self.like, group = like[0].engine, like, like[0].form.group
        moved = (translated(x, at) for x in examples for at in np.ndindex(2, 2))
        self.labels = sorted({label for x in moved for label in x.parts}) or [Label(group.zero)]
        self.forms = [plain_form(group, x.shape) for x in like]
        self.lengths = [[length(x.storage(y.total)) for y in self.labels] for x in self.forms]

    def pack(self, batches: Sequence[Blocked | None], count: int) -> Array:
        pieces: list[Array] = []
        for batch, plain, lengths in zip(batches, self.forms, self.lengths, strict=True):
            parts = {} if batch is None else batch.stored_as(plain).parts
            if batch and (batch.shape[1:] != plain.shape or not parts.keys() <= {*self.labels}):
                raise ValueError("a tensor has other charges than its rows were laid out for")
            pieces += [parts.get(x, n) for x, n in zip(self.labels, lengths, strict=True) if n]
        dtype = get_dtype_name(next((x for x in pieces if not isinstance(x, int)), self.like[0]))
        pieces = [
            self.engine.asarray(np.zeros(x * count, dtype)) if isinstance(x, int) else x
            for x in pieces
        ]
        columns = do("concatenate", pieces).reshape((-1, count))
        return transpose(columns).reshape((-1,)).reshape((count, -1))

    def unpack(self, rows: Array) -> Sequence[Array]:
        count, flat, start, tensors = rows.shape[0], transpose(rows).reshape((-1,)), 0, []
        for plain, lengths in zip(self.forms, self.lengths, strict=True):
            ends = list(itertools.accumulate((n * count for n in lengths), initial=start))
            spans = zip(self.labels, itertools.pairwise(ends), strict=True)
            parts = {label: flat[a:b] for label, (a, b) in spans if b > a}
            tensors.append(Blocked(self.engine, plain.with_shape([count, *plain.shape]), parts))
            start = ends[-1]
        return tensors


@jittered.register(Blocked)
def _jittered(x: Blocked, engine: Engine, random: np.random.Generator) -> Blocked:
    return x.mapped(lambda part: jittered(part, engine, random))
