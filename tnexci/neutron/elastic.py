"""Bragg peaks: the Fourier components of the ordered moments."""

import math
from typing import Any, NamedTuple

import numpy as np

from tnexci.ctm.environment import Environment
from tnexci.ctm.field import felt, frame_moments
from tnexci.errors import InputError
from tnexci.models.bulk.magnet import Magnet
from tnexci.models.model import Model
from tnexci.spectra.checks.leftover import check_moment
from tnexci.spectra.result.bulk import StackedSpectrum
from tnexci.spectra.result.channels import places_in
from tnexci.support.checks import instance
from tnexci.support.diagnostics import warn
from tnexci.system.lattice import refuse_fermions
from tnexci.system.momenta import MAX_MOMENTA
from tnexci.system.spins import axis_vector, turn_harmonics
from tnexci.system.state import spin_components
from tnexci.waves.modes import Waves

NEGLIGIBLE = 1e-14  # a weight below this is rounding, or the tolerance of the contraction

_SAME = 1e-9


class MomentPattern(NamedTuple):
    """The moments of one cell. Those a period T further on are turned by the angle q·T."""

    periods: np.ndarray  # three rows, or two for a lattice that does not repeat along z
    positions: np.ndarray
    moments: np.ndarray
    spins: np.ndarray  # as in a `Catalogue`
    q: np.ndarray
    axis: np.ndarray | None

    @classmethod
    def of_layer(cls, env: Environment) -> "MomentPattern":
        state, lattice, spiral = env.state, env.state.lattice, env.state.rotation
        rows = [
            (
                np.append(np.dot(at, lattice.vectors), 0) + offset,
                [env.expectation(s, at) for s in spin_components(state, spin)],
                spin,
            )
            for at in state.cell.positions
            for spin, offset in places_in(lattice, at)
        ]
        positions, moments, spins = map(np.array, zip(*rows, strict=True))
        periods = np.dot(state.cell.periods, lattice.vectors) @ np.eye(3)[:2]
        q = np.append(spiral.q if spiral else (0.0, 0.0), 0)
        axis = axis_vector(spiral.axis) if spiral else None
        return cls(periods, positions, moments, spins, q, axis)

    @classmethod
    def of_stack(cls, env: Environment, model: Model) -> "MomentPattern":
        stacking = felt(env.fixed_point, model).stacking  # type: ignore[attr-defined]
        moments = stacking.placed(frame_moments(env.fixed_point))
        return cls._on(stacking.magnet, 3, moments, stacking.q, stacking.axis)

    @classmethod
    def of_waves(cls, waves: Waves, model: Model) -> "MomentPattern":
        order, axes = waves.oscillations.order, 3 if model.crystal else 2
        return cls._on(waves.cell, axes, waves.moments, order.q, order.product.axis)

    @classmethod
    def _on(
        cls,
        cell: Magnet,
        axes: int,
        moments: np.ndarray,
        turns: np.ndarray,
        axis: np.ndarray | None,
    ) -> "MomentPattern":
        q = math.tau * np.linalg.pinv(cell.vectors[:axes]) @ turns[:axes]
        return cls(cell.vectors[:axes], cell.places, moments, cell.kinds, q, axis)

    def fourier(self, radius: float, kz: float) -> tuple[np.ndarray, np.ndarray]:
        """Each τ up to this length at which m(τ) = (1/N) Σ e^{iτ·r} ⟨S_r⟩ can be nonzero.

        With them comes each spin's share of m(τ), as [τ, spin, component]. On a lattice, kz is
        added to each τ.
        """
        peaks, shares = [], []
        for m, projector in turn_harmonics(self.axis):
            peaks.append(
                _reciprocal_points(self.periods, m * self.q, radius) + np.array([0, 0, kz])
            )
            phases = np.exp(1j * peaks[-1] @ self.positions.T) / len(self.moments)
            shares.append(phases[..., None] * (self.moments @ projector.T))
        # Where 2q is a reciprocal vector, as for Néel order, two harmonics interfere.
        return merged(np.concatenate(peaks), np.concatenate(shares))


def pattern_of(given: Any, model: Model | None) -> tuple[MomentPattern, Model | None]:
    """From what `Experiment.bragg` takes; with the model, if that is known."""
    first = given[0] if isinstance(given, list | tuple) and given else given
    if isinstance(first, StackedSpectrum):
        raise InputError(
            "a layer's spectrum holds no moments; give its environment and the model, or the Result"
        )
    if isinstance(waves := getattr(first, "waves", None), Waves):
        return MomentPattern.of_waves(waves, first.model), first.model
    env = instance("env", getattr(given, "environment", given), Environment)
    refuse_fermions(env.state.lattice, "a neutron experiment")
    warn(check_moment(env.fixed_point, NEGLIGIBLE**0.5))
    model = getattr(given, "model", None) if model is None else instance("model", model, Model)
    if model is not None and model.crystal is not None:
        return MomentPattern.of_stack(env, model), model
    if env.state.lattice.name == "crystal's":
        raise InputError("this is one layer of a crystal; give its model too, as `model`")
    return MomentPattern.of_layer(env), model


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


def _reciprocal_points(periods: np.ndarray, q: np.ndarray, radius: float) -> np.ndarray:
    """The τ within the radius for which e^{i(τ + q)·T} = 1 for all the periods T."""
    centre, reach = periods @ q / math.tau, radius * np.linalg.norm(periods, axis=1) / math.tau
    if np.prod(2 * reach + 1) > MAX_MOMENTA:
        raise InputError(f"q_max takes in more than about {MAX_MOMENTA} peaks; lower it")
    ends = zip(np.floor(centre - reach), np.ceil(centre + reach) + 1, strict=True)
    indices = np.stack(np.meshgrid(*(np.arange(*pair) for pair in ends)), axis=-1).reshape(
        -1, len(periods)
    )
    points = indices @ (math.tau * np.linalg.pinv(periods).T) - q
    return np.asarray(points[np.linalg.norm(points, axis=1) <= radius + _SAME])
