"""Hamiltonians as they are typed into files."""

import numpy as np

import tnexci as tn

KAGOME = """
[model]
lattice = "kagome"
field = 0.3

[[model.bonds]]
shell = 1
exchange = -1
"""

# Around each hexagon, every D points the same way.
HALDANE = """
[model]
lattice = "honeycomb"
spin = 1.5
field = [0, 0, 0.2]
single_ion = -0.22

[[model.bonds]]
shell = 1
exchange = -2.01

[[model.bonds]]
sites = [
  [[0, 0, 0], [1, 0, 0]], [[1, 0, 0], [0, 1, 0]], [[0, 1, 0], [0, 0, 0]],
  [[1, 0, 1], [0, 0, 1]], [[0, 1, 1], [1, 0, 1]], [[0, 0, 1], [0, 1, 1]],
]
dm = [0, 0, 0.31]
"""

BILAYER = """
[model]
lattice = "bilayer"
field = 0.5

[[model.bonds]]
step = [[1, 0], [0, 1]]
exchange = -1

[[model.bonds]]
sites = [[0, 0, 0], [0, 0, 1]]
exchange = -4
"""


def polarised(model):
    """Every spin up, which is the exact ground state of these ferromagnets."""
    up = np.eye(model.physical_dim)[0].reshape(-1, 1, 1, 1, 1)
    return tn.IPEPS(up, lattice=model.lattice)
