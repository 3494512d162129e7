"""A Cu²⁺ square-lattice antiferromagnet as neutrons see it: a crystal, a powder and Bragg peaks."""

import numpy as np
from matplotlib import pyplot

import tnexci as tn

state, model = tn.example_state(D=2), tn.models.j1j2()
env = tn.contract(state, chi=8)
spectra = [tn.excitations(env, model, k) for k in state.lattice.grid(16)]

# The stored moment is along Sz. In the crystal it lies along x, or along y in a second domain.
along_x, along_y = [(0, 1, 0), (0, 0, 1), (1, 0, 0)], [(0, 0, 1), (1, 0, 0), (0, 1, 0)]
experiment = tn.neutron.Experiment(
    length=5.7, energy=6.0, fwhm=2.5, ion="Cu2+", g=2.2, spin_axes=[along_x, along_y]
)

peaks = experiment.bragg(env, q_max=1.8)
for q, intensity in zip(peaks.Q, peaks.intensities, strict=True):
    print(f"Bragg peak at ({q[0]:6.3f}, {q[1]:6.3f}) / Å: {intensity:.4f} μB² per spin")
total = experiment.zone_average(spectra) + peaks.tensors[0]
print(f"inelastic and elastic weight: {np.trace(total).real:.6f}; S(S + 1) = 0.75")

# The grid serves every zone, so a cut along the diagonal needs no new spectra.
omega = np.linspace(0, 24, 121)
h = np.arange(33) / 16
diagonal = np.outer(2 * np.pi / experiment.length * h, (1, 1))
crystal = experiment.intensity(spectra, omega, diagonal, qz=0.5)
lengths = np.linspace(0, 3, 61)
powder = experiment.powder(spectra, omega, lengths)

figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
panels = (h, crystal, "(h, h) at $Q_z$ = 0.5 Å⁻¹"), (lengths, powder, "|Q| (Å⁻¹)")
for ax, (x, values, label) in zip(axes, panels, strict=True):
    mesh = ax.pcolormesh(x, omega, values.T, cmap="magma", rasterized=True)
    figure.colorbar(mesh, label=r"$\mu_B^2$ / meV per spin")
    ax.set_xlabel(label)
axes[0].set_ylabel("energy (meV)")
figure.savefig("neutrons.pdf")
