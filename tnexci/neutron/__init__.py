"""Neutron intensities, in meV and inverse ångströms. Everything starts from an `Experiment`."""

from tnexci.neutron.experiment import Experiment, Peaks, Poles

__all__ = ["Experiment", "Peaks", "Poles"]
