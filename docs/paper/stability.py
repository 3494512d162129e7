"""Figs. 4 and 5: the energies at (π, 0) against the size of the basis."""

import numpy as np
import points
from common import COLOURS, LABELS, X

import tnexci as tn
from tnexci.plots.scans.basis import Scan, draw, scan

WINDOW = (-0.5, 3.5)


def levels(env, model, point, folder):
    """Every state at the frame momentum (π, 0).

    The spectrum also holds its mirror image (0, π), so each level and each rank counts twice.
    """
    # Frozen projectors are off by far more than this, and it lets large jobs use single precision.
    residual = 1e-5 if point.scheme == "frozen" and point.chi > 48 else None
    options = {"scheme": point.scheme, "solve_tolerance": residual, "checkpoint": folder}
    spectrum = tn.excitations(env, model, X, **options)
    most = len(spectrum.norms) // 2
    step = 5 if most < 200 else 15
    found = scan(spectrum, range(2 * step, 2 * most + 1, 2 * step))
    kept = 2 * np.flatnonzero(found.energies[::2] < WINDOW[1])
    sizes, counts = np.unique(found.ranks[kept] // 2, return_counts=True)
    return {  # with only the digits that a picture shows, to keep the file small
        "sizes": sizes.tolist(),
        "levels_per_size": counts.tolist(),
        "energies": found.energies[kept].round(3).tolist(),
        "norms": [float(f"{norm:.1e}") for norm in found.norms[kept]],
        "automatic": found.automatic // 2,
        "lowest": spectrum.energies[0],
    }


def panel(ax, saved):
    ranks = np.repeat(saved["sizes"], saved["levels_per_size"])
    found = Scan(ranks, np.array(saved["energies"]), np.array(saved["norms"]), saved["automatic"])
    draw(found, WINDOW, ax, COLOURS[saved["scheme"]])
    name = "J2 = {j2:g}, D = {D}, chi = {chi_used}".format(**saved)
    title = name.replace("J2", "$J_2$").replace("chi", "χ")
    ax.set_title(f"{title}\n{LABELS[saved['scheme']]}", fontsize="medium")
    spurious = ranks[found.energies < saved["lowest"] - 0.1]
    print(
        f"{name}, {saved['scheme']}: lowest energy {saved['lowest']:.4f} at the automatic size "
        f"{found.automatic}; one lower by 0.1 "
        + (f"from size {spurious.min()}" if len(spurious) else "at no size")
        + f", up to {ranks.max()}"
    )


def grid(records, figure):
    """One row of panels for each J2 and D, with frozen projectors on the left."""
    rows = [
        [saved for x in LABELS for saved in points.series(records, j2=j2, D=bond, scheme=x)]
        for j2, bond in points.distinct(records, "j2", "D")
    ]
    axes = figure.subplots(len(rows), max(map(len, rows)), squeeze=False, sharey=True)
    figure.set_size_inches(3.3 * axes.shape[1], 2.5 * len(rows))
    for panels, row in zip(rows, axes, strict=True):
        for saved, ax in zip(panels, row, strict=False):
            panel(ax, saved)
        for ax in row[len(panels) :]:
            ax.set_visible(False)
    axes[0, 0].legend(loc="lower left", fontsize="x-small")
