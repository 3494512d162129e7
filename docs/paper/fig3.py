"""Fig. 3: the single-mode approximation at k = (π, 0) against χ, for D = 3 and 4.

As in the paper, the values are twice the norm of S^y and twice its first moment.
"""

import common
import convergence

import tnexci as tn

PAPER = {  # by J2 and D, read off the figure at large χ
    (0.0, 3): {"moment": 1.009, "norm": 0.406},
    (0.0, 4): {"moment": 0.980, "norm": 0.387},
    (0.25, 3): {"moment": 0.658, "norm": 0.379},
    (0.25, 4): {"moment": 0.661, "norm": 0.372},
}


def single_mode(env, model, scheme):
    mode = tn.single_mode(env, model, common.X, "Sy", scheme=scheme, solve_tolerance=1e-7)
    return {"moment": 2 * mode.energy * mode.norm, "norm": 2 * mode.norm}


def add_arguments(parser):
    for bond, chis, more in (
        (3, [6, 9, 12, 18, 27, 36, 54], [72]),
        (4, [8, 12, 16, 24, 32, 48], []),
    ):
        common.add_chis(parser, f"--chi-d{bond}", chis, "with projector derivatives")
        common.add_chis(parser, f"--frozen-chi-d{bond}", chis + more, "without them")


def draw(job, figure):
    figure.set_size_inches(12, 5.4)
    axes, given = figure.subplots(2, 4), vars(job.args)
    for ((j2, bond), paper), column in zip(PAPER.items(), axes.T, strict=True):
        chis = {"frozen": given[f"frozen_chi_d{bond}"], "holomorphic": given[f"chi_d{bond}"]}
        series = job.series(single_mode, "u1", j2, bond, chis)
        for (key, value), ax in zip(paper.items(), column, strict=True):
            convergence.panel(ax, series, key, f"2 × {key}, $J_2$ = {j2:g}, D = {bond}")
            ax.axhline(value, color="black", linestyle=":", label="the paper, at large χ")
    axes[0, 0].legend(fontsize="small")


if __name__ == "__main__":
    common.main("fig3", __doc__, add_arguments, draw)
