"""Growing a start for a large D, one bond state at a time.

Symmetry makes each step cheaper and its landscape far smoother. So the growth takes place under
every constraint that suits the order, and the search proper drops those that were not asked for.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tnexci.ctm.contract import contract
from tnexci.errors import ConvergenceError
from tnexci.ground.guide.trial import Trials
from tnexci.ground.meanfield import MeanField, gaussian
from tnexci.ground.objective import Point, likeliest_states
from tnexci.ground.options import SearchOptions
from tnexci.ground.space import Space, as_product
from tnexci.ground.spin_symmetry import (
    charge_mask,
    fitted_charges,
    possible_charges,
    with_definite_sz,
)
from tnexci.ground.start import Start, prepare, suits_c4v
from tnexci.models.conservation import conserved_signs
from tnexci.system.grading import along
from tnexci.system.state import IPEPS
from tnexci.tensor.memory import bond_dimension

_GLANCE = 12  # steps that decide between the charges of a new bond state
_CLEARLY = 1e-5  # lower, in units of the largest coupling


def grow(trials: Trials, options: SearchOptions, space: Space) -> Iterator[IPEPS]:
    """Ever better starts for the search with these options, in this space."""
    symmetric, to_beat = _most_symmetric(trials, options, space)
    if symmetric is not None:
        *_, last = None, *_climb(trials, symmetric, options.D, space.free)
        if last is not None and "u1" in symmetric.symmetry and "u1" not in options.symmetry:
            last = _wrap_charges(trials, last)
        if last is not None and last.energy < to_beat - _CLEARLY:
            yield last.env.state
            return
    top = options.D if options.has_charges else options.D - 1
    for last in _climb(trials, options, top, space.free):
        yield last.env.state


def _most_symmetric(
    trials: Trials, options: SearchOptions, space: Space
) -> tuple[SearchOptions | None, float]:
    """The growth from a product state under further constraints, and the energy it must beat."""
    model, template, given = trials.model, space.template, options.start
    names = {*options.symmetry, *(["c4v"] if suits_c4v(template, model) else [])}
    signs = next(conserved_signs(template, model), None)
    if signs == (-1, -1) or (signs and "c4v" not in names):
        names.add("u1")
    if space.free or options.has_charges or names == set(options.symmetry):
        return None, np.inf
    if given is None:
        random, to_beat = np.random.default_rng(options.seed), np.inf
        rows = MeanField(template, model).best(random, space.is_complex, sharp=False).rows
    else:
        try:
            on, chi = trials.objective(space), trials.chi(bond_dimension(given))
            blocks = on.blocks and "auto"  # the start may have no charges
            env = contract(
                given, chi, on.backend, on.device, blocks=blocks, tolerance=1e-6
            ).fixed_point
        except ConvergenceError:
            return None, np.inf
        rows, to_beat = likeliest_states(env), env.energy(model) / model.scale
    if "u1" in names and (sharp := with_definite_sz(template, rows)) is not None:
        rows = sharp
    elif (names := names - {"u1"}) == set(options.symmetry):
        return None, np.inf
    root = as_product(given or template, rows)
    dtype = None if space.is_complex else float
    return replace(options, symmetry=sorted(names), start=root, dtype=dtype), to_beat


def _climb(
    trials: Trials, options: SearchOptions, top: int, free: tuple[int, ...]
) -> Iterator[Point]:
    """The end of the search at each D up to `top`, as long as they can be contracted."""
    state = options.start
    for bond in range(2 if state is None else bond_dimension(state) + 1, top + 1):
        rotation = options.rotation if state is None else None  # a free spiral moves on the way
        rung = replace(options, D=bond, start=state, rotation=rotation, charges=None)
        choices = _charges(trials, options, state, bond)
        starts = [prepare(trials.model, replace(rung, charges=x), free=free) for x in choices]
        start = starts[0] if len(starts) == 1 else _most_promising(trials, starts)
        if start is None or (last := trials.run(start)) is None:
            return
        state = last.env.state
        yield last


def _charges(
    trials: Trials, options: SearchOptions, state: IPEPS | None, bond: int
) -> list[Sequence[float] | None]:
    """The charges to try, once the bonds have one more state."""
    if options.charges is not None:
        return [options.charges[:bond]]
    if state is None or bond == 2 or not options.has_charges:
        return [None]
    space, vector, _ = prepare(
        trials.model, replace(options, D=bond - 1, start=state, rotation=None)
    )
    turned = np.array(along(space.axis, list(space.tensors(vector)), state.lattice))
    known = fitted_charges(space.template, trials.model, turned, options.modulus)
    near = range(min(known) - 1, max(known) + 2)
    return [[*known, x] for x in possible_charges(state, bond - 1, options.modulus) if x in near]


def _most_promising(trials: Trials, starts: Sequence[Start]) -> Start | None:
    best, lowest = None, np.inf
    for start in starts:
        if (last := trials.run(start, _GLANCE)) is not None and last.energy < lowest - _CLEARLY:
            best, lowest = start._replace(vector=last.vector), last.energy
    return best


def _wrap_charges(trials: Trials, last: Point) -> Point:
    """Go on with the charges conserved only modulo their range, if that gains anything.

    Bonds with too few states make up for it in this way. Dropping U(1) all at once misses that
    minimum: the Heisenberg model then ends higher at D = 3, with five times the correlation length.
    """
    space, tensors = last.space, last.space.tensors(last.vector)
    charges = fitted_charges(space.template, trials.model, tensors)
    if (modulus := max(charges) - min(charges) + 1) < 3:
        return last
    allowed = charge_mask(space.template, trials.model, tensors[:, :, 0, 0, 0, 0], charges, modulus)
    wider = replace(space, allowed=allowed)
    noise = gaussian(np.random.default_rng(trials.options.seed), allowed.shape, space.is_complex)
    noise = wider.vector(noise * ~space.allowed)
    size = 0.1 * np.linalg.norm(last.vector) / (np.linalg.norm(noise) or 1.0)
    wrapped = trials.run(Start(wider, last.vector + size * noise, False), 60)
    return wrapped if wrapped and wrapped.energy < last.energy - _CLEARLY else last
