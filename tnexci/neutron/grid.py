"""The poles on a regular grid over the zone, which is made finer where an average needs it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tnexci.interpolation.spectrum import roughness
from tnexci.neutron.amplitudes import Cloud, Modes
from tnexci.neutron.catalogues.network import NetworkCatalogue
from tnexci.neutron.resolution import Resolution
from tnexci.support.diagnostics import Diagnostic

_STRIPED = 1.0  # the mean step in energy between grid points, in FWHM, from which stripes show
FINEST = 8  # the most parts that a step of the grid is cut into
_MOST_SHARES = 2e6  # poles × places on the finer grid, which bounds the memory
_LEVELS = (np.arange(32) + 0.5) / 32


@dataclass(frozen=True, eq=False)
class Grid:
    momenta: np.ndarray  # k0 + m1 b1 / n1 + m2 b2 / n2 in any zone, with m2 running fastest
    shape: tuple[int, int]
    poles: Cloud
    given: Sequence[Modes]
    parts: int  # into which each step between those was cut
    diagnostics: list[Diagnostic]

    @classmethod
    def of(cls, catalogue: NetworkCatalogue, resolution: Resolution, step: float) -> "Grid":
        """Fine enough, if it can be, for energies to change by this `step`, in FWHM."""
        given, shape = catalogue.grid()
        momenta, doubts = np.array([modes.k for modes in given]), resolution.unconverged(given)
        ratio = energy_step(given, shape, (0, 1), resolution)
        size = sum(modes.shares.size for modes in given) / 3
        parts = min(math.ceil(ratio / step), FINEST, math.isqrt(int(_MOST_SHARES / (size + 1))))
        if parts > 1 and (interpolant := catalogue.everywhere):
            if ratio > _STRIPED:
                spots = interpolant.nodes.locate(momenta)
                doubts += roughness(float(interpolant.errors(spots.coordinates).mean()))
            shape = parts * shape[0], parts * shape[1]
            fractions = np.array(list(np.ndindex(shape))) / shape
            momenta = momenta[0] + fractions @ catalogue.lattice.reciprocal_vectors
            poles = Cloud.between(interpolant, momenta)
        else:
            parts, poles = 1, Cloud.joined([x.cloud(n) for n, x in enumerate(given)], 0)
        return cls(momenta, shape, poles, given, parts, doubts + stripes(ratio / parts))

    def check_separable(self, points: Sequence[int] | np.ndarray | None = None) -> None:
        """Refuse given points that lack each spin's share. An interpolated grid has them all."""
        if self.parts == 1:
            for point in range(len(self.given)) if points is None else points:
                self.given[point].check_separable()


def stripes(ratio: float) -> list[Diagnostic]:
    """The warning for a grid with this `energy_step`, if stripes would show."""
    message = (
        f"energies change by {ratio:.1f} times the resolution between neighbouring momenta, so the "
        f"average will have stripes that come from the grid; use {ratio / _STRIPED:.1f} times as "
        "many momenta each way, or a wider fwhm"
    )
    return [Diagnostic("coarse-grid", message)] if ratio > _STRIPED else []


def energy_step(
    grid: Sequence[Modes], shape: tuple[int, ...], axes: tuple[int, ...], resolution: Resolution
) -> float:
    """How far the weight moves between neighbouring momenta along these axes, in FWHM.

    Equal shares of each spectrum's weight are matched in order of energy, which needs no bands.
    """
    levels, totals = np.zeros((*shape, len(_LEVELS))), np.zeros((*shape, 1))
    for point, modes in zip(np.ndindex(shape), grid, strict=True):
        below = np.cumsum(np.sum(np.abs(modes.shares) ** 2, axis=(1, 2)) * ~modes.lines.diverging)
        if below.any():
            totals[point] = below[-1]
            levels[point] = modes.lines.energies[np.searchsorted(below, _LEVELS * below[-1])]
    moves = np.array([np.abs(np.roll(levels, 1, axis) - levels) for axis in axes])
    weights = np.array([np.minimum(np.roll(totals, 1, axis), totals) for axis in axes])
    return resolution.in_widths(*(x.ravel() for x in np.broadcast_arrays(levels, moves, weights)))
