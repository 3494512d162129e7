"""Laying a square network of tensors over one layer.

Every lattice of tensors that the layer's own allows is tried, with each spin in the nearest
tensor that has room. The best has the least coupling across each of its legs, for its cost.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from tnexci.errors import InputError
from tnexci.models.terms import is_in_reach
from tnexci.system.momenta import shortest_basis
from tnexci.system.spins import MAX_PHYSICAL_DIM

_MOST_TENSORS = 16
_LEFT_OUT = 10  # a bond that no window holds weighs as much as this many that cross a leg


class Sheet(NamedTuple):
    """One layer in its own plane, with the bonds within it."""

    vectors: np.ndarray
    places: np.ndarray
    dims: np.ndarray
    spins: np.ndarray  # [bond, end]
    cells: np.ndarray  # of each bond's second spin
    strengths: np.ndarray


class Network(NamedTuple):
    vectors: np.ndarray  # of a step east and a step south
    periods: np.ndarray  # the sheet's vectors, in such steps
    tensors: np.ndarray  # the (x, y) of each spin
    slots: np.ndarray  # its number within the tensor

    def spans(self, spins: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The steps between the ends of these bonds."""
        return np.abs(self.tensors[spins[:, 1]] + cells @ self.periods - self.tensors[spins[:, 0]])


def best_network(sheet: Sheet, spins_per_tensor: int | None) -> Network:
    count = len(sheet.dims)
    sizes = [size for size in range(count, 0, -1) if count % size == 0]
    if spins_per_tensor is not None and spins_per_tensor not in sizes:
        raise InputError(f"a cell of the layer has {count} spins, which tensors must share evenly")
    networks = (
        network
        for size in ([spins_per_tensor] if spins_per_tensor else sizes)
        if count // size <= _MOST_TENSORS and sheet.dims.min() ** float(size) <= MAX_PHYSICAL_DIM
        for network in _networks(sheet, count // size)
    )
    if (best := min(networks, key=lambda network: _burden(sheet, network), default=None)) is None:
        raise InputError(
            f"the {count} spins of a cell of the layer cannot be shared among at most "
            f"{_MOST_TENSORS} like tensors of up to {MAX_PHYSICAL_DIM} states"
        )
    return best


def _burden(sheet: Sheet, network: Network) -> tuple[float, ...]:
    """The cost of a network: bonds load each leg of their window, and tensors share the load."""
    spans = network.spans(sheet.spins, sheet.cells)
    tensors, is_held = round(abs(np.linalg.det(network.periods))), is_in_reach(spans)
    sizes = sheet.strengths / (sheet.strengths.max(initial=0) or 1.0)
    loads = (sizes * is_held) @ (spans * (spans[:, ::-1] + 1)) + _LEFT_OUT * sizes @ ~is_held
    return tuple(round(x / math.sqrt(tensors), 6) for x in (loads.max(), loads.sum()))


def _networks(sheet: Sheet, tensors: int) -> Iterator[Network]:
    for width in (n for n in range(1, tensors + 1) if tensors % n == 0):
        for skew in range(width):
            periods = np.array([(width, 0), (skew, tensors // width)])
            vectors = np.linalg.solve(periods, sheet.vectors)
            sites = np.array(list(np.ndindex(width, tensors // width)))
            for at, slots in _sharings(sheet, vectors, periods, sites):
                for basis in _bases(vectors):
                    change = np.rint(vectors @ np.linalg.inv(basis)).astype(int)
                    yield Network(basis, periods @ change, at @ change, slots)


def _bases(vectors: np.ndarray) -> list[np.ndarray]:
    """Short right-handed bases: first the shortest, at an acute angle, with east along x."""
    short, long = shortest_basis(vectors * (1 + 1e-9 * np.array([[0], [1]])))
    short, long = np.rint(np.array([short, long]) @ np.linalg.inv(vectors)) @ vectors
    steps = [sign * x for x in (short, long, short + long, short - long) for sign in (1, -1)]
    area = abs(np.linalg.det(vectors))
    pairs = (np.array(pair) for pair in itertools.permutations(steps, 2))
    return sorted(
        (pair for pair in pairs if abs(np.linalg.det(pair) - area) < 1e-6 * area),
        key=lambda x: np.round([np.sum(x * x), -x[0] @ x[1], -x[0, 0], -x[0, 1]], 6).tolist(),
    )


def _sharings(
    sheet: Sheet, vectors: np.ndarray, periods: np.ndarray, sites: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The tensor and the slot of each spin, for tensors centred on various points."""
    if len(sheet.dims) == 1:
        yield np.zeros((1, 2), int), np.zeros(1, int)
        return
    size, seen = len(sheet.dims) // len(sites), set()
    shifts = np.array(list(np.ndindex(3, 3))) - 1
    origins = np.array(list(np.ndindex(6, 6))) / 6 @ vectors + sheet.places[0]
    strongest = np.argsort(-sheet.strengths, kind="stable")[:6]
    middles = sheet.places[sheet.spins].mean(axis=1) + sheet.cells @ sheet.vectors / 2
    for origin in (*origins, *middles[strongest]):
        apart = sheet.places[:, None] - origin - sites @ vectors
        cells = np.rint(apart @ np.linalg.inv(sheet.vectors)).astype(int)[:, :, None] + shifts
        squares = np.sum((apart[:, :, None] - cells @ sheet.vectors) ** 2, axis=-1)
        spins, places = scipy.optimize.linear_sum_assignment(squares.min(axis=-1).repeat(size, 1))
        site = places // size
        at = sites[site] + cells[spins, site, squares[spins, site].argmin(axis=-1)] @ periods
        at -= at[0]
        if at.tobytes() not in seen:
            seen.add(at.tobytes())
            x, y = (sheet.places - at @ vectors).round(6).T
            order = np.lexsort((y, x, sheet.dims, site)).reshape(-1, size)
            dims = sheet.dims[order]
            if (dims == dims[0]).all() and math.prod(dims[0].tolist()) <= MAX_PHYSICAL_DIM:
                yield at, np.argsort(order.ravel()) % size
