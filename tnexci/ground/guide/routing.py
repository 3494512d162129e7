"""The ways by which the bonds at D = 2 carry a flipped spin to its partner.

A coupling across a plaquette has no bond of its own, and borrows two. Bonds with two states cannot
serve every coupling directly, and each way of sharing them is a minimum that no descent leaves.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tnexci.ctm.fixed_point import FixedPoint
from tnexci.ctm.observables.products import model_products
from tnexci.ground.guide.trial import Trials
from tnexci.ground.objective import Point, likeliest_states
from tnexci.ground.space import as_product
from tnexci.ground.spin_symmetry import charge_mask, with_definite_sz
from tnexci.ground.start import Start, prepare
from tnexci.models.conservation import conserved_signs
from tnexci.models.model import Model
from tnexci.system.state import IPEPS

_STEPS = 30
_CLOSED_STEPS = 12  # enough to settle on a detour, and too few to get round the closure
_COMPARABLE = 0.5  # the size of a coupling across a plaquette, over a bond's, that merits a detour
_CLEARLY = 1e-4  # lower, in units of the largest coupling


def reroutings(trials: Trials, env: FixedPoint) -> Iterator[FixedPoint]:
    """The same order, optimised under U(1) with each bond in turn reversed.

    A bond then moves a flip one way only. The triangular up-up-down plateau needs this.
    """
    model, state = trials.model, env.state
    spans = (np.ptp(term.offsets, axis=0).sum() for site in model.factored() for term in site)
    if state.cell.size == 1 or max(spans) < 2 or not any(conserved_signs(state, model)):
        return
    if (rows := with_definite_sz(state, likeliest_states(env))) is None:
        return
    root = as_product(state, rows)
    space, vector, _ = prepare(model, replace(trials.options, pattern=None, start=root))
    for site, side in np.ndindex(state.cell.size, 2):
        allowed = charge_mask(space.template, model, rows, [0, 1], reverse=(site, side))
        narrow = replace(space, allowed=allowed)
        if last := trials.run(Start(narrow, narrow.vector(space.tensors(vector)), False), _STEPS):
            yield last.env


def best_route(trials: Trials, start: Start) -> Point | None:
    """The lowest of a trial from this start, and of those with a detour. None if none is likely.

    In a detour, the bonds of one direction flip no spins, and only pass on the flips of the others.
    The best 120° state of the triangular lattice is of this kind, and few random starts find it.
    """
    sides = _crowded_sides(start.space.template, trials.model)
    if not sides or (best := trials.run(start)) is None:
        return None
    root = as_product(best.env.state, likeliest_states(best.env))
    dtype = complex if best.space.is_complex else float
    options = replace(trials.options, rotation=None, pattern=None, start=root, dtype=dtype)
    space, vector, _ = prepare(trials.model, options, free=best.space.free)
    for side in sides:
        allowed = space.allowed.copy()
        for end in np.eye(4, dtype=int)[[1 + side, (3 + side) % 4]]:
            allowed[(..., *end)] = False
        closed = replace(space, allowed=allowed)
        last = trials.run(Start(closed, closed.vector(space.tensors(vector)), False), _CLOSED_STEPS)
        if last is not None:
            opened = replace(last.space, allowed=space.allowed)
            last = trials.run(Start(opened, last.vector, False))
        if last is not None and last.energy < best.energy - _CLEARLY:
            return last
    return best


def _crowded_sides(state: IPEPS, model: Model) -> list[int]:
    """Of east and south, 0 and 1, those whose bonds a comparable coupling has to borrow."""
    squares = defaultdict[tuple[int, ...], float](float)
    for weight, factors in itertools.chain(*model_products(state, model)):
        if len(factors) > 1:
            squares[tuple(np.ptp(list(factors), axis=0).clip(max=1))] += abs(weight) ** 2
    steps = enumerate([(1, 0), (0, 1)])
    return [side for side, step in steps if squares[1, 1] > _COMPARABLE**2 * squares[step]]
