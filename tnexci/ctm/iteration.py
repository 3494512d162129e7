"""CTM steps, repeated until the environment stands still element by element."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from autoray import do

from tnexci.ctm import step
from tnexci.ctm.graph import Key, Layout, Values, evaluate
from tnexci.ctm.truncation import Cut
from tnexci.engine import Array, Engine


@dataclass(frozen=True)
class Iterate:
    """An environment with its projectors, and how far one more step moves it."""

    values: Values
    chi: int
    change: float
    at_floor: bool  # the change has stopped falling, at a level that rounding explains
    drift: float  # of the singular values, which have no such floor
    truncation_error: float
    at_gap: bool

    def converged(self, tolerance: float) -> bool:
        return self.change < tolerance or (self.at_floor and self.drift < max(tolerance, 1e-14))


def open_boundary(engine: Engine, layout: Layout, tensors: Sequence[np.ndarray]) -> Values:
    """An environment that joins each outer ket leg to its bra leg."""
    values = {}
    for i, a in layout.places():
        size, dtype = tensors[a].shape[1 + i], tensors[a].dtype
        values[Key("C", i, a)] = engine.asarray(np.ones((1, 1), dtype))
        values[Key("T", i, a)] = engine.asarray(np.eye(size, dtype=dtype)[None, :, :, None])
    return values


def iterate(
    engine: Engine, layout: Layout, tensors: Sequence[np.ndarray], chi: int, boundary: Values
) -> Iterator[Iterate]:
    """Step for ever, starting from the corners and edges in `boundary`.

    If it holds their projectors too, the new ones keep that gauge instead of finding their own.
    """
    sites = step.site_values([engine.asarray(tensor) for tensor in tensors])
    sites = evaluate(engine, step.turn_nodes(layout), sites)
    enlarge, grow = step.enlarge_nodes(layout), step.grow_nodes(layout)
    cuts = {place: Cut(engine, chi, boundary.get(Key("P~", *place))) for place in layout.places()}
    boundary = {key: boundary[key] for key in layout.keys("C", "T")}
    recent = deque([math.inf], maxlen=3)
    while True:
        enlarged = evaluate(engine, enlarge, sites | boundary)
        projectors: Values = {}
        for place, cut in cuts.items():
            found = cut.update(*(enlarged[wire.key] for wire in step.cut_wires(layout, *place)))
            kinds = ("U", "V", "P~", "P")
            projectors |= {Key(kind, *place): x for kind, x in zip(kinds, found, strict=True)}
        grown = evaluate(engine, grow, enlarged | projectors)
        new = {key: grown[step.successor(layout, key).key] for key in boundary}
        del enlarged, grown
        new, change = _settle(engine, new, boundary)
        yield Iterate(
            values=boundary | projectors,
            chi=max(cut.size for cut in cuts.values()),
            change=change,
            at_floor=0.8 * min(recent) < change < max(cut.floor for cut in cuts.values()),
            drift=max(cut.drift for cut in cuts.values()),
            truncation_error=max(cut.discarded for cut in cuts.values()),
            at_gap=all(cut.at_gap for cut in cuts.values()),
        )
        boundary = new
        recent.append(change)


def _settle(engine: Engine, new: Values, old: Values) -> tuple[Values, float]:
    """Give each new tensor unit norm and the phase of the old one, and measure the change."""
    if any(new[key].shape != old[key].shape for key in new):
        unit = {key: engine.compile(_unit)(x)[0] for key, x in new.items()}
        return unit, math.inf
    matched = {key: engine.compile(_matched)(new[key], old[key]) for key in new}
    changes = engine.to_numpy(do("stack", [change for _, change in matched.values()]))
    return {key: x for key, (x, _) in matched.items()}, float(changes.max())


def _norm(x: Array) -> Array:
    return do("linalg.norm", x.reshape((-1,)))


def _unit(x: Array) -> tuple[Array]:
    return (x / _norm(x),)


def _matched(new: Array, old: Array) -> tuple[Array, Array]:
    overlap = do("sum", do("conj", new) * old) + 1e-300  # orthogonal tensors keep their phase
    new = new * (overlap / do("abs", overlap) / _norm(new))
    return new, _norm(new - old)
