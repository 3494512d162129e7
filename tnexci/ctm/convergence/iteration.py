"""CTM steps, repeated until the environment stands still element by element."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from autoray import do

from tnexci.ctm import step
from tnexci.ctm.arnoldi import unit
from tnexci.ctm.convergence.fit import fitted_turns
from tnexci.ctm.graph import Key, Layout, Values, evaluate, largest
from tnexci.ctm.truncation import Projectors, Truncation, turned
from tnexci.engine import Array, Engine
from tnexci.errors import ConvergenceError
from tnexci.support import threads
from tnexci.tensor.arrays import inner, norm
from tnexci.tensor.blocked.engine import charges_of
from tnexci.tensor.blocked.storage import forget_gathers
from tnexci.tensor.host import boundary_leg, joining, tensor
from tnexci.tensor.legs import dual, legs

BySeam = dict[tuple[int, int], Projectors]

_FIT_EVERY = 6  # steps
_QUICK = 0.6  # a factor by which the change falls in one step


class Variant(NamedTuple):
    damping: float = 0.0  # the share of the old environment in the new
    two_corners: bool = False  # on each side of a seam
    widest_gap: bool = False


PLAIN = Variant()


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
    fitted: bool  # the gauge was fitted in this step
    is_near: bool = False  # as near as a rough contraction needs

    @property
    def cycles(self) -> bool:
        """Whether the elements move while the singular values stand still."""
        return self.drift < 1e-6 * self.change < math.inf

    def converged(self, tolerance: float) -> bool:
        is_still = self.at_floor and self.drift < max(tolerance, 1e-14)
        return self.change < tolerance or is_still or self.is_near


def open_boundary(engine: Engine, layout: Layout, tensors: Sequence[np.ndarray]) -> Values:
    """An environment that joins each outer ket leg to its bra leg."""
    values, first = {}, boundary_leg(engine)
    sites = step.site_values(engine, tensors)
    for i, a in layout.places():
        ket, bra = (dual(legs(sites[Key(kind, 0, a)])[1 + i]) for kind in ("A", "A*"))
        joined = joining(ket).astype(tensors[a].dtype)[None, :, :, None]
        values[Key("C", i, a)] = tensor(
            engine, abs(joined[:, 0, 0]).astype(joined.dtype), (first, dual(first))
        )
        values[Key("T", i, a)] = tensor(engine, joined, (first, ket, bra, dual(first)))
    return values


def iterate(
    engine: Engine,
    layout: Layout,
    tensors: Sequence[np.ndarray],
    chi: int,
    boundary: Values,
    variant: Variant = PLAIN,
    rough: float = 0.0,
) -> Iterator[Iterate]:
    """Step for ever, starting from the corners and edges in `boundary`.

    If it holds their projectors too, the new ones keep that gauge instead of finding their own.

    An iterate whose change is below `rough`, and falls quickly, counts as converged. It has the
    newest corners and edges, with projectors that are one step older. A slow fall could hide a
    distant or unstable fixed point. Rough iterates also hold each seam's subspace, for the next
    state to start from.
    """
    sites = evaluate(engine, step.turn_nodes(layout), step.site_values(engine, tensors))
    if (grading := charges_of(engine)) and grading.group.is_fermionic:
        # One corner on each side misjudges the faint states of nearly free fermions, whose
        # second derivatives then come out wrong by more than the band's width.
        variant = variant._replace(two_corners=True)
    enlarge, grow = step.enlarge_nodes(layout), step.grow_nodes(layout)
    earlier, widest = boundary.get, variant.widest_gap
    seams = {
        at: Truncation(engine, chi, earlier(Key("P~", *at)), earlier(Key("basis", *at)), widest)
        for at in layout.places()
    }
    boundary = {key: boundary[key] for key in layout.keys("C", "T")}
    changes = [math.inf]

    def advanced(enlarged: Values, projectors: BySeam) -> tuple[Values, float]:
        grown = evaluate(engine, grow, enlarged | _named(projectors))
        new = {key: step.successor(layout, key).read(grown) for key in boundary}
        return _settle(engine, new, boundary)

    while True:
        enlarged = evaluate(engine, enlarge, sites | boundary)
        threads.suit(largest(enlarged))
        projectors = {
            place: _projectors(layout, enlarged, place, seam, variant)
            for place, seam in seams.items()
        }
        new, change = advanced(enlarged, projectors)
        drift, fitted = max(seam.drift for seam in seams.values()), False
        if _gauge_lags(changes, change, drift):
            trial = _fitted(engine, layout, projectors, new, boundary, max(1e-3 * drift, 1e-14))
            other, smaller = advanced(enlarged, trial)
            if fitted := smaller < 0.5 * change:
                projectors, new, change = trial, other, smaller
                for place, seam in seams.items():
                    seam.p_tilde = projectors[place].p_tilde
        del enlarged
        if change == math.inf:
            forget_gathers()  # they were for legs that have now changed
        is_near = change < min(rough, _QUICK * changes[-1]) and changes[-1] < math.inf
        bases = {Key("basis", *at): seam.basis for at, seam in seams.items()}
        if not rough or any(basis is None for basis in bases.values()):
            bases = {}
        yield Iterate(
            values=(new if is_near else boundary) | _named(projectors) | bases,
            chi=max(seam.size for seam in seams.values()),
            change=change,
            at_floor=0.8 * min(changes[-3:]) < change < max(seam.floor for seam in seams.values()),
            drift=drift,
            truncation_error=max(seam.discarded for seam in seams.values()),
            at_gap=all(seam.at_gap for seam in seams.values()),
            fitted=fitted,
            is_near=is_near,
        )
        if variant.damping and change < math.inf:
            keep = variant.damping
            new = {key: unit(engine, (1 - keep) * new[key] + keep * boundary[key]) for key in new}
        boundary = new
        changes.append(change)


def distance(engine: Engine, one: Values, other: Values) -> float:
    """The most by which a corner or an edge differs."""
    return _settle(engine, {k: x for k, x in one.items() if k.kind in ("C", "T")}, other)[1]


def _projectors(
    layout: Layout, enlarged: Values, place: tuple[int, int], seam: Truncation, variant: Variant
) -> Projectors:
    near = [wire.read(enlarged) for wire in step.seam_wires(layout, *place)]
    if not variant.two_corners:
        return seam.update(*near)
    return seam.update_halves(*near, *(w.read(enlarged) for w in step.far_wires(layout, *place)))


def _named(projectors: BySeam) -> Values:
    return {
        Key(kind, *place): x
        for place, seam in projectors.items()
        for kind, x in zip(("U", "V", "P~", "P"), seam, strict=True)
    }


def _gauge_lags(changes: Sequence[float], change: float, drift: float) -> bool:
    """Whether the elements converge slowly, and far behind the singular values."""
    if len(changes) % _FIT_EVERY or len(changes) < 3 * _FIT_EVERY or change == math.inf:
        return False
    return change > 0.1 * changes[-_FIT_EVERY] and drift < 0.01 * change


def _fitted(
    engine: Engine, layout: Layout, projectors: BySeam, new: Values, old: Values, tolerance: float
) -> BySeam:
    try:
        turns = fitted_turns(engine, layout, new, old, tolerance)
    except ConvergenceError:
        return projectors
    return {
        at: Projectors(*engine.compile(turned)(turns[at], *projectors[at])) for at in projectors
    }


def _settle(engine: Engine, new: Values, old: Values) -> tuple[Values, float]:
    """Give each new tensor unit norm and the phase of the old one, and measure the change."""
    if any(new[key].shape != old[key].shape for key in new):
        return {key: unit(engine, x) for key, x in new.items()}, math.inf
    matched = {key: engine.compile(_matched)(new[key], old[key]) for key in new}
    changes = engine.to_numpy(do("stack", [change for _, change in matched.values()]))
    return {key: x for key, (x, _) in matched.items()}, float(changes.max())


def _matched(new: Array, old: Array) -> tuple[Array, Array]:
    overlap = inner(new, old) + 1e-300  # orthogonal tensors keep their phase
    new = new * (overlap / do("abs", overlap) / (norm(new) + 1e-300))
    return new, norm(new - old)
