"""Neutron intensities of spin waves, and of layers with bonds outside the network."""

import functools
import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import tnexci as tn
from tests.support.crystals import jarosite, langasite, simple, stacked_squares, tetragonal
from tnexci.models.bulk.momenta import as_transfer
from tnexci.neutron import Experiment

OMEGA = np.linspace(0, 4, 21)
SHARP = Experiment(fwhm=0.6)
GENERAL = np.array([(0.31, 0.18, 0.23), (1.4, -0.7, 2.35)])
EASY = [1, 1, 1.2]  # exchange that fixes the moments along z


def waves(model):
    return tn.spin_waves(model, ["G"])[0]


def easy_stack(crystal, east=(1, 0, 0), up=(0, 0, 1), others=()):
    bonds = [{"step": step, "exchange": EASY} for step in (east, *others)]
    return tn.spin_model(bonds=[*bonds, {"step": up, "exchange": 0.1}], lattice=crystal)


def layers(model, momenta, rotation="neel"):
    env = tn.contract(tn.optimize(model, 1, rotation=rotation, tolerance=1e-7).state, 1)
    return env, [tn.excitations(env, model, k, method="rpa") for k in momenta]


def gaussian(energy, fwhm=0.6):
    sigma = fwhm / math.sqrt(8 * math.log(2))
    curves = (np.exp(-(((OMEGA - x * energy[..., None]) / sigma) ** 2) / 2) for x in (1, -1))
    return (next(curves) - next(curves)) / (sigma * math.sqrt(math.tau))


def closed_form(hkl):
    """The energy and the intensity of `easy_stack` on the tetragonal cell, with g = 2."""
    cosines, q = np.cos(math.tau * hkl), hkl / (3.8, 3.8, 6.5)
    a, b = 2.5, cosines @ (1, 1, 0.1)
    factor = 1 + q[..., 2] ** 2 / np.sum(q**2, axis=-1)
    return np.sqrt(a**2 - b**2), factor * np.sqrt((a - b) / (a + b))


@pytest.fixture(scope="module")
def stack():
    return waves(easy_stack(tetragonal()))


def test_stacked_antiferromagnet_in_closed_form(stack):
    energy, weight = closed_form(GENERAL)
    assert_allclose(SHARP.intensity(stack, OMEGA, GENERAL), weight[:, None] * gaussian(energy))
    poles = Experiment(energy=6).poles(stack, GENERAL[1])
    assert poles.intensities @ poles.energies == pytest.approx(6 * energy[1] * weight[1])
    own = tn.spin_waves(stack.model, GENERAL)
    with pytest.warns(tn.PhysicsWarning, match="1 of 3 momenta failed"):
        assert_allclose(SHARP.intensity([None, *own]), [np.nan, *weight])


def sphere(count=60):
    z, areas = np.polynomial.legendre.leggauss(count)
    angles = np.arange(2 * count)[:, None] * math.pi / count
    parts = np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z + 0 * angles
    return np.stack(parts, axis=-1).reshape(-1, 3), np.tile(areas, 2 * count) / (4 * count)


def powder_in_closed_form(radius):
    directions, areas = sphere()
    energy, weight = closed_form(radius * directions * (3.8, 3.8, 6.5) / math.tau)
    return (areas * weight) @ gaussian(energy)


def test_powder_and_resolution_in_closed_form(stack):
    expected = np.array([powder_in_closed_form(radius) for radius in (0.6, 1.3)])
    assert_allclose(SHARP.powder(stack, OMEGA, [0.6, 1.3], directions=9000), expected, atol=1e-3)
    assert np.abs(SHARP.powder(stack, OMEGA, [0.6, 1.3]) - expected).sum() < 0.02 * expected.sum()
    nodes, shares = np.polynomial.hermite_e.hermegauss(12)
    offsets = np.stack(np.meshgrid(*[nodes] * 3), axis=-1) * 0.1 / math.sqrt(8 * math.log(2))
    energy, weight = closed_form(GENERAL[1] + offsets * (3.8, 3.8, 6.5) / math.tau)
    shares = functools.reduce(np.multiply.outer, [shares / shares.sum()] * 3)
    blurred = Experiment(fwhm=0.6, q_fwhm=0.1).intensity(stack, OMEGA, GENERAL[1])
    assert_allclose(blurred, np.tensordot(shares * weight, gaussian(energy), 3), atol=3e-3)


def test_local_weight_is_that_of_the_zero_point_motion(stack):
    grid = (np.indices((16, 16, 16)).reshape(3, -1).T + 0.5) / 16
    across = np.mean(2.5 / closed_form(grid)[0]) / 4
    assert_allclose(SHARP.zone_average(stack), np.diag([across, across, 0]), atol=1e-8)


def test_langasite_against_spinw():
    """The numbers in Sunny.jl's test_spiral.jl: per cell of three spins, with g = 1."""
    energies = [4.7564, 4.0113, 3.31724, 4.4605, 3.9095, 2.8767, 3.9422, 3.8202, 2.6267]
    weights = [0.484725, 0.962075, 0.093279, 0.137966, 0.019659, 2.371557, 2.215077, 0.118744]
    order, weights = np.argsort(energies), np.array([*weights, 0.054756])
    experiment = Experiment(g=1, spin_axes=[(1, 0, 0), (0, 0, 1), (0, -1, 0)])  # turning about c
    poles = experiment.poles(waves(langasite()), (0.41568, 0.56382, 0.76414))
    assert_allclose(poles.energies, np.array(energies)[order], atol=1e-3)
    assert_allclose(3 * poles.intensities, weights[order], atol=2e-3)


def other_cells():
    """The model of `stack` in other settings, each with the turn of its Cartesian axes."""
    site = {"position": [0.2, 0.7, 0.4], "spin": 0.5}
    shifted = tn.Crystal([3.8, 3.8, 6.5, 90, 90, 90], [site])
    yield easy_stack(shifted, others=[(0, 1, 0)]), np.eye(3)
    oblique = tn.Crystal([(3.8, 0, 0), (3.8, 3.8, 0), (3.8, 0, 6.5)], [site])
    yield easy_stack(oblique, up=(-1, 0, 1), others=[(-1, 1, 0)]), np.eye(3)
    centred = simple([3.8 * 2**0.5, 3.8 * 2**0.5, 6.5, 90, 90, 90], "Cmmm")
    yield easy_stack(centred, (0.5, 0.5, 0)), Rotation.from_rotvec([0, 0, math.pi / 4]).as_matrix()
    sites = [{"position": [0, 0, z], "spin": 0.5} for z in (0, 0.5)]
    doubled = tn.Crystal([3.8, 3.8, 13, 90, 90, 90], sites, "P4/mmm")
    yield easy_stack(doubled, up=(0, 0, 0.5)), np.eye(3)


@pytest.mark.parametrize("number", range(4))
def test_another_setting_origin_or_cell_gives_the_same(stack, number):
    model, turn = list(other_cells())[number]
    experiment = Experiment(fwhm=0.6, ion="Cu2+", g=(2.1, 2.1, 2.4))
    q = as_transfer(stack.model, GENERAL) @ turn.T @ model.crystal.vectors.T / math.tau
    env, solved = layers(model, q)
    expected, peaks = experiment.intensity(stack, OMEGA, GENERAL), experiment.bragg(stack, 2.0)
    assert_allclose(experiment.intensity(waves(model), OMEGA, q), expected, atol=1e-9)
    assert_allclose(experiment.intensity(solved, OMEGA), expected, atol=1e-4)
    for other in experiment.bragg(waves(model), 2.0), experiment.bragg(env, 2.0, model=model):
        assert_allclose(other.intensities, peaks.intensities, atol=1e-6)


def test_bragg_peaks_of_stacked_layers(stack):
    peaks = SHARP.bragg(stack, 1.3)
    assert_allclose(np.abs(peaks.Q), np.full((8, 3), 0.5))
    q = as_transfer(stack.model, peaks.Q[0])
    assert_allclose(peaks.intensities, 1 - q[2] ** 2 / (q @ q))


def test_a_crystal_of_uncoupled_layers_is_the_plain_lattice():
    crystal = tn.spin_model(bonds=[{"shell": 1, "exchange": EASY}], lattice=tetragonal(ion="Cu2+"))
    plain, q = tn.spin_model({1: EASY}), as_transfer(crystal, GENERAL)
    of_plain = Experiment(length=3.8, fwhm=0.6, ion="Cu2+")
    network = layers(plain, 3.8 * q[:, :2])[1]
    expected = of_plain.intensity(network, OMEGA, q)
    assert_allclose(of_plain.intensity(waves(plain), OMEGA, q), expected, atol=1e-5)
    assert_allclose(SHARP.intensity(waves(crystal), OMEGA, GENERAL), expected, atol=1e-5)
    assert_allclose(SHARP.intensity(layers(crystal, GENERAL)[1], OMEGA), expected, atol=1e-5)
    assert_allclose(
        of_plain.powder(waves(plain), OMEGA, 1.1), SHARP.powder(waves(crystal), OMEGA, 1.1)
    )
    rods = of_plain.bragg(waves(plain), 1.3, qz=0.5)
    assert_allclose(rods.intensities, of_plain.bragg(layers(plain, [])[0], 1.3, qz=0.5).intensities)


def test_each_spin_has_its_own_turned_g():
    """Two sites whose g are turned by 90°, against the same written out with no symmetry."""
    cell, g = [4, 4, 6, 90, 90, 90], np.diag([3.0, 1.0, 2.0])
    first = {"position": [0.5, 0, 0], "spin": 0.5, "g": g}
    second = {"position": [0, 0.5, 0], "spin": 0.5, "g": np.diag([1.0, 3.0, 2.0])}
    bare = {"position": [0.5, 0, 0], "spin": 0.5}

    def seen(sites, group, **settings):
        bonds = [{"shell": 1, "exchange": EASY}]
        model = tn.spin_model(bonds=bonds, lattice=tn.Crystal(cell, sites, group))
        return Experiment(fwhm=0.6, **settings).intensity(waves(model), OMEGA, GENERAL)

    expected = seen([first, second], 1)
    assert_allclose(seen([first], 123), expected, atol=1e-9)
    assert_allclose(seen([bare], 123, g=g), expected, atol=1e-9)
    assert np.abs(seen([first, second], 1, g=g) - expected).max() > 0.1
    with pytest.raises(tn.InputError, match="forbids this g"):
        seen([bare], 123, g=[[2, 1, 0], [1, 2, 0], [0, 0, 2]])


def test_domains_may_be_any_rotations(stack):
    turn = Rotation.from_rotvec([0.3, 1.1, -0.4]).as_matrix()
    twinned, crystal = Experiment(fwhm=0.6, domains=[np.eye(3), turn]), stack.model.crystal
    turned = as_transfer(stack.model, GENERAL) @ turn @ crystal.vectors.T / math.tau
    expected = np.mean([closed_form(q)[1] for q in (GENERAL, turned)], axis=0)
    assert_allclose(twinned.intensity(stack, Q=GENERAL), expected)
    assert_allclose(twinned.momenta(GENERAL, crystal), [*GENERAL, *turned])


def test_goldstone_modes_diverge_but_broaden_to_a_finite_curve():
    spectrum, point = waves(stacked_squares()), (0.5, 0.5, 0.5)
    assert np.isinf(SHARP.poles(spectrum, point).intensities).any()
    near = SHARP.intensity(spectrum, OMEGA, [point, (0.5, 0.5, 0.5001)])
    assert_allclose(near[0], near[1], rtol=1e-3)


def test_jarosite_powder_is_the_mean_over_directions():
    spectrum, experiment = waves(jarosite()), Experiment(fwhm=3)
    directions, areas = sphere()
    q = 1.5 * directions @ spectrum.model.crystal.vectors.T / math.tau
    expected = areas @ experiment.intensity(spectrum, 5 * OMEGA, q)
    powder = experiment.powder(spectrum, 5 * OMEGA, 1.5)
    assert np.abs(powder - expected).sum() < 0.02 * expected.sum()


@pytest.fixture(scope="module")
def grid(stack):
    return layers(stack.model, np.pad(np.indices((6, 6)).reshape(2, -1).T / 6, [(0, 0), (0, 1)]))[1]


@pytest.mark.slow
def test_one_momentum_of_a_layer_serves_every_zone_and_every_l(stack, grid):
    q = np.array([(1 / 3, 1 / 6, 0.4), (4 / 3, -5 / 6, -2.7)])
    assert_allclose(SHARP.intensity(grid[13], Q=q), closed_form(q)[1], rtol=1e-5)
    with pytest.raises(
        tn.InputError, match=r"same momentum within the layer as \(0.31, 0.18, 0.23"
    ):
        SHARP.intensity(grid[13], Q=GENERAL)
    with pytest.raises(tn.InputError, match="regular grid"):
        SHARP.powder(grid[13], OMEGA, 1.0)
    with pytest.raises(tn.InputError, match="1 of 36 failed"):
        SHARP.powder([None, *grid[1:]], OMEGA, 1.0)


@pytest.mark.slow
def test_a_grid_of_layers_gives_every_q_and_the_averages(stack, grid):
    pool = tn.neutron.experiment.catalogue_of(grid)  # interpolated once
    blurred = Experiment(fwhm=0.6, q_fwhm=0.1)
    for seen in (
        lambda spectra: SHARP.intensity(spectra, OMEGA, GENERAL),
        lambda spectra: blurred.intensity(spectra, OMEGA, GENERAL[0]),
        lambda spectra: SHARP.powder(spectra, OMEGA, [0.6, 1.3]),
        lambda spectra: SHARP.zone_average(spectra),
    ):
        assert np.abs(seen(pool) - seen(stack)).sum() < 0.05 * np.abs(seen(stack)).sum()
    ax = tn.plots.cuts(
        [each.k for each in grid], grid, k=GENERAL[0], neutron=SHARP, ax=Figure().add_subplot()
    )
    assert ax.lines[0].get_label() == "(0.31, 0.18, 0.23), interpolated"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: SHARP.intensity(s, OMEGA, (0.1, 0.2)), r"\(H, K, L\)"),
        (lambda s: SHARP.intensity(s, OMEGA, qz=0.2), "no qz"),
        (lambda s: SHARP.bragg(s, 2.0, qz=0.2), "leave out qz"),
        (lambda s: Experiment(length=3.8).poles(s), "leave out length"),
        (lambda s: Experiment(ion=["Cu2+", "Ni2+"]).poles(s), "2 sites, but the crystal lists 1"),
        (lambda s: SHARP.poles(waves(tn.models.j1j2())), "give length"),
        (lambda s: SHARP.intensity([s, waves(stacked_squares())]), "same model"),
        (lambda s: SHARP.bragg(layers(s.model, [])[0], 2.0), "give its model"),
        (lambda s: SHARP.powder(s, OMEGA, 1.0, directions=0), "directions"),
    ],
)
def test_refusals(stack, call, message):
    with pytest.raises(tn.InputError, match=message):
        call(stack)
