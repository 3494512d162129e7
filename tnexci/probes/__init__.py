"""Ready-made probes on several spins, each a `tnexci.Probe` on the lattice of a model."""

from tnexci.probes.ready_made import dimer, raman

__all__ = ["dimer", "raman"]
