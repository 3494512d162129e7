"""Spin waves against the numerical tests of Sunny.jl (test_lswt.jl and test_spiral.jl, at 114ac7f).

Only their inputs and expected values are taken. Here the order is always found, never given.
"""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tnexci as tn
from tests.support.crystals import bright, langasite, simple, tetragonal, trace
from tnexci.crystals.dipoles import STRENGTH

CUBE = [90, 90, 90]


def waves(model, k):
    return tn.spin_waves(model, [k])[0]


def test_spin_one_with_an_easy_plane_in_three_dimensions():
    j, jc, d, k = 1.0, 0.1, 5.0, np.array([0.31, 0.17, 0.62])
    bonds = [{"shell": 1, "exchange": j}, {"step": [0, 0, 1], "exchange": jc}]
    model = tn.spin_model(bonds=bonds, single_ion=d, lattice=tetragonal(1))
    x, z = 1 / 2 - d / (8 * (2 * j + jc)), 2 * j + jc
    expected = []
    for gamma in np.cos(math.tau * np.array([k, k + 0.5])) @ (j, j, jc):
        a = -8 * (x - 1) * x * z - (x - 1) * d + 2 * (2 * x - 1) * gamma
        b = -16 * (x - 1) * x * z - (2 * x - 1) * d - 2 * (1 - 2 * x) ** 2 * gamma
        expected += [a**2 - 4 * gamma**2, b**2 - 4 * (1 - 2 * x) ** 4 * gamma**2]
    assert_allclose(waves(model, k).energies, np.sqrt(np.sort(expected)), rtol=1e-9)


@pytest.mark.parametrize("s", [1, 1.5])
def test_biquadratic_exchange_on_the_cubic_lattice(s):
    angle, k = -0.4 * math.pi, np.array([0.12, 0.23, 0.34])
    bond = {"shell": 1, "exchange": math.cos(angle), "biquadratic": math.sin(angle) / s**2}
    model = tn.spin_model(bonds=[bond], lattice=simple([2, 2, 2, *CUBE], 221, s))
    gamma = 2 * np.cos(math.tau * k).sum()
    magnon = (s * math.cos(angle) - (2 * s - 2 + 1 / s) * math.sin(angle)) * (36 - gamma**2) ** 0.5
    assert_allclose(bright(waves(model, k))[0], [magnon], rtol=1e-8)


def test_dipolar_chains():
    crystal = simple([10, 10, 1, *CUBE], 123, 1, g=1)
    spectra = tn.spin_waves(
        tn.spin_model(dipoles=True, lattice=crystal, order="G"),
        [(0, 0, 0), (0, 0, 0.5), (0, 0.5, 0.5)],
    )
    unit = 4 * math.pi * STRENGTH  # they set μ0 μB² to 1
    assert spectra[0].classical_energy / unit == pytest.approx(-0.1913132980155851, rel=1e-9)
    expected = [0.5689399140467553, 0.23914164251944922, 0.23914164251948083]
    assert_allclose([bright(s)[0][0] / unit for s in spectra], expected, atol=1e-7)


def test_dipolar_bcc_ferromagnet():
    # They polarise it along (1, 2, 3) by hand, and here a faint field does.
    field = 1e-7 * np.array([1, 2, 3])
    model = tn.spin_model(dipoles=True, field=field, lattice=simple([1, 1, 1, *CUBE], 229, 1))
    spectrum = waves(model, (0.5, -0.1, 0.3))
    assert spectrum.classical_energy == pytest.approx(-0.89944235377, abs=1e-6)
    assert_allclose(bright(spectrum)[0], [0.9206655245623366], atol=1e-5)


def test_incommensurate_spiral_of_langasite():
    spectrum = waves(langasite(), (0.41568, 0.56382, 0.76414))
    assert 3 * spectrum.classical_energy == pytest.approx(-16.356697120589477, rel=1e-11)
    assert "0.14265" in spectrum._summary()[1]["order"]
    spinw = [4.7564, 4.0113, 3.31724, 4.4605, 3.9095, 2.8767, 3.9422, 3.8202, 2.6267]
    assert_allclose(spectrum.energies[trace(spectrum) > 1e-9], np.sort(spinw), atol=1e-3)


def test_spiral_with_two_incommensurate_components():
    """BaFeMo's couplings, of which two are tuned to give exactly this wave vector."""
    ka, kc, j1, j3, j4, j5, j7 = 0.4413, 0.1851, 0.4442, 0.07762, -0.00775, 0.001, -0.00461
    sin, cos = (lambda x: math.sin(math.pi * x)), (lambda x: math.cos(math.pi * x))
    j6 = -(sin(kc - 2 * ka) * j7 + sin(kc) * j4) / sin(2 * ka + kc)
    j2 = 2 * sin(2 * ka + kc) * j6 - sin(ka) * (j1 + j5) - 3 * sin(3 * ka) * j3
    j2 = (j2 - (sin(2 * ka - kc + 1) - sin(kc - 2 * ka + 1)) * j7) / (-2 * sin(2 * ka))
    energy = -(j1 + j5) * cos(ka) + j2 * cos(2 * ka) - j3 * cos(3 * ka) + j4 * cos(kc)
    energy += j6 * cos(2 * ka + kc) + j7 * cos(2 * ka - kc)
    p = np.array([(0.25, 0.1178, 0), (0.75, 0.8822, 0), (0.25, 0.3822, 0.5), (0.75, 0.6178, 0.5)])
    crystal = tn.Crystal(
        [5.254, 11.65, 16.15, 90, 90.8, 90], [{"position": p[0], "spin": 2.5}], "I12/a1"
    )
    table = (2, 3, 0, j1), (0, 0, 1, j2), (2, 3, 1, j3), (0, 2, 0, j4), (0, 1, 0, j5)
    table += (0, 2, 1, j6), (0, 2, -1, j7)
    bonds = [{"between": [p[i], p[j] + np.array([n, 0, 0])], "exchange": x} for i, j, n, x in table]
    spectra = tn.spin_waves(
        tn.spin_model(bonds=bonds, lattice=crystal), [(ka, 0, kc), (ka + 1, 0, kc)]
    )
    assert spectra[0].classical_energy == pytest.approx(2.5**2 * energy, abs=1e-10)
    assert min(s.energies[0] for s in spectra) < 1e-3


def test_spiral_about_a_dzyaloshinskii_moriya_vector():
    bond = {"step": [0, 0, 1], "exchange": [0.8, 0, 0], "dm": [1, 0, 0]}
    spectrum = waves(
        tn.spin_model(bonds=[bond], lattice=simple([1, 1, 2, *CUBE], 1, 1)), (0, 0, 0.25)
    )
    assert spectrum.classical_energy == pytest.approx(-1)
    assert np.isinf(spectrum.weights("Sy")).any() and not spectrum.moments[:, 0].any()
