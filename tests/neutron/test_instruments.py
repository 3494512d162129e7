"""The Bose factor and polarised channels, for spin waves and for networks."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tnexci as tn
from tests.support.crystals import simple
from tnexci.neutron import Experiment

KELVIN = 11.604518  # in one meV
Q = np.array([0.7, 0.4, 0.9])
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def experiment(**settings):
    return Experiment(length=1, fwhm=0.1, **settings)


@pytest.fixture(scope="module", params=["spin waves", "variational", "rpa"])
def ferromagnet(request):
    """Along +z, with a magnon that is faster along +x than along −x. Its spectra at ±Q."""
    bonds = [{"step": [1, 0], "exchange": -1, "dm": [0, 0, 0.3]}, {"step": [0, 1], "exchange": -1}]
    model, momenta = tn.spin_model(bonds=bonds, field=0.6), [Q[:2], -Q[:2]]
    if request.param == "spin waves":
        return tn.spin_waves(model, momenta)
    env = tn.contract(tn.IPEPS(np.array([1.0, 0]).reshape(2, 1, 1, 1, 1)), 1)
    return [tn.excitations(env, model, k, method=request.param) for k in momenta]


def magnons(spectra):
    return np.array([spectrum.lowest_pole("Sx").energy for spectrum in spectra])


def test_bose_factor_and_detailed_balance(ferromagnet):
    energies, warm = magnons(ferromagnet), experiment(energy=2, temperature=1.5 * KELVIN)
    assert np.ptp(energies) > 0.3
    n, cold = 1 / np.expm1(2 * energies / 1.5), experiment(energy=2).intensity(ferromagnet, Q=Q)
    assert warm.poles(ferromagnet, Q).intensities.sum() == pytest.approx((1 + n[0]) * cold)
    assert warm.intensity(ferromagnet, Q=Q) == pytest.approx((1 + n[0]) * cold)
    height = cold * math.sqrt(4 * math.log(2) / math.pi) / 0.1
    seen = warm.intensity(ferromagnet, 2 * np.array([*energies, *-energies]), Q)
    assert_allclose(seen, height * np.array([1 + n[0], 0, 0, n[1]]), atol=1e-6, rtol=1e-6)


def test_a_missing_opposite_momentum_is_warned_of():
    env = tn.contract(tn.IPEPS(np.array([1.0, 0]).reshape(2, 1, 1, 1, 1)), 1)
    spectrum, warm = (
        tn.excitations(env, tn.spin_model({1: -1}), "X"),
        experiment(temperature=KELVIN),
    )
    loss, gain = warm.intensity(spectrum, [2, -2])  # X is its own opposite
    assert gain / loss == pytest.approx(math.exp(-2))
    spectrum = tn.excitations(env, tn.spin_model({1: -1}), (math.pi / 2, 0))
    with pytest.warns(tn.PhysicsWarning, match="those at Q stand in"):
        loss, gain = warm.intensity(spectrum, [1, -1])
    assert gain / loss == pytest.approx(math.exp(-1))


@pytest.mark.parametrize("polarization", [(0, 0, 1), (1, -2, 0.5), "Q", "-Q"])
def test_channels_against_the_neutrons_own_spin_states(ferromagnet, polarization):
    moment = np.array([1, 1j, 0])  # 2 ⟨↓|S|↑⟩
    across = moment - Q * (Q @ moment) / (Q @ Q)
    direction = {"Q": Q, "-Q": -Q}.get(polarization, polarization)
    down, up = np.linalg.eigh(np.tensordot(direction, PAULI, 1))[1].T
    scattered = np.tensordot(across, PAULI, 1) @ up
    expected = {"non-spin-flip": abs(np.vdot(up, scattered)) ** 2}
    expected["spin-flip"] = abs(np.vdot(down, scattered)) ** 2
    expected[None] = sum(expected.values())
    for channel, value in expected.items():
        seen = experiment(channel=channel, polarization=polarization).intensity(ferromagnet, Q=Q)
        assert seen == pytest.approx(value, abs=1e-9)


def test_angular_momentum_decides_which_spin_creates_and_which_absorbs(ferromagnet):
    """Nearly along z, only a neutron with spin down can give a magnon its −1."""
    energies, q = magnons(ferromagnet), (*Q[:2], 1e4)
    up, down = (
        experiment(polarization=p, temperature=KELVIN).intensity(ferromagnet, energies * (1, -1), q)
        for p in ("Q", "-Q")
    )
    assert up[0] < 1e-6 * down[0] and down[1] < 1e-6 * up[1]


def test_the_satellites_of_a_helix_take_opposite_spins():
    """S_n = ẑ × S_{n−1} lowers D·(S_{n−1} × S_n) for D along −z, so its m(q) is x̂ + iŷ."""
    bond = {"step": [0, 0, 1], "dm": [0, 0, -1]}
    model = tn.spin_model(bonds=[bond], lattice=simple([1, 1, 5, 90, 90, 90], 1, 1))
    spectra = tn.spin_waves(model, ["G"])
    peaks = Experiment(channel="spin-flip", polarization=(0, 0, 1)).bragg(spectra, 0.4)
    order = np.argsort(peaks.Q[:, 2])
    assert_allclose(peaks.Q[order], [(0, 0, -0.25), (0, 0, 0.25)], atol=1e-7)
    assert_allclose(peaks.intensities[order], [4, 0], atol=1e-9)


def test_stacked_layers_have_the_chirality_of_their_spin_waves():
    bonds = [{"step": [1, 0, 0], "exchange": [-1, -1, -0.9]}]
    bonds += [{"step": [0, 0, 1], "exchange": -0.05, "dm": [0, 0, 0.08]}]
    model = tn.spin_model(bonds=bonds, lattice=simple([3, 3, 6, 90, 90, 90], "P422"))
    env, k = tn.contract(tn.optimize(model, 1, tolerance=1e-7).state, 1), (0.1, 0.2, 0.3)
    waves, layers = tn.spin_waves(model, [k])[0], tn.excitations(env, model, k, method="rpa")
    polarised, omega = Experiment(fwhm=0.3, polarization="Q"), np.linspace(0, 2, 11)
    expected = polarised.tensor(waves, omega)
    assert np.abs(expected.imag).max() > 0.02
    assert_allclose(polarised.tensor(layers, omega), expected, atol=1e-4)
    for peaks in polarised.bragg(env, 0.5, model=model), polarised.bragg(waves, 0.5):
        assert_allclose(np.abs(peaks.Q[:, 2]), math.atan(0.08 / 0.05) / math.tau, rtol=1e-5)
        assert_allclose(peaks.intensities, 1, atol=1e-6)


def test_at_zero_q_a_channel_is_its_mean_over_directions():
    spectra = tn.spin_waves(tn.spin_model({1: -1}, field=1), ["G"])
    flip = experiment(channel="spin-flip", polarization=(1, 0, 2))
    golden = (1 + 5**0.5) / 2  # the corners of an icosahedron average fourth powers exactly
    corners = [np.roll((0, a, b * golden), n) for a in (1, -1) for b in (1, -1) for n in range(3)]
    assert flip.intensity(spectra) == pytest.approx(
        flip.intensity(spectra, Q=1e-7 * np.array(corners)).mean()
    )


def test_warm_and_polarised_powders_agree_between_a_grid_and_spin_waves():
    model = tn.spin_model({1: -0.2}, field=0.6)
    env = tn.contract(tn.IPEPS(np.array([1.0, 0]).reshape(2, 1, 1, 1, 1)), 1)
    grid = [tn.excitations(env, model, k) for k in model.lattice.grid(4)]
    waves, omega = tn.spin_waves(model, ["G"]), np.linspace(-2, 2, 17)
    settings = {"length": 1, "fwhm": 0.25, "temperature": KELVIN}
    flip = Experiment(**settings, channel="spin-flip", polarization="Q")
    expected = Experiment(**settings).powder(waves, omega, 2.5)
    assert expected[omega < 0].sum() > 0.2 * expected.sum()
    for spectra in grid, waves:
        assert np.abs(flip.powder(spectra, omega, 2.5) - expected).sum() < 0.1 * expected.sum()
    kept = Experiment(**settings, channel="non-spin-flip", polarization="Q")
    assert not kept.powder(grid, omega, 2.5).any()
    with pytest.raises(tn.InputError, match="a powder has no axes"):
        experiment(polarization=(0, 0, 1)).powder(waves, omega, 2.5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"temperature": -1}, "kelvin"),
        ({"temperature": "hot"}, "temperature"),
        ({"channel": "spin-flip"}, "needs a polarization"),
        ({"channel": "flop", "polarization": "Q"}, "channel"),
        ({"polarization": "x"}, "Cartesian"),
        ({"polarization": (0, 0, 0)}, "Cartesian"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(tn.InputError, match=message):
        experiment(**settings)
