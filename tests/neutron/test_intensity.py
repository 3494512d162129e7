"""Neutron intensities of ferromagnets, against closed forms and direct integrals."""

import functools
import warnings

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import tnexci as tn
from tests.support.samples import GENERIC, SX, SY, SZ, UP, ferromagnet
from tnexci.neutron import Experiment

SPIN = ["Sx", "Sy", "Sz"]
LENGTH, UNIT, FWHM = 4.0, 3.0, 2.4
OMEGA = np.linspace(-2, 19, 85)
# With spins up, Sx|0⟩ = S⁻|0⟩/2 and Sy|0⟩ = i S⁻|0⟩/2.
MAGNON = np.array([[1, 1j, 0], [-1j, 1, 0], [0, 0, 0]]) / 4
QUARTER_TURN = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
BONDS = np.array([(np.sqrt(3) / 2, 0.5), (-np.sqrt(3) / 2, 0.5), (0, -1)])
EACH_SPIN = [np.kron(*pair) for s in (SX, SY, SZ) for pair in ((s, np.eye(2)), (np.eye(2), s))]


def experiment(**options):
    return Experiment(**{"length": LENGTH, "energy": UNIT, "fwhm": FWHM} | options)


def gaussian(energies, fwhm=FWHM):
    """On OMEGA, along a last axis."""
    distance = OMEGA - np.expand_dims(energies, -1)
    return 2 * np.sqrt(np.log(2) / np.pi) / fwhm * 0.5 ** ((2 * distance / fwhm) ** 2)


def band(q):
    """In meV. The Dzyaloshinskii-Moriya term tells Q from −Q."""
    kx, ky = LENGTH * np.moveaxis(q, -1, 0)[:2]
    return UNIT * (2.7 - np.cos(kx) - np.cos(ky) + 0.3 * np.sin(kx))


def transverse(q, axis=(0, 0, 1)):
    """The intensity of a magnon of spin ½ with g = 2, around a moment along this axis."""
    cosine = np.dot(q, axis) / np.linalg.norm(q, axis=-1) / np.linalg.norm(axis)
    return 1 + cosine**2


def honeycomb_bands(q):
    gamma = np.exp(1j * LENGTH * np.asarray(q)[..., :2] @ BONDS.T).sum(axis=-1)
    signs = np.reshape([-1, 1], (2,) + (1,) * gamma.ndim)
    return UNIT * (2 + signs * abs(gamma) / 2), (1 - signs * np.cos(np.angle(gamma))) / 2


def sphere(count=40_000):
    z = 1 - (2 * np.arange(count) + 1) / count
    angles = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.column_stack([*np.sqrt(1 - z**2) * [np.cos(angles), np.sin(angles)], z])


@functools.cache
def system(lattice="square"):
    if lattice == "square":
        return tn.contract(tn.IPEPS(UP), 2), ferromagnet()
    state = tn.IPEPS(np.eye(4)[0].reshape(4, 1, 1, 1, 1), lattice=lattice)
    return tn.contract(state, 2), tn.spin_model({1: -1.0}, field=0.5, lattice=lattice)


def spectrum(k=GENERIC, operators=None, solver="full", lattice="square", **options):
    return tn.excitations(*system(lattice), k, operators, solver, **options)


@functools.cache
def grid(size, lattice="square"):
    return [spectrum(k, lattice=lattice) for k in tn.Lattice.named(lattice).grid(size)]


def close(found, expected, tolerance=1e-10):
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def distance(found, expected):
    return (np.abs(found - expected).sum(axis=-1) / np.sum(expected, axis=-1)).max()


Q = np.array([*np.divide(GENERIC, LENGTH), 0.4])


@pytest.mark.parametrize("operators", [None, SPIN, ["S+", "S-", "Sz"]])
@pytest.mark.parametrize("solver", ["full", "adaptive"])
def test_ferromagnet_has_one_circular_pole(operators, solver):
    own = spectrum(GENERIC, operators, solver if operators else "full")
    poles = experiment().poles(own, qz=Q[2])
    close(poles.energies, [band(Q)])
    close(poles.tensors, [MAGNON])
    close(poles.intensities, [transverse(Q)])
    close(experiment().tensor(own), MAGNON)
    close(experiment().tensor(own, OMEGA), np.multiply.outer(gaussian(band(Q)), MAGNON))
    close(experiment().intensity(own, OMEGA, Q), transverse(Q) * gaussian(band(Q)))


def test_polarisation_factor_projects_across_q():
    close(Experiment.polarisation((3, 4)), np.array([[16, -12, 0], [-12, 9, 0], [0, 0, 25]]) / 25)
    close(Experiment.polarisation([(0, 0, 2), (0, 0, 0)]), [np.diag([1, 1, 0]), np.eye(3) * 2 / 3])
    close(experiment().intensity(spectrum((0, 0))), 4 / 3)
    close(experiment().intensity(spectrum((0, 0)), qz=1e-3), 2)


def test_other_zones_share_the_spectrum_but_not_the_factors():
    far = Q + 2 * np.pi / LENGTH * np.array([[(1, 0, 0), (-2, 1, 0.3)]])
    copper = experiment(ion="Cu2+")
    squares = copper.form_factor(np.linalg.norm(far, axis=-1)) ** 2
    expected = (squares * transverse(far))[..., None] * gaussian(band(Q))
    close(copper.intensity(spectrum(), OMEGA, far), expected)


def test_spin_axes_turn_the_moment_and_keep_the_sense_of_precession():
    turned = experiment(spin_axes=[(0, 0, 1), (1, -1, 0), (1, 1, 0)])
    n = np.array([1, 1, 0]) / np.sqrt(2)
    chiral = np.cross(np.eye(3)[:, None], np.eye(3)) @ n
    close(turned.tensor(spectrum()), (np.eye(3) - np.outer(n, n) + 1j * chiral) / 4)
    close(turned.intensity(spectrum(), Q=Q), transverse(Q, n))


def test_turning_the_axes_is_turning_the_state():
    along_x = tn.IPEPS(np.ones((2, 1, 1, 1, 1)))
    model = tn.spin_model({1: -1.0}, field=(0.7, 0, 0))
    own = tn.excitations(tn.contract(along_x, 2), model, GENERIC)
    turned = experiment(spin_axes=[(0, 1, 0), (0, 0, 1), (1, 0, 0)])
    close(turned.tensor(spectrum()), experiment().tensor(own))


def test_moment_domains_average_the_polarisation_factor():
    cubic = [np.roll(np.eye(3), n, axis=0) for n in range(3)]
    close(experiment(spin_axes=cubic).intensity(spectrum(), Q=Q), 4 / 3)
    close(experiment(spin_axes="random").tensor(spectrum()), np.eye(3) / 6)
    up_and_down = experiment(spin_axes=[np.eye(3), np.diag([1, -1, -1])])
    close(up_and_down.tensor(spectrum()), MAGNON.real)


def test_g_tensor_scales_the_moment():
    g = np.array([[2.1, 0.3, 0], [-0.2, 2.5, 0.1], [0.4, 0, 1.2]])
    moment = g @ [0.5, 0.5j, 0]
    expected = np.linalg.norm(np.cross(Q, moment)) ** 2 / (Q @ Q)
    close(experiment(g=g).intensity(spectrum(), Q=Q), expected)
    close(experiment(g=(3, 3, 7)).intensity(spectrum(), Q=Q), 9 / 4 * transverse(Q))


@pytest.mark.parametrize(
    ("domains", "turns"),
    [
        (4, [np.linalg.matrix_power(QUARTER_TURN, n) for n in range(4)]),
        ([np.eye(3), QUARTER_TURN], [np.eye(3), QUARTER_TURN]),
        ([np.eye(3), np.diag([-1, 1, 1])], [np.eye(3), np.diag([-1, 1, 1])]),
    ],
)
def test_lattice_domains_turn_the_bands_and_the_moment(domains, turns):
    twinned = experiment(domains=domains, spin_axes=[(0, 0, 1), (2, -1, 0), (1, 2, 0)])
    spectra = [spectrum(k) for k in twinned.momenta(Q)]
    curves = [transverse(Q, r @ [1, 2, 0]) * gaussian(band(r.T @ Q)) for r in turns]
    close(twinned.intensity(spectra, OMEGA, Q), np.mean(curves, axis=0))
    poles = twinned.poles(spectra, Q)
    close(poles.energies, sorted(band(r.T @ Q) for r in turns))
    # The moment is an axial vector, and the chiral part points along it.
    moment = np.mean([np.linalg.det(r) * r @ [1, 2, 0] for r in turns], axis=0) / np.sqrt(5)
    close(poles.tensors.sum(axis=0).imag[[1, 2, 0], [2, 0, 1]], moment / 4)
    with pytest.raises(tn.InputError, match="no spectrum at"):
        twinned.intensity(spectra[0], OMEGA)


def test_resolution_may_depend_on_energy():
    found = experiment(fwhm=lambda energy: 1 + energy / 10).intensity(spectrum(), OMEGA)
    close(found, gaussian(band(Q), 1 + band(Q) / 10))


@pytest.mark.parametrize(
    ("operators", "solver"), [(None, "full"), (SPIN, "full"), (EACH_SPIN, "adaptive")]
)
@pytest.mark.parametrize("k", [(0, 0), (0.4, 0.9)])
def test_honeycomb_ferromagnet_beyond_the_first_zone(k, operators, solver):
    own = spectrum(k, operators, solver, "honeycomb")
    shifts = (
        np.array([(0, 0), (1, 0), (0, 1), (-1, 2), (3, 0)]) @ own.state.lattice.reciprocal_vectors
    )
    transfers = np.column_stack([(k + shifts) / LENGTH, np.full(5, 0.2)])
    energies, weights = honeycomb_bands(transfers)
    expected = ((transverse(transfers) * weights)[..., None] * gaussian(energies)).sum(axis=0)
    close(experiment().intensity(own, OMEGA, transfers), expected)
    assert abs(weights[0, 1] - weights[0, 0]) > 0.1


def test_other_zones_are_refused_if_their_states_were_not_sought():
    own = spectrum((0, 0), SPIN, "adaptive", "honeycomb")
    b = own.state.lattice.reciprocal_vectors / LENGTH
    close(experiment().intensity(own, Q=3 * b[0] - 3 * b[1]), 1)  # the spins are in phase again
    with pytest.raises(tn.InputError, match="operators=None"):
        experiment().intensity(own, Q=b[0])


def test_dimers_have_their_structure_factor_in_every_zone():
    singlet = np.array([0.0, 1, -1, 0]).reshape(4, 1, 1, 1, 1)
    env = tn.contract(tn.IPEPS(singlet, lattice="shastry-sutherland"), 4)
    model = tn.models.shastry_sutherland(0.3)
    for k in (0, 0), GENERIC:
        own = tn.excitations(env, model, k)
        for kx, ky in k + np.pi * np.array([(0, 0), (1, 1), (-1, 1), (2, 0)]):
            weight = (2 - np.cos(kx + ky) - np.cos(kx - ky)) / 8
            close(experiment().tensor(own, Q=(kx / LENGTH, ky / LENGTH)), weight * np.eye(3))
    # At k = 0 the spin creates nothing, so not even the full solver has looked for the triplons.
    with pytest.raises(tn.InputError, match="operators=None"):
        experiment().tensor(tn.excitations(env, model, "G", SPIN), Q=[np.pi / LENGTH] * 2)


def test_other_zones_match_a_new_calculation_in_a_rotating_frame():
    lattice = tn.Lattice([(1, 0), (0, 1)], [[(0.1, 0)], [(-0.2, 0.15)]], pattern=[[0, 1]])
    frame = tn.Spiral((0.9, 0.3), "z")
    state = tn.IPEPS(np.reshape([1, 0.5], (2, 1, 1, 1, 1)), rotation=frame, lattice=lattice)
    env, model = tn.contract(state, 2), tn.spin_model({(1, 0): -1, (0, 1): -1}, lattice=lattice)
    far = np.add(GENERIC, 2 * np.pi * np.array([1, -2]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tn.PhysicsWarning)  # any state will do here
        near, there = (tn.excitations(env, model, k) for k in (GENERIC, far))
    amplitudes = np.transpose([there.amplitudes(name) for name in SPIN])
    expected = np.einsum(
        "nw,na,nb->wab", gaussian(UNIT * there.energies), amplitudes.conj(), amplitudes
    )
    close(experiment().tensor(near, OMEGA, far / LENGTH), expected)
    assert np.abs(experiment().tensor(near, OMEGA) - expected).max() > 1e-3


def test_powder_matches_a_direct_integral():
    tilted = experiment(ion="Cu2+", spin_axes=[(0, 1, 0), (-2, 0, 1), (1, 0, 2)])
    lengths = np.array([0.3, 0.8, 1.7, 3.1])
    expected = [
        tilted.form_factor(r) ** 2 * transverse(q, (1, 0, 2)) @ gaussian(band(q)) / len(q)
        for r in lengths
        for q in [r * sphere()]
    ]
    assert distance(tilted.powder(grid(8), OMEGA, lengths), expected) < 0.02
    close(experiment().powder(grid(8), None, lengths), [4 / 3] * 4)
    close(experiment().powder(grid(8), OMEGA, 0), 4 / 3 * gaussian(band(np.zeros(2))), 1e-3)


def test_a_grid_that_is_fine_enough_is_interpolated_linearly():
    steps, wide = np.arange(9) * np.pi / 4 / LENGTH, experiment(fwhm=6)
    nodes = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1)
    interpolated = RegularGridInterpolator((steps, steps), gaussian(band(nodes), 6))
    for length in (0.3, 1.7, 5.0):
        q = length * sphere()
        expected = transverse(q) @ interpolated(q[:, :2] % steps[-1]) / len(q)
        assert distance(wide.powder(grid(8), OMEGA, length), expected) < 2e-3


def test_powder_with_a_skew_g_tensor_and_turned_spins():
    g = np.array([[2.1, 0.9, 0], [-0.2, 2.5, 0.1], [1.4, 0, 1.2]])
    axes = np.array([(0, 5**0.5, 0), (-2, 0, 1), (1, 0, 2)]) / 5**0.5
    q = 0.8 * sphere()
    seen = np.linalg.norm(np.cross(q / 0.8, g @ (axes[0] + 1j * axes[1]) / 2), axis=1) ** 2
    steps = np.arange(9) * np.pi / 4 / LENGTH
    nodes = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1)
    interpolated = RegularGridInterpolator((steps, steps), gaussian(band(nodes), 6))
    expected = seen @ interpolated(q[:, :2] % steps[-1]) / len(q)
    found = experiment(g=g, spin_axes=axes, fwhm=6).powder(grid(8), OMEGA, 0.8)
    assert distance(found, expected) < 2e-3


def test_any_q_is_interpolated_from_a_grid():
    q = np.array([2.1, -0.37, 0.4])
    found = experiment().intensity(grid(8), OMEGA, q)
    assert distance(found, transverse(q) * gaussian(band(q))) < 0.02


def test_honeycomb_powder_matches_a_direct_integral():
    lengths, expected = [0.5, 1.1, 2.3], []
    for r in lengths:
        energies, weights = honeycomb_bands(q := r * sphere())
        expected.append(np.tensordot(transverse(q) * weights, gaussian(energies), 2) / len(q))
    assert distance(experiment().powder(grid(12, "honeycomb"), OMEGA, lengths), expected) < 0.03


def test_a_grid_may_be_shifted_oblong_in_any_order_and_closed():
    kx, ky = np.linspace(-np.pi, np.pi, 7) + 0.2, np.linspace(0, 2 * np.pi, 6)[::-1]
    spectra, wide = [spectrum((x, y)) for y in ky for x in kx], experiment(fwhm=12)
    q = 0.9 * sphere()
    expected = transverse(q) @ gaussian(band(q), 12) / len(q)
    assert distance(wide.powder(spectra, OMEGA, 0.9), expected) < 0.03
    close(wide.zone_average(spectra), MAGNON)


@pytest.mark.parametrize(
    ("size", "tolerance"), [(16, 1e-6), pytest.param(24, 1e-8, marks=pytest.mark.slow)]
)
def test_zone_average_is_the_local_spectrum(size, tolerance):
    k = np.stack(np.meshgrid(*[np.arange(60) * np.pi / 30] * 2), axis=-1).reshape(-1, 2)
    expected = np.multiply.outer(gaussian(band(k / LENGTH)).mean(axis=0), MAGNON)
    close(experiment().zone_average(grid(size), OMEGA), expected, tolerance)
    close(experiment().zone_average(grid(12, "honeycomb")), MAGNON)


def test_a_coarse_grid_warns():
    with pytest.warns(tn.PhysicsWarning, match="come from the grid"):
        experiment(fwhm=0.1).powder(grid(8), OMEGA, 1.0)


def test_averages_refuse_what_is_not_a_whole_grid():
    path = [spectrum(k) for k in tn.Lattice.named("square").path(["G", "X", "M"], 5)]
    for spectra in (path, grid(8)[1:], grid(8)[:8], grid(8)[:32], spectrum()):
        with pytest.raises(tn.InputError, match="regular grid"):
            experiment().powder(spectra, OMEGA, 1.0)
    with pytest.raises(tn.InputError, match="1 of 64 failed"):
        experiment().zone_average([None, *grid(8)[1:]])


def test_failed_momenta_are_nan():
    spectra = [None, spectrum()]
    with pytest.warns(tn.PhysicsWarning, match="1 of 2 momenta"):
        found = experiment().intensity(spectra, OMEGA)
    assert np.isnan(found[0]).all()
    close(found[1], gaussian(band(Q)))
    with pytest.raises(tn.InputError, match="failed"):
        experiment().poles(spectra, (0, 1 / LENGTH))


def test_the_result_of_a_run_serves_as_spectra_and_as_environment(tmp_path):
    env, model = system("honeycomb")
    job = {"model": model, "state": env.state, "contraction": {"chi": 2}, "spectrum": {"grid": 3}}
    result = tn.run(job, tmp_path / "result.h5")
    transfers = (result.momenta + env.state.lattice.reciprocal_vectors[0]) / LENGTH
    energies, weights = honeycomb_bands(transfers)
    expected = (weights[..., None] * gaussian(energies)).sum(axis=0)
    close(experiment().intensity(result, OMEGA, transfers), expected)
    close(experiment().zone_average(result), MAGNON)
    close(experiment().bragg(result, 0.1, qz=0).tensors, [np.diag([0, 0, 0.25])])
    result.spectra = [None, *result.spectra[1:]]
    with pytest.warns(tn.PhysicsWarning, match="1 of 9 momenta"):
        close(experiment().intensity(result, OMEGA, transfers)[1:], expected[1:])


def test_one_sector_is_refused_unless_it_has_all_the_weight():
    close(experiment().tensor(spectrum(sector=-1)), MAGNON)
    with pytest.raises(tn.InputError, match="without `sector`"):
        experiment().tensor(spectrum(sector=0))


@pytest.mark.parametrize("operators", [None, EACH_SPIN])
@pytest.mark.parametrize("sector", [0, 1])
def test_one_sector_is_refused_in_a_zone_where_the_spins_reach_others(operators, sector):
    """At k = 0 the total spin creates nothing on singlets, but one zone on it sees all triplons."""
    singlet = tn.IPEPS(np.reshape([0.0, 1, -1, 0], (4, 1, 1, 1, 1)), lattice="honeycomb")
    model = tn.spin_model({((0, 0, 0), (0, 0, 1)): 1.0}, lattice="honeycomb")
    env, q = tn.contract(singlet, 2), singlet.lattice.reciprocal_vectors[0] / LENGTH
    close(experiment().intensity(tn.excitations(env, model, "G", operators), Q=q), 3)
    with pytest.raises(tn.InputError, match="without `sector`"):
        experiment().intensity(tn.excitations(env, model, "G", operators, sector=sector), Q=q)


def test_what_the_adaptive_solver_did_not_converge_warns():
    own = spectrum(GENERIC, SPIN, "adaptive", eta=0.2, window=(0, 7))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        experiment(fwhm=1.2).intensity(own, OMEGA)
    with pytest.warns(tn.PhysicsWarning, match="full width of 1.2 meV") as caught:
        experiment(fwhm=1.1).intensity([own, own], OMEGA)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(tn.PhysicsWarning, match="0 to 21 meV"):
        experiment().tensor(own, [5.0, 30.0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"length": 0}, "length"),
        ({"energy": "3"}, "energy"),
        ({"fwhm": -1}, "fwhm"),
        ({"g": -2}, "g must"),
        ({"g": (2, 2)}, "g must"),
        ({"spin_axes": (0, 0, 1)}, "3 × 3"),
        ({"spin_axes": "randum"}, "random"),
        ({"spin_axes": np.diag([1, 1, -1])}, "right-handed"),
        ({"spin_axes": np.diag([1, 1, 0])}, "right angles"),
        ({"spin_axes": [(1, 0, 0), (1, 1, 0), (0, 0, 1)]}, "right angles"),
        ({"domains": 0}, "number of domains"),
        ({"domains": 2 * np.eye(3)}, "rotations"),
        ({"domains": np.roll(np.eye(3), 1, axis=0)}, "plane"),
    ],
)
def test_a_bad_description_is_refused(options, message):
    with pytest.raises(tn.InputError, match=message):
        experiment(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.intensity(spectrum(GENERIC, ["Sx", "Sy"])), "all of Sx, Sy and Sz"),
        (lambda e: e.intensity(system()[0]), "spectra must be"),
        (lambda e: e.intensity([None]), "spectra must be"),
        (lambda e: e.intensity([spectrum(), spectrum("K", lattice="honeycomb")]), "same lattice"),
        (lambda e: e.intensity(spectrum(), [1j]), "omega must be real"),
        (lambda e: e.intensity(spectrum(), OMEGA, (0.1, 0.2)), "nearest is at"),
        (lambda e: e.intensity(spectrum(), OMEGA, 0.5), "Q must be"),
        (lambda e: e.intensity(spectrum(), OMEGA, Q, qz=1), "qz"),
        (lambda e: e.poles(grid(8)), "single Q"),
        (lambda e: e.powder(grid(8), OMEGA, -1), "negative"),
        (lambda e: e.powder(grid(8), OMEGA, 1e4), "too many"),
        (lambda e: e.bragg(spectrum(), 1), "Environment"),
        (lambda e: e.bragg(system()[0], 1e4), "lower it"),
        (lambda _: experiment(fwhm=None).intensity(spectrum(), OMEGA), "fwhm"),
        (lambda _: experiment(fwhm=lambda e: 1 - e).intensity(spectrum(), OMEGA), "positive"),
    ],
)
def test_a_bad_call_is_refused(call, message):
    with pytest.raises(tn.InputError, match=message):
        call(experiment())
