"""Spins at different heights, and with different ions and g, against closed forms."""

import functools
import tomllib

import numpy as np
import periodictable
import pytest

import tnexci as tn
from tests.neutron.test_intensity import LENGTH, SPIN, UNIT, experiment, sphere, transverse
from tests.support.model_files import BILAYER, polarised

MODEL = tn.spin_model(**tomllib.loads(BILAYER)["model"])
K = (0.9, -0.4)
G = {0: (2, 2.3, 1.7), 1: [[3, 0.2, 0.5], [0.2, 2.5, 0], [0.5, 0, 2]]}
IONS = [lambda q: 1 / (1 + q), lambda q: np.exp(-q)]


@functools.cache
def environment():
    return tn.contract(polarised(MODEL), 1)


@functools.cache
def spectrum(k=K, method="variational"):
    return tn.excitations(environment(), MODEL, k, method=method)


@pytest.mark.parametrize("method", ["variational", "rpa"])
@pytest.mark.parametrize("qz", [0, 0.3, np.pi / LENGTH])
def test_even_and_odd_modes_follow_the_cosine_and_the_sine(qz, method):
    q, even = (*np.divide(K, LENGTH), qz), UNIT * (2.5 - np.cos(K).sum())
    poles = experiment().poles(spectrum(method=method), q)
    for energy, shape in ((even, np.cos), (even + 4 * UNIT, np.sin)):
        found = poles.intensities[np.isclose(poles.energies, energy)].sum()
        assert found == pytest.approx(shape(qz * LENGTH / 2) ** 2 * transverse(q), abs=1e-10)
    own = experiment(qz=qz).poles(spectrum(method=method))
    np.testing.assert_allclose(own.intensities, poles.intensities, atol=1e-12)


def seen(q, vectors):
    """|M⊥|² of M = Σ F g e^{iQz z} v over the two layers, with one vector v for each."""
    size, tensors = np.linalg.norm(q, axis=-1, keepdims=True), (np.diag(G[0]), np.array(G[1]))
    moment = sum(
        f(size) * np.exp(1j * q[..., 2:] * LENGTH * z) * (g @ v)
        for f, z, g, v in zip(IONS, (-0.5, 0.5), tensors, vectors, strict=True)
    )
    return np.sum(abs(np.cross(moment, q / size)) ** 2, axis=-1)


def magnon(q, sign):
    """Its amplitude (1, i, 0)/2 is shared between two layers, and counted per spin."""
    return seen(q, np.outer([1, sign], [1, 1j, 0]) / 4)


def test_each_spin_scatters_with_its_own_ion_and_g():
    q = np.array([K[0] / LENGTH, (K[1] + 2 * np.pi) / LENGTH, 0.37])
    found = experiment(ion=IONS, g=G).poles(spectrum(), q).intensities
    np.testing.assert_allclose(found[found > 1e-9], [magnon(q, 1), magnon(q, -1)])
    with pytest.raises(tn.InputError, match="given for 3 spins, but a tensor holds 2"):
        experiment(ion=["Cu2+"] * 3).poles(spectrum())


def test_powder_has_the_phases_and_the_moments_of_each_layer():
    """With no coupling within the layers, the bands are flat and the grid makes no error."""
    model = tn.spin_model({((0, 0, 0), (0, 0, 1)): -4}, field=0.5, lattice="bilayer")
    grid = [tn.excitations(environment(), model, k) for k in model.lattice.grid(2)]
    found = experiment(ion=IONS, g=G).powder(grid, UNIT * np.array([0.5, 4.5]), 0.9)
    height = 2 * np.sqrt(np.log(2) / np.pi) / experiment().fwhm
    expected = [magnon(0.9 * sphere(), sign).mean() for sign in (1, -1)]
    np.testing.assert_allclose(found / height, expected, rtol=1e-4)


def test_bragg_peaks_of_opposite_layers():
    state = tn.IPEPS(np.eye(4)[1].reshape(4, 1, 1, 1, 1), lattice="bilayer")
    env, q = tn.contract(state, 1), np.array([0, 0, 0.5])
    assert not len(experiment().bragg(env, 1).Q)
    (tensor,) = experiment().bragg(env, 1, qz=0.5).tensors
    assert tensor[2, 2] == pytest.approx(np.sin(0.5 * LENGTH / 2) ** 2 / 4)
    peaks = experiment(ion=IONS, g=G).bragg(env, 2, qz=q[2])
    np.testing.assert_allclose(peaks.intensities, seen(peaks.Q, [(0, 0, 0.25), (0, 0, -0.25)]))


def test_states_of_the_total_spin_alone_are_refused_off_the_plane():
    total = tn.excitations(environment(), MODEL, K, SPIN, solver="adaptive")
    assert experiment().intensity(total) == pytest.approx(1)
    for options in ({"qz": 0.3}, {"g": G}):
        with pytest.raises(tn.InputError, match="too few states"):
            experiment(**options).intensity(total)


def test_coefficients_give_the_form_factor_of_the_tables():
    table, q = periodictable.Cu.magnetic_ff[2], np.linspace(0, 6, 7)
    typed = experiment(ion={"j0": table.j0, "j2": table.j2}, g=2.3)
    np.testing.assert_allclose(typed.form_factor(q), experiment(ion="Cu2+", g=2.3).form_factor(q))
    with pytest.raises(tn.InputError, match="must be 1 at Q = 0"):
        experiment(ion={"j0": table.j0[2:]})
