"""The energy resolution of the instrument, and whether the spectra can support it."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.neutron.amplitudes import Lines, Modes
from tnexci.neutron.geometry import real_array, sampled
from tnexci.neutron.powder import energy_steps
from tnexci.support.diagnostics import Diagnostic

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_COARSE = 1.0  # the mean step in energy between grid points, in FWHM, above which a powder warns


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
        sigma = self._widths(lines.energies) / _FWHM_PER_SIGMA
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

    def too_coarse(self, grid: Sequence[Modes], shape: tuple[int, int]) -> list[Diagnostic]:
        """Whether the bands move by more than the resolution from one grid point to the next."""
        energies, steps, weights = energy_steps(grid, shape)
        if self._omega is None or not weights.any():
            return []
        kept = weights > 0
        ratios = self._unit * steps[kept] / self._widths(energies[kept])
        ratio = np.average(ratios, weights=weights[kept])
        message = (
            f"energies change by {ratio:.1f} times the resolution between neighbouring "
            "momenta, so the average will have stripes that come from the grid; use "
            f"{ratio / _COARSE:.1f} times as many momenta each way, or a wider fwhm"
        )
        return [Diagnostic("coarse-grid", message)] if ratio > _COARSE else []

    def _widths(self, energies: np.ndarray) -> np.ndarray:
        if not callable(self._fwhm):
            return np.full(energies.shape, self._fwhm)
        widths = sampled(self._fwhm, self._unit * energies, "the fwhm at the poles' energies")
        if not (widths > 0).all():
            where = self._unit * energies[np.argmin(widths)]
            raise InputError(f"fwhm must be positive at every pole, but is not at {where:g} meV")
        return widths
