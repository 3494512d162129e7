"""Quantum layers with bonds outside the network."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tnexci as tn
from tests.support.crystals import simple, stacked_squares, tetragonal
from tests.support.paths import ROOT
from tnexci.spectra.coupled_layers import stacked

COMPONENTS = "Sx", "Sy", "Sz"
DATA = ROOT / "tests" / "data"
OMEGA = np.linspace(0, 8, 41)
STACKED = (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0.5, 0.25), (0.5, 0, 0)


def curves(spectrum):
    return sum(spectrum.broadened(name, OMEGA, 0.3) for name in COMPONENTS)


def rpa(env, model, k, operators=COMPONENTS):
    return tn.excitations(env, model, k, operators, method="rpa")


@pytest.mark.parametrize(
    ("D", "energy", "moment", "poles"),
    [
        (1, -0.525, 0.5, [0, 0.894427, 0.640312, 2.097618]),  # the closed forms of spin waves
        (2, -0.676042, 0.403744, [0, 0.858644, 0.613124, 2.383672]),  # a separate prototype
    ],
)
def test_stacked_square_layers(D, energy, moment, poles):
    model = stacked_squares()
    ground = tn.optimize(model, D, 8, "neel", symmetry="c4v")
    env = tn.contract(ground.state, 8)
    assert ground.energy == pytest.approx(energy, abs=1e-5) == env.energy(model)
    assert np.linalg.norm(env.moments()) == pytest.approx(moment, abs=1e-4)
    spectra = [rpa(env, model, k, "Sy") for k in STACKED]
    assert_allclose([s.lowest_pole("Sy").energy for s in spectra], poles, atol=5e-4)
    assert spectra[0].energies[0] == 0
    assert "1 of length 6.5 with J = 0.1" in spectra[1].report.outer_bonds
    assert spectra[1].numerical_errors[0] >= 0.01 * poles[1]
    (bond,) = model.outer_bonds
    assert_allclose(np.abs(bond.step), (0, 0, 6.5))


def bonds(*given):
    return [x if isinstance(x, dict) else {"step": x[:3], "exchange": x[3]} for x in given]


FIRST = {"shell": 1, "exchange": 1}
HEXAGONAL = [3, 3, 7, 90, 90, 120]
MAGNETS = {
    "ferromagnetic stack": lambda: stacked_squares(-0.1),
    "helix along c": lambda: tn.spin_model(
        bonds=bonds((1, 0, 0, -1), (0, 0, 1, -0.1), (0, 0, 2, 0.07)), lattice=tetragonal()
    ),
    "helix about an oblique axis": lambda: tn.spin_model(
        bonds=bonds((1, 0, 0, -1), (0, 1, 0, -1), {"step": [0, 0, 1], "dm": [0.03, 0, 0.04]}),
        lattice=simple([3, 3, 6, 90, 90, 90], 1),
    ),
    "field": lambda: stacked_squares(field=1.2),
    "easy axis": lambda: stacked_squares(spin=1, single_ion=-0.2),
    "easy axis outside": lambda: stacked_squares([0.1, 0.1, 0.15]),
    "dipoles": lambda: tn.spin_model(
        bonds=bonds((1, 0, 0, 0.1), (0, 0, 1, 0.01)), dipoles=True, lattice=tetragonal(1)
    ),
    "triangular": lambda: tn.spin_model(
        bonds=bonds(FIRST, (0, 0, 1, 0.1)), lattice=simple(HEXAGONAL, "P6/mmm")
    ),
    "rhombohedral": lambda: tn.spin_model(
        bonds=bonds({"shell": 1, "exchange": -1}, ("2/3", "1/3", "1/3", 0.03)),
        lattice=simple([3, 3, 18, 90, 90, 120], "R-3m"),
    ),
    "layers across a": lambda: tn.spin_model(
        bonds=bonds((1, 0, 0, 0.1), (0, 1, 0, 1), (0, 0, 1, 0.7)),
        lattice=simple([3, 4, 5, 90, 100, 90], "P2/m"),
    ),
    "two layers in a cell": lambda: tn.spin_model(
        bonds=bonds(FIRST, {"between": [[0, 0, 0.2], [0, 0, 0.8]], "exchange": 0.1})
        + bonds({"between": [[0, 0, -0.2], [0, 0, 0.2]], "exchange": -0.05}),
        lattice=tn.Crystal([3, 3, 14, 90, 90, 90], [{"position": [0, 0, 0.2], "spin": 0.5}], 123),
    ),
    "cubic": lambda: tn.spin_model(bonds=[FIRST], lattice=simple([3, 3, 3, 90, 90, 90], 221)),
    "third neighbours": lambda: tn.spin_model({1: 1.0, 3: -0.1}, lattice="triangular"),
    "fifth neighbours": lambda: tn.spin_model({1: -1.0, 5: 0.05}),
}


@pytest.mark.filterwarnings("ignore:a bond outside the network")
@pytest.mark.parametrize("name", MAGNETS)
def test_a_layer_of_product_states_gives_spin_waves(name):
    model = MAGNETS[name]()
    k = (0.31, 0.18, 0.23) if model.crystal else (0.9, 2.3)
    ground = tn.optimize(model, 1, tolerance=1e-7)
    (waves,) = tn.spin_waves(model, [k])
    assert ground.energy == pytest.approx(waves.classical_energy, abs=1e-7)
    assert_allclose(curves(rpa(tn.contract(ground.state, 1), model, k)), curves(waves), atol=2e-4)


def test_a_magnet_that_is_not_layered_is_pointed_to_spin_waves():
    with pytest.raises(tn.InputError, match=r"not layered.*spin_waves"):
        tn.optimize(MAGNETS["cubic"](), 2)


def test_a_layer_that_is_not_stationary_gets_a_warning():
    model, tilted = stacked_squares(), np.array([1, 0.4]).reshape(2, 1, 1, 1, 1)
    env = tn.contract(tn.IPEPS([tilted, tilted[::-1]], [[0, 1], [1, 0]], None, model.lattice), 1)
    with pytest.warns(tn.PhysicsWarning) as caught:
        tn.excitations(env, model, (0.5, 0, 0), "Sy")
    assert any("far from stationary" in str(each.message) for each in caught)


def test_a_stack_has_the_solver_error_of_its_least_converged_sector():
    model = stacked_squares(spin=1)
    env = tn.contract(tn.optimize(model, 1, rotation="neel", symmetry="u1").state, 1)
    whole = tn.excitations(env, model, (0.3, 0.1, 0.2))
    for rough in whole.bare.blocks:
        blocks = [replace(x, column_error=0.1 * (x is rough)) for x in whole.bare.blocks]
        again = stacked(replace(whole.bare, blocks=blocks), whole.stacking, model, whole.k, None)
        assert len(again.blocks) < len(blocks)
        assert max(x.column_error for x in again.blocks) == 0.1 * bool(len(rough.norms))


def test_strong_bonds_outside_get_a_warning():
    with pytest.warns(tn.PhysicsWarning, match="30% of the strongest"):
        tn.optimize(stacked_squares(0.3), 1)


@pytest.fixture(scope="module")
def triangular():
    """A state of one layer, which is close enough to that of the weakly coupled ones."""
    given = tn.load_state(DATA / "triangular_D2.h5")
    stack = bonds(FIRST, (0, 0, 1, 0.002))
    model = tn.spin_model(bonds=stack, lattice=simple([1, 1, 3, 90, 90, 120], "P6/mmm"))
    return model, tn.contract(tn.IPEPS(given.tensors, None, given.rotation, model.lattice), 8)


@pytest.mark.slow
def test_symmetrize_makes_equivalent_momenta_equal(triangular):
    model, env = triangular
    momenta = (0.3, 0.1, 0.2), (-0.4, 0.3, 0.2)
    with pytest.warns(tn.PhysicsWarning, match="equivalent momenta differ"):
        plain = [rpa(env, model, k) for k in momenta]
    assert np.abs(curves(plain[0]) - curves(plain[1])).max() > 0.01
    first, second = (tn.excitations(env, model, k, method="rpa", symmetrize=True) for k in momenta)
    assert_allclose(curves(first), curves(second), atol=1e-4)
    assert 0.01 < first.symmetry_error <= first.numerical_errors[0]
    # The plain lattice averages in another way, after it has the poles.
    flat = tn.contract(tn.load_state(DATA / "triangular_D2.h5"), 8)
    k = momenta[0] @ model.crystal.reciprocal_vectors[:, :2]
    alone = tn.excitations(flat, tn.models.triangular_j1j2(), k, method="rpa", symmetrize=True)
    for name in COMPONENTS:
        assert_allclose(
            first.broadened(name, OMEGA, 0.3), alone.broadened(name, OMEGA, 0.3), atol=3e-3
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("error::tnexci.PhysicsWarning")
@pytest.mark.parametrize("j2", [-0.1, 0.1])
def test_a_bond_treated_both_ways_agrees_within_twice_the_error(j2):
    spectra = []
    for outside in (True, False):
        model = tn.spin_model(bonds=[FIRST, {"shell": 2, "exchange": j2, "outside": outside}])
        env = tn.contract(tn.optimize(model, 2, 8, "neel", symmetry="c4v").state, 12)
        spectra.append([rpa(env, model, k, "Sy") for k in ("X", "S", "0.9pi,0.9pi", "0.4pi,0.3pi")])
        assert rpa(env, model, "M", "Sy").energies[0] == 0
    for approximate, exact in zip(*spectra, strict=True):
        ours, theirs = (each.lowest_pole("Sy").energy for each in (approximate, exact))
        error = approximate.numerical_errors[np.searchsorted(approximate.energies, ours)]
        print(f"{ours:.4f} ± {error:.4f} against {theirs:.4f}")
        assert abs(ours - theirs) < 2 * error


def easy_axis_stack(**terms):
    """Ferromagnetic layers that alternate, as in FeCl₂. Their magnons differ at k and −k."""
    chiral = {"step": [0, 1, 0], "exchange": -1, "dm": [0, 0, 0.2]}
    given = bonds((1, 0, 0, [-1, -1, -1.4]), chiral, (0, 0, 1, 0.1))
    return tn.spin_model(bonds=given, lattice=simple([3, 3.1, 6, 90, 90, 90], 1), **terms)


def test_the_variational_method_takes_layers_that_are_reversed_in_time(tmp_path):
    model, k = easy_axis_stack(), (0.31, 0.18, 0.23)
    job = {"model": model, "state": {"D": 1}, "spectrum": {"momenta": [k]}}
    result = tn.run(job, tmp_path / "a.h5")
    x, y = 2 * np.pi * np.array(k[:2])
    flips = 2.5 - np.cos(x) - np.cos(y) + 0.2 * np.sin(y) * np.array([-1, 1])
    for spectrum in (result.spectra[0], tn.excitations(result.environment, model, k, "Sx")):
        assert_allclose(spectrum.energies, flips, atol=1e-6)
        assert_allclose(spectrum.weights("Sx"), 1 / 8, atol=1e-6)
    (waves,) = tn.spin_waves(model, [k])
    assert result.spectra[0].lowest_pole("S-").energy == pytest.approx(
        waves.lowest_pole("S-").energy, abs=0.01
    )


def test_layers_cant_against_each_other_about_any_field():
    given = bonds({"shell": 1, "exchange": [-1, -1, -1.3]}, (0, 0, 1, 0.1))
    model = tn.spin_model(bonds=given, field=[0.1, 0.05, 0], lattice=tetragonal())
    assert tn.optimize(model, 1).energy == pytest.approx(-0.675 - 0.0125 / 3.2, abs=1e-7)


def test_a_stacking_that_copies_cannot_have_gets_a_warning():
    with pytest.warns(tn.PhysicsWarning, match="not the ground state.* by 0.025 per spin"):
        tn.optimize(easy_axis_stack(field=0.05), 1)
    tn.optimize(easy_axis_stack(field=0.11), 1)  # above the metamagnetic transition


def test_layers_in_different_fields_get_a_warning():
    spins = [{"position": [0, 0, z], "spin": 0.5} for z in (0, 0.25)]
    between = {"between": [[0, 0, 0], [0, 0, 0.25]], "exchange": -0.1}
    trilayer = tn.Crystal([3, 3, 20, 90, 90, 90], spins, 123)
    given = [{"shell": 1, "exchange": [-1, -1, -1.2]}, between]
    model = tn.spin_model(bonds=given, lattice=trilayer)
    env = tn.contract(tn.IPEPS(np.eye(2)[0].reshape(2, 1, 1, 1, 1), lattice=model.lattice), 1)
    with pytest.warns(tn.PhysicsWarning, match="differ from their mean by 0.033"):
        rpa(env, model, (0.1, 0.2, 0.3))


def test_a_named_order_means_the_same_as_for_spin_waves():
    spins = [{"position": [x, x, 0], "spin": 0.5} for x in (0, 0.5)]
    doubled = tn.Crystal([5.4, 5.4, 6.5, 90, 90, 90], spins)
    given = bonds(FIRST, (0, 0, 1, 0.1))
    neel = tn.spin_model(bonds=given, lattice=doubled, order=(0, 0, 0.5))
    for model, energy in ((neel, -0.525), (stacked_squares(order=(0, 0, 0.5)), 0.475)):
        assert tn.optimize(model, 1).energy == pytest.approx(energy, abs=1e-7)


@pytest.mark.filterwarnings("ignore:equivalent momenta differ")
def test_a_buckled_layer_with_a_tensor_for_each_spin_serves_every_l_and_zone(tmp_path):
    site = {"position": ["1/3", "2/3", 0.05], "spin": 0.5}
    model = tn.spin_model(
        bonds=bonds({"shell": 1, "exchange": [-1, -1, -1.2]}, (0, 0, 1, -0.1)),
        lattice=tn.Crystal([5, 5, 7, 90, 90, 120], [site], "P-3m1"),
        layer={"spins_per_tensor": 1},
    )
    job = {"model": model, "state": {"D": 1}}
    job["spectrum"] = {"momenta": [(0, 0, 0)], "operators": ["Sy"], "solver": "adaptive"}
    result = tn.run(job, tmp_path / "a.h5")
    for k in (0, 0, 2.3), (1, 0, 0.4), (1, 1, 0):
        pair = result.at(k), *tn.spin_waves(model, [k])
        assert_allclose(*(each.weights("Sy") for each in pair), atol=1e-7)
        assert_allclose(*(each.energies for each in pair), atol=1e-7)
