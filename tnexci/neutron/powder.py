"""Averages over the directions of Q, from spectra on a grid.

Between the points of a fine enough grid the intensity is interpolated linearly. An average over a
sphere is then a weighted sum over the grid, continued through all the zones that the sphere covers,
and only the weights depend on |Q|.
"""

import math

import numpy as np
import scipy

from tnexci.errors import InputError
from tnexci.neutron.amplitudes import in_phase, outer
from tnexci.neutron.elastic import sums_by
from tnexci.neutron.geometry import polarisation
from tnexci.neutron.grid import Grid
from tnexci.system.lattice import Lattice

STEP = 0.3  # in energy between grid points, in FWHM, at which that costs about 1%
_FEWEST_RINGS = 48  # of directions on half a sphere
_MOST_RINGS = 600
_ODD_IN_Z = np.array([(0, 0, 1), (0, 0, 1), (1, 1, 0)], bool)
_POLES_AT_ONCE = 2**13  # bounds the memory


def averages(grid: Grid, lattice: Lattice, radius: float, seen: np.ndarray) -> np.ndarray:
    """Each pole's mean intensity on a sphere. `seen` is as in `Moments`, by pair of places."""
    (_, shares, owners), size = grid.poles, 3 * len(seen)
    kernels = np.einsum("kpaqb,pqabcd->kpcqd", _kernels(grid, lattice, radius), seen, optimize=True)
    kernels, shares = kernels.reshape(-1, size, size), shares.reshape(-1, size)
    under, means = np.flatnonzero(kernels.any(axis=(1, 2))[owners]), np.zeros(len(owners))
    for start in range(0, len(under), _POLES_AT_ONCE):
        batch = under[start : start + _POLES_AT_ONCE]
        images = np.einsum("nab,nb->na", kernels[owners[batch]], shares[batch])
        means[batch] = np.einsum("na,na->n", shares[batch].conj(), images).real
    return means


def _kernels(grid: Grid, lattice: Lattice, radius: float) -> np.ndarray:
    """K[point, place, a, place, b], with which conj(share)·K·share is a state's mean intensity."""
    shape, momenta, positions = grid.shape, grid.momenta, grid.given[0].positions
    steps, heights = lattice.reciprocal_vectors / np.array(shape)[:, None], positions[:, 2]
    gaps, pairs = np.unique(heights - heights[:, None], return_inverse=True)
    nodes, weights = _node_weights(momenta[0], steps, radius, gaps, grid.parts)
    points = nodes[:, 0] % shape[0] * shape[1] + nodes[:, 1] % shape[1]
    shifts = momenta[0] + nodes @ steps - momenta[points]
    shifts = np.round(shifts @ np.linalg.inv(lattice.reciprocal_vectors))
    phases = np.exp(1j * shifts @ lattice.reciprocal_vectors @ positions[:, :2].T)
    grid.check_separable(np.unique(points[~in_phase(phases)]))
    weights = weights[:, pairs.reshape(len(heights), -1)]
    terms = np.einsum("npq,npqab->npaqb", outer(phases), weights)
    return sums_by(points, len(momenta), terms)


def _node_weights(
    origin: np.ndarray, steps: np.ndarray, radius: float, gaps: np.ndarray, parts: int
) -> tuple[np.ndarray, np.ndarray]:
    """The grid points under a sphere, and the mean polarisation factor that falls to each.

    That is [point, gap, a, b], with the phase e^{i Qz gap} of each gap in height between two spins.
    """
    spacing = np.linalg.svd(steps, compute_uv=False)[-1] * parts  # of the grid as it was given
    rings = max(_FEWEST_RINGS, math.ceil(radius * max(math.pi / 2 / spacing, gaps.max())))
    if rings > _MOST_RINGS:
        raise InputError(
            f"this |Q| is {radius / spacing:.0f} steps of the grid from the origin, which is too "
            "many; check that Q is in inverse ångströms and length in ångströms"
        )
    # Many directions fall on each energy, so they need not be as dense as a finer grid is.
    finer = math.ceil(radius * math.pi / 2 / spacing * parts / 3)
    directions, areas = _half_sphere(min(max(rings, finer), _MOST_RINGS))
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
