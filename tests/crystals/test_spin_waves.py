"""Spin waves against closed forms, published bands, and the RPA of a product state."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tnexci as tn
from tests.support.crystals import JAROSITE_CELL, bright, jarosite, simple, stacked_squares, trace

COMPONENTS = "Sx", "Sy", "Sz"
OMEGA = np.linspace(0, 12, 61)


def curves(spectrum):
    return sum(spectrum.broadened(name, OMEGA, 0.3) for name in COMPONENTS)


def test_square_antiferromagnet():
    model, k = tn.models.j1j2(), np.array([0.7, 1.9])
    general, goldstone, uniform = tn.spin_waves(model, [k, "M", "G"])
    gamma = np.cos(k).mean()
    assert_allclose(general.energies, 2 * math.sqrt(1 - gamma**2))
    assert general.weights("Sy").sum() == pytest.approx(math.sqrt((1 - gamma) / (1 + gamma)) / 4)
    assert general.susceptibility("Sy") == pytest.approx(1 / (4 * (1 + gamma)))
    assert not goldstone.energies.any() and np.isinf(goldstone.weights("Sy")).any()
    assert goldstone.first_moments("Sy").sum() == pytest.approx(1)
    assert not uniform.weights("Sy").any()
    assert uniform.susceptibility("Sy") == pytest.approx(1 / 8)
    assert goldstone.susceptibility("Sy") == math.inf


def test_sign_of_momentum_in_a_ferromagnet():
    bonds = [{"shell": 1, "exchange": -1}, {"step": [1, 0], "dm": [0, 0, 0.2]}]
    (spectrum,) = tn.spin_waves(tn.spin_model(bonds=bonds, field=0.5), [(0.7, 0.3)])
    energy = 2.5 - math.cos(0.7) - math.cos(0.3) + 0.2 * math.sin(0.7)
    assert_allclose(spectrum.lowest_pole("S-"), (energy, 1))


def test_triangular_lattice_as_in_spinw():
    model = tn.models.triangular_j1j2(spin=1.5)
    spectra = tn.spin_waves(model, np.outer([0.25, 0.5], model.lattice.reciprocal_vectors[0]))
    assert_allclose(
        [s.lowest_pole("Sy") for s in spectra], [(4.74342, 0.47434), (3, 1.5)], atol=1e-5
    )


def test_stacked_layers():
    momenta = (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0.5, 0.25), (0.5, 0, 0)
    spectra = tn.spin_waves(stacked_squares(), momenta)
    assert spectra[0].classical_energy == pytest.approx(-0.525)
    assert_allclose([s.energies[0] for s in spectra], [0, 0.894427, 0.640312, 2.097618], atol=1e-6)


JAROSITE_BANDS = {
    (0, 0, 0): [1.70702, 6.80382, 6.91899],
    "1/3, 1/3, 0.4": [9.44615, 18.9228, 19.06297],
    (0.5, 0, 0): [8.68696, 18.03188, 18.20437],
}


def test_jarosite_from_one_bond_of_each_kind():
    spectra = tn.spin_waves(jarosite(), list(JAROSITE_BANDS))
    assert_allclose([s.energies[:3] for s in spectra], list(JAROSITE_BANDS.values()), atol=1e-5)
    canting = np.degrees(np.arcsin(np.abs(spectra[0].moments[:, 2]) / 2.5))
    assert_allclose(canting, 1.912, atol=1e-3)


def test_kagome_lattice_with_more_states_than_a_tensor_holds():
    model = tn.spin_model({1: 1.0, 2: 0.1}, spin=2.5, lattice="kagome")
    site = {"position": [0.5, 0, 0], "spin": 2.5}
    crystal = tn.Crystal([2, 2, 9, 90, 90, 120], [site], "P6/mmm")
    same = tn.spin_model(
        bonds=[{"shell": 1, "exchange": 1}, {"shell": 2, "exchange": 0.1}], lattice=crystal
    )
    k = np.array([0.3, 0.45, 0])
    (ours,), (theirs,) = (
        tn.spin_waves(same, [k]),
        tn.spin_waves(model, [k @ crystal.reciprocal_vectors[:, :2]]),
    )
    assert_allclose(curves(ours), curves(theirs), atol=1e-8)
    with pytest.raises(tn.InputError, match=r"216 states.*spin_waves"):
        model.scale  # noqa: B018


ONE_SPIN_TENSORS = {
    "canted": lambda: tn.models.xxz(1, 0.7, 1.5),
    "spin one": lambda: tn.spin_model({1: 1.0}, single_ion=3.0, spin=1, rotation="neel"),
    "triangular": lambda: tn.models.triangular_j1j2(1, 0.05),
    "ring": lambda: tn.spin_model({1: 1.0, 2: 0.05, 3: 0.05}, ring=0.3, rotation="neel"),
    "stevens": lambda: tn.spin_model(
        {1: -1.0}, spin=2, stevens={"B20": -0.2, "B44": 0.01, "B2-1": 0.1}
    ),
}


@pytest.mark.parametrize("name", ONE_SPIN_TENSORS)
def test_they_equal_the_rpa_of_a_product_state(name):
    model, k = ONE_SPIN_TENSORS[name](), (0.9, 2.3)
    ground = tn.optimize(model, 1, tolerance=1e-8)
    rpa = tn.excitations(tn.contract(ground.state, 1), model, k, COMPONENTS, method="rpa")
    (waves,) = tn.spin_waves(model, [k])
    assert waves.classical_energy == pytest.approx(ground.energy, abs=1e-9)
    assert_allclose(curves(waves), curves(rpa), atol=1e-5)
    ours, theirs = (sum(map(each.susceptibility, COMPONENTS)) for each in (waves, rpa))
    assert ours == pytest.approx(theirs, abs=1e-5)


def test_long_spiral_of_a_frustrated_ferromagnet():
    model = tn.spin_model({1: -1.0, (2, 0): 0.26})
    pitch = math.acos(1 / (4 * 0.26))
    (spectrum,) = tn.spin_waves(model, [(pitch, 0)])
    assert 4 * spectrum.classical_energy == pytest.approx(-1 - 1 / (8 * 0.26) - 0.26, abs=1e-10)
    assert spectrum.energies[0] < 1e-4


def test_a_named_order_is_taken_and_its_instability_reported():
    with pytest.warns(tn.PhysicsWarning, match="unstable"):
        (spectrum,) = tn.spin_waves(stacked_squares(order=(0.5, 0.5, 0)), [(0.5, 0.5, 0.5)])
    assert spectrum.classical_energy == pytest.approx(-0.475)


def test_other_settings_origins_and_cells_give_the_same_intensities():
    q, bonds = (
        np.array([0.61, -0.23, 0.37]),
        [{"shell": n, "exchange": x} for n, x in ((1, 1), (2, -0.1))],
    )
    hexagonal = simple([3, 3, 9, 90, 90, 120], "R-3m", 1.5)
    rhombs = np.array([(2, 1, 1), (-1, 1, 1), (-1, -2, 1)]) / 3 @ hexagonal.vectors
    doubled = [{"position": [x, 0.1, 0.3], "spin": 1.5} for x in (0.2, 0.7)]
    crystals = hexagonal, simple(rhombs, "R-3m", 1.5), tn.Crystal(rhombs * [[2], [1], [1]], doubled)
    # In a field above saturation, since each domain of an order has its own intensities.
    models = [tn.spin_model(bonds=bonds, field=15, single_ion=-0.2, lattice=x) for x in crystals]
    each = [curves(tn.spin_waves(m, [m.crystal.vectors @ q / math.tau])[0]) for m in models]
    assert each[0].max() > 0.1
    assert_allclose(each[1:], [each[0]] * 2, atol=1e-9)


def test_jarosite_on_rhombohedral_axes():
    model, q = jarosite(), np.array([0.9, 0.35, 0.5])
    rhombs = np.array([(2, 1, 1), (-1, 1, 1), (-1, -2, 1)]) / 3 @ model.crystal.vectors
    change = model.crystal.vectors @ np.linalg.inv(rhombs)
    c, a = np.array([(-2, -1, -1), (1, -1, -1)]) / 6 @ change
    crystal = tn.Crystal(rhombs, [{"position": a, "spin": 2.5}], "R-3m")
    bonds = [{"between": [c, a], "exchange": 3.18, "dm": [0, 0.197, -0.196]}]
    bonds.append({"distance": JAROSITE_CELL[0] * 3**0.5 / 2, "exchange": 0.11})
    ours, theirs = (
        bright(tn.spin_waves(m, [m.crystal.vectors @ q / math.tau])[0])
        for m in (model, tn.spin_model(bonds=bonds, lattice=crystal))
    )
    assert_allclose(ours, theirs, atol=1e-8)


def test_spectra_and_models_can_be_pickled():
    (spectrum,) = tn.spin_waves(jarosite(), [(0.1, 0.2, 0.3)])
    again = pickle.loads(pickle.dumps(spectrum))
    assert_allclose(trace(again), trace(spectrum))
    assert again.model.with_parameters(J1=3).parameters["J1"] == 3
