"""Figs. 4 and 5: the energies at (π, 0) against the size of the basis."""

import numpy as np
from common import COLOURS, LABELS, X

import tnexci as tn
from tnexci.plots.basis import Scan, draw, scan

WINDOW = (-0.5, 3.5)


def levels(env, model, scheme):
    """Every state at the frame momentum (π, 0).

    The spectrum also holds its mirror image (0, π), so each level and each rank counts twice.
    """
    spectrum = tn.excitations(env, model, X, scheme=scheme)
    most = len(spectrum.norms) // 2
    step = 5 if most < 200 else 15
    found = scan(spectrum, range(2 * step, 2 * most + 1, 2 * step))
    kept = 2 * np.flatnonzero(found.energies[::2] < WINDOW[1])
    return {
        "ranks": (found.ranks[kept] // 2).tolist(),
        "energies": found.energies[kept].tolist(),
        "norms": found.norms[kept].tolist(),
        "automatic": found.automatic // 2,
        "lowest": spectrum.energies[0],
    }


def grid(job, figure, rows):
    """One row of panels for each J2, D and list of (scheme, χ)."""
    axes = figure.subplots(len(rows), max(len(row[2]) for row in rows), squeeze=False, sharey=True)
    figure.set_size_inches(3.3 * axes.shape[1], 2.5 * len(rows))
    for (j2, bond, runs), row in zip(rows, axes, strict=True):
        for ax in row:
            ax.set_visible(False)
        for (scheme, chi), ax in zip(runs, row, strict=False):
            if (saved := job.numbers(levels, "u1", j2, bond, chi, scheme=scheme)) is None:
                continue
            found = Scan(*(np.array(saved[name]) for name in Scan._fields))
            draw(found, WINDOW, ax, COLOURS[scheme])
            title = f"$J_2$ = {j2:g}, D = {bond}, χ = {saved['chi']}"
            ax.set_visible(True)
            ax.set_title(f"{title}\n{LABELS[scheme]}", fontsize="medium")
            spurious = found.ranks[found.energies < saved["lowest"] - 0.1]
            print(
                f"J2 = {j2:g}, D = {bond}, chi = {saved['chi']}, {scheme}: lowest energy "
                f"{saved['lowest']:.4f} at the automatic size {found.automatic}; one lower by 0.1 "
                + (f"from size {spurious.min()}" if len(spurious) else "at no size")
                + f", up to {found.ranks.max()}"
            )
    axes[0, 0].legend(loc="lower left", fontsize="x-small")


def both(frozen, holomorphic):
    return [("frozen", chi) for chi in frozen] + [("holomorphic", chi) for chi in holomorphic]
