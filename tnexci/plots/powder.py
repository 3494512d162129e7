"""The neutron intensity of a powder, against |Q| and energy."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tnexci.crystals.bonds import shells
from tnexci.neutron import Experiment
from tnexci.plots import style
from tnexci.plots.intensity import Intensity
from tnexci.plots.source import gather
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.checks import positive_number
from tnexci.system.spins import COMPONENTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = 120
_DIRECTIONS = 2000  # whose noise the eye averages over neighbouring columns
_SPREAD = 64  # momenta that set the range of energies


def powder(
    momenta: Any,
    spectra: Sequence[Spectrum | None] | None = None,
    *,
    neutron: Experiment,
    q_max: float | None = None,
    window: tuple[float, float] | None = None,
    log: bool = False,
    vmax: float | None = None,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the inelastic neutron intensity, averaged over all directions of Q.

    Args:
        momenta: The result of a run on a grid, or `lattice.grid`. No spectrum may be missing.
            For spin waves, any run or any one spectrum will do.
        q_max: The largest |Q|, in inverse ångströms; by default 4π over the unit of length,
            or over the shortest distance between a crystal's spins.
        spectra, neutron, window, log, vmax, title, ax: As for `dispersion`.
    """
    shown = Intensity(gather(momenta, spectra, COMPONENTS), neutron)
    shortest = shells(crystal)[0][0] if (crystal := shown.pool.crystal) else shown.length
    q_max = positive_number("q_max", 4 * np.pi / shortest if q_max is None else q_max)
    shown_spectra = shown.source.done
    if bulk := shown.source.bulk:  # their own momenta may miss the top of the band
        spread = np.random.default_rng(0).uniform(-9, 9, (_SPREAD, bulk.momenta.shape[1]))
        shown_spectra = list(filter(None, bulk.like(spread))) or shown_spectra
    low, high = shown.energy_range(window, shown_spectra)
    edges, q = shown.energy_edges(low, high), np.linspace(0, q_max, _COLUMNS + 1)
    omega, radii = ((x[1:] + x[:-1]) / 2 for x in (edges, q))
    values = neutron.powder(shown.pool, omega, radii, directions=_DIRECTIONS).T
    norm = style.scale(style.ceiling(values.max(axis=0)), vmax, log)

    ax = style.axes(ax, style.WIDE, title)
    style.colour_map(ax, q, edges, values, norm, shown.label.replace(r"\mathbf{Q}", "|Q|"))
    least = np.array([np.nanmin([0.0, *shown.negatives()]) or np.nan])
    entries = style.mark_negative(ax, np.array([q_max / 2]), least, low, high, "white")
    style.legend(ax, entries, loc="upper right")
    ax.set(xlabel=f"$|Q|$  ({style.PER_ANGSTROM})", ylabel=shown.energy_label)
    return ax
