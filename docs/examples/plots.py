"""Each kind of plot, for the Heisenberg antiferromagnet and the honeycomb ferromagnet."""

import numpy as np
from matplotlib import pyplot

import tnexci as tn

state, model = tn.example_state(D=2), tn.models.j1j2()
env = tn.contract(state, chi=8)
path = {"path": ["M", "X", "S", "G", "M"], "points": 41, "interpolate": 0.03}
job = {"model": model, "state": state, "contraction": {"chi": 8}, "spectrum": path}
along, grid = tn.run(job, "path.h5"), state.lattice.grid(16)
over = [tn.excitations(env, model, k) for k in grid]

ferromagnet = tn.models.heisenberg_kitaev(j=-1)
up = tn.contract(tn.IPEPS(np.eye(4)[0].reshape(4, 1, 1, 1, 1), lattice="honeycomb"), chi=1)
hexagon = ferromagnet.lattice.grid(18)
magnons = [tn.excitations(up, ferromagnet, k) for k in hexagon]

copper = tn.neutron.Experiment(length=5.7, energy=6.0, fwhm=2.0, ion="Cu2+")

figure, ax = pyplot.subplots(2, 3, figsize=(13, 7.2), layout="constrained")
tn.plots.dispersion(along, title="dispersion", ax=ax[0, 0])
tn.plots.bands(along, title="bands", ax=ax[0, 1])
tn.plots.cuts(along, k=["X", "S", "M"], title="cuts", ax=ax[0, 2])
tn.plots.constant_energy(hexagon, magnons, energy=0.9, title="constant_energy", ax=ax[1, 0])
tn.plots.structure_factor(grid, over, title="structure_factor", ax=ax[1, 1])
tn.plots.powder(grid, over, neutron=copper, title="powder", ax=ax[1, 2])
figure.savefig("plots.png", dpi=85)
