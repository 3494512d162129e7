"""Bragg peaks: the Fourier components of the ordered moments."""

import math

import numpy as np

from tnexci.ctm.environment import Environment
from tnexci.errors import InputError
from tnexci.spectra.result.channels import places_in, places_of
from tnexci.system.frame import Spiral
from tnexci.system.momenta import MAX_MOMENTA
from tnexci.system.state import spin_components

NEGLIGIBLE = 1e-14  # a weight below this is rounding, or the tolerance of the contraction

_SAME = 1e-9


def fourier_moments(env: Environment, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Each τ in the plane up to this length at which m(τ) = (1/N) Σ e^{iτ·r} ⟨S_r⟩ can be nonzero.

    With them comes the share of m(τ) from each of `places_of`, as [τ, place, component].
    """
    state, lattice, places = env.state, env.state.lattice, places_of(env.state.lattice)
    positions, moments = [], []
    for at in state.cell.positions:
        for spin, offset in places_in(lattice, at):
            positions.append(np.dot(at, lattice.vectors) + offset[:2])
            moment = [env.expectation(s, at) for s in spin_components(state, spin)]
            moments.append(np.outer([place == (spin, offset) for place in places], moment))
    periods = np.dot(state.cell.periods, lattice.vectors)
    peaks, sums = [], []
    for q, projector in _harmonics(state.rotation):
        peaks.append(_reciprocal_points(periods, q, radius))
        phases = np.exp(1j * peaks[-1] @ np.transpose(positions))
        sums.append(np.tensordot(phases, moments, axes=1) @ projector.T / len(moments))
    # Where 2q is a reciprocal vector, as for Néel order, two harmonics interfere.
    return merged(np.concatenate(peaks), np.concatenate(sums))


def merged(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points, and the sum of the values at each."""
    from scipy.spatial import KDTree

    if not len(points):
        return points, values
    firsts = [min(near) for near in KDTree(points).query_ball_point(points, _SAME)]
    kept, labels = np.unique(firsts, return_inverse=True)
    return points[kept], sums_by(labels, len(kept), values)


def sums_by(labels: np.ndarray, count: int, terms: np.ndarray) -> np.ndarray:
    sums = np.zeros((count, *terms.shape[1:]), terms.dtype)
    np.add.at(sums, labels, terms)
    return sums


def _harmonics(spiral: Spiral | None) -> list[tuple[np.ndarray, np.ndarray]]:
    """The (q, P) with which a moment one period T further on is Σ e^{iq·T} P ⟨S⟩."""
    if spiral is None:
        return [(np.zeros(2), np.eye(3))]
    axis = np.eye(3)["xyz".index(spiral.axis)]
    along, cross = np.outer(axis, axis), np.cross(axis, np.eye(3)).T
    turning = [(n * np.array(spiral.q), (np.eye(3) - along - 1j * n * cross) / 2) for n in (1, -1)]
    return [(np.zeros(2), along), *turning]


def _reciprocal_points(periods: np.ndarray, q: np.ndarray, radius: float) -> np.ndarray:
    """The τ within the radius for which e^{i(τ + q)·T} = 1 for both periods T."""
    centre, reach = periods @ q / math.tau, radius * np.linalg.norm(periods, axis=1) / math.tau
    if np.prod(2 * reach + 1) > MAX_MOMENTA:
        raise InputError(f"q_max takes in more than about {MAX_MOMENTA} peaks; lower it")
    ends = zip(np.floor(centre - reach), np.ceil(centre + reach) + 1, strict=True)
    indices = np.stack(np.meshgrid(*(np.arange(*pair) for pair in ends)), axis=-1).reshape(-1, 2)
    points = indices @ (math.tau * np.linalg.inv(periods).T) - q
    return np.asarray(points[np.linalg.norm(points, axis=1) <= radius + _SAME])
