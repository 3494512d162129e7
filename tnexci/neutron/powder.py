"""Averages over the directions of Q, from spectra on a grid.

Between grid points the intensity is interpolated linearly. An average over a sphere is then a
weighted sum over the grid, continued through all the zones that the sphere covers, and only the
weights depend on |Q|.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from tnexci.errors import InputError
from tnexci.neutron.amplitudes import Modes, in_phase, outer
from tnexci.neutron.elastic import sums_by
from tnexci.neutron.geometry import polarisation
from tnexci.system.lattice import Lattice

_FEWEST_RINGS = 48  # of directions on half a sphere
_MOST_RINGS = 600
_ODD_IN_Z = np.array([(0, 0, 1), (0, 0, 1), (1, 1, 0)], bool)
_LEVELS = (np.arange(32) + 0.5) / 32


def kernels(
    grid: Sequence[Modes], shape: tuple[int, int], lattice: Lattice, radius: float
) -> np.ndarray:
    """K[point, place, a, place, b], with which conj(share)·K·share is a state's mean intensity."""
    steps = lattice.reciprocal_vectors / np.array(shape)[:, None]
    heights = grid[0].positions[:, 2]
    gaps, pairs = np.unique(heights - heights[:, None], return_inverse=True)
    nodes, weights = _node_weights(np.array(grid[0].k), steps, radius, gaps)
    points = nodes[:, 0] % shape[0] * shape[1] + nodes[:, 1] % shape[1]
    momenta = np.array([modes.k for modes in grid])
    shifts = momenta[0] + nodes @ steps - momenta[points]
    shifts = np.round(shifts @ np.linalg.inv(lattice.reciprocal_vectors))
    phases = np.exp(1j * shifts @ lattice.reciprocal_vectors @ grid[0].positions[:, :2].T)
    for point in np.unique(points[~in_phase(phases)]):
        grid[point].check_separable()
    weights = weights[:, pairs.reshape(len(heights), -1)]
    terms = np.einsum("npq,npqab->npaqb", outer(phases), weights)
    return sums_by(points, len(grid), terms)


def energy_steps(grid: Sequence[Modes], shape: tuple[int, int]) -> tuple[np.ndarray, ...]:
    """How far the weight moves between neighbouring momenta: from where, by how much, and what.

    Equal shares of each spectrum's weight are matched in order of energy, which needs no bands.
    """
    levels, totals = np.zeros((*shape, len(_LEVELS))), np.zeros((*shape, 1))
    for point, modes in zip(np.ndindex(shape), grid, strict=True):
        below = np.cumsum(np.sum(np.abs(modes.shares) ** 2, axis=(1, 2)) * ~modes.lines.diverging)
        if below.any():
            totals[point] = below[-1]
            levels[point] = modes.lines.energies[np.searchsorted(below, _LEVELS * below[-1])]
    moves = np.array([np.abs(np.roll(levels, 1, axis) - levels) for axis in (0, 1)])
    weights = np.array([np.minimum(np.roll(totals, 1, axis), totals) for axis in (0, 1)])
    return tuple(x.ravel() for x in np.broadcast_arrays(levels, moves, weights))


def _node_weights(
    origin: np.ndarray, steps: np.ndarray, radius: float, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The grid points under a sphere, and the mean polarisation factor that falls to each.

    That is [point, gap, a, b], with the phase e^{i Qz gap} of each gap in height between two spins.
    """
    spacing = np.linalg.svd(steps, compute_uv=False)[-1]
    rings = max(_FEWEST_RINGS, math.ceil(radius * max(math.pi / 2 / spacing, gaps.max())))
    if rings > _MOST_RINGS:
        raise InputError(
            f"this |Q| is {radius / spacing:.0f} steps of the grid from the origin, which is too "
            "many; check that Q is in inverse ångströms and length in ångströms"
        )
    directions, areas = _half_sphere(rings)
    # The other half of the sphere leaves the cosine of the phase, but i × the sine in xz and yz.
    angles = radius * np.outer(directions[:, 2], gaps)[..., None, None]
    factors = areas[:, None, None] * polarisation(directions)
    factors = factors[:, None] * np.where(_ODD_IN_Z, np.sin(angles), np.cos(angles))
    where = (radius * directions[:, :2] - origin) @ np.linalg.inv(steps)
    corners = np.floor(where).astype(int) + np.array([(0, 0), (0, 1), (1, 0), (1, 1)])[:, None]
    shares = np.prod(1 - np.abs(where - corners), axis=2).ravel()
    low = corners[0].min(axis=0)
    box = tuple(corners[3].max(axis=0) - low + 1)
    rows = np.ravel_multi_index(tuple((corners - low).reshape(-1, 2).T), box)
    columns = np.tile(np.arange(len(areas)), 4)
    spread = scipy.sparse.coo_array((shares, (rows, columns)), shape=(math.prod(box), len(areas)))
    weights = (spread @ factors.reshape(len(areas), -1)).reshape(-1, len(gaps), 3, 3)
    used = np.flatnonzero(spread @ areas > 5e-15)
    nodes = np.transpose(np.unravel_index(used, box)) + low
    return nodes, np.where(_ODD_IN_Z, 1j, 1) * weights[used]


def _half_sphere(rings: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors with z > 0, and their shares of the area: Gauss in z, even steps around it."""
    from scipy.special import roots_legendre

    z, areas = (x[rings:, None] for x in roots_legendre(2 * rings))
    # Rings near the equator fall on almost the same momenta, unless they are staggered.
    count, stagger = 4 * rings, np.arange(rings)[:, None] * (math.sqrt(5) - 1) / 2
    angles = math.tau * (np.arange(count) + stagger) / count
    across = np.sqrt(1 - z**2)
    parts = np.broadcast_arrays(across * np.cos(angles), across * np.sin(angles), z)
    return np.stack(parts, axis=-1).reshape(-1, 3), np.repeat(areas / count, count)
