"""From a state to its converged environment."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from tnexci import memory as sizes
from tnexci.ctm import balance
from tnexci.ctm.contractions import turn
from tnexci.ctm.environment import Environment
from tnexci.ctm.graph import Layout, Values
from tnexci.ctm.iteration import Iterate, iterate, open_boundary
from tnexci.ctm.remedies import BALANCED, Search
from tnexci.engine import Engine, get_engine
from tnexci.errors import InputError
from tnexci.options import instance, positive_number, whole_number
from tnexci.progress import bar
from tnexci.system.state import IPEPS

_LARGE_CORNER = 600**2  # from this size on, the early steps are taken at half the χ
_BAD_GAUGE = 3.0  # a condition number; optimised states have up to about 1.7


def contract(
    state: IPEPS,
    chi: int,
    backend: str = "numpy",
    device: str | None = None,
    *,
    tolerance: float = 1e-10,
    max_steps: int = 1000,
    start: Environment | None = None,
    memory: float | None = None,
    progress: bool = False,
) -> Environment:
    """Contract a state by CTM, to a fixed point that holds element by element.

    Args:
        state: The iPEPS.
        chi: The most states to keep on a bond of the environment.
        backend: The array engine: "numpy", "torch", "jax" or "cupy".
        device: Where the engine computes, such as "cpu" or "cuda:0".
        tolerance: The change per step at which to stop, unless rounding sets a higher floor.
        max_steps: When to give up, with a ConvergenceError.
        start: The environment of a similar state, or of this one at another χ, to start from.
        memory: The most GiB to use; by default, most of what is free.
        progress: Show a progress bar on standard error.
    """
    instance("state", state, IPEPS)
    chi, max_steps = whole_number("chi", chi), whole_number("max_steps", max_steps)
    tolerance = positive_number("tolerance", tolerance, below=1)
    engine = get_engine(backend, device)
    budget = sizes.budget(engine, memory)
    return fixed_point(state, chi, engine, tolerance, max_steps, start, budget, progress)


def fixed_point(
    state: IPEPS,
    chi: int,
    engine: Engine,
    tolerance: float,
    max_steps: int,
    start: Environment | None,
    budget: float,
    progress: bool = False,
    persist: bool = True,
) -> Environment:
    """`contract` for checked arguments. Unless `persist`, it gives up when the plain step sticks."""
    layout = Layout(state.cell, rotation_period(state))
    _check_memory(state, layout, chi, budget)
    tensors, gauge = _inner_tensors(state, layout) if persist else (state.site_tensors, None)
    launch = functools.partial(iterate, engine, layout, tensors)
    with engine.scope(), bar(progress, "contracting", " steps") as shown:

        def show(last: Iterate) -> None:
            shown.set_postfix(chi=last.chi, change=last.change, refresh=False)
            shown.update()

        boundary, early = _warm_boundary(engine, layout, state, start), 0
        if boundary is None:
            boundary = open_boundary(engine, layout, tensors)
        elif gauge is not None:
            inverse = {place: np.linalg.inv(matrix) for place, matrix in gauge.items()}
            boundary = balance.regauged(engine, layout, boundary, inverse)
        if start is None and sizes.corner_elements(state, chi) >= _LARGE_CORNER and chi >= 16:
            coarse = Search(engine, launch, 30, show)
            boundary = coarse.follow(launch(chi // 2, boundary), 1e-3).values
            early = coarse.steps
        search = Search(engine, launch, early + max_steps, show, early)
        search.remedies += [] if gauge is None else [BALANCED]
        last = search.converge(chi, boundary, tolerance, persist)
        values = (
            last.values if gauge is None else balance.regauged(engine, layout, last.values, gauge)
        )
    return Environment(
        state,
        engine,
        layout,
        values,
        chi=last.chi,
        steps=search.steps,
        residual=last.change,
        truncation_error=last.truncation_error,
        remedies=tuple(search.remedies),
    )


def _inner_tensors(
    state: IPEPS, layout: Layout
) -> tuple[Sequence[np.ndarray], balance.Gauge | None]:
    """The tensors to iterate with, and their gauge unless they are the state's own."""
    if layout.period == 4:  # another gauge would spoil the symmetry
        tensors, gauge = balance.balanced(layout, state.site_tensors)
        if balance.distortion(gauge) > _BAD_GAUGE:
            return tensors, gauge
    return state.site_tensors, None


def rotation_period(state: IPEPS) -> int:
    """After how many quarter turns the network looks the same; only that many are computed."""
    tensor, *others = state.site_tensors
    for period in () if others else (1, 2):
        turned = turn(tensor, period)
        if turned.shape == tensor.shape and np.linalg.norm(turned - tensor) < 1e-14:
            return period
    return 4


def _warm_boundary(
    engine: Engine, layout: Layout, state: IPEPS, start: Environment | None
) -> Values | None:
    if start is None:
        return None
    instance("start", start, Environment)
    shapes = [[tensor.shape[1:] for tensor in s.site_tensors] for s in (state, start.state)]
    if start.state.cell != state.cell or shapes[0] != shapes[1]:
        raise InputError("start must come from a state with the same cell and bond dimensions")
    dtype = state.site_tensors[0].dtype
    if start._layout.period > layout.period or start.state.site_tensors[0].dtype > dtype:
        return None  # it lacks this state's symmetry
    values = start._tensors(layout)
    if start._engine is engine and start.state.site_tensors[0].dtype == dtype:
        return values
    host = {key: start._engine.to_numpy(values[key]) for key in layout.keys("C", "T", "P~")}
    return {key: engine.asarray(x.astype(dtype)) for key, x in host.items()}


def _check_memory(state: IPEPS, layout: Layout, chi: int, available: float) -> None:
    arrays = len(layout.places()) + 2 * state.physical_dim + 8
    filled = chi if sizes.bond_dimension(state) > 1 else 1
    needed = arrays * sizes.corner_elements(state, filled) * state.site_tensors[0].itemsize
    fitting = int(filled * math.sqrt(available / needed))
    sizes.require(needed, available, f"a contraction at chi = {chi}", f"Lower chi to {fitting}.")
