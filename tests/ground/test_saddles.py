"""A search that starts on a saddle point leaves it, and one that starts in a minimum stays."""

import numpy as np
import pytest

import tnexci as tn
from tnexci.ground import search, start

HEISENBERG = tn.models.j1j2()
C4V_D2 = -0.66023109  # of the published state, SciPost Phys. 10, 012 (2021)
UP = np.array([1.0, 0.0]).reshape(2, 1, 1, 1, 1)
ABOUT_Z = tn.Spiral((np.pi, np.pi), "z")


def padded(tensor, rotation="neel"):
    return tn.IPEPS(np.pad(tensor, [(0, 0)] + [(0, 1)] * 4), rotation=rotation)


@pytest.mark.parametrize("field", [3.99, 3.8, 2.0, 4.2])
def test_a_polarised_product_state_cants_below_saturation(field):
    found = tn.optimize(tn.models.xxz(h=field), 1, 1, start=tn.IPEPS(UP, rotation=ABOUT_Z))
    classical = -0.5 - field**2 / 16 if field < 4 else 0.5 - field / 2
    assert found.converged and found.energy == pytest.approx(classical, abs=1e-7)


def test_a_polarised_start_with_bonds_cants_under_a_constraint():
    found = tn.optimize(tn.models.xxz(h=2), 2, 8, start=padded(UP, ABOUT_Z), symmetry="c4v")
    assert found.converged and found.energy < -0.5 - 2**2 / 16 + 1e-7


@pytest.mark.parametrize("symmetry", [None, "c4v", "u1"])
def test_a_start_padded_with_zeros_uses_its_new_bond_states(symmetry):
    found = tn.optimize(HEISENBERG, 2, 8, start=padded(UP), symmetry=symmetry)
    assert found.converged and found.energy == pytest.approx(C4V_D2, abs=1e-5)


def test_a_way_down_of_fourth_order_is_found():
    """Flipping a whole plaquette takes at least three bonds, so the Hessian does not see it."""
    x, z = (2 * tn.spin_matrices()[i] for i in (0, 2))
    flip = np.kron(np.kron(x, x), np.kron(x, x))
    model = tn.Model({((0, 0),): -z, ((0, 0), (1, 0), (0, 1), (1, 1)): -flip})
    with pytest.warns(tn.PhysicsWarning):
        found = tn.optimize(model, 2, 6, start=padded(UP, None), max_steps=4)
    assert not found.converged and found.energy < -1.0001


def test_a_real_start_finds_an_order_along_y(tmp_path, monkeypatch):
    model, options = tn.spin_model({1: (-0.5, -1, -0.6)}), {"start": tn.IPEPS(UP)}
    assert tn.optimize(model, 1, 1, **options).energy == pytest.approx(-0.5)
    assert tn.optimize(model, 1, 1, dtype=float, **options).energy == pytest.approx(-0.3)
    with monkeypatch.context() as patch:  # a checkpoint from when such a search was real
        patch.setattr(start.MeanField, "needs_complex", lambda _: False)
        tn.optimize(model, 1, 1, checkpoint=tmp_path / "a.h5", **options)
    assert tn.optimize(model, 1, 1, checkpoint=tmp_path / "a.h5", **options).converged


def test_a_checkpoint_that_rests_on_a_saddle_goes_on(tmp_path, monkeypatch):
    options = {"start": padded(UP), "symmetry": "c4v", "checkpoint": tmp_path / "a.h5"}
    with monkeypatch.context() as patch:
        patch.setattr(search, "way_down", lambda *_: None)
        patch.setattr("tnexci.ground.optimize.settled", lambda *_: None)  # it fills idle bonds
        assert tn.optimize(HEISENBERG, 2, 8, **options).energy == pytest.approx(-0.5)
    assert tn.optimize(HEISENBERG, 2, 8, **options).energy == pytest.approx(C4V_D2, abs=1e-5)


def test_a_minimum_is_left_as_it_is():
    found = tn.optimize(HEISENBERG, 2, 8, start=tn.example_state(), symmetry="c4v")
    assert found.converged and found.history == ()
    np.testing.assert_allclose(found.state.tensors, tn.example_state().tensors, atol=1e-15)
