"""The resolution in Q: the points and shares of a Gaussian average, for a crystal and a powder."""

import math

import numpy as np
import scipy

from tnexci.neutron.resolution import require_room
from tnexci.support.diagnostics import Diagnostic

_REACH = 3.6  # standard deviations
_ASKEW = 0.43, 0.29, 0.71
_FINEST = 4  # steps to a standard deviation, which bounds the work


def spacing(sigma: float, wanted: float) -> tuple[float, list[Diagnostic]]:
    """The step to take, where the dispersion wants this one or less."""
    message = (
        f"modes move by much more than fwhm within q_fwhm, so the average over Q has ripples; it "
        f"has none with an fwhm that is {sigma / _FINEST / wanted:.1f} times as wide"
    )
    doubts = [Diagnostic("coarse-resolution", message)] if 1.3 * wanted < sigma / _FINEST else []
    return float(np.clip(wanted, sigma / _FINEST, sigma)), doubts


def gaussian(sigma: float, step: float, axes: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets (x, y, z) within the plane, or in all three directions, and their shares."""
    # Turned off every axis of a crystal, a grid has no planes of one energy, and can be coarser.
    step = step if axes == 2 else min(2 * step, sigma)
    count = math.floor(_REACH * sigma / step)
    offsets = step * (np.indices([2 * count + 1] * axes).reshape(axes, -1).T - count)
    squares = np.sum(offsets**2, axis=1) / sigma**2
    offsets, shares = offsets[squares <= _REACH**2], np.exp(-squares[squares <= _REACH**2] / 2)
    if axes == 2:
        return np.pad(offsets, [(0, 0), (0, 1)]), shares / shares.sum()
    # Without the tails that the reach cuts off, it would be too narrow.
    offsets *= sigma / np.sqrt(np.average(offsets[:, 0] ** 2, weights=shares))
    askew = scipy.spatial.transform.Rotation.from_rotvec(_ASKEW)
    return askew.apply(offsets), shares / shares.sum()


def radial(lengths: np.ndarray, sigma: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Radii, and the share of each in each length, for a Gaussian in three dimensions."""
    from scipy.special import exprel

    count = math.ceil((_REACH + 1) * sigma / step)
    near = np.unique(np.add.outer(np.floor(lengths / step), np.arange(-count, count + 1)))
    require_room(4 * len(lengths) * len(near))
    radii, centres = step * (near[near >= 0] + 0.5), lengths[:, None]
    shares = radii**2 * np.exp(-((radii - centres) ** 2) / (2 * sigma**2))
    shares *= exprel(-2 * radii * centres / sigma**2)
    return radii, shares / shares.sum(axis=1, keepdims=True)
