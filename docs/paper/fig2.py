"""Fig. 2: the static structure factor at (π, π) against χ, for D = 5.

The paper's states are not public, so these are the published ones with C4v symmetry.
"""

import common
import convergence
import numpy as np

from tnexci.ctm.contract import rotation_period
from tnexci.spectra.matrices.operators import created, frame_momenta, without_phase
from tnexci.spectra.matrices.sums import LatticeSums, SumOptions

M = (np.pi, np.pi)


def structure_factor(env, model, operator, scheme):
    """`tn.static_structure_factor` at M, where one CTM direction can stand for all four."""
    sums, state, total = LatticeSums.of(env, None, SumOptions(1e-8, scheme)), env.state, 0.0
    for q in frame_momenta(state, M):
        if (row := created(state, M, operator, q)).any():
            row = without_phase(row)
            total += np.vdot(row, sums.apply(q, row[None], rotation_period(state))[1][0]).real
    return {"s": total}


def add_arguments(parser):
    chis = [13, 19, 25, 38, 60, 80]
    common.add_chis(parser, "--chi", chis, "with projector derivatives")
    common.add_chis(parser, "--frozen-chi", chis, "without them")
    parser.add_argument(
        "--operators", nargs="+", choices=["Sx", "Sy", "Sz"], default=["Sy"], help="default: Sy"
    )


def draw(job, figure):
    args = job.args
    chis = {"frozen": args.frozen_chi, "holomorphic": args.chi}
    figure.set_size_inches(8, 3.1 * len(args.operators))
    axes = figure.subplots(len(args.operators), 2, squeeze=False)
    for j2, column in zip((0.0, 0.5), axes.T, strict=True):
        for chi in sorted({*args.chi, *args.frozen_chi}):  # all that shares a contraction, together
            for scheme in (scheme for scheme in chis if chi in chis[scheme]):
                for operator in args.operators:
                    job.numbers(
                        structure_factor, "c4v", j2, 5, chi, scheme=scheme, operator=operator
                    )
        for operator, ax in zip(args.operators, column, strict=True):
            series = job.series(structure_factor, "c4v", j2, 5, chis, operator=operator)
            convergence.panel(ax, series, "s", f"$s_{operator[1]}$(π, π), $J_2$ = {j2:g}")
    axes[0, 0].legend()


if __name__ == "__main__":
    common.main("fig2", __doc__, add_arguments, draw)
