"""The memory that derivatives need, in a search and in the sums."""

from typing import NamedTuple

from tnexci.ctm.windows import Observable, Window
from tnexci.derivatives import gmres
from tnexci.engine import Engine
from tnexci.system.state import IPEPS
from tnexci.tensor import memory


class Footprint(NamedTuple):
    """Bytes for what is computed once, for each column of a batch, and for each that waits."""

    fixed: float
    per_column: float
    per_shared: float
    gradient: float  # for a first derivative alone

    def of_batch(self, engine: Engine, width: int = 1) -> float:
        return engine.memory_overhead * (self.fixed + width * self.per_column)


def estimate(
    state: IPEPS, chi: int, period: int, hamiltonian: Observable, is_real: bool, engine: Engine
) -> Footprint:
    """Counts of corner-sized arrays, fitted to what the built-in tape allocates."""
    share = memory.stored_share(engine)
    corner = share * memory.corner_elements(state, chi)
    edge = share * chi**2 * memory.bond_dimension(state) ** 2
    places, layer = period * state.cell.size, 1 + state.physical_dim
    windows = [_window_arrays(window, state) for window in hamiltonian.windows]
    step, passing = places * (2 + 2 * layer), 2 * layer + 0.45 * max(windows, default=0)
    kept = places * (8 + 6 * layer) + sum(windows) if windows else step
    per_column = 16.0 * ((2 * places + passing) * corner + (gmres.RESTART + 20) * places * edge)
    per_shared = 16.0 * (gmres.SHARED_RESTART + 10) * places * edge
    each = corner * (8 if is_real else 16)
    return Footprint(kept * each, per_column, per_shared, (step + passing) * each)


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
