"""Interpolated spectra against closed forms, and against momenta that are solved directly."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.support.between import (
    OMEGA,
    distance,
    ferromagnet_powder,
    job,
    mean_error,
    product,
    solved_directly,
)
from tests.support.samples import CHECKERBOARD, DOT, EAST, SOUTH, ferromagnet
from tnexci.neutron import Experiment

pytestmark = pytest.mark.filterwarnings("error::tnexci.PhysicsWarning")

SPIN = ["Sx", "Sy", "Sz"]
UP, NEEL = product([1.0, 0]), product([1.0, 0], rotation="neel")
ANYWHERE = np.random.default_rng(1).uniform(-7, 7, (5, 2))
AROUND = {"path": ["M", "X", "S", "G", "M"], "points": 200}


@pytest.fixture
def run(tmp_path):
    return lambda *args, **options: tn.run(job(*args, **options), tmp_path / "result.h5")


@pytest.fixture(scope="module")
def magnons(tmp_path_factory):
    tables = job(tn.models.j1j2(-1), UP, grid=12)
    return tn.run(tables, tmp_path_factory.mktemp("magnons") / "result.h5")


def unsolved(result, count):
    between = np.array(list(result.momenta))[~result.solved]
    return between[np.linspace(1, len(between) - 2, count).astype(int)]


def test_spin_waves_stay_linear_into_the_goldstone_points(run):
    result = run(tn.models.j1j2(), NEEL, method="rpa", operators="Sy", **AROUND)
    assert result.solved.sum() < 35
    errors = []
    for (kx, ky), spectrum in zip(result.momenta, result.spectra, strict=True):
        if abs(g := (np.cos(kx) + np.cos(ky)) / 2) < 1 - 1e-9:
            exact = 2 * np.sqrt(1 - g**2), np.sqrt((1 - g) / (1 + g)) / 4
            errors.append(np.subtract(spectrum.lowest_pole("Sy"), exact) / (1, exact[1]))
    assert np.abs(errors).mean() < 0.003 and np.abs(errors)[:, 0].max() < 0.02
    assert result.at("M").lowest_pole("Sy") == (0, np.inf)
    assert mean_error(result, unsolved(result, 4), ["Sy"]) < result.interpolation_error < 0.03


def test_the_powder_of_a_ferromagnet_has_no_stripes(magnons):
    assert ferromagnet_powder(magnons) < 0.02


@pytest.mark.slow
def test_the_resolution_in_q_is_a_gaussian_average(magnons):
    omega, q, sigma = np.linspace(0, 4, 81), np.array([7.3, 0.9, 0.4]), 0.2
    experiment = Experiment(length=1, energy=1, fwhm=0.3, q_fwhm=sigma * np.sqrt(8 * np.log(2)))

    def averaged(points):
        band = 2 - np.cos(points[:, 0]) - np.cos(points[:, 1])
        lines = 0.5 ** (((omega - band[:, None]) / 0.15) ** 2) * np.sqrt(np.log(2) / np.pi) / 0.15
        return (1 + points[:, 2] ** 2 / np.sum(points**2, axis=1)) @ lines / len(points)

    noise, directions = np.random.default_rng(0).normal(size=(2, 60_000, 3))
    expected = averaged(q + sigma * noise * (1, 1, 0))
    assert distance(experiment.intensity(magnons, omega, q), expected) < 0.02
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for length in (0.1, 1.5):
        expected = averaged(length * directions + sigma * noise)
        assert distance(experiment.powder(magnons, omega, length), expected) < 0.02


@pytest.mark.slow
def test_a_map_and_a_path_are_drawn_between_the_points_of_a_grid(magnons):
    ax = tn.plots.constant_energy(magnons, energy=1.0, ax=Figure().add_subplot())
    (cells,) = ax.collections
    centres = np.array([cell.vertices[:-1].mean(axis=0) for cell in cells.get_paths()])
    exact = 0.05 / np.pi / ((1 - np.cos(centres).sum(axis=1)) ** 2 + 0.01)
    assert len(exact) > 3000 and distance(cells.get_array(), exact) < 0.05
    path, experiment = UP.lattice.path(["G", "7,3"], 9), Experiment(length=1, energy=1, fwhm=0.2)
    ax = tn.plots.dispersion(path, magnons, neutron=experiment, ax=Figure().add_subplot())
    peaks = ax.collections[0].get_coordinates()[ax.collections[0].get_array().argmax(axis=0), 0, 1]
    assert np.asarray(peaks) == pytest.approx(2 - np.cos(path.momenta).sum(axis=1), abs=0.03)


@pytest.mark.slow
def test_cross_terms_keep_their_sign_where_k_and_minus_k_differ(run):
    result = run(ferromagnet(), UP, grid=10, operators=SPIN, interpolate=0.1)
    for kx, ky in ANYWHERE:
        spectrum, energy = result.at((kx, ky)), 2.7 - np.cos(kx) - np.cos(ky) + 0.3 * np.sin(kx)
        assert spectrum.lowest_pole("S-") == pytest.approx((energy, 1), abs=0.02)
        assert spectrum.weights("S+").sum() < 1e-12
        assert np.vdot(*map(spectrum.amplitudes, SPIN[:2])) == pytest.approx(0.25j)
        assert spectrum.structure_factor("Sx") == pytest.approx(0.25)


@pytest.mark.slow
def test_the_three_branches_of_a_spiral_and_their_cross_terms(run):
    model = tn.models.triangular_j1j2()
    state = product([1.0, 0], rotation=model.rotation, lattice="triangular")
    result = run(model, state, grid=18, method="rpa", operators=SPIN)
    assert mean_error(result, ANYWHERE, SPIN) < 0.03
    experiment = Experiment(length=1, energy=1, fwhm=0.3)
    found = experiment.tensor(result, OMEGA, ANYWHERE[0])
    expected = experiment.tensor(solved_directly(result, ANYWHERE[0]), OMEGA)
    assert np.abs(expected[:, 0, 2]).max() > 0.01
    assert distance(found.ravel(), expected.ravel()) < 0.03


@pytest.mark.slow
def test_two_spins_of_a_tensor_keep_their_phases_in_every_zone(run):
    state = product(np.eye(4)[0], lattice="honeycomb")
    model = tn.spin_model({1: -1.0}, field=0.5, lattice="honeycomb")
    result = run(model, state, grid=9, operators=SPIN)
    assert mean_error(result, ANYWHERE, ["Sx"]) < 0.03
    image = result.momenta[result.solved][3] + state.lattice.reciprocal_vectors[0]
    assert mean_error(result, [image], ["Sx"]) < 1e-6
    experiment = Experiment(length=1, energy=1, fwhm=0.3)
    expected = experiment.intensity(solved_directly(result, ANYWHERE[1]), OMEGA)
    assert distance(experiment.intensity(result, OMEGA, ANYWHERE[1]), expected) < 0.03


@pytest.mark.slow
def test_other_zones_are_refused_if_only_the_sum_of_the_spins_was_solved(run):
    state = product(np.eye(4)[0], lattice="honeycomb")
    model = tn.spin_model({1: -1.0}, field=0.5, lattice="honeycomb")
    options = {"operators": "Sx", "solver": "adaptive", "eta": 0.1}
    result = run(model, state, path=["G", "K"], points=40, **options)
    between = unsolved(result, 3)
    assert mean_error(result, between, ["Sx"]) < 0.03
    with pytest.raises(tn.InputError, match="solver = 'full'"):
        result.at(between[1] + state.lattice.reciprocal_vectors[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("state", "options", "operator"),
    [
        (product([1.0, 0], [0, 1.0], pattern=CHECKERBOARD), {"method": "rpa"}, "Sx"),
        (NEEL, {"method": "rpa", "sector": 1}, "S+"),
    ],
    ids=["cell", "sector"],
)
def test_cells_and_sectors(run, state, options, operator):
    path = {"path": ["X", "M", "0.3,0.2"], "points": 60}
    result = run(tn.models.j1j2(), state, operators=operator, **path, **options)
    assert mean_error(result, unsolved(result, 4), [operator]) < 0.03


@pytest.mark.slow
def test_a_probe_and_its_cross_term_with_a_spin(run):
    flip = np.kron(tn.spin_matrices()[0], np.diag([1.0, -1.0]))
    probe = tn.Probe({EAST: flip + DOT, SOUTH: 0.5 * flip}, name="bond")
    result = run(ferromagnet(), UP, path=["G", "X", "M"], points=60, operators=["Sx", probe])
    between = unsolved(result, 3)
    assert mean_error(result, between, ["Sx", "bond"]) < 0.03
    found, expected = (
        np.vdot(own.amplitudes("Sx"), own.amplitudes(probe))
        for own in (result.at(between[1]), solved_directly(result, between[1]))
    )
    assert abs(expected.imag) > 0.01 and found == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "solver"), [("rpa", "full"), ("variational", "adaptive")])
def test_a_continuum_at_d_2(run, method, solver):
    options = {"method": method, "solver": solver, "operators": ["Sy", "Sz"]}
    result = run(tn.models.j1j2(), tn.example_state(2), chi=6, **options, **AROUND)
    assert result.solved.sum() < 60
    assert mean_error(result, unsolved(result, 12), ["Sy", "Sz"]) < 0.03
