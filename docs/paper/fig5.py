"""Fig. 5: energies against the size of the basis for D = 4, at several J2."""

import common
import stability

COUPLINGS = [0.0, 0.25, 0.5]
compute, draw = stability.levels, stability.grid


def wanted(j2):
    return common.both("u1", j2, 4, [72], [36])


if __name__ == "__main__":
    common.main(__name__)
