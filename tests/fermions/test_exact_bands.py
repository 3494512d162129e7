"""Free fermions, whose bands and weights are known in closed form."""

import functools

import numpy as np
import pytest

import tnexci as tn
from tests.support.engines import ENGINES, available
from tnexci.spectra.matrices.null_vectors import null_vectors, orthonormal

MOMENTA = (0.9, 0.4), (2.1, -0.7)
PAIRED = tn.models.spinless(t=1, pairing=1, mu=-5)
LEVEL = 4.0  # of the two sublattices, above and below zero
STAGGERED = tn.fermion_model(
    [{0: {"n": level}, 1: {"cdag c + h.c.": -1}} for level in (LEVEL, -LEVEL)],
    "spinless",
    pattern=[[0, 1], [1, 0]],
)


def paired_band(kx, ky):
    """The quasiparticle's energy, and its weight for adding a fermion."""
    level = 5 - 2 * np.cos(kx) - 2 * np.cos(ky)
    energy = np.hypot(level, 2 * (np.sin(kx) + np.sin(ky)))
    return energy, (1 + level / energy) / 2, (level - energy) / 2


def staggered_band(kx, ky):
    level = -2 * np.cos(kx) - 2 * np.cos(ky)
    energy = np.hypot(level, LEVEL)
    return energy, (1 + level / energy) / 2, -energy / 2


CASES = {"paired": (PAIRED, paired_band), "staggered": (STAGGERED, staggered_band)}


@functools.cache
def ground(case):
    return tn.optimize(CASES[case][0], D=2, chi=8, tolerance=1e-4)


def _marks(backend, case):
    return [] if (backend, case) == ("numpy", "paired") else [pytest.mark.slow]


@pytest.mark.parametrize(
    ("name", "case"), [pytest.param(e, c, marks=_marks(e, c)) for e in ENGINES for c in CASES]
)
def test_the_energy_the_band_and_its_weights_are_exact(name, case):
    model, band = CASES[case]
    grid = np.meshgrid(*[np.linspace(0, 2 * np.pi, 64, endpoint=False)] * 2)
    assert ground(case).energy == pytest.approx(band(*grid)[2].mean(), rel=3e-3)
    env = tn.contract(ground(case).state, 8, available(name).name)
    for k in MOMENTA:
        spectrum, (energy, added, _) = tn.excitations(env, model, k, ["c", "cdag"]), band(*k)
        near = np.abs(spectrum.energies / energy - 1) < 3e-3
        assert near[0]
        assert spectrum.weights("cdag")[near].sum() == pytest.approx(added, abs=0.01)
        assert spectrum.weights("c")[near].sum() == pytest.approx(1 - added, abs=0.01)
        assert sum(spectrum.weights(x).sum() for x in ("c", "cdag")) == pytest.approx(1, abs=1e-5)


def test_for_odd_tensors_h_is_hermitian_and_blind_to_the_gauge():
    state, k = ground("paired").state, MOMENTA[0]
    h, n = tn.effective_matrices(tn.contract(state, 8), PAIRED, k)
    odd = state.site_tensors[0].ravel() == 0
    gauge = orthonormal(null_vectors(state, k) * odd[:, None])
    assert gauge.shape[1] == 4
    assert np.linalg.norm(h - h.conj().T, 2) < 1e-5
    assert np.linalg.norm(h @ gauge, 2) < 1e-3 and np.linalg.norm(n @ gauge, 2) < 1e-4


def test_for_odd_tensors_the_shift_equals_the_expanded_cell():
    env, k = tn.contract(ground("paired").state, 4), (2 * np.pi / 3, 0)
    shift, cell = (tn.single_mode(env, PAIRED, k, "c", phases=x) for x in ("shift", "cell"))
    assert shift == pytest.approx(cell, abs=1e-7)


def test_the_continuum_of_the_density_has_its_weight_and_mean_energy():
    """Its few poles lie within the exact one, of two quasiparticles at q and k − q."""
    k, q = np.array(MOMENTA[1]), np.indices((64, 64)) * np.pi / 32
    pairs = q, k[:, None, None] - q
    energies = sum(paired_band(*x)[0] for x in pairs)
    angles = [np.arctan2(2 * np.sin(x).sum(0), 5 - 2 * np.cos(x).sum(0)) / 2 for x in pairs]
    exact = np.sin(angles[0] - angles[1]) ** 2 / 2
    spectrum = tn.excitations(tn.contract(ground("paired").state, 8), PAIRED, k, "n")
    assert spectrum.weights("n").sum() == pytest.approx(exact.mean(), rel=0.02)
    assert spectrum.first_moments("n").sum() == pytest.approx((exact * energies).mean(), rel=0.02)
    assert spectrum.energies[0] > energies.min()
