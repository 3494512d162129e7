"""Choosing the frame and the pattern: the likeliest orders compete at D = 2."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tnexci.ctm.environment import Environment
from tnexci.errors import InputError
from tnexci.ground.guide.orders import Order, likely_orders
from tnexci.ground.guide.routing import reroutings
from tnexci.ground.guide.spirals import frame_axis, free_angles, lowest_spiral, spiral_of, twist
from tnexci.ground.guide.trial import Trials
from tnexci.ground.meanfield import EXACT, SAME, MeanField
from tnexci.ground.objective import likeliest_states
from tnexci.ground.options import SearchOptions
from tnexci.ground.spin_symmetry import aligned
from tnexci.ground.start import prepare
from tnexci.models.conservation import conserved_axes, has_point_group
from tnexci.models.model import Model, smallest_pattern
from tnexci.support.diagnostics import Diagnostic
from tnexci.system.cell import Pattern
from tnexci.system.frame import Spiral
from tnexci.system.momenta import format_momentum
from tnexci.system.state import IPEPS

# Energies per spin, in units of the largest coupling.
_WINDOW = 0.11  # above the best product state, within which fluctuations may change the winner
_NARROW = 0.04  # the same for a larger cell, whose trial costs more
_TIE = 1e-4  # within which the simpler ansatz wins
_CLOSE = 1e-3  # within which a larger D may well decide otherwise

_MOST_TRIED = 3
_MOST_LISTED = 6


@dataclass(frozen=True)
class Candidate:
    """An order that the search considered.

    Attributes:
        rotation, pattern: Its frame and its pattern, as `optimize` takes them.
        energy: Per spin.
        D: The bond dimension of that energy: 1 for an order that only had its product state tried.
    """

    rotation: Spiral | None
    pattern: Pattern
    energy: float
    D: int

    def __str__(self) -> str:
        spiral = self.rotation
        frame = spiral and f'Spiral({format_momentum(spiral.q)}, "{spiral.axis}")'
        return f"rotation={frame}, pattern={list(map(list, self.pattern))}"


class _Entry(NamedTuple):
    order: Order  # with the energy and the contrast after the trial
    state: IPEPS

    @property
    def stays_wound(self) -> bool:
        """Whether it is a spiral that the trial has not pulled back to a commensurate order."""
        before = self.order.state
        return bool(free_angles(before)) and twist(self.state) > twist(before) / 2


def eligible_orders(model: Model, options: SearchOptions) -> list[Order]:
    """The likely orders that the constraints allow, the lowest first."""
    orders = list(likely_orders(model))
    if options.D > 1:  # a larger cell that only ties is listed because fluctuations favour it
        orders.sort(key=lambda x: (round(x.energy / SAME), -x.state.cell.size))
    if not options.symmetry:
        return orders
    eligible = []
    for order in orders:
        state = order.state
        if "c4v" in options.symmetry and state.rotation and not has_point_group(state, model):
            continue
        with suppress(InputError):
            prepare(model, replace(options, rotation=state.rotation, pattern=state.pattern))
            eligible += [order] if order.is_lowest else []
    return eligible


def with_charges(model: Model, options: SearchOptions) -> SearchOptions:
    """The options with U(1), or else Z₂: the first that the model and the start both have."""
    if options.has_charges:
        return options
    trial, lowest = options, None
    if options.compares_orders(model) and (orders := eligible_orders(model, options)):
        trial = replace(options, rotation=orders[0].state.rotation, pattern=orders[0].state.pattern)
    if options.start is None:
        trial = replace(trial, D=1)
        field = MeanField(prepare(model, trial).space.template, model)
        lowest = field.best(np.random.default_rng(options.seed), True, False).energy
    else:
        prepare(model, trial)  # its own errors are not those of a constraint
    for name in ("u1", "z2"):
        symmetry = [*options.symmetry, name]
        with suppress(InputError):
            space, vector, _ = prepare(model, replace(trial, symmetry=symmetry))
            if lowest is not None:
                rows = np.array(space.state(vector).tensors)[None, ..., 0, 0, 0, 0]
                if field.energies(rows, np.zeros((1, 2)))[0] > lowest + SAME:
                    continue
            return replace(options, symmetry=symmetry)
    start = "its best product state" if options.start is None else "the start"
    raise InputError(
        f"blocks=True needs Sz, or the parity of Sz or of Sx, to be conserved by both the model "
        f"and {start}, and none of them is. Leave blocks out; or, if fluctuations restore a "
        "symmetry of the model, impose it with symmetry='u1' or 'z2'."
    )


def contenders(orders: Sequence[Order]) -> list[Order]:
    def is_close(order: Order) -> bool:
        is_larger = order.state.cell.size > orders[0].state.cell.size
        return order.energy < orders[0].energy + (_NARROW if is_larger else _WINDOW)

    return list(filter(is_close, orders))[:_MOST_TRIED]


def choose(trials: Trials) -> tuple[SearchOptions, list[Candidate]]:
    """The options that go on with the best order, and the candidates with that one first."""
    model, options = trials.model, trials.options
    orders = eligible_orders(model, options)
    if not orders:
        return replace(options, pattern=None), []
    tried = contenders(orders) if options.D > 1 else orders[:1]
    is_open = len(tried) > 1 or (options.D == 2 and tried[0].state.cell.size > 1)
    entries = [_try(trials, order) for order in tried if is_open]
    ranked = _ranked([entry for entry in entries if entry is not None])
    if not ranked:
        return _setting(options, orders[0]), [_listed(x, model, 1) for x in orders[:_MOST_LISTED]]
    best, state = ranked[0]
    listed = [_listed(order._replace(state=state), model, 2) for order, state in ranked]
    listed += [_listed(x, model, 1) for x in orders[:_MOST_LISTED] if x not in tried]
    if best.is_lowest and _is_plain(state, model):
        return _setting(options, best), listed  # as if there had been nothing to compare
    return replace(options, pattern=None, start=state), listed


def too_close(candidates: Sequence[Candidate], model: Model) -> Iterator[Diagnostic]:
    if len(candidates) < 2:
        return
    first, second = candidates[:2]
    if first.D == second.D and second.energy - first.energy < _CLOSE * model.scale:
        yield Diagnostic(
            "close-orders",
            f"two orders are too close to call: at D = {first.D}, the energy per spin is "
            f"{first.energy:.5g} with {first}, which was taken, and {second.energy:.5g} with "
            f"{second}. Optimise each at a larger D, and compare.",
        )


def missed_spiral(model: Model, options: SearchOptions) -> Iterator[Diagnostic]:
    """Whether the user left the order to us, and a spiral lies below every order that we took."""
    is_auto = options.compares_orders(model)
    if not (is_auto or options.leaves_order_open) or (lowest := lowest_spiral(model)) is None:
        return
    spiral, axis = lowest
    if is_auto and (orders := eligible_orders(model, options)):
        taken = min(order.energy for order in orders)
    else:
        field = MeanField(prepare(model, options).space.template, model)
        taken = field.best(np.random.default_rng(0), True, False).energy
    if spiral.energy > taken - EXACT:
        return
    name = frame_axis(model)
    if model.is_pinned or np.linalg.norm(conserved_axes(model) @ axis) < 1 - 1e-6:
        advice = (
            "The model does not conserve the spin along that axis, so no frame holds the spiral. "
            "Give a pattern of a whole period, or drop the terms that break that symmetry."
        )
    elif name and (abs(axis["xyz".index(name)]) > 1 - 1e-6):
        advice = "Take pattern='auto' and no symmetry to compare them."
    else:
        advice = "A frame turns about x, y or z only, so write the model with z along that axis."
    q = spiral_of(model.lattice, np.angle(np.exp(1j * spiral.angles)), "z").q
    yield Diagnostic(
        "missed-spiral",
        f"the search may have ended in the wrong order, at any D: among product states, a spiral "
        f"with q = {format_momentum(np.round(q, 3) + 0.0)} about the axis "
        f"{tuple((axis.round(3) + 0.0).tolist())} is lower by "
        f"{(taken - spiral.energy) * model.scale:.2g} per spin than the orders tried. {advice}",
    )


def _setting(options: SearchOptions, order: Order) -> SearchOptions:
    """A cold start finds a frame's lowest product state by itself. Any other must be given."""
    state = order.state
    if order.is_lowest or options.is_complex is False:
        return replace(options, rotation=state.rotation, pattern=state.pattern)
    return replace(options, pattern=None, start=state, dtype=complex)


def _try(trials: Trials, order: Order) -> _Entry | None:
    model, options = trials.model, _setting(trials.options, order)
    charges = None if options.charges is None else options.charges[:2]
    start = prepare(model, replace(options, D=2, charges=charges), free=free_angles(order.state))
    if (last := trials.run(start)) is None:
        return None
    env = last.env
    if start.space.allowed.all():
        state = aligned(Environment(env.state, env), model)
        env = replace(env, state=state)  # a spin rotation leaves the environment as it is
    routes = [env, *(reroutings(trials, env) if options.D == 2 and not options.symmetry else ())]
    energy, env = min(((x.energy(model) / model.scale, x) for x in routes), key=lambda x: x[0])
    contrast = MeanField(env.state, model).contrast(likeliest_states(env))
    return _Entry(order._replace(energy=energy, contrast=contrast), env.state)


def _ranked(entries: Sequence[_Entry]) -> list[_Entry]:
    """The lowest first, the simplest on a tie, and only one of those that ended in one order."""

    def size(entry: _Entry) -> tuple[bool, int, int]:
        # A long spiral ties with the order that it winds, which is then no minimum.
        return not entry.stays_wound, entry.state.cell.size, len(free_angles(entry.state))

    kept: list[_Entry] = []
    for entry in sorted(entries, key=size):
        if not any(
            -_TIE < entry.order.energy - other.energy < _CLOSE
            and abs(entry.order.contrast - other.contrast) < 0.03 * other.contrast + 1e-6
            for other, _ in kept
        ):
            kept.append(entry)
    lowest = min((entry.order.energy for entry in kept), default=0.0)
    return sorted(kept, key=lambda entry: max(entry.order.energy, lowest + _TIE))


def _is_plain(state: IPEPS, model: Model) -> bool:
    return state.rotation is None and state.pattern == smallest_pattern(model)


def _listed(order: Order, model: Model, bond: int) -> Candidate:
    return Candidate(order.state.rotation, order.state.pattern, order.energy * model.scale, bond)
