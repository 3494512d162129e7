"""Stated errors against true ones: `python -m tests.scripts.calibration FOLDER [PICTURE]`.

Each case is one state, momentum, χ and solver. Its true error is its distance from the full solver
at a much larger χ. FOLDER keeps the spectra, so that a second run goes on from the first.
"""

import pickle
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import tnexci as tn
from tests.support.paths import PUBLISHED

STATES = PUBLISHED
X, S, GENERIC = (1, 0), (0.5, 0.5), (0.4, 0.3)


class Series(NamedTuple):
    file: str
    j2: float
    momenta: tuple  # in units of π
    chis: tuple
    converged: int  # the χ of the reference
    adaptive: tuple = ()  # the χ at which the adaptive solver is tried too


SERIES = [
    Series("j1j2/c4v_j2-0.0_D2.json", 0, (X, GENERIC, (0.9, 0.8)), (4, 6, 12), 48),
    Series("j1j2/c4v_j2-0.5_D2.json", 0.5, (X, GENERIC), (4, 6, 12), 32),
    Series("ad-peps/heisenberg_D2_X40.npz", 0, (S,), (4, 8, 12), 32),
    Series("j1j2/u1_j2-0.0_D3.json", 0, (X, S), (9, 13, 18, 27), 54, (13, 18)),
    Series("j1j2/u1_j2-0.3_D3.json", 0.3, (X,), (9, 13, 18, 27), 54, (13, 18)),
    Series("j1j2/c4v_j2-0.0_D3.json", 0, (X,), (9, 12, 18, 27, 36), 80, (12, 18)),
    Series("j1j2/u1_j2-0.0_D4.json", 0, (X,), (16, 24, 32), 60, (24,)),
]


def spectrum(series, k, chi, solver, folder):
    kept = folder / f"{Path(series.file).stem}_{k[0]}_{k[1]}_{chi}_{solver}.pickle"
    if not kept.exists():
        frame = {"rotation": "neel"} if "j1j2" in series.file else {"pattern": [[0, 1], [1, 0]]}
        env = tn.contract(tn.load_state(STATES / series.file, **frame), chi)
        found = tn.excitations(env, tn.models.j1j2(j2=series.j2), np.pi * np.array(k), "Sy", solver)
        kept.write_bytes(pickle.dumps(found))
    return pickle.loads(kept.read_bytes())


def errors(series, folder):
    """Rows of stated and true error: for each case's lowest pole, and for all of its energies."""
    lowest, every = [], []
    runs = [(chi, "full") for chi in series.chis] + [(chi, "adaptive") for chi in series.adaptive]
    for k in series.momenta:
        reference = spectrum(series, k, series.converged, "full", folder)
        for run in runs:
            found = spectrum(series, k, *run, folder)
            pole, stated = found.lowest_pole("Sy").energy, found.numerical_errors
            true = abs(pole - reference.lowest_pole("Sy").energy)
            lowest.append((stated[np.searchsorted(found.energies, pole)], true))
            distances = np.abs(np.subtract.outer(found.energies, reference.energies))
            every += zip(stated, distances.min(axis=1), strict=True)
    return np.array(lowest), np.array(every)


def scores(rows):
    """The share within twice the stated error, and the median of stated over true."""
    stated, true = rows.T
    return np.mean(true <= 2 * stated), np.median(stated / true)


def draw(results, picture):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    ax, span = figure.add_subplot(), np.array([1e-9, 0.3])
    ax.plot(span, 2 * span, "k", lw=0.8, label="true = 2 × stated")
    ax.plot(span, span / 10, "k:", lw=0.8, label="true = stated / 10")
    for (name, (lowest, _)), marker in zip(results.items(), "osD^v<>", strict=False):
        ax.loglog(*lowest.T, marker, ms=4, label=name)
    ax.set(xlabel="stated error of the lowest pole / J", ylabel="true error / J")
    figure.legend(loc="outside right center", frameon=False, fontsize=8)
    figure.savefig(picture, dpi=120)


def main(folder, picture=None):
    warnings.simplefilter("ignore", tn.PhysicsWarning)
    Path(folder).mkdir(exist_ok=True)
    results = {Path(series.file).stem: errors(series, Path(folder)) for series in SERIES}
    together = [np.concatenate(part) for part in zip(*results.values(), strict=True)]
    for name, parts in (results | {"all": together}).items():
        print(name, *("{} | {:.0%} | {:.1f}".format(len(p), *scores(p)) for p in parts), sep=" | ")
    if picture:
        draw(results, picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
