"""Searches at D = 3 and 4, which grow from smaller D."""

import numpy as np
import pytest

import tnexci as tn
from tnexci.ground.checkpoint import Checkpoint
from tnexci.ground.guide.real import goes_real
from tnexci.ground.guide.trial import Trials
from tnexci.ground.objective import Objective
from tnexci.ground.options import SearchOptions
from tnexci.ground.spin_symmetry import fitted_charges
from tnexci.ground.start import prepare

HEISENBERG = tn.models.j1j2()
U1_D4 = -0.668967  # of the published state at χ = 32, SciPost Phys. 10, 012 (2021)
BOTH = {"symmetry": ["c4v", "u1"]}

pytestmark = pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")


def charges_of(state):
    return fitted_charges(state, HEISENBERG, np.array(state.tensors))


def test_charges_are_chosen_by_their_energy_and_read_from_a_start():
    chosen = tn.optimize(HEISENBERG, 3, 10, max_steps=2, **BOTH)
    other = tn.optimize(HEISENBERG, 3, 10, max_steps=2, charges=[0, 1, 0], **BOTH)
    assert charges_of(chosen.state) == [0, 1, -1] and charges_of(other.state) == [0, 1, 0]
    assert chosen.energy < other.energy - 1e-3
    again = tn.optimize(HEISENBERG, 3, 10, max_steps=1, start=chosen.state, **BOTH)
    assert again.energy < chosen.energy + 1e-5


@pytest.mark.slow
def test_a_search_that_is_stopped_while_it_grows_goes_on_from_the_smaller_state(
    tmp_path, monkeypatch
):
    path, save = tmp_path / "a.h5", Checkpoint.save_start

    def stopping(checkpoint, state):
        save(checkpoint, state)
        raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save_start", stopping)
    options = {"max_steps": 5, "checkpoint": path, **BOTH}
    with pytest.raises(KeyboardInterrupt):
        tn.optimize(HEISENBERG, 3, 10, **options)
    assert tn.load_state(path).tensors[0].shape == (2, 2, 2, 2, 2)
    first = tn.optimize(HEISENBERG, 3, 10, **options)
    more = tn.optimize(HEISENBERG, 3, 10, **options | {"max_steps": 7})
    assert more.history[:5] == first.history and more.energy < -0.665


def test_the_included_state_at_d4_has_the_published_energy():
    assert charges_of(tn.example_state(4)) == [0, 1, -1, 0]
    env = tn.contract(tn.example_state(4), 16, tolerance=1e-6)
    assert env.energy(HEISENBERG) == pytest.approx(U1_D4, abs=3e-5)


@pytest.mark.slow
def test_a_start_at_d2_grows_into_the_minimum_with_a_short_correlation_length():
    found = tn.optimize(HEISENBERG, 3, start=tn.example_state(2), symmetry="c4v")
    assert found.converged and found.energy < -0.668
    assert tn.contract(found.state, 36, tolerance=1e-6).correlation_length() < 2.5


@pytest.mark.slow
def test_a_cold_start_reaches_the_published_energy_at_d4():
    found = tn.optimize(HEISENBERG, 4, 24, **BOTH)
    assert found.converged and found.check_energy == pytest.approx(U1_D4, abs=5e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")
def test_the_triangular_spiral_is_real_and_stays_so_when_resumed(tmp_path):
    model, options = tn.models.triangular_j1j2(), {"checkpoint": tmp_path / "search.h5"}
    first, more = (tn.optimize(model, 3, 12, max_steps=n, **options) for n in (2, 4))
    assert first.state.tensors[0].dtype == more.state.tensors[0].dtype == float
    assert more.history[:2] == first.history


def test_an_order_along_y_stays_complex_though_a_real_cat_state_is_as_low():
    model = tn.spin_model({1: (0.3, -1.0, 0.1)})
    options = SearchOptions(3, 8, pattern=[[0]])
    trials = Trials(
        model,
        options,
        lambda space: Objective(space, model, "numpy", None, None, "auto", False),
        lambda _: None,
    )
    assert not goes_real(trials, prepare(model, options).space.template, None)
