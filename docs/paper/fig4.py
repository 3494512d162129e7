"""Fig. 4: energies against the size of the basis at small χ, for J2 = 0.25 and D = 3 and 4."""

import common
import stability


def add_arguments(parser):
    for bond, frozen in ((3, [12, 48]), (4, [12])):
        common.add_chis(parser, f"--chi-d{bond}", [12], "with projector derivatives")
        common.add_chis(parser, f"--frozen-chi-d{bond}", frozen, "without them")


def draw(job, figure):
    given = vars(job.args)
    rows = [
        (0.25, bond, stability.both(given[f"frozen_chi_d{bond}"], given[f"chi_d{bond}"]))
        for bond in (3, 4)
    ]
    stability.grid(job, figure, rows)


if __name__ == "__main__":
    common.main("fig4", __doc__, add_arguments, draw)
