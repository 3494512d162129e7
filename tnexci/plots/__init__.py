"""Plots. Each takes and returns Matplotlib axes, and imports Matplotlib only when it is called."""

from tnexci.plots.bands import bands
from tnexci.plots.cuts import cuts
from tnexci.plots.dispersion import dispersion
from tnexci.plots.fit import fit
from tnexci.plots.ladder import ladder
from tnexci.plots.lattice import lattice
from tnexci.plots.maps import constant_energy, structure_factor
from tnexci.plots.powder import powder
from tnexci.plots.scans.basis import basis_size
from tnexci.plots.scans.chi import chi_scan
from tnexci.plots.scans.sweep import sweep

__all__ = [
    "bands",
    "basis_size",
    "chi_scan",
    "constant_energy",
    "cuts",
    "dispersion",
    "fit",
    "ladder",
    "lattice",
    "powder",
    "structure_factor",
    "sweep",
]
