"""The memory that the sums need, and the batch size that fits in it."""

import math
from typing import NamedTuple

from tnexci.ctm.fixed_point import FixedPoint
from tnexci.ctm.windows import Observable, Window
from tnexci.derivatives import gmres
from tnexci.system.state import IPEPS
from tnexci.tensor import memory

_SHARING_CORNER = 200**2  # below this size, keeping a shared space orthogonal costs what it saves
_MOST_SHARED = 32  # columns
_SHARED_BYTES = 2**29


class Footprint(NamedTuple):
    """Bytes for what is computed once, for each column of a batch, and for each that waits."""

    fixed: float
    per_column: float
    per_shared: float


def estimate(
    state: IPEPS, chi: int, period: int, hamiltonian: Observable, is_real: bool
) -> Footprint:
    """Counts of corner-sized arrays, fitted to what the built-in tape allocates."""
    corner = memory.corner_elements(state, chi)
    edge = chi**2 * memory.bond_dimension(state) ** 2
    places, layer = period * state.cell.size, 1 + state.physical_dim
    windows = [_window_arrays(window, state) for window in hamiltonian.windows]
    kept = places * (8 + 6 * layer if windows else 2 + 2 * layer) + sum(windows)
    passing = 2 * places + 2 * layer + 0.45 * max(windows, default=0)
    per_column = 16.0 * (passing * corner + (gmres.RESTART + 20) * places * edge)
    per_shared = 16.0 * (gmres.SHARED_RESTART + 10) * places * edge
    return Footprint(kept * corner * (8 if is_real else 16), per_column, per_shared)


def _window_arrays(window: Window, state: IPEPS) -> float:
    """How many arrays of a corner's size the second derivative of a window holds."""
    layer = 1 + state.physical_dim
    columns = {(x, column) for _, grid in window.products for x, column in enumerate(grid)}
    if window.height == 1:
        openings = {grid[:x] for _, grid in window.products for x in range(window.width - 1)}
        return 4.0 * layer * (len(openings) + 1)
    sites = {(x, y, index) for x, column in columns for y, index in enumerate(column)}
    middle = sum(x not in (0, window.width - 1) for x, _ in columns)
    wide = 16 * layer * middle * memory.bond_dimension(state) ** 2
    return 1.7 * ((layer + 1) * len(sites) + 2 * len(columns)) + wide


def batch_size(env: FixedPoint, footprint: Footprint, budget: float) -> int:
    fixed, per_column = (env.engine.memory_overhead * part for part in footprint[:2])
    least = fixed + per_column
    job = f"this sum at D = {memory.bond_dimension(env.state)} and chi = {env.chi}"
    fitting = int(env.chi * math.sqrt(budget / least))
    memory.require(least, budget, job, f"Lower chi to about {fitting}.")
    return max(1, min(fastest_batch(env), int((budget - fixed) / per_column)))


def fastest_batch(env: FixedPoint) -> int:
    corner = memory.corner_elements(env.state, env.chi)
    return max(1, int(env.engine.batch_elements() / (2 * corner)))


def shared_batches(env: FixedPoint, footprint: Footprint, budget: float, width: int) -> int:
    """How many batches of this width share one Krylov space."""
    if memory.corner_elements(env.state, env.chi) < _SHARING_CORNER:
        return 1
    taken = env.engine.memory_overhead * (footprint.fixed + width * footprint.per_column)
    room = min(budget - taken - footprint.fixed / 4, _SHARED_BYTES)  # J in single precision too
    return max(1, int(min(_MOST_SHARED, room / footprint.per_shared)) // width)
