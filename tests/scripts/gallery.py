"""Four spectra, each from nothing but its Hamiltonian."""

from matplotlib import pyplot

import tnexci as tn

models, square, hexagonal = tn.models, ["G", "X", "M", "G"], ["G", "K", "M", "G"]
panels = [
    ("Transverse-field Ising, h = 4", models.transverse_ising(h=4), 2, "c4v", square, ["Sz"]),
    ("XXZ, Jz = 1.5", models.xxz(jz=1.5), 2, ["c4v", "u1"], square, ["Sy"]),
    ("Triangular antiferromagnet", models.triangular_j1j2(), 2, None, hexagonal, ["Sy"]),
    ("Honeycomb ferromagnet", models.heisenberg_kitaev(j=-1), 1, None, [*hexagonal, "G'"], ["S-"]),
]

figure, axes = pyplot.subplots(2, 2, figsize=(9, 5.6), layout="constrained")
for ax, (title, model, D, symmetry, corners, operators) in zip(axes.flat, panels, strict=True):
    ground = tn.optimize(model, D, chi=8, symmetry=symmetry)
    env = tn.contract(ground.state, chi=8)
    path = model.lattice.path(corners, points=25 if D > 1 else 61)
    spectra = [tn.excitations(env, model, k, operators) for k in path]
    tn.plots.dispersion(path, spectra, title=title, ax=ax)
figure.savefig("gallery.png", dpi=90)
