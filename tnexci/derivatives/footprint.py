"""The memory that derivatives need, in a search and in the sums."""

from typing import NamedTuple

import numpy as np

from tnexci.ctm.contract import index_bytes
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.ctm.observables.placement import Observable
from tnexci.ctm.observables.windows import Window
from tnexci.derivatives import gmres
from tnexci.engine import Engine
from tnexci.system.state import IPEPS
from tnexci.tensor import memory
from tnexci.tensor.blocked.engine import charges_of
from tnexci.tensor.host import site_tensor
from tnexci.tensor.legs import unpack


class Footprint(NamedTuple):
    """Bytes for what is computed once, for each column of a batch, and for each that waits."""

    fixed: float
    per_column: float
    per_shared: float
    gradient: float  # for a first derivative alone

    def of_batch(self, engine: Engine, width: int = 1) -> float:
        return engine.memory_overhead * (self.fixed + width * self.per_column)


def estimate(
    state: IPEPS,
    chi: int,
    period: int,
    hamiltonian: Observable,
    is_real: bool,
    engine: Engine,
    charges: int = 1,
) -> Footprint:
    """Counts of corner-sized arrays, fitted to what the built-in tape allocates.

    Blocked tangents have a part for each of their total `charges`, each with its own indices.
    """
    share = memory.stored_share(engine)
    corner = share * memory.corner_elements(state, chi)
    edge = share * chi**2 * memory.bond_dimension(state) ** 2
    places, layer = period * state.cell.size, 1 + state.physical_dim
    windows = [_window_arrays(window, state) for window in hamiltonian.windows]
    step, passing = places * (2 + 2 * layer), 2 * layer + 0.45 * max(windows, default=0)
    kept = places * (8 + 6 * layer) + sum(windows) if windows else step
    per_column = 16.0 * ((2 * places + passing) * corner + (gmres.RESTART + 20) * places * edge)
    per_shared = 16.0 * (gmres.SHARED_RESTART + 10) * places * edge
    parts = min(charges, 1 / share)
    growth = (1 + parts) / 2  # of what passes through a step, half is the same for every part
    number, index = 8 if is_real else 16, index_bytes(engine)
    fixed, gradient = kept * (number + growth * index), (step + passing) * (number + index)
    return Footprint(fixed * corner, growth * per_column, parts * per_shared, gradient * corner)


def charges_in(rows: np.ndarray, env: FixedPoint) -> int:
    """How many total charges these changes of the site tensors hold together."""
    if charges_of(env.engine) is None:
        return 1
    mixture = np.random.default_rng(0).random((1, len(rows))) @ rows
    tensors = [x[0] for x in unpack(mixture, env.state.site_tensors)]
    with env.engine.scope():
        return max(1, *(len(site_tensor(env.engine, *x).parts) for x in enumerate(tensors)))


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
