"""Averages over the directions of Q.

From spectra on a grid in the plane, the intensity is interpolated linearly between the points of a
fine enough grid. An average over a sphere is then a weighted sum over the grid, continued through
all the zones that the sphere covers, and only the weights depend on |Q|.

Where the poles depend on all three components of Q, they are taken at points on the sphere itself.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

from tnexci import policy
from tnexci.errors import InputError
from tnexci.neutron.amplitudes import Cloud, in_phase, outer
from tnexci.neutron.beam import Beam
from tnexci.neutron.elastic import sums_by
from tnexci.neutron.grid import Grid
from tnexci.neutron.resolution import Resolution, require_room
from tnexci.neutron.scattering import Scattering
from tnexci.support.diagnostics import Diagnostic
from tnexci.system.lattice import Lattice

STEP = 0.3  # in energy between grid points, in FWHM, at which that costs about 1%
_FEWEST_RINGS = 48  # of directions on half a sphere
_MOST_RINGS = 600
_DIRECTIONS = 500, 8000  # the fewest and the most on a sphere, unless the user chooses
_POLES_AT_ONCE = 2**13  # bounds the memory


def on_grid(
    grid: Grid, lattice: Lattice, scattering: Scattering, resolution: Resolution, radii: np.ndarray
) -> np.ndarray:
    """The intensity as [radius, ω]."""
    moments, kinds = scattering.moments, scattering.moments.kind_of(scattering.spins)
    if kinds.any() or np.ptp(grid.given[0].positions[:, 2]):
        grid.check_separable()
    lines, binning = resolution.binned(grid.poles.lines)
    require_room(2 * len(lines.energies) * len(radii))
    seen = moments.seen[np.ix_(kinds, kinds)]
    factors = outer(moments.form_factors(radii)[:, kinds])[..., None, None, None, None]
    weights = np.zeros((len(lines.energies), len(radii)))
    for n in np.argsort(-radii):  # a sphere that is too large is refused before any work
        kernels = _kernels(grid, lattice, scattering.length * radii[n], scattering.beam)
        weights[:, n] = binning @ _averages(grid, kernels, factors[n] * seen)
    return np.moveaxis(resolution.averaged(lines, weights), -1, 0)


def sampled(
    sample: Callable[[np.ndarray], Cloud],
    scattering: Scattering,
    resolution: Resolution,
    radii: np.ndarray,
    directions: int | None,
) -> tuple[np.ndarray, list[Diagnostic]]:
    """The same from so many directions, or from as many as each sphere needs."""

    def mean(radius: float, count: int) -> tuple[np.ndarray, float]:
        """With its L1 error, from how the odd directions differ from the even."""
        halves = np.zeros((*resolution.shape, 2))
        for start in range(0, count, _DIRECTIONS[1]):
            transfers = radius * _spiral(
                np.arange(start, min(start + _DIRECTIONS[1], count)), count
            )
            cloud = sample(scattering.length * transfers)
            weights = scattering.weights(cloud, transfers, np.eye(3))[:, None] / count
            weights = weights * np.eye(2)[cloud.owners % 2]
            halves += resolution.averaged(*resolution.pooled(cloud.lines, weights))
        return halves.sum(axis=-1), float(np.abs(np.diff(halves)).sum())

    rows, errors = np.zeros((len(radii), *resolution.shape)), np.zeros(len(radii))
    for n, radius in enumerate(radii):
        rows[n], errors[n] = mean(radius, directions or _DIRECTIONS[0])
    if directions or not rows.any():
        return rows, []
    wanted, rough = policy.STANDARD.powder_errors
    # A faint sphere, as where the window holds only tails, is judged against the others.
    areas = np.abs(rows).reshape(len(radii), -1).sum(axis=1)
    excess = errors / (wanted * np.maximum(areas, areas.mean() / 4))
    for n in np.flatnonzero(excess > 1).tolist():
        count = min(math.ceil(_DIRECTIONS[0] * max(excess[n] ** 2, 2)), _DIRECTIONS[1])
        rows[n], errors[n] = mean(radii[n], count)
    error = errors.sum() / np.abs(rows).sum()
    message = (
        f"the mean over directions has a noise of about {error:.0%}; give `powder` more than "
        f"{_DIRECTIONS[1]} directions, or use a wider fwhm"
    )
    return rows, [Diagnostic("coarse-resolution", message)] if error > rough else []


def _spiral(numbers: np.ndarray, count: int) -> np.ndarray:
    """Some of so many unit vectors that share a sphere evenly, along Fibonacci's spiral."""
    z, angles = (2 * numbers + 1) / count - 1, math.pi * (math.sqrt(5) - 1) * numbers
    across = np.sqrt(1 - z**2)
    return np.column_stack([across * np.cos(angles), across * np.sin(angles), z])


def _averages(grid: Grid, kernels: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Each pole's mean intensity on a sphere. `seen` is as in `Moments`, by pair of places."""
    (_, shares, owners), size = grid.poles, 3 * len(seen)
    kernels = np.einsum("kpaqb,pqabcd->kpcqd", kernels, seen, optimize=True)
    kernels, shares = kernels.reshape(-1, size, size), shares.reshape(-1, size)
    under, means = np.flatnonzero(kernels.any(axis=(1, 2))[owners]), np.zeros(len(owners))
    for start in range(0, len(under), _POLES_AT_ONCE):
        batch = under[start : start + _POLES_AT_ONCE]
        images = np.einsum("nab,nb->na", kernels[owners[batch]], shares[batch])
        means[batch] = np.einsum("na,na->n", shares[batch].conj(), images).real
    return means


def _kernels(grid: Grid, lattice: Lattice, radius: float, beam: Beam) -> np.ndarray:
    """K[point, place, a, place, b], with which conj(share)·K·share is a state's mean intensity."""
    shape, momenta, positions = grid.shape, grid.momenta, grid.given[0].positions
    steps, heights = lattice.reciprocal_vectors / np.array(shape)[:, None], positions[:, 2]
    gaps, pairs = np.unique(heights - heights[:, None], return_inverse=True)
    nodes, weights = _node_weights(momenta[0], steps, radius, gaps, grid.parts, beam)
    points = nodes[:, 0] % shape[0] * shape[1] + nodes[:, 1] % shape[1]
    shifts = momenta[0] + nodes @ steps - momenta[points]
    shifts = np.round(shifts @ np.linalg.inv(lattice.reciprocal_vectors))
    phases = np.exp(1j * shifts @ lattice.reciprocal_vectors @ positions[:, :2].T)
    grid.check_separable(np.unique(points[~in_phase(phases)]))
    weights = weights[:, pairs.reshape(len(heights), -1)]
    terms = np.einsum("npq,npqab->npaqb", outer(phases), weights)
    return sums_by(points, len(momenta), terms)


def _node_weights(
    origin: np.ndarray, steps: np.ndarray, radius: float, gaps: np.ndarray, parts: int, beam: Beam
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
    # The other half of the sphere falls on the same points.
    phases = areas[:, None] * np.exp(1j * radius * np.outer(directions[:, 2], gaps)) / 2
    above, below = (beam.kernels(directions * (1, 1, z))[:, None] for z in (1, -1))
    factors = phases[..., None, None] * above + phases.conj()[..., None, None] * below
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
    return nodes, weights[used]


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
