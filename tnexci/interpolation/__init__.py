"""Spectra between the solved momenta, and the choice of the momenta to solve."""
