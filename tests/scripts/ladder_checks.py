"""The ladders of docs/validation.md:  python -m tests.scripts.ladder_checks [NAME ...]

Each line gives a ladder's best value, the true one, and how many errors they are apart.
"""

import sys

import tnexci as tn
from tnexci.ladder.result import Rung

THREE_SITES = [[0, 1, 2], [2, 0, 1], [1, 2, 0]]
HEISENBERG = {"energy": -0.669442, "moment": 0.30745, "Sy": 2.16}


def included():
    model, rungs = tn.models.j1j2(), []
    for bond, chi in ((2, 16), (3, 27), (4, 32)):
        env = tn.contract(tn.example_state(bond), chi)
        spectrum = tn.excitations(env, model, "X", "Sy")
        rungs.append(Rung.of(env, model, env.energy(model))._replace(spectrum=spectrum))
    return tn.Ladder(tuple(rungs)), HEISENBERG


def heisenberg():
    return tn.scan_D(tn.models.j1j2(), [2, 3], "X", "Sy"), HEISENBERG


def ising():
    """Against exact diagonalisation of 4 × 4 spins."""
    return tn.scan_D(tn.models.transverse_ising(0.1), [2, 3], "G", "Sz"), {"Sz": 1.57659}


def plateau():
    """Against exact diagonalisation of 21 spins."""
    model = tn.spin_model({1: (1, 1, 1.68)}, field=2.8, lattice="triangular")
    options = {"pattern": THREE_SITES, "symmetry": "u1", "chi": [12, 18], "tolerance": 3e-4}
    return tn.scan_D(model, [2, 3], "K", ["S+", "S-"], **options), {"S+": 1.353, "S-": 1.292}


CHECKS = {check.__name__: check for check in (included, heisenberg, ising, plateau)}

if __name__ == "__main__":
    for name in sys.argv[1:] or CHECKS:
        ladder, truths = CHECKS[name]()
        for what, true in truths.items():
            best = ladder.lowest_pole(what) if what[0] == "S" else getattr(ladder, what)
            apart = abs(best.value - true) / best.error
            print(
                f"{name}, D = {ladder.D}, {what}: {best}, true {true:.6g}, {apart:.1f}", flush=True
            )
