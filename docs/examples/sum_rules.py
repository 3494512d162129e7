"""Two checks on a spectrum: its weights add up to s(k), and their mean is the single mode."""

import numpy as np

import tnexci as tn

model = tn.models.j1j2()
env = tn.contract(tn.example_state(D=2), chi=16)
k = (0.4 * np.pi, 0.3 * np.pi)

spectrum = tn.excitations(env, model, k, "Sy")
weights = spectrum.weights("Sy")
mean = np.average(spectrum.energies, weights=weights)
print(f"sum of weights {weights.sum():.6f}, s(k) {tn.static_structure_factor(env, k, 'Sy'):.6f}")
print(f"mean energy {mean:.6f}, single mode {tn.single_mode(env, model, k, 'Sy').energy:.6f}")
