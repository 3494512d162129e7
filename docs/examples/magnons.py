"""The magnon of the square-lattice Heisenberg antiferromagnet, against spin-wave theory."""

import numpy as np

import tnexci as tn

state, model = tn.example_state(D=2), tn.models.j1j2()
env = tn.contract(state, chi=12)
path = state.lattice.path(["M", "X", "S", "G", "M"], points=41)
spectra = [tn.excitations(env, model, k, "Sy", method="rpa") for k in path]
ax = tn.plots.dispersion(path, spectra, eta=0.1)

# Linear spin waves, scaled by their first quantum correction.
fine = state.lattice.path(["M", "X", "S", "G", "M"], points=400)
gamma = np.cos(fine.momenta).mean(axis=1)
ax.plot(fine.distances, 1.158 * 2 * np.sqrt(1 - gamma**2), "c--", lw=1, label="spin waves")
ax.legend(loc="upper right", fontsize="small")
ax.figure.savefig("magnons.pdf")
