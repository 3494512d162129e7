"""Fig. 5: energies against the size of the basis for D = 4, at several J2.

The paper has --chi 36 --frozen-chi 72.
"""

import common
import stability


def add_arguments(parser):
    common.add_chis(parser, "--chi", [12], "with projector derivatives")
    common.add_chis(parser, "--frozen-chi", [12], "without them")
    parser.add_argument(
        "--j2", type=float, nargs="+", default=[0.0, 0.25, 0.5], help="default: 0 0.25 0.5"
    )


def draw(job, figure):
    runs = stability.both(job.args.frozen_chi, job.args.chi)
    stability.grid(job, figure, [(j2, 4, runs) for j2 in job.args.j2])


if __name__ == "__main__":
    common.main("fig5", __doc__, add_arguments, draw)
