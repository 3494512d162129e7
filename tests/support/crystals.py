"""Crystals and models that several tests use."""

import numpy as np

import tnexci as tn

JAROSITE_CELL = [7.33009, 7.33009, 17.1374, 90, 90, 120]
JAROSITE = {"J1": 3.18, "J2": 0.11, "Dp": 0.197, "Dz": -0.196}


def simple(cell, group, spin=0.5, **site):
    return tn.Crystal(cell, [{"position": [0, 0, 0], "spin": spin, **site}], group)


def tetragonal(spin=0.5, c=6.5, **site):
    return simple([3.8, 3.8, c, 90, 90, 90], "P4/mmm", spin, **site)


def stacked_squares(jc=0.1, spin=0.5, **terms):
    bonds = [{"shell": 1, "exchange": 1}, {"step": [0, 0, 1], "exchange": jc}]
    return tn.spin_model(bonds=bonds, lattice=tetragonal(spin), **terms)


def jarosite(crystal=None):
    """The bond runs along x, anticlockwise around the triangle whose centre is on the c axis."""
    site = {"position": ["1/6", "-1/6", "-1/6"], "spin": 2.5, "ion": "Fe3+"}
    ends = [["-1/3", "-1/6", "-1/6"], site["position"]]
    bonds = [
        {"between": ends, "exchange": "J1", "dm": [0, "Dp", "Dz"]},
        {"distance": 6.35, "exchange": "J2"},
    ]
    crystal = crystal or tn.Crystal(JAROSITE_CELL, [site], "R-3m")
    return tn.spin_model(bonds=bonds, lattice=crystal, parameters=JAROSITE)


def langasite():
    x = 0.24964
    site = {"position": [x, 0, 0.5], "spin": 2.5}
    crystal = tn.Crystal([8.539, 8.539, 5.2414, 90, 90, 120], [site], 150)
    a, b, c = np.array([(x, 0, 0.5), (0, x, 0.5), (-x, -x, 0.5)])
    up = np.array([0, 0, 1])
    ends = (c, b), (a, c + np.array([1, 1, 0])), (b, c + up), (a, a + up), (c, b + up)
    pairs = zip(ends, (0.85, 0.24, 0.053, 0.017, 0.24), strict=True)
    return tn.spin_model(bonds=[{"between": x, "exchange": j} for x, j in pairs], lattice=crystal)


def trace(spectrum):
    return sum(spectrum.weights(name) for name in ("Sx", "Sy", "Sz"))


def bright(spectrum, least=1e-9):
    """The distinct energies that have weight, and that weight summed over components."""
    weights = trace(spectrum)
    energies, weights = spectrum.energies[weights > least], weights[weights > least]
    starts = np.flatnonzero(np.diff(energies, prepend=-np.inf) > 1e-6)
    return energies[starts], np.add.reduceat(weights, starts)
