"""The average over equivalent momenta, against exact states and against averaging by hand."""

import csv
import warnings

import numpy as np
import pytest

import tnexci as tn
from tests.support.commands import result
from tests.support.paths import ROOT
from tnexci.spectra import excitations as solving

pytestmark = pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")

SPINS = ["Sx", "Sy", "Sz"]
K, OMEGA = (0.83, 0.31), np.linspace(-1, 8, 181)
FILE = ROOT / "tests" / "data" / "triangular_D2.h5"
TRIANGULAR = tn.models.triangular_j1j2()
BRICKS = tn.Lattice(  # the honeycomb lattice with one spin in each tensor
    [(0.75**0.5, 0), (0, 1.5)], [[(0, -0.25)], [(0, 0.25)]], pattern=[[0, 1], [1, 0]]
)


def turned(k, degrees):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return c * k[0] - s * k[1], s * k[0] + c * k[1]


def product(direction, lattice, spin=0.5, **frame):
    along = np.linalg.eigh(np.tensordot(direction, tn.spin_matrices(spin), 1))[1][:, -1]
    vector = np.ones(1)
    for _ in range(lattice.spin_count):
        vector = np.kron(vector, along)
    return tn.IPEPS(vector.reshape(-1, 1, 1, 1, 1), lattice=lattice, **frame)


def spiral():
    model = tn.spin_model({1: (1, 1, 0.8)}, lattice="triangular")
    return model, product((1, 0, 0), model.lattice, rotation=tn.Spiral((4 * np.pi / 3, 0), "z"))


def three_sites():
    model, state = spiral()
    return model, state.unfolded()


def umbrella():
    """Spins 1, tilted by a field. The magnons at k and −k differ."""
    model = tn.spin_model({1: 1.0}, spin=1, field=9 * 0.6, lattice="triangular")
    return model, product((0.8, 0, 0.6), model.lattice, 1, rotation=spiral()[1].rotation)


def kitaev():
    """Polarised along [111]. A third of a turn of the lattice permutes the spin's components."""
    exchange = np.array([[-1.5, 0, 0], [0, -0.5, 0.2], [0, 0.2, -0.5]])
    sites = [[1, 0], [2, 0]], [[1, 0], [1, 1]], [[0, 0], [1, 0]]
    bonds = [{"sites": x, "exchange": np.roll(exchange, n, (0, 1))} for n, x in enumerate(sites)]
    model = tn.spin_model(bonds=bonds, field=(1, 1, 1), lattice=BRICKS)
    return model, product((1, 1, 1), BRICKS)


def kagome():
    """A ferromagnet whose chiral bonds make the magnons' amplitudes complex."""
    ring = [[0, 0, 0], [0, 0, 2], [0, 0, 1]], [[0, 0, 0], [-1, 0, 2], [0, -1, 1]]
    bonds = [
        {"sites": [corners[n], corners[n - 1]], "exchange": -1, "dm": [0, 0, 0.2]}
        for corners in ring
        for n in range(3)
    ]
    model = tn.spin_model(bonds=bonds, field=0.5, lattice="kagome")
    return model, product((0, 0, 1), model.lattice)


def honeycomb():
    model = tn.spin_model({1: -1.0, 2: -0.2}, field=0.5, lattice="honeycomb")
    return model, product((0, 0, 1), model.lattice)


def both(case, operators, k=K, **options):
    model, state = case()
    env = tn.contract(state, 1)
    return [
        tn.excitations(env, model, k, operators, symmetrize=each, **options)
        for each in (False, True)
    ]


@pytest.mark.parametrize(
    ("case", "method", "images"),
    [
        (spiral, "rpa", 12),
        (three_sites, "variational", 12),
        (umbrella, "rpa", 6),
        (kitaev, "rpa", 12),
        (kagome, "variational", 12),
    ],
)
def test_the_average_of_a_product_state_is_its_plain_spectrum(case, method, images):
    plain, mean = both(case, None, method=method)
    assert mean.images == images and mean.symmetry_error < 1e-8
    np.testing.assert_allclose(mean.energies, plain.energies, atol=1e-8)
    for name in [*SPINS, "S+"]:
        np.testing.assert_allclose(*(s.broadened(name, OMEGA) for s in (plain, mean)), atol=1e-7)
        assert mean.structure_factor(name) == pytest.approx(plain.structure_factor(name))
    assert mean.susceptibility("Sx") == pytest.approx(plain.susceptibility("Sx"))
    # Cross terms, and in another zone each spin's share.
    experiment = tn.neutron.Experiment(length=1, energy=1, fwhm=0.3)
    q = np.add(K, [(0, 0), *plain.state.lattice.reciprocal_vectors])
    np.testing.assert_allclose(*(experiment.tensor(s, OMEGA, q) for s in (plain, mean)), atol=1e-7)


@pytest.mark.parametrize(
    ("case", "operator"),
    [
        (kitaev, "Sx"),
        (umbrella, np.array([[0, 1, 2j], [0.5, 0, 0], [0, 1, 0]])),
        # The first spin alone.
        pytest.param(honeycomb, np.kron(tn.spin_matrices()[0], np.eye(2)), marks=pytest.mark.slow),
    ],
)
def test_an_operator_is_turned_and_moved_with_the_lattice(case, operator):
    plain, mean = both(case, operator, method="rpa", solver="adaptive", tolerance=1e-3)
    np.testing.assert_allclose(*(s.broadened(operator, OMEGA) for s in (plain, mean)), atol=1e-6)
    assert mean.susceptibility(operator) == pytest.approx(plain.susceptibility(operator))


def test_a_goldstone_mode_diverges_only_in_what_excites_it():
    plain, mean = both(spiral, SPINS, "K", method="rpa")
    assert mean.lowest_pole("Sx") == (0.0, np.inf) and mean.susceptibility("Sx") == np.inf
    assert mean.lowest_pole("Sz") == pytest.approx(plain.lowest_pole("Sz"))


def stripes():
    model = tn.spin_model({1: 1.0, 2: 0.3}, lattice="triangular")
    return model, product((0, 0, 1), model.lattice, rotation=tn.Spiral((0, 2 * np.pi / 3**0.5)))


def stretched():
    model = tn.spin_model({(1, 0): -1, (0, 1): -1, (1, -1): -0.99}, lattice="triangular")
    return model, product((0, 0, 1), model.lattice)


def long_spiral():
    model = tn.spin_model({1: -1.0, 2: 0.34}, lattice="triangular")
    return model, product((1, 0, 0), model.lattice, rotation=tn.Spiral((0.02, 0), "z"))


@pytest.mark.parametrize("case", [stripes, stretched, long_spiral])
def test_an_axis_that_the_order_or_the_model_lacks_is_not_averaged_over(case):
    plain, mean = both(case, SPINS)
    assert mean.images == 4
    for name in SPINS:
        np.testing.assert_allclose(*(s.broadened(name, OMEGA) for s in (plain, mean)), atol=1e-7)


@pytest.fixture(scope="module")
def env():
    return tn.contract(tn.load_state(FILE), 4)


def total(spectrum):
    return sum(spectrum.broadened(name, OMEGA) for name in SPINS)


def test_the_three_m_points_differ_with_a_warning_and_agree_when_averaged(env):
    points = [turned(env.state.lattice.points["M"], 60 * n) for n in range(6)]
    with pytest.warns(tn.PhysicsWarning, match="equivalent momenta differ.*symmetrize"):
        plain = [tn.excitations(env, TRIANGULAR, k, SPINS) for k in points]
    assert "symmetrize" in str(plain[0])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "equivalent momenta")
        means = [tn.excitations(env, TRIANGULAR, k, SPINS, symmetrize=True) for k in points[:2]]
    by_hand = np.mean(list(map(total, plain)), axis=0)
    assert np.abs(total(plain[0]) - by_hand).max() > 0.05 * by_hand.max()
    spread = np.ptp([min(s.lowest_pole(name).energy for name in SPINS) for s in plain])
    for mean in means:
        np.testing.assert_allclose(total(mean), by_hand, atol=1e-5)
        assert mean.symmetry_error == pytest.approx(spread, abs=1e-5) and spread > 0.005
        assert mean.numerical_errors.min() >= spread - 1e-5
        assert mean.broadened_error("Sy") > plain[0].broadened_error("Sy")
    with pytest.raises(tn.InputError, match="average over equivalent momenta"):
        means[0].tensors  # noqa: B018


def test_nothing_is_said_where_the_network_breaks_nothing():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "equivalent momenta")
        square = tn.excitations(tn.contract(tn.example_state(), 4), tn.models.j1j2(), "X", "Sy")
        spectra = [square, both(spiral, "Sz")[0], both(honeycomb, "Sx")[0]]
    assert not any("symmetrize" in str(spectrum) for spectrum in spectra)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sector": -1}, "no sector"),
        ({"operators": np.diag([1.0, 0, 0, 1])}, "sum of the spins' components"),
        ({"symmetrize": "yes"}, "true or false"),
    ],
)
def test_what_cannot_be_turned_is_refused(options, message):
    model, state = honeycomb()
    with pytest.raises(tn.InputError, match=message):
        tn.excitations(tn.contract(state, 1), model, K, **{"symmetrize": True} | options)


def job_of(case, **spectrum):
    model, state = case()
    return {"model": model, "state": state, "spectrum": spectrum}


def test_on_a_grid_it_costs_no_solve_and_serves_every_momentum(tmp_path, monkeypatch):
    solves, solve = [], solving._solve
    monkeypatch.setattr(solving, "_solve", lambda *given: solves.append(1) or solve(*given))
    plain = tn.run(job_of(honeycomb, grid=3), tmp_path / "plain.h5")
    count = len(solves)
    mean = tn.run(job_of(honeycomb, grid=3, symmetrize=True), tmp_path / "mean.h5")
    assert len(solves) == 2 * count
    for k in (mean.momenta[4] + mean.state.lattice.reciprocal_vectors[0], K):
        np.testing.assert_allclose(total(mean.at(k)), total(plain.at(k)), atol=1e-6)


def test_a_new_neutron_map_is_averaged_and_a_stored_run_stays_as_it_was(tmp_path):
    job, neutron = job_of(honeycomb, momenta=["M"], method="rpa"), {"neutron": {"length": 3}}
    assert not tn.run(job, tmp_path / "old.h5").job["spectrum"]["symmetrize"]
    assert tn.run(job | neutron, tmp_path / "old.h5").spectra[0].operators is None
    new = tn.run(job | neutron, tmp_path / "new.h5")
    assert new.job["spectrum"]["symmetrize"] and new.spectra[0].images == 12
    assert tn.run(job, tmp_path / "new.h5").job["spectrum"]["symmetrize"]
    new.to_csv(tmp_path / "poles.csv")
    with open(tmp_path / "poles.csv", encoding="utf-8") as stream:
        row = next(csv.DictReader(stream))
    assert row["format_version"] == "3" and float(row["symmetry_error"]) < 1e-8
    job["spectrum"]["symmetrize"] = True
    with pytest.raises(tn.InputError, match="symmetrize = False"):
        tn.run(job, tmp_path / "old.h5")


def test_a_stored_result_and_the_command_give_the_same_average_and_say_when_there_is_none(tmp_path):
    job = {"model": TRIANGULAR, "state": {"file": FILE}, "contraction": {"chi": 4}}
    spectrum = {"momenta": ["M"], "operators": ["Sy"]}
    plain = tn.run(job | {"spectrum": spectrum}, tmp_path / "plain.h5")
    assert "symmetrize" in str(plain) and "symmetrize" in str(plain.spectra[0])
    with pytest.warns(tn.PhysicsWarning, match="equivalent momenta differ"):
        tn.plots.cuts(plain)
    mean = tn.run(job | {"spectrum": spectrum | {"symmetrize": True}}, tmp_path / "mean.h5")
    line = f"spectrum {FILE.as_posix()} --model triangular_j1j2 --chi 4 --k M --operator Sy"
    (printed,) = result(f"{line} --symmetrize")["spectra"]
    assert printed["symmetry_error"] == pytest.approx(mean.spectra[0].symmetry_error, abs=1e-5)
    assert printed["symmetry_error"] > 0.005
    assert printed["energies"][0] == pytest.approx(mean.spectra[0].energies[0], abs=1e-5)
