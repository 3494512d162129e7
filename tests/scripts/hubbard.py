"""Draw the gallery's Hubbard model, and print its figures.

    python -m tests.scripts.hubbard FOLDER

The results stay in FOLDER, so drawing them again computes nothing. The state is that of
`tn.optimize(tn.models.hubbard(u=8), D=4, max_steps=110)`.
"""

import sys
import time
from pathlib import Path

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

import tnexci as tn
from tests.scripts.gallery import save
from tests.support.paths import ROOT

STATE = ROOT / "tests" / "data" / "hubbard_D4.h5"
CHI, ETA, EXCHANGE = 16, 0.3, 4 / 8
# Γ, X, M, Γ, in units of π/4.
PATH = [(n, 0) for n in range(4)] + [(4, n) for n in range(4)] + [(n, n) for n in range(4, -1, -1)]
ELECTRONS = [(2, 2), (4, 0), (0, 0), (2, 0), (1, 1), (3, 0), (1, 0)]
MAGNONS = [(4, 0), (2, 2), (2, 0), (1, 1), (3, 0), (1, 0), (4, 4)]


def solved(file, steps, **spectrum):
    job = {
        "model": {"name": "hubbard", "u": 8},
        "state": {"file": STATE},
        "contraction": {"chi": CHI},
        "spectrum": {"momenta": (np.array(steps) * np.pi / 4).tolist(), **spectrum},
    }
    start = time.process_time()
    spectra = tn.run(job, file).spectra
    for k, each in zip(steps, spectra, strict=True):
        pole = each.lowest_pole(spectrum["operators"][0])
        error = each.numerical_errors[np.abs(each.energies - pole.energy).argmin()]
        print(f"{k}: {pole} ± {error:.2g}; {each.accuracy_line()}")
    print(f"{time.process_time() - start:.0f} s", flush=True)
    return spectra


def shifted(k):
    """By (π, π), and then brought to 0 ≤ ky ≤ kx ≤ π by the symmetry of the square."""
    return tuple(sorted((4 - x for x in k), reverse=True))


def removal(folder):
    """Néel order gives k and k + (π, π) the same states, so one solve serves both."""
    spectra = {}
    for x, y in ELECTRONS:
        file, steps = folder / f"electron_{x}{y}.h5", [(x, y), (x + 4, y + 4)]
        here, there = solved(file, steps, operators=["c_up"], eta=ETA, tolerance=0.1)
        spectra |= {shifted((x, y)): there, (x, y): here}
    return spectra


def magnons(folder):
    poles = {}
    for x, y in MAGNONS:
        options = {"operators": ["Sy"], "method": "rpa", "eta": 0.2, "tolerance": 0.15}
        (spectrum,) = solved(folder / f"magnon_{x}{y}.h5", [(x, y)], **options)
        both = np.argsort(spectrum.weights("Sy"))[-2:]
        branches = np.transpose([spectrum.energies[both], spectrum.numerical_errors[both]])
        poles |= dict.fromkeys([(x, y), shifted((x, y))], branches)
    return poles


def draw(spectra, poles):
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    omega, places = np.linspace(-10, 10, 401), np.arange(len(PATH))
    # Adding an electron at k is removing one at k + (π, π), by the symmetry of particles and holes.
    columns = [
        spectra[k].broadened("c_up", -omega, ETA)
        + spectra[shifted(k)].broadened("c_up", omega, ETA)
        for k in PATH
    ]
    image = left.pcolormesh(places, omega, np.transpose(columns), norm=PowerNorm(0.5), cmap="magma")
    figure.colorbar(image, label=r"$A(\mathbf{k}, \omega)$")
    fine = np.linspace(0, places[-1], 241)
    kx, ky = (np.interp(fine, places, k) * np.pi / 4 for k in np.transpose(PATH))
    waves = 2 * EXCHANGE * np.sqrt(1 - (np.cos(kx) + np.cos(ky)) ** 2 / 4)
    right.plot(fine, waves, color="grey", label="spin waves, $J = 4t^2/U$")
    known = [(n, *pole) for n, k in enumerate(PATH) for pole in poles.get(k, ())]
    right.errorbar(*np.transpose(known), fmt="o", label="D = 4, RPA", clip_on=False)
    right.legend(loc="upper center", ncols=2, fontsize="small", columnspacing=0.8)
    right.set_ylim(0, 1.4)
    for ax, title in ((left, "electrons"), (right, "magnons")):
        ax.set(xticks=places[::4], xticklabels=list("ΓXMΓ"), ylabel=r"$\omega / t$", title=title)
    save(figure, "hubbard")


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    draw(removal(folder), magnons(folder))
