"""The gallery's run files are sound, and at D = 1 give the bands of linear spin-wave theory."""

import numpy as np
import psutil
import pytest

import tnexci as tn
from tests.scripts.gallery import EXAMPLES, MATERIALS, at, spin_waves
from tests.support.samples import bright_poles

K = np.array([0.9, 0.4])
ROOT3 = np.sqrt(3)
BONDS = np.array([(ROOT3 / 2, -0.5), (0, 1), (-ROOT3 / 2, -0.5)])  # x, y and z of the honeycomb


def run(name, folder):
    return tn.run(at(spin_waves(name), K.tolist()), folder / "result.h5")


def bands(result):
    return bright_poles(result.spectra[0], "Sx", least=1e-7)[:, 0]


@pytest.mark.parametrize("name", [*MATERIALS, "rucl3_spin_waves"])
def test_a_run_file_passes_a_dry_run(name):
    estimate = tn.estimate_run(EXAMPLES / f"{name}.toml")
    assert estimate.momenta >= 13
    # The estimate includes this process, which other tests have grown.
    assert estimate.memory - psutil.Process().memory_info().rss / 2**30 < 0.5


def test_la2cuo4_has_the_bands_of_the_tutorials_reduced_couplings(tmp_path):
    j, second, third = 138.3 - 38 / 2, 2 - 38 / 4, 2
    a = j - second * (1 - np.cos(K).prod()) - third * (1 - np.cos(2 * K).mean())
    expected = 2 * np.sqrt(a**2 - (j * np.cos(K).mean()) ** 2)
    spectrum = run("la2cuo4", tmp_path).spectra[0]
    assert spectrum.lowest_pole("Sy").energy == pytest.approx(expected, rel=1e-6)


def test_cri3_has_the_two_bands_of_a_honeycomb_ferromagnet(tmp_path):
    j1, j2, j3 = np.array([4.5225, 0.36, -0.18]) / 1.5**2  # as the source has them
    second = np.cos((BONDS - np.roll(BONDS, 1, axis=0)) @ K).sum()
    mean = 3 * (j1 + j3) + 2 * j2 * (3 - second)
    half = abs(np.sum(j1 * np.exp(1j * BONDS @ K) + j3 * np.exp(-2j * BONDS @ K)))
    expected = 1.5 * np.array([mean - half, mean + half])
    np.testing.assert_allclose(bands(run("cri3", tmp_path)), expected, rtol=1e-6)


def test_srcu2bo32_has_free_triplets(tmp_path):
    with pytest.warns(tn.PhysicsWarning, match="D = 1 is too small"):
        result = run("srcu2bo32", tmp_path)
    assert result.energy == pytest.approx(-3 / 8 * 6.16, rel=1e-6)
    np.testing.assert_allclose(bands(result), [6.16], rtol=1e-6)


def test_the_plateau_has_three_bands_of_precessing_spins(tmp_path):
    xy, z, field, m = 0.0779, 0.1225, 4.716 * 0.05788382 * 0.75, np.array([0.5, 0.5, -0.5])
    hops = np.exp(1j * BONDS @ K[::-1]).sum() * np.roll(np.eye(3), 1, axis=1)
    motion = np.diag(field - 3 * z * (m.sum() - m)) + xy * m[:, None] * (hops + hops.conj().T)
    expected = np.sort(np.abs(np.linalg.eigvals(motion)))
    np.testing.assert_allclose(bands(run("na2bacop2o8", tmp_path)), expected, rtol=1e-5)


def zigzag_waves(j, kitaev, gamma, j3):
    """From the classical equations of motion of the four spins of a zigzag cell."""
    matrices = [j * np.eye(3) + kitaev * np.diag(axis) for axis in np.eye(3)]
    for c, matrix in enumerate(matrices):
        matrix[c - 1, c - 2] = matrix[c - 2, c - 1] = gamma
    # Each bond from a spin of one sublattice: its vector, and whether it leads to the next chain.
    bonds = [*zip(BONDS, (0, 0, 1), matrices, strict=True)]
    bonds += [(-2 * d, 1, j3 * np.eye(3)) for d in BONDS]
    sizes, axes = np.linalg.eigh(sum((-1) ** across * matrix for _, across, matrix in bonds))
    coupling = np.zeros((4, 3, 4, 3), complex)
    for chain in (0, 1):
        for d, across, matrix in bonds:
            coupling[chain, :, 2 + (chain ^ across)] += np.exp(1j * d @ K) * matrix
    coupling = coupling.reshape(12, 12)
    stiffness = coupling + coupling.conj().T - sizes[0] * np.eye(12)
    torque = np.kron(np.diag([1, -1, 1, -1]), np.cross(axes[:, 0] / 2, np.eye(3)))
    return np.sort(np.linalg.eigvals(torque @ stiffness).imag)[-4:]


def test_rucl3_has_the_energy_and_the_four_bands_of_zigzag_order(tmp_path):
    j, kitaev, gamma, j3 = -0.5, -5, 2.5, 0.5
    root = np.sqrt(9 * gamma**2 - 4 * gamma * kitaev + 4 * kitaev**2)
    result = run("rucl3", tmp_path)
    assert result.energy == pytest.approx((2 * j - gamma - 6 * j3 - root) / 16, rel=1e-7)
    expected = zigzag_waves(j, kitaev, gamma, j3)
    np.testing.assert_allclose(result.spectra[0].energies, expected, rtol=1e-4)
