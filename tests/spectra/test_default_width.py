"""The default width and window follow the energies of the excitations."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.support.between import product
from tests.support.samples import DOT, EAST, SOUTH, SZ

SHELLS = dict.fromkeys((1, 2, 3, 4), -1.0)  # 20 neighbours


def polarised(model, **layout):
    return product(np.eye(model.physical_dim)[0], lattice=model.lattice, **layout)


@pytest.mark.parametrize(
    ("lattice", "neighbours", "spin"),
    [("square", 4, 0.5), ("square", 4, 2.5), ("triangular", 6, 1), ("kagome", 4, 1.5)],
)
def test_the_energy_scale_is_van_vlecks_exchange_frequency(lattice, neighbours, spin):
    """His second moment is ⅔ z S(S + 1) J²."""
    model = tn.spin_model({1: 3.0}, lattice=lattice, spin=spin)
    assert 2 * model.energy_scale**2 == pytest.approx(2 / 3 * neighbours * spin * (spin + 1) * 9)


def test_the_energy_scale_is_that_of_the_hamiltonian_however_it_is_written():
    field = np.kron(SZ, np.eye(2)) + np.kron(np.eye(2), SZ)
    shared = tn.Model(dict.fromkeys((EAST, SOUTH), DOT - 3 / 4 * field + 7 * np.eye(4)))
    tilted = tn.spin_model({1: 1.0}, field=(1, 2, 2), cell=[[0, 1], [1, 0]])
    for model in shared, tilted:
        assert 2 * model.energy_scale**2 == pytest.approx(2 + 3**2)
    assert tn.spin_model({1: 1e-40}).energy_scale / 1e-40 == pytest.approx(1)
    assert tn.Model({((0, 0),): np.eye(2)}).energy_scale == 1


@pytest.mark.parametrize(
    ("model", "k", "magnon"),
    [
        (tn.spin_model({1: -1.0}, spin=2.5), "M", 20),
        (tn.spin_model({1: -1.0}, spin=3.5, field=100), "G", 100),
        (tn.spin_model({1: -0.01}, spin=3.5, single_ion=-1), "G", 6),  # (2S − 1) |D|
        (tn.spin_model(SHELLS, spin=1.5), "M", 36),
    ],
    ids=["large spin", "strong field", "single ion", "many neighbours"],
)
def test_a_magnon_is_sharp_and_within_the_window(model, k, magnon):
    spectrum = tn.excitations(tn.contract(polarised(model), 1), model, k, "S-", "adaptive")
    assert spectrum.lowest_pole("S-").energy == pytest.approx(magnon)
    assert 0.01 < spectrum.goal.eta / magnon < 0.08 and 1.3 < spectrum.goal.window[1] / magnon < 8


def test_a_triplet_of_large_spins_is_sharp_and_within_the_window():
    """It costs J for any S, while the spectrum of the dimer is S(2S + 1) J wide."""
    dimers = tn.spin_model({((0, 0, 0), (0, 0, 1)): 1.0}, lattice="bilayer", spin=1.5)
    assert dimers.scale == pytest.approx(6) and 0.5 < dimers.energy_scale < 1.2


def test_the_square_lattice_keeps_its_defaults():
    model = tn.models.j1j2()
    env = tn.contract(polarised(model, rotation="neel"), 1)
    goal = tn.excitations(env, model, "X", "Sy", "adaptive").goal
    assert (goal.eta, goal.window) == (0.1, (0, 10))


@pytest.mark.parametrize("solver", ["full", "adaptive"])
def test_a_run_of_large_spins_has_one_width_throughout(solver, tmp_path):
    model, width = tn.spin_model({1: -1.0}, spin=2.5, field=1), 0.1 * np.sqrt(35 / 3 + 1 / 2)
    spectrum = {"path": ["G", "X"], "points": 6, "solver": solver, "operators": ["Sx", "Sy", "Sz"]}
    job = {"model": model, "state": polarised(model), "contraction": {"chi": 1}}
    result = tn.run(job | {"spectrum": spectrum, "neutron": {"length": 3}}, tmp_path / "result.h5")
    assert result.experiment.fwhm == pytest.approx(2 * width)
    assert result.interpolant().goal.eta == pytest.approx(width)
    height = 2.5 / 2 / (np.pi * width)  # the weight of Sx is S/2
    for each in result.at("X"), result.at((1, 0)):
        peak = each.broadened("Sx", each.lowest_pole("Sx").energy, eta=None)
        assert peak == pytest.approx(height, rel=1e-3)
    ax = tn.plots.cuts(result, k="X", operators="Sx", ax=Figure().add_subplot())
    assert max(line.get_ydata().max() for line in ax.lines) == pytest.approx(height, rel=0.01)
