"""The energy resolution of the instrument, and whether the spectra can support it."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy

from tnexci.errors import InputError
from tnexci.interpolation.interpolant import Interpolant
from tnexci.neutron.amplitudes import Lines, Modes
from tnexci.neutron.geometry import real_array, sampled
from tnexci.support.diagnostics import Diagnostic
from tnexci.support.limits import free_memory
from tnexci.tensor.memory import require

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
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

    def __init__(self, omega: object, fwhm: Any, unit: float) -> None:
        if omega is not None and fwhm is None:
            raise InputError("broadening needs a resolution: give the Experiment an fwhm, in meV")
        self._omega = None if omega is None else real_array(omega, "omega")
        self._fwhm, self._unit = fwhm, unit
        self.shape: tuple[int, ...] = () if self._omega is None else self._omega.shape

    def broadened(self, lines: Lines, weights: np.ndarray) -> np.ndarray:
        """The sum over poles, which run along the first axis. Energies are in the model's unit."""
        if self._omega is None:  # what diverges there sits on a Bragg peak, and is left out with it
            return np.asarray(weights[~lines.diverging].sum(axis=0))
        require_room(6 * self._omega.size * len(lines.energies))
        sigma = self._widths(lines.energies) / FWHM_PER_SIGMA
        omega, energies = self._omega[..., None] / sigma, self._unit * lines.energies / sigma
        peak, image = (np.exp(-((omega - sign * energies) ** 2) / 2) for sign in (1, -1))
        limit = 2 * self._unit / sigma * omega * peak  # of their difference over E, as E goes to 0
        curves = np.where(lines.diverging, limit, peak - lines.mirrored * image)
        return np.tensordot(curves / (math.sqrt(math.tau) * sigma), weights, axes=1)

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

    def momentum_step(self, interpolant: Interpolant | None) -> float:
        """In k, across which a mode moves by about one FWHM, which leaves a sum no ripples."""
        if self._omega is None or interpolant is None:
            return math.inf
        top = np.array([interpolant.bandwidth])
        speed = 0.8 * top[0] * math.tau / np.linalg.norm(interpolant.nodes.region.basis[0])
        return float(0.8 * self._widths(top / 2)[0] / self._unit / speed)

    def _widths(self, energies: np.ndarray) -> np.ndarray:
        if not callable(self._fwhm):
            return np.full(energies.shape, self._fwhm)
        widths = sampled(self._fwhm, self._unit * energies, "the fwhm at the poles' energies")
        if not (widths > 0).all():
            where = self._unit * energies[np.argmin(widths)]
            raise InputError(f"fwhm must be positive at every pole, but is not at {where:g} meV")
        return widths
