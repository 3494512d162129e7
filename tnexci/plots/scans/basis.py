"""Energies against the size of the reduced basis, which shows where they can be trusted."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tnexci.errors import InputError
from tnexci.plots import style
from tnexci.spectra.options import as_window
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.checks import instance, whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 40
_DECADES = 4  # of the norm, from a full marker to an empty one


class Scan(NamedTuple):
    """One entry for each state at each size of the basis, and the size that is chosen."""

    ranks: np.ndarray
    energies: np.ndarray
    norms: np.ndarray  # B†·N·B over B†·B
    automatic: int


def basis_size(
    spectrum: Spectrum,
    ranks: Iterable[int] | None = None,
    *,
    window: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the energies of `spectrum.with_rank(r)` against r, with the automatic cut marked.

    A marker fades as the norm of its state falls, and is empty at 1e-4 of the largest.

    Args:
        spectrum: From `excitations`.
        ranks: The sizes of the basis; by default up to 40, evenly spaced.
        window: The range of energies; by default the lowest few, and down to below zero.
        ax: Where to draw; by default, in a new figure.
    """
    if hasattr(instance("spectrum", spectrum, Spectrum), "model"):
        spectrum.refuse("basis to draw" + "; draw its `bare` spectrum" * hasattr(spectrum, "bare"))
    if window is None:
        lowest = spectrum.with_rank(None).energies[:12]
        top = 1.3 * max(np.abs(lowest).max(initial=0.0), spectrum.energy_scale)
        window = -top / 4, top
    window, states = as_window(window), scan(spectrum, ranks)
    ax = style.axes(ax, (5, 3.6), None)
    draw(states, window, ax)
    ax.legend(loc="lower left", fontsize="small")
    return ax


def scan(spectrum: Spectrum, ranks: Iterable[int] | None = None) -> Scan:
    if ranks is None:
        most = len(spectrum.norms)
        ranks = np.unique(np.linspace(1, most, min(most, _POINTS)).astype(int))
    if not isinstance(ranks, Iterable):
        raise InputError(f"ranks must be a list of sizes, not {ranks!r}")
    reduced = [spectrum.with_rank(whole_number("each rank", rank)) for rank in ranks]
    if not any(one.rank for one in reduced):  # in the RPA, every mode may be unstable
        raise InputError("there is nothing to draw: no rank was given, or there are no states")
    return Scan(
        np.concatenate([np.full(one.rank, one.rank) for one in reduced]),
        np.concatenate([one.energies for one in reduced]),
        1 / np.concatenate([_lengths(one) for one in reduced]),
        spectrum.with_rank(None).rank,
    )


def _lengths(spectrum: SolvedSpectrum) -> np.ndarray:
    """B†·B of each state, which is large for one that has little norm."""
    if spectrum.method == "rpa":
        return spectrum.in_order([np.sum(abs(m.vectors) ** 2, axis=0) for m in spectrum.solutions])
    return np.array([sum(np.vdot(b, b).real for b in state) for state in spectrum.tensors])


def draw(states: Scan, energy_range: tuple[float, float], ax: "Axes", color: str = "C3") -> None:
    """A state below the range is never hidden: it gets a triangle on the lower edge."""
    from matplotlib.colors import to_rgba

    low, high = energy_range
    shown = (low <= states.energies) & (states.energies <= high)
    faces = np.tile(to_rgba(color), (len(shown), 1))
    faces[:, 3] = np.clip(1 + np.log10(states.norms / states.norms.max()) / _DECADES, 0, 1)
    ax.scatter(
        states.ranks[shown],
        states.energies[shown],
        s=11,
        facecolors=faces[shown],
        edgecolors=color,
        linewidths=0.4,
    )
    if len(below := np.unique(states.ranks[states.energies < low])):
        edge = np.full(len(below), low)
        ax.plot(below, edge, "v", color=color, ms=3, clip_on=False, label="lower still")
    ax.axvline(states.automatic, color="black", ls="--", lw=0.8, label="automatic cut")
    ax.set(xlim=(0, None), ylim=energy_range, xlabel="size of the basis", ylabel=r"$\omega$")
