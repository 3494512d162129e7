"""Plots. Each takes and returns Matplotlib axes, and imports Matplotlib only when it is called."""

from tnexci.plots.basis import basis_size
from tnexci.plots.dispersion import dispersion

__all__ = ["basis_size", "dispersion"]
