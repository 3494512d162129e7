"""Each spin's moment, also where the spins of a tensor add up to nothing."""

import numpy as np
import pytest

import tnexci as tn
from tests.support import commands
from tests.support.between import product

UP, DOWN = np.eye(2)


def test_neel_order_on_the_honeycomb_lattice(tmp_path, monkeypatch):
    state = product(np.kron(UP, DOWN), lattice="honeycomb")
    env, expected = tn.contract(state, 1), np.array([[0, 0, 0.5], [0, 0, -0.5]])
    assert env.expectation("Sz") == pytest.approx(0) and env.moments() == pytest.approx(expected)
    monkeypatch.chdir(tmp_path)
    state.save("neel.h5")
    (tmp_path / "model.toml").write_text(
        '[model]\nlattice = "honeycomb"\nbonds = [{shell=1, exchange=1}]'
    )
    line = "energy neel.h5 --model model.toml"
    listed = commands.result(line)["moments"]
    assert [each["site"] for each in listed] == [[0, 0, 0], [0, 0, 1]]
    assert np.array([each["moment"] for each in listed]) == pytest.approx(expected)
    assert "(0.0000, 0.0000, -0.5000)" in commands.tnexci(line).out


def test_spins_of_two_sizes_are_seen_from_the_laboratory():
    lattice = tn.Lattice([(1, 0), (0, 1)], [(0, 0), (0.5, 0.5)], spins=[1, 0.5])
    tensor = np.kron([1, 0, 0], [1, 1j])  # along z and along y
    env = tn.contract(product(tensor, lattice=lattice, rotation="neel"), 1)
    assert env.moments() == pytest.approx(np.array([[0, 0, 1], [0, 0.5, 0]]))
    assert env.moments((1, 0)) == pytest.approx(np.array([[0, 0, -1], [0, 0.5, 0]]))
    with pytest.raises(tn.InputError, match="the site"):
        env.moments([(0, 0), (1, 0)])
