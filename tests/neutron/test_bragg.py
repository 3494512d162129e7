"""Elastic weight, and the sum rule that ties it to the inelastic."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.samples import CHECKERBOARD, GENERIC, UP, neel, noise, regauged
from tnexci.neutron import Experiment

PLAIN = Experiment(length=1, energy=1)
DOWN = UP[::-1]
SPIN = ["Sx", "Sy", "Sz"]


def peaks(state, q_max, experiment=PLAIN, **options):
    return experiment.bragg(tn.contract(state, 2), q_max, **options)


def at(found, q):
    """The tensor and the intensity of the one peak at this in-plane Q."""
    (index,) = np.flatnonzero(np.linalg.norm(found.Q[:, :2] - q, axis=1) < 1e-9)
    return found.tensors[index], found.intensities[index]


@pytest.mark.parametrize(
    "state", [tn.IPEPS(UP, rotation="neel"), tn.IPEPS([UP, DOWN], CHECKERBOARD)]
)
def test_neel_order_has_peaks_at_the_zone_corners(state):
    copper = Experiment(length=3.8, energy=1, ion="Cu2+", g=2.2)
    found = peaks(state, 3.0, copper, qz=0.5)
    indices = np.round(found.Q[:, :2] * 3.8 / np.pi, 9)
    assert (indices % 2 == 1).all()
    assert list(np.sum(indices**2, axis=1)) == [2] * 4 + [10] * 8
    np.testing.assert_allclose(found.tensors, [np.diag([0, 0, 0.25])] * 12, atol=1e-13)
    lengths = np.linalg.norm(found.Q, axis=1)
    expected = (1.1 * copper.form_factor(lengths)) ** 2 * (1 - (0.5 / lengths) ** 2)
    np.testing.assert_allclose(found.intensities, expected, atol=1e-13)
    assert peaks(state, 1.0).Q.shape == (0, 3)


def test_an_incommensurate_cone_has_chiral_satellites():
    tilt, q = 0.8, np.array([1.0, 0.37])
    tensor = np.reshape([np.cos(tilt / 2), np.sin(tilt / 2)], (2, 1, 1, 1, 1))
    found = peaks(tn.IPEPS(tensor, rotation=tn.Spiral(q, "z")), 3.0)
    assert len(found.Q) == 3
    np.testing.assert_allclose(at(found, 0)[0], np.diag([0, 0, np.cos(tilt) ** 2 / 4]), atol=1e-13)
    for sign in (1, -1):
        # The mean of e^{±iq·r} (cos q·r, sin q·r) is (1, ±i) / 2.
        m = np.sin(tilt) / 4 * np.array([1, sign * 1j, 0])
        np.testing.assert_allclose(at(found, sign * q)[0], np.outer(m.conj(), m), atol=1e-13)


@pytest.mark.parametrize(
    ("lattice", "pattern", "turns", "axis"),
    [
        ("triangular", [[0]], (1 / 3, -1 / 3), "y"),
        ("square", [[0, 1, 2]], (1 / 2, 1 / 4), "x"),
        ("honeycomb", CHECKERBOARD, (1 / 3, 0), "z"),
        ("shastry-sutherland", [[0]], (0, 1 / 4), "y"),
        (tn.Lattice([(1, 0), (0.3, 1)], [(0, 0), (0.4, 0.3)], [1, 0.5]), [[0], [1]], (0, 0), "y"),
    ],
)
def test_peaks_are_the_fourier_sum_over_a_patch(lattice, pattern, turns, axis):
    lattice = tn.Lattice.named(lattice) if isinstance(lattice, str) else lattice
    sizes = lattice.spins or (0.5,) * lattice.spin_count
    dims = [round(2 * size + 1) for size in sizes]
    tensors = [noise((np.prod(dims), 1, 1, 1, 1), seed) for seed in range(np.max(pattern) + 1)]
    state = tn.IPEPS(tensors, pattern, tn.Spiral(turns @ lattice.reciprocal_vectors, axis), lattice)
    unfolded, positions, moments = state.unfolded(), [], []
    for x, y in np.ndindex(12, 12):
        ket = unfolded.site_tensors[unfolded.cell.site(x, y)].reshape(dims)
        for j, offset in enumerate(lattice.positions_at((x, y))):
            own = np.moveaxis(ket, j, 0).reshape(dims[j], -1)
            moments.append([np.vdot(own, s @ own) for s in tn.spin_matrices(sizes[j])])
            positions.append(np.dot((x, y), lattice.vectors) + offset)
    candidates = (np.array(list(np.ndindex(61, 61))) - 30) @ lattice.reciprocal_vectors / 12
    candidates = candidates[np.linalg.norm(candidates, axis=1) < 7]
    sums = np.exp(1j * candidates @ np.transpose(positions)) @ moments / len(moments)
    bright = np.linalg.norm(sums, axis=1) > 1e-6
    found = peaks(state, 7.0)
    assert len(found.Q) == bright.sum() > 2
    for q, m in zip(candidates[bright], sums[bright], strict=True):
        np.testing.assert_allclose(at(found, q)[0], np.outer(m.conj(), m), atol=1e-12)


def test_twinned_stripes_share_their_weight():
    along_y = [(0, 0, 1), (1, 0, 0), (0, 1, 0)]
    twinned = Experiment(length=1, energy=1, spin_axes=along_y, domains=4)
    found = peaks(tn.IPEPS([UP, DOWN], [[0, 1]]), 4.0, twinned)
    np.testing.assert_allclose(found.intensities, [0.5] * 4, atol=1e-13)
    np.testing.assert_allclose(at(found, (np.pi, 0))[0], np.diag([0, 1 / 8, 0]), atol=1e-13)
    np.testing.assert_allclose(at(found, (0, -np.pi))[0], np.diag([1 / 8, 0, 0]), atol=1e-13)


@pytest.mark.parametrize("gauge", [np.diag([1, 1e4]), np.array([[1, 27], [1, 30]])])
def test_a_bad_bond_gauge_changes_no_intensity(gauge):
    found = []
    for tensor in neel(), *regauged(neel(), [[0]], lambda _: gauge):
        env = tn.contract(tn.IPEPS(tensor, rotation="neel"), 8)
        spectrum = tn.excitations(env, tn.models.j1j2(), GENERIC, SPIN)
        curve = Experiment(length=1, energy=1, fwhm=1).intensity(spectrum, range(6), qz=0.3)
        found.append([*curve, *PLAIN.bragg(env, 5.0).intensities])
    assert "balanced bonds" in env.remedies
    np.testing.assert_allclose(*found, rtol=0, atol=1e-6)


def test_singlets_have_no_peaks_and_all_their_weight_inelastic():
    singlet = np.array([0.0, 1, -1, 0]).reshape(4, 1, 1, 1, 1)
    env = tn.contract(tn.IPEPS(singlet, lattice="shastry-sutherland"), 2)
    model = tn.models.shastry_sutherland(0.0)
    spectra = [tn.excitations(env, model, k) for k in env.state.lattice.grid(2)]
    assert PLAIN.bragg(env, 10.0).tensors.shape == (0, 3, 3)
    np.testing.assert_allclose(PLAIN.zone_average(spectra), np.eye(3) / 4, atol=1e-10)


@pytest.mark.parametrize(
    ("size", "tolerance"), [(8, 1e-5), pytest.param(12, 1e-7, marks=pytest.mark.slow)]
)
def test_heisenberg_weights_add_up_to_the_length_of_the_spin(size, tolerance):
    env, model = tn.contract(tn.example_state(D=2), 8), tn.models.j1j2()
    spectra = [tn.excitations(env, model, k, SPIN) for k in env.state.lattice.grid(size)]
    elastic = at(PLAIN.bragg(env, 5.0), (np.pi, np.pi))[0]
    assert np.trace(elastic) == pytest.approx(env.expectation("Sz") ** 2, abs=1e-12)
    total = PLAIN.zone_average(spectra) + elastic
    assert np.trace(total) == pytest.approx(0.75, abs=tolerance)
    np.testing.assert_allclose(total, np.eye(3) / 4, rtol=0, atol=tolerance)
    static = np.mean([sum(map(spectrum.structure_factor, SPIN)) for spectrum in spectra])
    assert static + np.trace(elastic) == pytest.approx(0.75, abs=tolerance)
