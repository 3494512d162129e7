"""Finding the frame and the pattern without being told."""

import json
import warnings

import numpy as np
import pytest

import tnexci as tn
from tests.support.running import job
from tnexci import cli
from tnexci.ground.guide import candidates
from tnexci.ground.guide.orders import likely_orders
from tnexci.ground.objective import Objective
from tnexci.ground.options import SearchOptions
from tnexci.ground.start import prepare

HEISENBERG = tn.spin_model({1: 1.0})
C4V_D2 = -0.66023109  # of the published state, SciPost Phys. 10, 012 (2021)


def supersolid(field=None):
    return tn.spin_model({1: (1, 1, 1.68)}, field=field, lattice="triangular")


def kitaev_gamma():
    bonds, exchange = (((0, 0, 1), (1, 0, 0)), ((0, 0, 1), (0, 1, 0)), ((0, 0, 0), (0, 0, 1))), {}
    for c, bond in enumerate(bonds):
        matrix = np.array([[-1.1, -0.02, -0.02], [-0.02, -0.1, 0.3], [-0.02, 0.3, -0.1]])
        exchange[bond] = np.roll(matrix, (c, c), axis=(0, 1))
    return tn.spin_model(exchange, lattice="honeycomb")


@pytest.mark.parametrize(
    ("model", "sites", "classical"),
    [
        (tn.spin_model({1: 1, 2: 0.8}), 1, -0.8 / 2),
        (supersolid(), 3, -(1.68**2 + 1.68 + 1) / 2.68 / 4),
        (supersolid(2.8), 3, -1.68 / 4 - 2.8 / 6),
    ],
    ids=["stripes", "Y", "plateau"],
)
def test_the_best_product_state_has_the_classical_energy(model, sites, classical):
    best = likely_orders(model)[0]
    assert best.state.cell.size == sites
    assert best.energy * model.scale == pytest.approx(classical, abs=1e-7)


def test_a_coplanar_order_that_ties_with_the_cone_is_tried_first():
    """All states with h/3 as the sum of a triangle's spins have E = −3/8 − h²/18."""
    model = tn.spin_model({1: 1}, field=1.5, lattice="triangular")
    first, second, *_ = candidates.eligible_orders(model, SearchOptions(2, 8))
    assert (first.state.cell.size, second.state.rotation.axis) == (3, "z")
    assert [x.energy * model.scale for x in (first, second)] == pytest.approx([-0.5, -0.5])


def test_a_classical_spiral_has_the_wave_vector_of_the_exchange_matrix():
    """E = (cos Q + j3 cos 2Q) / 2 at q = (Q, Q), which is least at cos Q = −1 / (4 j3)."""
    found = tn.optimize(tn.spin_model({1: 1, 3: 0.4}), 1)
    assert np.cos(found.state.rotation.q) == pytest.approx([-1 / 1.6] * 2, abs=1e-4)
    assert found.energy == pytest.approx(-1 / 6.4 - 0.2, abs=1e-8)


def twisted(east, south=(0, 0, 0), exchange=-1):
    steps = {(1, 0): east, (0, 1): south}
    return tn.spin_model(
        bonds=[{"step": r, "exchange": exchange, "dm": d} for r, d in steps.items()]
    )


@pytest.mark.filterwarnings("ignore:two orders are too close")
@pytest.mark.parametrize(
    ("model", "classical"),
    [
        (twisted((0, 0, 0.3)), -(1 + np.hypot(1, 0.3)) / 4),
        (twisted((0, 0, 0), (0.003, 0, 0), exchange=1), -(1 + np.hypot(1, 0.003)) / 4),
        (tn.models.j1j2j3(-1, 0, 0.26), -1 / (16 * 0.26) - 0.13),
        (tn.spin_model({1: -1, 2: 0.4}, lattice="triangular"), -0.4625),
        # Just below saturation at h = 0.225, a cone gains (0.225 − h)² / 0.9.
        (tn.spin_model({1: -1, 3: 0.4}, field=0.224), -0.3 - 0.112 - 0.001**2 / 0.9),
    ],
    ids=["twisted", "twisted Neel", "frustrated", "triangular", "cone"],
)
def test_a_long_spiral_has_the_classical_energy(model, classical):
    assert tn.optimize(model, 1).energy == pytest.approx(classical, abs=1e-9)


@pytest.mark.parametrize(
    ("model", "advice"),
    [
        (twisted((0.2, 0.2, 0)), "lower by 0.0098 .* z along that axis"),
        (twisted((0, 0.2, 0), (0.2, 0, 0)), "lower by 0.005 .* no frame holds"),
        (tn.models.j1j2j3(1, 0, 0.4), "pattern='auto'"),
    ],
    ids=["oblique", "interfacial", "ready-made"],
)
def test_a_spiral_that_the_search_cannot_take_is_named(model, advice):
    """A twist gains (√(1 + D²) − 1) / 4."""
    with pytest.warns(tn.PhysicsWarning, match=advice):
        tn.optimize(model, 1)


@pytest.mark.slow
def test_an_order_on_a_larger_cell_winds_too():
    bonds = [{"shell": 1, "exchange": (1, 1, 1.68)}, {"step": [1, 0], "dm": [0, 0, 0.03]}]
    wound, plain, *_ = likely_orders(tn.spin_model(bonds=bonds, lattice="triangular"))
    assert wound.state.cell.size == 3 and wound.state.rotation.axis == "z"
    assert wound.energy < plain.energy - 1e-6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:two orders are too close")
def test_a_spiral_that_gains_little_is_not_given_up_for_the_ferromagnet():
    ground = tn.optimize(twisted((0, 0, 0.02)), 2, 8)
    assert abs(ground.state.rotation.q[0]) == pytest.approx(np.arctan(0.02), rel=0.05)
    assert ground.energy == pytest.approx(-(1 + np.hypot(1, 0.02)) / 4, abs=3e-6)


def test_the_gradient_in_a_wave_vector_matches_a_finite_difference():
    model = tn.spin_model({(1, 0): 1, (0, 1): 0.7})
    space, vector, _ = prepare(model, SearchOptions(2, 8, tn.Spiral((2, 2.5))), free=(0, 1))
    step = np.append(np.zeros(len(vector) - 2), [1e-4, -2e-4])
    function = Objective(space, model, "numpy", None)
    below, here, above = (function.at(vector + n * step, 8, 1e-5, None) for n in (-1, 0, 1))
    assert here.gradient @ step == pytest.approx((above.energy - below.energy) / 2, rel=1e-4)


def test_a_model_of_ones_own_gets_the_state_of_a_search_that_is_told():
    found = tn.optimize(HEISENBERG, 2, 8, symmetry="c4v")
    told = tn.optimize(HEISENBERG, 2, 8, "neel", symmetry="c4v")
    assert found.energy == found.candidates[0].energy == pytest.approx(C4V_D2, abs=1e-5)
    assert found.state.rotation == found.candidates[0].rotation == told.state.rotation
    np.testing.assert_array_equal(found.state.tensors, told.state.tensors)
    assert tn.optimize(HEISENBERG, 1, pattern=[[0]]).energy == pytest.approx(0.5)


def test_a_ferromagnet_keeps_its_one_unrotated_tensor():
    model = tn.spin_model({1: -1.0}, field=(0.3, 0, 0))
    found, told = tn.optimize(model, 1), tn.optimize(model, 1, pattern=[[0]])
    assert found.state.rotation is None
    np.testing.assert_array_equal(found.state.tensors, told.state.tensors)


def test_degenerate_orders_are_too_close_to_call(tmp_path, monkeypatch):
    """Classically, Néel order and stripes cross at j2 = 1/2."""
    model, path = tn.spin_model({1: 1, 2: 0.5}), tmp_path / "a.h5"
    with pytest.warns(tn.PhysicsWarning, match="too close to call"):
        found = tn.optimize(model, 1, checkpoint=path)
    assert [x.energy for x in found.candidates[:2]] == pytest.approx([-0.25, -0.25])
    monkeypatch.setattr(candidates, "likely_orders", None)
    with pytest.warns(tn.PhysicsWarning, match="too close to call"):
        assert tn.optimize(model, 1, checkpoint=path).candidates[1:] == found.candidates[1:]


def test_a_checkpoint_from_before_orders_were_compared_goes_on(tmp_path):
    tn.optimize(HEISENBERG, 1, pattern=[[0]], checkpoint=tmp_path / "a.h5")
    assert tn.optimize(HEISENBERG, 1, checkpoint=tmp_path / "a.h5").state.rotation is None
    with pytest.raises(tn.InputError, match="another model"):
        tn.optimize(HEISENBERG, 1, pattern="auto", checkpoint=tmp_path / "a.h5")


def test_a_run_and_the_command_find_the_order(tmp_path, capsys):
    def searching(**state):
        state = {"example": None, "D": 1, "chi": 1} | state
        return job(model=HEISENBERG, state=state, spectrum={"momenta": ["pi,0"]})

    warnings.simplefilter("ignore", tn.PhysicsWarning)
    result = tn.run(searching(), tmp_path / "a.h5")
    assert result.energy == pytest.approx(-0.5) and result.job["state"]["symmetry"] == ["c4v"]
    tn.run(searching(pattern=[[0]]), tmp_path / "old.h5")
    assert tn.run(searching(), tmp_path / "old.h5").energy == pytest.approx(0.5)
    with pytest.raises(tn.InputError, match="never mixed"):
        tn.run(searching(pattern="auto"), tmp_path / "old.h5")
    assert cli.main(["optimize", "-D", "1", "--set", "j2=0.55", "--pattern", "auto", "--json"]) == 0
    best, second, *_ = json.loads(capsys.readouterr().out)["candidates"]
    assert best["rotation"]["q"] == pytest.approx([np.pi, 0])
    assert [best["energy"], second["energy"]] == pytest.approx([-0.275, -0.225])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "energy"),
    [
        (HEISENBERG, -0.6625),
        (kitaev_gamma(), -0.2832),
        (supersolid(), -0.6670),
        (supersolid(2.8), -0.9982),
    ],
    ids=["neel", "zigzag", "supersolid", "plateau"],
)
def test_regression_of_the_energy_that_the_search_reaches(model, energy):
    found = tn.optimize(model, 2, 8)
    assert found.converged and found.energy == pytest.approx(energy, abs=1e-4)
    assert (energies := [x.energy for x in found.candidates]) == sorted(energies)


@pytest.mark.slow
def test_the_wave_vector_of_a_spiral_is_optimised_and_resumed(tmp_path):
    model, options = tn.spin_model({1: 1, 3: 0.5}), {"checkpoint": tmp_path / "a.h5"}
    with pytest.warns(tn.PhysicsWarning):
        early = tn.optimize(model, 2, 8, max_steps=12, **options)
    found = tn.optimize(model, 2, 8, **options)
    assert found.converged and found.history[12].energy < early.history[-1].energy + 1e-5
    q = np.array(found.state.rotation.q)
    assert 2 * np.pi / 3 + 0.1 < abs(q[0]) < np.pi - 0.1  # fluctuations pull it towards Néel order
    for factor in (0.97, 1.03):
        start = tn.IPEPS(found.state.tensors, rotation=tn.Spiral(factor * q))
        assert tn.optimize(model, 2, 8, start=start, tolerance=1e-3).energy > found.energy
