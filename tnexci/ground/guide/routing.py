"""Which way each bond of a collinear order at D = 2 moves a flipped spin.

A bond with two states carries a spin flip one way only. A coupling across a plaquette has no bond
of its own, and borrows two. Turning a bond round can then serve the couplings better, as on the
up-up-down plateau of the triangular lattice, but no descent will make that change.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tnexci.ctm.fixed_point import FixedPoint
from tnexci.ground.guide.trial import Trials
from tnexci.ground.objective import likeliest_states
from tnexci.ground.space import as_product
from tnexci.ground.spin_symmetry import charge_mask, with_definite_sz
from tnexci.ground.start import Start, prepare
from tnexci.models.conservation import conserved_signs

_STEPS = 30


def reroutings(trials: Trials, env: FixedPoint) -> Iterator[FixedPoint]:
    """The same order, optimised under U(1) with each bond in turn reversed."""
    model, state = trials.model, env.state
    spans = (np.ptp(offsets, axis=0).sum() for own in model.terms for offsets, _ in own)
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
