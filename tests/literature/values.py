"""Reference values, each with its source. Momenta are in units of π; tolerances are absolute.

"Prototype" is our own earlier, separate implementation of the method: its numbers are unpublished.
"""

from typing import NamedTuple

import numpy as np

import tnexci as tn
from tests.support.samples import CHECKERBOARD, DOT, HERE, SZ
from tnexci.models import j1j2


def _exchange(couplings, field=0.0):
    return tn.Model({((0, 0), r): j * DOT for r, j in couplings.items()} | {HERE: field * SZ})


class Energy(NamedTuple):
    model: tn.Model
    loading: dict  # what the file leaves out
    chi: int
    value: float  # per spin
    tolerance: float
    slow: bool = False


_NEEL, _TWO = {"rotation": "neel"}, {"pattern": CHECKERBOARD}
_IN_A_FIELD = _exchange({(1, 0): 1, (0, 1): 1, (2, 0): 0.125, (0, 2): 0.125}, field=3.9)
_TRIANGULAR = _exchange({(1, 0): 1, (0, 1): 1, (1, -1): 1, (1, 1): 0.1, (2, -1): 0.1, (1, -2): 0.1})
_SPIRAL = {"rotation": tn.Spiral((2 * np.pi / 3, -2 * np.pi / 3))}
ENERGIES = {
    # From the .dat files of J. Hasik's j1j2_ipeps_states; SciPost Phys. 10, 012 (2021).
    "j1j2/c4v_j2-0.0_D2.json": Energy(j1j2(), _NEEL, 32, -0.66023109348, 1e-9),
    "j1j2/u1_j2-0.25_D3.json": Energy(j1j2(j2=0.25), _NEEL, 36, -0.5707004402, 1e-8),
    # That collection's u1_j2-0.0_D3, stored in blocks.
    "peps-torch/u1_blocks_D3.json": Energy(j1j2(), _TWO, 36, -0.6646014335, 1e-6),
    # What peps-torch's own tests expect. The RVB state is almost critical, and depends much on χ.
    "peps-torch/RVB_1x1.in": Energy(j1j2(j2=0.5), _NEEL, 16, -0.47684229, 1e-3),
    "peps-torch/stripes_j2-0.55_D2.json": Energy(
        j1j2(j2=0.55), {"pattern": [[0, 1]]}, 32, -0.44346038, 1e-6
    ),
    "peps-torch/checkerboard_j3_field_D3.json": Energy(
        _IN_A_FIELD, _TWO, 32, -1.38968976, 1e-5, slow=True
    ),
    "peps-torch/triangular_j2-0.1_D3.json": Energy(
        _TRIANGULAR, _SPIRAL, 49, -0.50766449, 1e-4, slow=True
    ),
    # One singlet for every two spins.
    "peps-torch/VBS_2x2_ABCD.in": Energy(j1j2(), {}, 8, -3 / 8, 1e-12),
    # Stored in the file by ad-peps.
    "ad-peps/heisenberg_D2_X40.npz": Energy(j1j2(), _TWO, 40, -0.66251407, 1e-6),
}


class Row(NamedTuple):
    k: tuple[float, float]
    operator: str
    s: float  # the static structure factor; in the RPA, the sum of the weights
    moment: float  # the first moment of S(k, ω)
    pole: float  # the lowest energy with 1% of the weight
    weight: float | None = None
    susceptibility: float | None = None


class Table(NamedTuple):
    state: str
    model: tn.Model
    chi: int
    tolerance: float
    rows: list[Row]
    pole_tolerance: float | None = None  # where pole and weight feel the cut of the basis
    energy: float | None = None


# The full solver, against the prototype. Tenax, another code, agrees with the first two rows of
# the first table and with s in the last.
SPECTRA = [
    Table(
        "j1j2/c4v_j2-0.0_D2.json",
        j1j2(),
        chi=18,
        tolerance=1e-5,
        rows=[
            Row((1, 0), "Sy", 0.2039886, 0.4976434, 2.292991, 0.190423),
            Row((1, 1), "Sy", 0.8085676, 0.6553419, 0.648735, 0.774371),
            Row((0, 0), "Sy", 0.0533879, 0.0388188, 0.648735, 0.052327),
            Row((0.5, 0.5), "Sy", 0.2037224, 0.5023230, 2.381662, 0.195865),
            Row((0.4, 0.3), "Sy", 0.1186942, 0.2616983, 2.131497, 0.114905),
            Row((0.4, 0.3), "Sx", 0.1182108, 0.2610841, 2.131497, 0.114016),
            Row((1, 1), "Sz", 0.1939247, 0.5115532, 0.648735, 0.005993),
        ],
    ),
    Table(
        "skew_D2",
        j1j2(j2=0.2),
        chi=16,
        tolerance=1e-5,
        energy=-0.5746883563,
        rows=[
            Row((0.3, 0.45), "Sy", 0.1067351, 0.2161083, 1.827644, 0.093860),
            Row((-0.3, -0.45), "Sy", 0.1067351, 0.2159208, 1.828051, 0.094089),
            Row((0.45, 0.3), "Sy", 0.1148550, 0.2355515, 1.820097, 0.098597),
        ],
    ),
    Table(
        "j1j2/u1_j2-0.25_D3.json",
        j1j2(j2=0.25),
        chi=36,
        tolerance=2e-5,
        pole_tolerance=2e-3,
        rows=[
            Row((1, 0), "Sy", 0.189767, 0.328993, 1.29205, 0.13760),
            Row((0.4, 0.3), "Sy", 0.099049, 0.196724, 1.70913, 0.07758),
        ],
    ),
    Table(
        "j1j2/u1_j2-0.3_D4.json",
        j1j2(j2=0.3),
        chi=24,
        tolerance=1e-4,
        pole_tolerance=4e-3,
        rows=[Row((1, 0), "Sy", 0.18556, 0.30530, 1.0342, 0.1035)],
    ),
]

# From the prototype. The test also finds each moment from a double commutator.
AKLT = Table(
    "peps-torch/AKLT-S2_{}.in",
    tn.models.aklt(),
    chi=38,
    tolerance=1e-4,
    rows=[
        Row((1, 1), "Sy", 31.43332, 0.624581, 0.019870),
        Row((0.7, 0.4), "Sy", 1.158677, 0.355819, 0.307067),
    ],
)

# From a prototype that took its lattice sums from tnexci, so these check only the eigenproblem.
RPA = [
    Table(
        "j1j2/c4v_j2-0.0_D2.json",
        j1j2(),
        chi=18,
        tolerance=2e-5,
        rows=[
            Row((1, 0), "Sy", 0.206325, 0.506673, 2.292720, 0.190792, 0.173403),
            Row((0.5, 0.5), "Sy", 0.204800, 0.506673, 2.372242, 0.194675, 0.168702),
            Row((0.4, 0.3), "Sy", 0.126791, 0.279480, 2.110905, 0.121568, 0.117570),
            Row((0.4, 0.3), "Sx", 0.126215, 0.278628, 2.110905, 0.120627, 0.116911),
            Row((0.1, 0), "Sy", 0.022516, 0.012399, 0.514946, 0.022301, 0.086715),
            Row((0.9, 0.9), "Sy", 1.230317, 0.988547, 0.724256, 1.202642, 3.334076),
        ],
    ),
    Table(
        "triangular_D2",
        tn.models.triangular_j1j2(),
        chi=12,
        tolerance=2e-4,
        rows=[
            Row((2 / 3, 0), "Sy", 0.153637, 0.316749, 1.015918, 0.055488, 0.187035),
            Row((2 / 3, 0), "Sx", 0.135921, 0.281633, 0.620012, 0.013807, 0.178363),
            Row((1, 3**-0.5), "Sy", 0.325430, 0.510865, 0.643367, 0.157577, 0.630291),
            Row((1.25, 0), "Sy", 1.429220, 0.564179, 0.271454, 1.344638),
        ],
    ),
]

# ad-peps, run on its own D = 2 state at χ = 40, with the norms cut at 1e-4. s is over Sx, Sy, Sz.
AD_PEPS = {"k": (0.5, 0.5), "lowest": 2.391, "s": 0.5063, "tolerance": 1e-2}

# SpinW's unittest_spinw_spinwave.m: spin 3/2 on the triangular lattice, across the spins' plane.
# The pole and its weight, by k as a share of the first reciprocal vector.
SPINW = {0.25: (4.74342, 0.47434), 0.5: (3.0, 1.5)}
