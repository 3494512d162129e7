"""An order parameter is real, left over by the search, or made by too small a D."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.paths import DATA
from tests.support.singlets import columns, warnings_of
from tnexci.bonds.diagnosis import check_state
from tnexci.bonds.fluctuations import surviving_moment
from tnexci.ladder.result import Rung
from tnexci.neutron import Experiment

LADDERS = columns(1.0, 0.1)  # which order only above 0.314, and here have a gap of about 0.4
QUICK = {"chi": 6, "rotation": "neel", "dtype": float, "tolerance": 2e-3}


@pytest.fixture(scope="module")
def paramagnet():
    """From optimize(columns(0.3, 0.3), D=2, chi=8). These dimers order only above 0.524."""
    return tn.contract(tn.load_state(DATA / "coupled_dimers_D2.h5"), 8), columns(0.3, 0.3)


def test_a_leftover_moment_gives_no_goldstone_mode(paramagnet):
    assert 1e-4 < abs(paramagnet[0].expectation("Sz")) < 1e-3
    spectrum = tn.excitations(*paramagnet, "M", "Sy", method="rpa", tolerance=0.2)
    gap, weight = spectrum.lowest_pole("Sy")
    assert gap == pytest.approx(0.47, abs=0.02) and np.isfinite(spectrum.weights("Sy")).all()
    # One triplon all but exhausts the response.
    assert spectrum.susceptibility("Sy") == pytest.approx(2 * weight / gap, rel=0.02)


def test_the_bragg_peaks_of_a_leftover_moment_come_with_a_warning(paramagnet):
    with pytest.warns(tn.PhysicsWarning, match="Bragg peaks are not real"):
        Experiment(length=1, energy=1).bragg(paramagnet[0], 5)


@pytest.mark.slow
def test_a_paramagnet_has_no_velocity(paramagnet):
    with pytest.raises(tn.InputError, match="no order parameter"):
        tn.goldstone_velocity(*paramagnet, "G", solver="full")


@pytest.mark.parametrize("moment", [0.02, 0.002])
def test_as_small_a_real_moment_keeps_its_goldstone_mode(moment):
    """Just below saturation, spin waves have the velocity 2√2·m for a staggered moment m."""
    angle = np.arcsin(2 * moment)
    sides = [
        np.reshape([np.cos(angle / 2), s * np.sin(angle / 2)], (2, 1, 1, 1, 1)) for s in (1, -1)
    ]
    env = tn.contract(tn.IPEPS(sides, [[0, 1], [1, 0]]), 1)
    model = tn.spin_model({1: 1.0}, field=4 * np.cos(angle))
    assert tn.excitations(env, model, "M", "Sy", method="rpa").weights("Sy")[0] == np.inf
    velocity = tn.goldstone_velocity(env, model, "M", "Sy", step=moment / 5)
    assert velocity == pytest.approx(8**0.5 * moment, rel=0.02)


def rung(bond, chi, method):
    """From optimize(LADDERS, D=2, chi=8), and from there at D = 3 and chi = 12."""
    env = tn.contract(tn.load_state(DATA / f"coupled_ladders_D{bond}.h5"), chi, tolerance=1e-7)
    options = {"method": method, "tolerance": 0.2}
    spectrum = warnings_of(tn.excitations, env, LADDERS, "M", "Sy", **options)[0]
    return Rung.of(env, LADDERS, env.energy(LADDERS))._replace(spectrum=spectrum)


@pytest.mark.parametrize(
    ("model", "magnons"),
    [
        (tn.models.j1j2(), 0.1966),
        (tn.spin_model({1: 1.0}, spin=1.5), 0.1966),
        (tn.models.xxz(jz=0), 0.0609),
        (tn.models.triangular_j1j2(), 0.2613),
    ],
)
def test_a_product_state_loses_the_moment_that_spin_waves_take(model, magnons):
    """The grid of momenta misses a few percent at the Goldstone modes."""
    env = tn.contract(tn.optimize(model, 1).state, 1).fixed_point
    lost = (model.physical_dim - 1) / 2 - surviving_moment(env, model)
    assert lost == pytest.approx(magnons, rel=0.1)


def test_coupled_ladders_ask_for_d_3():
    env = tn.contract(tn.load_state(DATA / "coupled_ladders_D2.h5"), 6)
    (only,) = check_state(env.fixed_point, LADDERS)
    assert only.code == "false-order" and "Optimise at D = 3" in only.message


def test_haldane_chains_ask_for_d_6_but_the_spin_1_square_does_not():
    chains = tn.spin_model({(1, 0): 1.0, (0, 1): 0.01}, spin=1)  # gapped below 0.044
    (said,) = warnings_of(tn.optimize, chains, 2, **QUICK)[1]
    assert "order may be false" in said and "Optimise at D = 6" in said
    square = tn.spin_model({1: 1.0}, spin=1)
    assert not warnings_of(tn.optimize, square, 2, symmetry="c4v", **QUICK)[1]


@pytest.mark.slow
def test_false_ising_order_warns_in_a_run(tmp_path):
    bonds = {(1, 0): 1.0, (0, 1): 0.01}
    model = tn.spin_model(bonds, spin=1, single_ion=-0.02)  # with no Goldstone mode
    job = {
        "model": model,
        "state": {"D": 2, **QUICK},
        "spectrum": {"momenta": ["M"], "operators": ["Sx"]},
    }
    assert "order may be false" in warnings_of(tn.run, job, tmp_path / "run.h5")[1][0]


@pytest.mark.slow
def test_a_falsely_ordered_rung_neither_spoils_nor_certifies_the_gap():
    two, three = rung(2, 6, "rpa"), rung(3, 12, "rpa")
    ladder = tn.Ladder((two, three))
    gap = ladder.lowest_pole("Sy")
    assert ladder.lowest_poles("Sy")[0] == 0 and abs(gap.value - 0.4) < gap.error < 0.15
    assert ladder.moment.value < ladder.moment.error < 0.05
    stuck = tn.Ladder((two, two))
    assert abs(stuck.lowest_pole("Sy").value - 0.4) < 2 * stuck.lowest_pole("Sy").error
    assert stuck.moment.error >= stuck.moment.value
