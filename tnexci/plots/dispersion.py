"""S(k, ω) along a path, as a colour map."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tnexci.errors import InputError
from tnexci.options import instance, positive_number
from tnexci.spectra.arguments import as_operators, as_window
from tnexci.spectra.spectrum import Pole, Spectrum
from tnexci.system.momenta import MomentumPath

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DECADES = 3


def dispersion(
    path: MomentumPath,
    spectra: Sequence[Spectrum],
    operators: Any = None,
    *,
    eta: float | None = None,
    window: tuple[float, float] | None = None,
    log: bool = True,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw S(k, ω), summed over the operators, with the lowest pole at each momentum marked.

    Args:
        path: From `lattice.path`.
        spectra: One for each of its momenta.
        operators: One or a list; by default those of the spectra, or else Sx, Sy and Sz.
        eta: The half width of a pole; by default a tenth of the largest coupling, or the
            resolution of the adaptive solver.
        window: The range of energies; by default, enough for 90% of the weight at most momenta.
        log: Whether colours are logarithmic, which shows continua beside a Goldstone mode.
        title: Shown as plain text.
        ax: Where to draw; by default, in a new figure.
    """
    from matplotlib.colors import LogNorm, Normalize

    spectra = _checked(path, spectra)
    chosen = as_operators(operators) or spectra[0].operators or ("Sx", "Sy", "Sz")
    if eta is None:
        eta = max(0.1 * s._coupling if s.goal is None else s.goal.eta for s in spectra)
    eta = positive_number("eta", eta)
    lowest = np.array([_lowest_energy(spectrum, chosen) for spectrum in spectra])
    if np.isnan(lowest).all():
        raise InputError("these operators create no state anywhere on the path")
    low, high = _window(spectra, chosen, lowest, eta) if window is None else as_window(window)
    edges = np.linspace(low, high, int(np.clip(8 * (high - low) / eta, 400, 4000)) + 1)
    omega = (edges[1:] + edges[:-1]) / 2
    values = np.transpose([sum(s.broadened(op, omega, eta) for op in chosen) for s in spectra])

    # One diverging momentum must not take the whole scale.
    top = min(values.max(), 10 * np.median(values.max(axis=0))) or values.max()
    norm = LogNorm(top / 10**_DECADES, top) if log else Normalize(0, top)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6, 3.6), layout="constrained")[1]
    x = path.distances
    # Flat cells: interpolating between momenta would draw two modes where one disperses.
    cells = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    shown = np.maximum(values, 1e-6 * top / 10**_DECADES)  # zero has no logarithm
    mesh = ax.pcolormesh(cells, edges, shown, norm=norm, cmap="magma", rasterized=True)
    ax.figure.colorbar(
        mesh,
        ax=ax,
        pad=0.02,
        label=_label(chosen),
        extend="max" if values.max() > top else "neither",
    )
    inside = np.where((low - eta <= lowest) & (lowest <= high), lowest, np.nan)
    ax.plot(x, inside, "wo", ms=3, mec="black", mew=0.5, clip_on=False, label="lowest pole")
    for tick in path.ticks[1:-1]:
        ax.axvline(tick, color="white", linewidth=0.5, alpha=0.5)
    ax.set_xticks(path.ticks, path.labels, parse_math=False)
    ax.set(xlim=(x[0], x[-1]), ylim=(low, high), ylabel=r"$\omega$")
    ax.legend(loc="upper right", fontsize="small", handletextpad=0, framealpha=0.9)
    if title is not None:
        ax.set_title(title, parse_math=False)
    return ax


def lowest_pole(spectrum: Spectrum, operator: Any) -> Pole | None:
    """None where the operator creates nothing, as a conserved one does at k = 0."""
    spectrum.weights(operator)  # any other fault of the operator is still an error
    try:
        pole = spectrum.lowest_pole(operator)
    except InputError:
        return None
    return None if np.isnan(pole.energy) else pole


def _checked(path: MomentumPath, spectra: Sequence[Spectrum]) -> list[Spectrum]:
    if not isinstance(path, MomentumPath):
        raise InputError(f"path must come from lattice.path, not be a {type(path).__name__}")
    spectra = [instance("each spectrum", spectrum, Spectrum) for spectrum in spectra]
    if len(spectra) != len(path) or not np.allclose([s.k for s in spectra], path.momenta):
        raise InputError(f"give one spectrum for each of the path's {len(path)} momenta, in order")
    return spectra


def _lowest_energy(spectrum: Spectrum, operators: Sequence[Any]) -> float:
    poles = (lowest_pole(spectrum, op) for op in operators)
    return min((pole.energy for pole in poles if pole), default=np.nan)


def _window(
    spectra: Sequence[Spectrum], operators: Sequence[Any], lowest: np.ndarray, eta: float
) -> tuple[float, float]:
    """From zero, or from below it if a pole is there: a negative energy is never hidden."""
    reach = []
    for spectrum, energy in zip(spectra, lowest, strict=True):
        if not np.isnan(energy):
            running = np.cumsum(sum(spectrum.weights(op) for op in operators))
            reach.append(spectrum.energies[np.searchsorted(running, 0.9 * running[-1])])
    least, most = np.nanmin(lowest), max(np.quantile(reach, 0.75), np.nanmax(lowest), 0.0)
    return (least - 3 * eta if least < -eta / 100 else 0.0), 1.25 * most + 5 * eta


def _label(operators: Sequence[Any]) -> str:
    if not all(isinstance(op, str) for op in operators):
        return r"$S(k, \omega)$"
    axes = [op.strip()[-1].lower() for op in operators]
    pairs = [{"+": "-+", "-": "+-"}.get(axis, 2 * axis) for axis in axes]  # of ⟨O† O⟩
    return "$" + " + ".join(f"S^{{{pair}}}" for pair in pairs) + r"\,(k, \omega)$"
