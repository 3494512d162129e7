"""Ready-made Hamiltonians. Each suggests to the optimiser the order that it is expected to have."""

from tnexci.models.ready_made import (
    aklt,
    heisenberg_kitaev,
    hubbard,
    j1j2,
    j1j2j3,
    shastry_sutherland,
    spinless,
    t_j,
    transverse_ising,
    triangular_j1j2,
    xxz,
)

__all__ = [
    "aklt",
    "heisenberg_kitaev",
    "hubbard",
    "j1j2",
    "j1j2j3",
    "shastry_sutherland",
    "spinless",
    "t_j",
    "transverse_ising",
    "triangular_j1j2",
    "xxz",
]
