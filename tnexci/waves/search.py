"""The classical order: the lowest product state on a cell, or in a spiral.

The wave vectors to try are the minima of the couplings in momentum space, after Luttinger and
Tisza. Where the best order so far has a soft mode, that mode's wave vector is tried next.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from tnexci.errors import InputError
from tnexci.models.bulk.magnet import Magnet
from tnexci.system.spins import spin_turn
from tnexci.waves.energy import ProductEnergy
from tnexci.waves.oscillations import ClassicalOrder, Oscillations, polished

MOST_SPINS = 48  # in a cell that the search makes; a named order may have more
_MOST_NAMED = 400
_STARTS = 6
_VALLEYS = 3
_SHARE = 0.25  # an order with less at a new wave vector shows as a soft mode of one without it
_SAME = 1e-9  # energies closer than this, over the magnet's size, are equal


class OrderSearch:
    def __init__(self, magnet: Magnet) -> None:
        self.magnet, self._random = magnet, np.random.default_rng(0)
        self._orders: list[ClassicalOrder] = []
        self._cells: set[bytes] = set()
        axes = magnet.conserved
        self._axis = np.array([0, 1.0, 0]) if len(axes) == 3 else axes[0] if len(axes) else None

    def named(self, k: np.ndarray) -> Oscillations:
        """The lowest order with these propagation vectors, in the magnet's reciprocal units."""
        self._on_cell(k, _MOST_NAMED if self._axis is None or len(k) > 1 else MOST_SPINS)
        if self._axis is not None and len(k) == 1:
            self._spirals(np.vstack([k, -k] * (_STARTS // 2)), np.zeros(3))
        if not self._orders:
            raise InputError(
                f"this order needs a cell of more than {_MOST_NAMED} spins, and no spiral can "
                "hold it, since that takes one wave vector and a conserved component of the spin; "
                'give nearby fractions, such as "1/7"'
            )
        return self._best()

    def lowest(self) -> Oscillations:
        self._on_cell(np.zeros((1, 3)), _MOST_NAMED)
        grid = _grid(self.magnet, len(self.magnet.dims) * ((self.magnet.rank + 1) ** 2 - 1))
        couplings = _lowest_couplings(self.magnet, grid)
        levels = np.round(couplings / (1e-7 * self.magnet.size))
        is_valley = levels <= scipy.ndimage.minimum_filter(levels, 3, mode="wrap")
        is_half = np.all(2 * grid % 1 == 0, axis=-1)
        valleys = list(_simplest(grid[is_valley], levels[is_valley]))[:_VALLEYS]
        bound = _lower_bound(self.magnet, couplings.min())
        for k in (*valleys, *_simplest(grid[is_half], levels[is_half])):
            # Each spin pays this much if its order has a fair share at k.
            price = _SHARE * (couplings[(grid == k).all(axis=-1)][0] - couplings.min()) / 2
            if bound + price < self._lowest - _SAME * self.magnet.size:
                self._on_cell(k[None])
        if bound < self._lowest - _SAME * self.magnet.size:
            self._on_cell(grid[levels == levels.min()])  # several wave vectors at once
        self._near(np.array(valleys))
        for _ in range(3):
            best = self._best()
            if (soft := soft_mode(best)) is None:
                break
            cell, q = best.order.product.magnet.vectors, best.order.q
            steps = np.linalg.inv(cell @ np.linalg.inv(self.magnet.vectors)).T
            self._on_cell(np.vstack([steps, soft @ steps, np.round(12 * q[None]) / 12]))
            self._on_cell(np.round(12 * soft[None] @ steps) / 12)
            self._near((soft + np.vstack([np.zeros(3), np.eye(3), q, -q])) @ steps)
        return self._best()

    @property
    def _lowest(self) -> float:
        return min(order.energy for order in self._orders)

    def _near(self, k: np.ndarray) -> None:
        """Spirals whose pitch may relax. A symmetric start could not leave a saddle."""
        if self._axis is not None and (free := self.magnet.directions).any():
            starts = np.vstack([k, -k] * math.ceil(_STARTS / 2 / len(k)))
            self._spirals(starts + 0.02 * free * self._random.standard_normal(starts.shape), free)

    def _spirals(self, starts: np.ndarray, free: np.ndarray) -> None:
        order = self._descend(ProductEnergy(self.magnet, self._axis), starts, free)
        # A pitch that symmetry fixes must come out exactly.
        nearest = np.round(12 * order.q) / 12
        order = replace(order, q=np.where(np.abs(order.q - nearest) < 1e-6, nearest, order.q))
        if np.any(2 * order.q % 1):
            self._orders.append(order)
        else:  # its harmonics would coincide
            self._on_cell(order.q[None], _MOST_NAMED)

    def _on_cell(self, k: np.ndarray, most: int = MOST_SPINS) -> None:
        periods = _periods(k, max(most // len(self.magnet.dims), 2))
        if periods is not None and periods.tobytes() not in self._cells:
            self._cells.add(periods.tobytes())
            product = ProductEnergy(self.magnet.enlarged(periods))
            self._orders.append(self._descend(product, np.zeros((_STARTS, 3)), np.zeros(3)))

    def _descend(self, product: ProductEnergy, q: np.ndarray, free: np.ndarray) -> ClassicalOrder:
        shape = len(q), *product.exists.shape, 2
        starts = self._random.standard_normal(shape).view(complex)[..., 0]
        energies, states, q = product.descend(starts, q, free, 1e-5)
        best = [energies.argmin()]  # which goes on alone, since the others hold it back
        (energy,), (state,), (q,) = product.descend(states[best], q[best], free, 1e-9)
        return ClassicalOrder(product, state, q, float(energy) / len(state))

    def _best(self) -> Oscillations:
        """Of equally low orders, the one with the fewest modes."""
        limit = self._lowest + _SAME * self.magnet.size
        order = min(
            (order for order in self._orders if order.energy <= limit),
            key=lambda order: len(order.state) * (1 if order.product.axis is None else 3.5),
        )
        return polished(_aligned(order))


def relaxed(
    order: ClassicalOrder, before: Magnet, magnet: Magnet, has_free_pitch: bool
) -> Oscillations | None:
    """The order of the magnet `before` under other couplings, if a minimum is still near."""
    axis, axes = order.product.axis, magnet.conserved
    if axis is not None and np.linalg.norm(axes @ axis) < 1 - 1e-9:
        return None
    periods = np.rint(order.product.magnet.vectors @ np.linalg.inv(before.vectors)).astype(int)
    product = ProductEnergy(magnet.enlarged(periods), axis)
    # A pitch that symmetry fixed stays exact, unless something now pulls on it.
    pulls = np.abs(product.slope(order.state[None], order.q[None]).by_q[0]) > 1e-7 * magnet.size
    free = has_free_pitch * np.where(12 * order.q == np.round(12 * order.q), pulls, True)
    (energy,), (state,), (q,) = product.descend(
        order.state[None], order.q[None], free * (axis is not None), 1e-9
    )
    near = polished(_aligned(ClassicalOrder(product, state, q, float(energy) / len(state))))
    lowest = np.linalg.eigvalsh(near.matrices(np.zeros((1, 3))))[0, 0]
    return near if lowest > -1e-8 * magnet.size - 10 * near.gradient else None


def soft_mode(oscillations: Oscillations) -> np.ndarray | None:
    """The wave vector at which the order is most unstable, in its own cell's units, if it is."""
    magnet = oscillations.order.product.magnet
    grid = _grid(magnet, len(oscillations.signs)).reshape(-1, 3)
    # A long spiral shows only close to a Goldstone mode.
    nearby = (np.array(list(np.ndindex(3, 3, 3))) - 1) * magnet.directions
    points = np.unique(np.vstack([grid, 0.02 * nearby, 0.002 * nearby]), axis=0)
    parts = np.array_split(points, 1 + len(points) * len(oscillations.signs) ** 2 // 2**20)
    lowest = np.concatenate([np.linalg.eigvalsh(oscillations.matrices(k))[:, 0] for k in parts])
    is_soft = lowest.min() < -1e-8 * magnet.size - 10 * oscillations.gradient
    return points[lowest.argmin()] if is_soft else None


def _grid(magnet: Magnet, size: int) -> np.ndarray:
    """A grid over the zone, with fewer points where matrices of this size would take long."""
    directions = magnet.directions
    side = next(n for n in (12, 6, 4, 2, 1) if n ** directions.sum() * size**3 < 3e8 or n == 1)
    axes = [np.arange(side) / side if is_coupled else np.zeros(1) for is_coupled in directions]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def _lowest_couplings(magnet: Magnet, grid: np.ndarray) -> np.ndarray:
    """The lowest eigenvalue of the pairs' couplings, between multipoles of their full length."""
    points, lengths = grid.reshape(-1, 3), np.linalg.norm(ProductEnergy(magnet).basis, 2, (2, 3))
    matrices = magnet.exchange(points)
    matrices = (lengths[:, :, None, None] * matrices * lengths).reshape(
        len(points), lengths.size, -1
    )
    return np.linalg.eigvalsh(matrices)[:, 0].reshape(grid.shape[:-1])


def _lower_bound(magnet: Magnet, coupling: float) -> float:
    """A bound on the energy per spin from the lowest coupling, or −inf with higher terms."""
    if magnet.rank > 1 or any(group is not magnet.pairs for group in magnet.interactions):
        return -math.inf
    single = np.mean([np.linalg.eigvalsh(matrix)[0] for matrix in magnet.single])
    return float(single + min(coupling, 0) / 2)


def _simplest(points: np.ndarray, levels: np.ndarray) -> Iterator[np.ndarray]:
    """For each level from the lowest up, the wave vector with the smallest cell."""
    sizes = 12 // np.gcd.reduce(np.rint(12 * points).astype(int), axis=1, initial=12)
    order = np.lexsort((points.sum(axis=1), sizes, levels))
    yield from points[order[np.unique(levels[order], return_index=True)[1]]]


def _periods(k: np.ndarray, most: int) -> np.ndarray | None:
    """The translations that these wave vectors keep, as lower triangular rows, if few are lost."""
    periods = np.eye(3, dtype=int)
    for axis in range(3):
        room = most // int(np.prod(np.diag(periods)))
        sides = [range(1, room + 1), *(range(periods[n, n]) for n in reversed(range(axis)))]
        steps = np.array(list(itertools.product(*sides)))[:, ::-1]
        phases = steps @ k[:, : axis + 1].T
        kept = np.flatnonzero(np.abs(phases - np.rint(phases)).max(axis=1) < 1e-7)
        if not len(kept):
            return None
        periods[axis, : axis + 1] = steps[kept[0]]
    return periods


def _aligned(order: ClassicalOrder) -> ClassicalOrder:
    """The order, turned as symmetry allows: collinear along z, and coplanar across y."""
    product = order.product
    axes, moments = product.magnet.conserved, product.means(order.state[None])[0, :, :3]
    if len(axes) == 3 and product.axis is None:
        if np.abs(moments).max() < 1e-6:
            return order
        first = moments[np.argmax(np.linalg.norm(moments, axis=1) > 1e-6)]
        across = np.cross(first, moments)
        second = across[np.argmax(np.linalg.norm(across, axis=1).round(6))]
        wanted, weights = [(0, 0, 1), (0, 1, 0)], [np.inf, 1]
        second = second if np.linalg.norm(second) > 1e-6 else scipy.linalg.null_space([first])[:, 0]
        turn = scipy.spatial.transform.Rotation.align_vectors(wanted, [first, second], weights)[0]
        angles = turn.as_rotvec()
    elif len(axes):
        axis = axes[0] if product.axis is None else product.axis
        across = moments - np.outer(moments @ axis, axis)
        first = across[np.argmax(np.linalg.norm(across, axis=1) > 1e-6)]
        goal = np.eye(3)[2 if abs(axis[2]) < 0.9 else 0]
        angles = axis * math.atan2(np.cross(first, goal) @ axis, first @ goal)
    else:
        return order
    state = order.state.copy()
    for row, dim in zip(state, product.magnet.dims, strict=True):
        row[:dim] = spin_turn(angles, dim) @ row[:dim]
    return replace(order, state=state)
