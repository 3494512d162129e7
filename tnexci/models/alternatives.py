"""The other ways in which a state's tensors could have been meant: other frames and patterns."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from tnexci.errors import InputError
from tnexci.models.model import Model
from tnexci.system.cell import Cell, bricks, entry
from tnexci.system.frame import Spiral, as_rotation
from tnexci.system.momenta import format_momentum
from tnexci.system.state import IPEPS

#: The gain in energy per spin, over the largest coupling, that makes another reading worth naming.
MARGIN = 0.02

_MOST_SITES = 8  # each other pattern costs a contraction


def mean_energy(state: IPEPS, model: Model) -> float:
    """The energy per spin averaged over all states. No ground state lies above it."""
    traces = [term.constant.real for site in model.factored(state) for term in site]
    return float(sum(traces)) / (state.cell.size * state.lattice.spin_count)


def suggested_frame(state: IPEPS, model: Model) -> Iterator[IPEPS]:
    """A single tensor in the frame that the model suggests, unless it is in that one already."""
    if state.cell.size == 1:
        yield from _in_frames(state, model, [model.rotation])


def other_frames(state: IPEPS, model: Model) -> Iterator[IPEPS]:
    """The same tensors in each likely frame that fits the model, the likeliest first."""
    east, south = state.lattice.reciprocal_vectors / 2
    frames: list[Spiral | str | None] = [model.rotation, None, "neel"]
    frames += [Spiral(east), Spiral(south), Spiral(east + south, "x"), Spiral(east + south, "z")]
    for spiral in filter(None, (model.rotation, state.rotation)):
        frames.append(Spiral((-spiral.q[0], -spiral.q[1]), spiral.axis))
    return _in_frames(state, model, frames)


def _in_frames(state: IPEPS, model: Model, frames: list[Spiral | str | None]) -> Iterator[IPEPS]:
    seen = [state]
    for frame in frames:
        try:
            other = IPEPS(state.tensors, state.pattern, frame, state.lattice)
            model.check_fit(other)
        except InputError:
            continue
        if not any(same_frame(other.rotation, known) for known in seen):
            seen.append(other)
            yield other


def same_frame(spiral: Spiral | None, state: IPEPS) -> bool:
    """Whether this spiral turns every spin as the state's own does."""
    ours, theirs = (frame or Spiral((0.0, 0.0)) for frame in (spiral, state.rotation))
    if ours.axis != theirs.axis:
        return all(_is_whole_turns(frame.q, state) for frame in (ours, theirs))
    return _is_whole_turns(np.subtract(ours.q, theirs.q), state)


def _is_whole_turns(q: object, state: IPEPS) -> bool:
    return Cell().is_reciprocal(state.lattice.reduced(q))


def other_patterns(state: IPEPS, model: Model) -> Iterator[IPEPS]:
    """The same block of tensors, also on its side, with each shift from one row to the next."""
    (width, _), (_, height) = state.cell.periods
    if not 1 < width * height <= _MOST_SITES or state.lattice.particles:
        return
    block = np.array([[entry(state.pattern, x, y) for x in range(width)] for y in range(height)])
    seen = [state.cell]
    for rows in (block, block.T):
        for shift in range(rows.shape[1]):
            try:
                other = IPEPS(state.tensors, bricks(rows, shift), state.rotation, state.lattice)
                model.check_fit(other)
            except InputError:
                continue
            if other.cell not in seen:
                seen.append(other.cell)
                yield other


def advice(state: IPEPS, energy: float, other: IPEPS, lower: float) -> str:
    """A sentence that names what to change in `state` to get `other`."""
    if other.pattern != state.pattern:
        cause, argument = "pattern is probably wrong", f"pattern={list(map(list, other.pattern))}"
    else:
        fault = "missing" if state.rotation is None else "wrong"
        cause, argument = f"rotation is probably {fault}", f"rotation={_spelled(other)}"
    energy, lower = (0.0 if abs(x) < 1e-9 * (energy - lower) else x for x in (energy, lower))
    return (
        f"Its {cause}: with {argument}, the energy per spin falls from {energy:.4g} to {lower:.4g}."
    )


def _spelled(state: IPEPS) -> str:
    if state.rotation is None:
        return "None"
    with contextlib.suppress(InputError):
        if same_frame(as_rotation("neel", state.lattice), state):
            return '"neel"'
    return f'Spiral({format_momentum(state.rotation.q)}, "{state.rotation.axis}")'


def forgotten_rotation(
    state: IPEPS, model: Model, energy: float, measure: Callable[[IPEPS], float]
) -> str | None:
    """Advice, if a lone tensor with no frame lies above the mean energy, and in a frame below it.

    It is this narrow because a model may also serve as an observable, with any value.
    """
    if state.rotation is not None or state.cell.size > 1:
        return None
    mean, margin = mean_energy(state, model), MARGIN * model.scale
    if energy > mean + margin:
        for other in _in_frames(state, model, [model.rotation or "neel"]):
            if (lower := measure(other)) < mean - margin:
                return advice(state, energy, other, lower)
    return None
