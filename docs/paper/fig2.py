"""Fig. 2: the connected static structure factor at (π, π) against χ, for D = 5.

The paper's states are not public, so these are the published ones with C4v symmetry.
"""

import common
import convergence
import numpy as np
import points

import tnexci as tn
from tnexci.ctm.contract import rotation_period
from tnexci.spectra.matrices.operators import created
from tnexci.spectra.matrices.sums import LatticeSums, SumOptions

COUPLINGS = [0.0, 0.5]
CHIS = [13, 19, 25, 38, 60, 80, 100, 125, 150]
FROZEN_CHIS = [*CHIS, 200]  # the paper goes to 500
M = (np.pi, np.pi)


def wanted(j2):
    return [p for x in ("Sx", "Sy", "Sz") for p in common.both("c4v", j2, 5, FROZEN_CHIS, CHIS, x)]


def structure_factor(env, operator, scheme):
    """`tn.static_structure_factor` at M, where one CTM direction can stand for all four."""
    sums, state, total = LatticeSums.of(env, None, SumOptions(1e-8, scheme)), env.state, 0.0
    for q, row in created(state, M, operator):
        total += np.vdot(row, sums.apply(q, row[None], rotation_period(state))[1][0]).real
    return total


def compute(env, model, point, folder):
    """z is along the ordered moment, which in these real states is tilted in the xz plane."""
    sx, sy, sz = tn.spin_matrices()
    tilt = np.arctan2(env.expectation("Sx"), env.expectation("Sz"))
    cos, sin = np.cos(tilt), np.sin(tilt)
    turned = {"Sx": cos * sx - sin * sz, "Sy": sy, "Sz": cos * sz + sin * sx}
    return {"s": structure_factor(env, turned[point.operator], point.scheme), "tilt": tilt}


def draw(records, figure):
    operators, couplings = points.distinct(records, "operator"), points.distinct(records, "j2")
    figure.set_size_inches(4 * len(couplings), 2.8 * len(operators))
    axes = figure.subplots(len(operators), len(couplings), squeeze=False)
    for (operator,), row in zip(operators, axes, strict=True):
        for (j2,), ax in zip(couplings, row, strict=True):
            title = f"$s_{operator[1]}$(π, π), $J_2$ = {j2:g}"
            convergence.panel(ax, records, "s", title, j2=j2, operator=operator)
    axes[0, 0].legend()


if __name__ == "__main__":
    common.main(__name__)
