"""From the user's options to the search proper, by way of a checkpoint if there is one."""

from dataclasses import replace
from typing import NamedTuple

from tnexci.ground.checkpoint import Checkpoint
from tnexci.ground.guide.candidates import choose
from tnexci.ground.guide.growth import grow
from tnexci.ground.guide.real import goes_real
from tnexci.ground.guide.routing import best_route
from tnexci.ground.guide.spirals import free_angles
from tnexci.ground.guide.trial import Trials
from tnexci.ground.search import LAST_STAGE, Search, Stage, kicked, stages
from tnexci.ground.space import Space
from tnexci.ground.start import Start, prepare
from tnexci.tensor.memory import bond_dimension

_RELEASE = 0.02  # the kick that lets a start leave the constraints that it was found under


class Course(NamedTuple):
    space: Space
    search: Search
    plan: list[Stage]


def lead_in(trials: Trials, checkpoint: Checkpoint) -> Course:
    model, options = trials.model, trials.options
    if not checkpoint.is_guided:
        start, plan = checkpoint.start, stages(options, checkpoint.start.is_fresh)
        search = checkpoint.load(start.space)
        return Course(start.space, search, plan) if search else _set_out(trials, start, plan)
    is_auto, saved = options.compares_orders(model), checkpoint.resume()
    if saved is not None:
        options = replace(options, rotation=None, pattern=None, start=saved)
    elif is_auto:
        options, checkpoint.candidates = choose(trials)
    # The tensors are complex or real as they would be had the user named this order.
    layout = prepare(model, options).space.template
    told = replace(trials.options, rotation=layout.rotation, pattern=layout.pattern)
    is_complex = prepare(model, told).space.is_complex and not goes_real(trials, layout, saved)
    options = replace(options, dtype=complex if is_complex else float)
    free = free_angles(layout) if is_auto else ()
    space, vector, is_fresh = prepare(model, options, free=free)
    is_led = options.grows or (options.start is not None and bond_dimension(options.start) > 1)
    plan = stages(options, is_fresh, is_led)
    if saved is not None and bond_dimension(saved) == options.D:
        return Course(space, checkpoint.load(space) or Search(vector, LAST_STAGE), plan)
    is_whole = is_led and not options.grows
    for state in grow(trials, options, space) if options.grows else ():
        space, vector, _ = prepare(model, replace(options, rotation=None, start=state), free=free)
        if not (is_whole := bond_dimension(state) == options.D):
            checkpoint.save_start(state)
    if is_whole and not options.has_charges:
        vector = kicked(vector, space, options.seed, _RELEASE)
    return _set_out(trials, Start(space, vector, is_fresh), plan)


def _set_out(trials: Trials, start: Start, plan: list[Stage]) -> Course:
    options = trials.options
    is_open = options.D == 2 and options.start is None and not options.symmetry
    if is_open and not trials.model.lattice.particles and (last := best_route(trials, start)):
        # The trials have done the work of the stage that ends with a kick.
        return Course(last.space, Search(last.vector, stage=len(plan) - 2), plan)
    return Course(start.space, Search(start.vector), plan)
