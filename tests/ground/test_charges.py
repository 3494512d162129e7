"""Searches under conserved charges, whose tensors are kept in blocks."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.policy import replace_policy
from tnexci.ground.guide.candidates import with_charges
from tnexci.ground.objective import Objective
from tnexci.ground.options import SearchOptions
from tnexci.ground.start import prepare
from tnexci.tensor.blocked.engine import charges_of

HEISENBERG, PARAMAGNET = tn.models.j1j2(), tn.models.transverse_ising(h=4)
XYZ = tn.spin_model({1: (0.3, 0.6, 1)}, rotation="neel")
POLARISED = tn.spin_model({1: (-0.5, -0.5, -1)}, field=1)


def point(model, blocks, **options):
    space, vector, _ = prepare(model, SearchOptions(2, 6, **options))
    return Objective(space, model, "numpy", None, blocks=blocks).at(vector, 6, 1e-5, None)


@pytest.mark.parametrize(
    ("model", "symmetry"), [(HEISENBERG, ["c4v", "u1"]), (PARAMAGNET, ["c4v", "z2"]), (XYZ, "z2")]
)
def test_a_point_is_the_same_in_blocks(model, symmetry):
    blocked, dense = (point(model, x, symmetry=symmetry) for x in (True, False))
    assert charges_of(blocked.env.engine) and not charges_of(dense.env.engine)
    assert blocked.energy == pytest.approx(dense.energy, abs=1e-10)
    np.testing.assert_allclose(blocked.gradient, dense.gradient, atol=1e-7)


def test_the_metric_by_sectors_is_the_whole_metric():
    here = point(HEISENBERG, True, symmetry="u1")
    metric, damping = here.env.local_metric(0), min(here.gradient_norm, 0.1)
    damped = metric + damping * np.linalg.eigvalsh(metric)[-1] * np.eye(len(metric))
    whole = np.linalg.solve(damped, here.gradient.reshape(2, -1).T).T * (here.vector @ here.vector)
    np.testing.assert_allclose(here.precondition(here.gradient), whole.ravel(), atol=1e-12)


def test_an_unconstrained_search_stays_dense_from_a_symmetric_start(monkeypatch):
    replace_policy(monkeypatch, blocks_from=0)
    start = point(HEISENBERG, "auto", symmetry="u1").env
    assert charges_of(start.engine)
    assert not charges_of(point(HEISENBERG, "auto", start=start.state).env.engine)


@pytest.mark.parametrize(
    ("model", "name", "axis"),
    [(HEISENBERG, "u1", "z"), (POLARISED, "u1", "z"), (XYZ, "z2", "z"), (PARAMAGNET, "z2", "x")],
)
def test_insisting_on_blocks_imposes_what_the_product_state_has(model, name, axis):
    options = with_charges(model, SearchOptions(2, 8))
    space, vector, _ = prepare(model, options)
    assert (options.symmetry, space.charges.axis) == ([name], axis)
    again = with_charges(model, SearchOptions(2, 8, start=space.state(vector)))
    assert (again.symmetry, prepare(model, again).space.charges) == ([name], space.charges)


def test_charges_that_cannot_be_had_are_refused():
    with pytest.raises(tn.InputError, match="its best product state"):
        tn.optimize(tn.models.transverse_ising(h=2), 2, blocks=True)
    with pytest.raises(tn.InputError, match="half a turn"):
        tn.optimize(tn.spin_model({1: -1}, field=(1, 0, 1)), 2, symmetry="z2")
    with pytest.raises(tn.InputError, match="not both"):
        tn.optimize(HEISENBERG, 2, symmetry=["u1", "z2"])
    with pytest.raises(tn.InputError, match="blocks"):
        tn.optimize(HEISENBERG, 2, blocks="yes")


def test_the_paramagnet_is_found_in_blocks_and_resumed_without(tmp_path):
    options = {"D": 2, "chi": 6, "tolerance": 1e-3, "checkpoint": tmp_path / "search.h5"}
    with pytest.warns(UserWarning, match="not converged"):
        first = tn.optimize(PARAMAGNET, symmetry="c4v", blocks=True, max_steps=3, **options)
    ground = tn.optimize(PARAMAGNET, symmetry=["c4v", "z2"], blocks=False, **options)
    assert ground.history[:3] == first.history
    assert first.state.charges == ground.state.charges and ground.state.charges.axis == "x"
    # The series in 1/h: −h − 1/(2h) − 15/(32h³) − 147/(128h⁵).
    assert ground.energy == pytest.approx(-4 - 1 / 8 - 15 / 2048 - 147 / 2**17, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", [POLARISED, tn.models.transverse_ising(h=30)])
def test_a_state_keeps_its_charges_when_its_idle_bond_states_are_filled(model):
    state = tn.optimize(model, 3, 12, blocks=True).state
    assert tn.contract(state, 12, blocks=True).blocks
