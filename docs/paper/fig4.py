"""Fig. 4: energies against the size of the basis at small χ, for J2 = 0.25 and D = 3 and 4."""

import common
import stability

COUPLINGS = [0.25]
compute, draw = stability.levels, stability.grid


def wanted(j2):
    return common.both("u1", j2, 3, [12, 48], [12]) + common.both("u1", j2, 4, [12, 84], [12])


if __name__ == "__main__":
    common.main(__name__)
