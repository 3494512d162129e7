"""The bonds that a shell, a step or a pair of sites stands for."""

import math
from itertools import product

import numpy as np

from tnexci.errors import InputError
from tnexci.models.terms import Spin, as_spins
from tnexci.support.checks import Offset, as_offset, within
from tnexci.system.cell import Cell
from tnexci.system.lattice import Lattice, is_stacked, places_at

Pair = tuple[Spin, Spin]

PLAQUETTE = ((0, 0), (1, 0), (1, 1), (0, 1))  # in order around it

_MAX_SHELL = 30
_MAX_CANDIDATES = 20_000


def standard(pair: Pair, cell: Cell) -> Pair:
    """The same for a bond, its reverse, and their translates by the cell's periods."""
    (x0, y0, i), (x1, y1, j) = sorted(pair)
    x, y = cell.positions[cell.site(x0, y0)]
    return (x, y, i), (x + x1 - x0, y + y1 - y0, j)


def by_sites(sites: object, name: str, lattice: Lattice) -> list[Pair]:
    with within(f"on the {lattice.name} lattice"):
        spins = as_spins(sites, lattice.spin_count)
    if len(spins) != 2:
        raise InputError(
            f"{name} does not say which spins it joins: each tensor of the {lattice.name} lattice "
            f"holds {lattice.spin_count}, so give a shell of neighbours or two sites (x, y, spin)"
        )
    return [(spins[0], spins[1])]


def by_step(step: object, name: str, lattice: Lattice, cell: Cell) -> list[Pair]:
    """From every site of the cell. Where layers are stacked, within each of them."""
    dx, dy = as_offset(step, "a bond's step")
    layers = [(j,) for j in range(lattice.spin_count)] if is_stacked(lattice) else [()]
    ends = [((x, y, *j), (x + dx, y + dy, *j)) for x, y in cell.positions for j in layers]
    return [pair for sites in ends for pair in by_sites(sites, name, lattice)]


def by_shell(n: int, lattice: Lattice, cell: Cell) -> list[Pair]:
    """The bonds of one cell that have the n-th smallest length."""
    if not 1 <= n <= _MAX_SHELL:
        raise InputError(f"neighbours are numbered from 1, the nearest, to {_MAX_SHELL}; not {n}")
    # The multiples of one primitive vector already give n different lengths.
    radius = n * np.linalg.norm(lattice.vectors, axis=1).min()
    radius += 2 * np.linalg.norm(np.array(lattice.positions)[..., :2], axis=-1).max()
    reach = np.ceil(radius * np.linalg.norm(lattice.reciprocal_vectors, axis=1) / math.tau)
    if np.prod(2 * reach + 1) > _MAX_CANDIDATES:
        raise InputError("this lattice is too oblique to number its neighbours; list the bonds")
    steps = list(product(*(range(-int(most), int(most) + 1) for most in reach)))

    def places(at: Offset) -> list[tuple[Spin, np.ndarray]]:
        return [((*at, j), point) for j, point in enumerate(places_at(lattice, at))]

    lengths = {
        (first, second): math.dist(here, there)
        for x, y in cell.positions
        for first, here in places((x, y))
        for dx, dy in steps
        for second, there in places((x + dx, y + dy))
        if first < second
    }
    # Vectors typed with a few digits, such as (0.5, 0.866), must not split a shell.
    ordered = np.unique(list(lengths.values()))
    starts = ordered[np.append(True, np.diff(ordered) > 1e-3 * ordered[1:])]
    end = starts[n] if n < len(starts) else math.inf
    return [pair for pair, length in lengths.items() if starts[n - 1] <= length < end]
