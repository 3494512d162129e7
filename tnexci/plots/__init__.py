"""Plots. Each takes and returns Matplotlib axes, and imports Matplotlib only when it is called."""

from tnexci.plots.dispersion import dispersion

__all__ = ["dispersion"]
