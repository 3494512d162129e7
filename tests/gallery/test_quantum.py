"""The figures that the gallery gives for its quantum results, and for small clusters."""

import itertools

import numpy as np
import pytest
import scipy

import tnexci as tn
from tests.scripts.gallery import MATERIALS, at, job_of, lowest

pytestmark = pytest.mark.slow


class Cluster:
    """All states of `count` spins ½ of which `down` point down."""

    def __init__(self, count, down):
        every = np.arange(2**count)
        self.states = every[sum(every >> n & 1 for n in range(count)) == down]

    def sz(self, i):
        return 0.5 - (self.states >> i & 1)

    def bond(self, i, j, xy=1.0, z=1.0):
        both = self.sz(i) * self.sz(j)
        rows = np.flatnonzero(both < 0)
        columns = np.searchsorted(self.states, self.states[rows] ^ (1 << i | 1 << j))
        flips = (np.full(len(rows), xy / 2), (rows, columns))
        shape = (len(both),) * 2
        return scipy.sparse.csr_array(flips, shape) + scipy.sparse.dia_array((z * both, 0), shape)


def ground(h):
    energies, vectors = scipy.sparse.linalg.eigsh(h, 1, which="SA", tol=1e-7)
    return energies[0], vectors[:, 0]


def on_torus(x, y):
    return x % 4 + 4 * (y % 4)


@pytest.mark.parametrize(
    ("name", "energy"),
    [("la2cuo4", 298.4), ("rucl3", 2.236), ("srcu2bo32", 3.387), ("na2bacop2o8", 0.0951)],
)
def test_regression_of_the_lowest_pole_of_a_run_file(name, energy, tmp_path):
    result = tn.run(at(job_of(name), MATERIALS[name].k), tmp_path / "result.h5")
    assert lowest(result.spectra[0]) == pytest.approx(energy, rel=3e-3)
    assert not result.warnings


def test_la2cuo4_moves_little_at_the_next_bond_dimension(tmp_path):
    job = at(job_of("la2cuo4"), "X", "S")
    job["state"] |= {"D": 3, "symmetry": ["c4v", "u1"]}
    job["spectrum"]["operators"] = ["Sy"]
    del job["neutron"]
    poles = [s.lowest_pole("Sy").energy for s in tn.run(job, tmp_path / "result.h5").spectra]
    assert poles == pytest.approx([298.5, 240.3], abs=2)


def test_regression_of_the_first_rung_of_the_fit_of_cftd(tmp_path):
    job = job_of("fits/cftd") | {"state": {"D": 2, "chi": 8}, "contraction": {}}
    fit = tn.fit(job, tmp_path / "fit.h5")
    fitted, errors, from_D = np.transpose(list(fit.parameters.values()))
    assert fitted == pytest.approx([1.042, 0.045], abs=3e-3)
    assert (np.abs(fitted - [1, 0]) < errors + from_D).all()  # it is a Heisenberg magnet


def test_ring_exchange_splits_the_zone_boundary_of_16_spins():
    spins, places, h = Cluster(16, 8), list(itertools.product(range(4), repeat=2)), 0
    couplings = dict.fromkeys([(1, 1), (1, -1), (2, 0), (0, 2)], 2) | {(1, 0): 138.3, (0, 1): 138.3}
    for x, y in places:
        for (dx, dy), j in couplings.items():
            h += j * spins.bond(on_torus(x, y), on_torus(x + dx, y + dy))
        a, b, c, d = (on_torus(x + dx, y + dy) for dx, dy in ((0, 0), (1, 0), (1, 1), (0, 1)))
        for sign, first, second in ((1, (a, b), (c, d)), (1, (a, d), (b, c)), (-1, (a, c), (b, d))):
            h += 38 * sign * spins.bond(*first) @ spins.bond(*second)
    energy, vector = ground(h)
    poles = []
    for k in ((np.pi, 0), (np.pi / 2, np.pi / 2)):
        wave = sum(np.cos(np.dot(k, r)) * spins.sz(on_torus(*r)) for r in places)
        basis = np.array([wave * vector / np.linalg.norm(wave * vector)]).T
        for _ in range(15):
            basis = np.linalg.qr(np.column_stack([basis, h @ basis[:, -1]]))[0]
        levels, shares = np.linalg.eigh(basis.T @ (h @ basis))
        poles.append(levels[np.abs(shares[0]).argmax()] - energy)
    assert poles == pytest.approx([341, 271], abs=0.5)


def test_the_triplet_gap_of_16_spins():
    spins, h = Cluster(16, 7), 0
    for x, y in itertools.product(range(4), repeat=2):
        h += 3.714 * sum(spins.bond(on_torus(x, y), on_torus(*r)) for r in ((x + 1, y), (x, y + 1)))
        if x % 2 == y % 2:
            ends = ((x, y), (x + 1, y + 1)) if x % 2 == 0 else ((x + 1, y), (x, y + 1))
            h += 6.16 * spins.bond(*(on_torus(*end) for end in ends))
    assert ground(h)[0] + 6 * 6.16 == pytest.approx(3.07, abs=0.005)


def test_the_gaps_of_the_plateau_on_21_spins():
    """The site (x, y) of the triangular lattice is number x − 4y, modulo 21."""
    field, energies = 4.716 * 0.05788382 * 0.75, []
    for down in (6, 7, 8):
        spins = Cluster(21, down)
        bonds = ((i, (i + step) % 21) for i in range(21) for step in (1, 4, 5))
        energies.append(
            ground(sum(spins.bond(*b, 0.0779, 0.1225) for b in bonds))[0] + field * down
        )
    assert np.subtract(energies, energies[1])[::2] == pytest.approx([0.0936, 0.0880], abs=1e-4)
