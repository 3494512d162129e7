"""Harder cases give back the couplings of their own data at D = 2, in few calculations."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.fitting import (
    NEUTRON,
    OMEGA,
    SMALL,
    TRUTH,
    binned,
    job,
    quantum_modes,
    square,
    values,
)

pytestmark = pytest.mark.slow


def check(fit, truth):
    assert values(fit) == pytest.approx(truth, rel=0.01)
    assert fit.converged and fit.evaluations <= 12


def test_a_triangular_magnet_with_an_easy_plane(tmp_path):
    bonds = [{"shell": 1, "exchange": ["J", "J", "J * delta"]}]
    sections = {
        "model": {"bonds": bonds, "lattice": "triangular"},
        "state": {"D": 2, "chi": 8, "rotation": tn.Spiral((4 * np.pi / 3, 0), "z")},
        "contraction": {"chi": 8},
        "spectrum": {"operators": ["Sz"]},
    }
    truth, k = {"J": 1, "delta": 0.6}, np.pi * np.array([(4 / 3, 0), (2 / 3, 0), (1 / 3, 0)])
    data = quantum_modes(sections | {"parameters": truth}, k, tmp_path / "truth.h5", "Sz")
    start = sections | {"parameters": {"J": 1.3, "delta": 0.4}}
    check(tn.fit(job(data, list(truth), start), tmp_path / "fit.h5"), truth)


def test_dimers_where_spin_waves_fail(tmp_path):
    """A bilayer has no order once its rungs exceed 2.5 J."""
    lattice = tn.Lattice([(1, 0), (0, 1)], positions=[(0, 0), (0.5, 0.5)])
    bonds = {((0, 0, i), (*step, i)): "J" for i in (0, 1) for step in ((1, 0), (0, 1))}
    bonds[(0, 0, 0), (0, 0, 1)] = "rung"
    model = tn.spin_model(bonds, lattice=lattice, parameters={"J": 1, "rung": 4})
    sections = {
        "state": {"D": 2, "chi": 8, "pattern": [[0]], "symmetry": "u1", "charges": [0, 0]},
        "contraction": {"chi": 8},
        "spectrum": {"operators": ["Sz"]},
    }
    k = np.pi * np.array([(1, 1), (1, 0), (0.5, 0)])
    data = quantum_modes(sections | {"model": model}, k, tmp_path / "truth.h5", "Sz")
    start = sections | {"model": model.with_parameters(J=0.8, rung=4.5)}
    with pytest.warns(tn.PhysicsWarning, match="quantum model was fitted alone"):
        fit = tn.fit(job(data, ["J", "rung"], start), tmp_path / "fit.h5")
    check(fit, {"J": 1, "rung": 4})


@pytest.mark.filterwarnings("ignore:between the solved momenta")
def test_a_powder(tmp_path):
    spectrum = {"grid": 4, "method": "rpa", "eta": 0.2}
    sections = SMALL | {"spectrum": spectrum, "neutron": NEUTRON}
    run, q = tn.run(square(**TRUTH) | sections, tmp_path / "truth.h5"), np.linspace(0.5, 1.7, 5)
    data = binned(tn.neutron.Experiment(**NEUTRON).powder(run, OMEGA, q), Q=q)
    fit = tn.fit(job(data, directions=100) | sections, tmp_path / "fit.h5")
    check(fit, TRUTH)
    assert [fit.scale, *fit.background] == pytest.approx([3, 0.5], rel=0.01)
