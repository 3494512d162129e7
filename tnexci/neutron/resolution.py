"""The energy resolution of the instrument, and whether the spectra can support it."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy

from tnexci.errors import InputError
from tnexci.neutron.amplitudes import Lines, Modes
from tnexci.neutron.geometry import real_array, sampled
from tnexci.support.diagnostics import Diagnostic
from tnexci.support.limits import free_memory
from tnexci.tensor.memory import require

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
BOLTZMANN = 8.617333262e-2  # meV/K, exact to these digits
_MANY = 2000  # lines, above which they are binned before they are broadened
_BINS = 50  # to a FWHM, which leaves an error of 2e-4
_FEW = 2**24  # numbers, for which looking up the free memory would not be worth its time


def require_room(numbers: int) -> None:
    """Refuse arrays of this many real numbers in all, unless they fit."""
    if numbers > _FEW:
        remedy = "Ask for fewer Q or fewer energies at a time."
        require(8.0 * numbers, free_memory(), "this intensity", remedy)


class Resolution:
    """Gaussians on the energies `omega`, in meV; with None for those, the integral over all."""

    def __init__(self, omega: object, fwhm: Any, unit: float, temperature: float) -> None:
        if omega is not None and fwhm is None:
            raise InputError("broadening needs a resolution: give the Experiment an fwhm, in meV")
        self._omega = None if omega is None else real_array(omega, "omega")
        self._fwhm, self._unit, self._heat = fwhm, unit, BOLTZMANN * temperature
        self.shape: tuple[int, ...] = () if self._omega is None else self._omega.shape

    @property
    def sees_gain(self) -> bool:
        """Whether the modes that the sample gives up count."""
        return bool(self._heat) and self._omega is not None

    @property
    def has_negative(self) -> bool:
        return self._omega is not None and bool((self._omega < 0).any())

    def occupations(self, lines: Lines) -> np.ndarray:
        """The Bose factor n. That of a zero mode diverges on a Bragg peak, and is left out."""
        if not self._heat:
            return np.zeros(len(lines.energies))
        ratios = np.where(lines.energies > 0, self._unit * lines.energies / self._heat, np.inf)
        return np.asarray(np.exp(-ratios) / -np.expm1(-ratios))

    def broadened(self, lines: Lines, weights: np.ndarray) -> np.ndarray:
        """The sum over poles, which run along the first axis. Energies are in the model's unit."""
        warm = self.occupations(lines)
        if self._omega is None:  # what diverges there sits on a Bragg peak, and is left out with it
            return np.tensordot((1 + warm) * ~lines.diverging, weights, axes=1)
        omega, sigma, (peak, image) = self._gaussians(lines, (1, -1))
        limit = 2 * self._unit / sigma * omega * peak  # of their difference over E, as E goes to 0
        curves = np.where(lines.diverging, limit, peak - lines.mirrored * image)
        if self._heat:  # the images then stand for nothing below zero, where `gained` counts
            curves = np.where(lines.mirrored & (omega < 0), 0.0, curves) + warm * peak
        return np.tensordot(curves, weights, axes=1)

    def gained(self, lines: Lines, weights: np.ndarray) -> np.ndarray:
        """The same for the poles that the sample gives up, which are seen at −E."""
        (image,) = self._gaussians(lines, (-1,))[2]
        return np.tensordot(image * self.occupations(lines), weights, axes=1)

    def averaged(self, lines: Lines, weights: np.ndarray) -> np.ndarray:
        """`broadened` plus `gained`, for a mean in which each momentum stands with its opposite."""
        gained = self.gained(lines, weights.conj()) if self.sees_gain else 0.0
        return np.asarray(self.broadened(lines, weights) + gained)

    def _gaussians(self, lines: Lines, signs: tuple[int, ...]) -> tuple[Any, Any, list[np.ndarray]]:
        """ω/σ, σ, and the curves of unit area at ±E, with the poles along a last axis."""
        assert self._omega is not None
        require_room(6 * self._omega.size * len(lines.energies))
        sigma = self._widths(lines.energies) / FWHM_PER_SIGMA
        omega, energies = self._omega[..., None] / sigma, self._unit * lines.energies / sigma
        area = math.sqrt(math.tau) * sigma
        return omega, sigma, [np.exp(-((omega - x * energies) ** 2) / 2) / area for x in signs]

    def unconverged(self, used: Iterable[Modes | None]) -> list[Diagnostic]:
        """Where the adaptive solver did not converge what is being shown, once for each cause."""
        if self._omega is None or not self._omega.size:
            return []
        limits, omega = {}, self._omega / self._unit
        for modes in used:
            if modes is None or modes.goal is None:
                continue
            eta, (low, high) = modes.goal.eta, modes.goal.window
            shown = np.clip(modes.lines.energies, omega.min(), omega.max())
            finest = self._widths(shown).min(initial=math.inf)
            if finest < 0.999 * 2 * eta * self._unit:
                limits["broadening-too-fine"] = (
                    f"for a full width of {2 * eta * self._unit:g} meV, so details at "
                    f"{finest:g} meV may be artefacts; compute them with eta = "
                    f"{finest / 2 / self._unit:.3g}"
                )
            if omega.max() > high + eta or (low > 0 and omega.min() < low - eta):
                limits["outside-window"] = (
                    f"from {low * self._unit:g} to {high * self._unit:g} meV only, so the rest "
                    "may be artefacts; compute them with a wider window"
                )
        message = "the spectra were converged {}, or with solver='full'"
        return [Diagnostic(code, message.format(limit)) for code, limit in limits.items()]

    def in_widths(self, energies: np.ndarray, steps: np.ndarray, weights: np.ndarray) -> float:
        """The weighted mean of these steps from these energies, in FWHM."""
        if self._omega is None or not (kept := weights > 0).any():
            return 0.0
        ratios = self._unit * steps[kept] / self._widths(energies[kept])
        return float(np.average(ratios, weights=weights[kept]))

    def binned(self, lines: Lines) -> tuple[Lines, Any]:
        """Fewer lines that broaden to the same, and the matrix that gives them their weights."""
        energies, count = lines.energies, len(lines.energies)
        if self._omega is None or count <= _MANY or lines.mirrored.any() != lines.mirrored.all():
            return lines, scipy.sparse.eye_array(count, format="csr")
        width = self._widths(energies).min() / self._unit / _BINS
        lower, share = np.divmod(energies / width, 1)
        places = np.column_stack([np.append(lower, lower + 1), np.tile(lines.diverging, 2)])
        bins, rows = np.unique(places @ (2, 1), return_inverse=True)
        entries = np.append(1 - share, share), (rows, np.tile(np.arange(count), 2))
        merged = Lines(bins // 2 * width, np.full(len(bins), lines.mirrored[0]), bins % 2 == 1)
        return merged, scipy.sparse.csr_array(entries, (len(bins), count))

    def pooled(self, lines: Lines, weights: np.ndarray) -> tuple[Lines, np.ndarray]:
        """The `binned` lines with their weights."""
        lines, binning = self.binned(lines)
        flat = weights.reshape(len(weights), math.prod(weights.shape[1:]))
        return lines, (binning @ flat).reshape(-1, *weights.shape[1:])

    def momentum_step(self, speed: tuple[float, float] | None) -> float:
        """The step in k across which a mode moves by about one FWHM, so that a sum is smooth."""
        if self._omega is None or speed is None:
            return math.inf
        return float(0.8 * self._widths(np.array([speed[0] / 2]))[0] / self._unit / speed[1])

    def _widths(self, energies: np.ndarray) -> np.ndarray:
        if not callable(self._fwhm):
            return np.full(energies.shape, self._fwhm)
        widths = sampled(self._fwhm, self._unit * energies, "the fwhm at the poles' energies")
        if not (widths > 0).all():
            where = self._unit * energies[np.argmin(widths)]
            raise InputError(f"fwhm must be positive at every pole, but is not at {where:g} meV")
        return widths
