"""Fig. 3: the single-mode approximation at k = (π, 0) against χ, for D = 3 and 4.

As in the paper, the values are twice the norm of S^y and twice its first moment.
"""

import common
import convergence
import points

import tnexci as tn

COUPLINGS = [0.0, 0.25]
CHIS = {3: [6, 9, 12, 18, 27, 36, 54], 4: [8, 12, 16, 24, 32, 48]}
PAPER = {  # by J2 and D, read off the figure at large χ
    (0.0, 3): {"moment": 1.009, "norm": 0.406},
    (0.0, 4): {"moment": 0.980, "norm": 0.387},
    (0.25, 3): {"moment": 0.658, "norm": 0.379},
    (0.25, 4): {"moment": 0.661, "norm": 0.372},
}


def wanted(j2):
    third = common.both("u1", j2, 3, [*CHIS[3], 72], CHIS[3])
    return third + common.both("u1", j2, 4, CHIS[4], CHIS[4])


def compute(env, model, point, folder):
    mode = tn.single_mode(env, model, common.X, "Sy", scheme=point.scheme, solve_tolerance=1e-7)
    return {"moment": 2 * mode.energy * mode.norm, "norm": 2 * mode.norm}


def draw(records, figure):
    states = points.distinct(records, "j2", "D")
    figure.set_size_inches(3 * len(states), 5.4)
    axes = figure.subplots(2, len(states), squeeze=False)
    for (j2, bond), column in zip(states, axes.T, strict=True):
        for key, ax in zip(("moment", "norm"), column, strict=True):
            title = f"2 × {key}, $J_2$ = {j2:g}, D = {bond}"
            convergence.panel(ax, records, key, title, j2=j2, D=bond)
            if paper := PAPER.get((j2, bond)):
                ax.axhline(paper[key], color="black", linestyle=":", label="the paper, at large χ")
    axes[0, 0].legend(fontsize="small")


if __name__ == "__main__":
    common.main(__name__)
