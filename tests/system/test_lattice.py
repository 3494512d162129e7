import itertools
import pickle

import numpy as np
import pytest

from tnexci import IPEPS, contract, spin_model
from tnexci.errors import InputError
from tnexci.system.lattice import LATTICES, Lattice
from tnexci.system.spins import spin_matrices

SQUARE, HONEYCOMB = Lattice.named("square"), Lattice.named("honeycomb")
SZ = np.diag([0.5, -0.5])


@pytest.mark.parametrize("spin", [0.5, 1, 1.5, 2, 3.5])
def test_spin_algebra(spin):
    x, y, z = spin_matrices(spin)
    d = len(z)
    assert np.allclose(x @ y - y @ x, 1j * z)
    assert np.allclose(x @ x + y @ y + z @ z, spin * (spin + 1) * np.eye(d))
    assert z[0, 0] == spin
    assert np.allclose(SQUARE.operator("s+", d), x + 1j * y)
    assert np.allclose(SQUARE.operator("S−", d), x - 1j * y)
    assert SQUARE.operator("SX", d, (0.3, 0.2)).dtype == float


@pytest.mark.parametrize(
    ("name", "shells"),
    [
        ("square", {1: 4, 2: 4}),
        ("triangular", {1: 6, 3: 6}),
        ("honeycomb", {1: 3, 3: 6}),
        ("kagome", {1: 4, 3: 4}),
        ("shastry-sutherland", {1: 4, 2: 4}),
    ],
)
def test_every_spin_has_the_right_neighbours(name, shells):
    lattice = Lattice.named(name)
    window = itertools.product(range(-4, 5), repeat=2)
    spins = np.concatenate([np.dot(r, lattice.vectors) + lattice.positions_at(r) for r in window])
    for spin in spins[np.linalg.norm(spins, axis=1) < 2]:
        squares = np.sum((spins - spin) ** 2, axis=1).round(9)
        values, counts = np.unique(squares, return_counts=True)
        assert dict(zip(values[:3], counts, strict=False)) == {0: 1, **shells}
    assert np.allclose(
        lattice.reciprocal_vectors @ np.transpose(lattice.vectors), np.eye(2) * 2 * np.pi
    )


@pytest.mark.parametrize("name", ["triangular", "honeycomb", "kagome"])
def test_k_is_a_corner_of_the_zone_and_m_the_middle_of_an_edge(name):
    lattice = Lattice.named(name)
    centres = np.array(list(itertools.product(range(-2, 3), repeat=2))) @ lattice.reciprocal_vectors
    for point, zones in {"Γ": 1, "M": 2, "K": 3, "k′": 3}.items():
        k = lattice.momentum(point)
        distances = np.linalg.norm(centres - k, axis=1)
        assert np.sum(distances < np.linalg.norm(k) + 1e-9) == zones


def test_kagome_shells_give_a_ferromagnet_its_coordination_numbers():
    up = IPEPS(np.eye(8)[0].reshape(8, 1, 1, 1, 1), lattice="kagome")
    environment = contract(up, 1)
    for shell, neighbours in {1: 4, 2: 4, 3: 6}.items():
        model = spin_model({shell: 1.0}, lattice="kagome")
        assert environment.energy(model) == pytest.approx(neighbours / 8)
    assert np.allclose(np.exp(1j * np.array(up.lattice.reduced(up.lattice.momentum("G'")))), 1)


def test_honeycomb_spins_get_their_own_phases():
    k = np.array([0.7, -1.9])
    first, second = np.exp(1j * np.array(HONEYCOMB.positions) @ k)
    expected = first * np.kron(SZ, np.eye(2)) + second * np.kron(np.eye(2), SZ)
    assert np.allclose(HONEYCOMB.operator("Sz", 4, k), expected)
    assert np.allclose(HONEYCOMB.operator(SZ, 4, k), expected)
    assert np.allclose(HONEYCOMB.operator(expected, 4, k), expected)
    assert np.allclose(np.exp(1j * np.array(HONEYCOMB.reduced(HONEYCOMB.momentum("Γ'")))), 1)


def test_orthogonal_dimers_have_orthogonal_form_factors():
    lattice, k = Lattice.named("Shastry Sutherland"), (0.9, 0.2)
    singlet = np.array([0, 1, -1, 0]) / np.sqrt(2)
    for at, phase in {(0, 0): 1.1, (1, 0): 0.7, (0, -1): 0.7, (1, 1): 1.1}.items():
        weight = np.linalg.norm(lattice.operator("Sz", 4, k, at) @ singlet) ** 2
        assert weight == pytest.approx((1 - np.cos(phase)) / 2)
    with pytest.raises(InputError, match="needs the tensor's position"):
        lattice.operator("Sz", 4, k)


def test_mixed_spins():
    lattice = Lattice(np.eye(2), [(0, 0), (0.5, 0.5)], spins=[1, 0.5])
    assert np.allclose(np.diag(lattice.operator("Sz", 6)), [1.5, 0.5, 0.5, -0.5, -0.5, -1.5])
    with pytest.raises(InputError, match="must be 6 × 6"):
        lattice.operator(SZ, 6)


def test_lattices_survive_pickling():
    for lattice in LATTICES.values():
        copy = pickle.loads(pickle.dumps(lattice))
        assert {copy} == {lattice}
        assert copy.points == lattice.points


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Lattice.named("triangle"), "mean 'triangular'"),
        (lambda: Lattice([(1, 0), (2, 0)]), "span"),
        (lambda: Lattice([1, 0]), "two primitive vectors"),
        (lambda: Lattice(np.eye(2), (0, 0)), "each spin"),
        (lambda: Lattice(np.eye(2), spins=0.7), "0.5, 1"),
        (lambda: Lattice(np.eye(2), spins=[1, 1]), "2 spin sizes for 1"),
        (lambda: SQUARE.operator("Szz", 2), "mean 'Sz'"),
        (lambda: SQUARE.operator(np.eye(3), 2), "must be 2 × 2"),
        (lambda: SQUARE.operator(SZ * np.nan, 2), "NaN"),
        (lambda: HONEYCOMB.operator("Sz", 2), "2 equal spins"),
        (lambda: SQUARE.reduced((1, 2, 3)), "two real"),
        (lambda: SQUARE.reduced((1j, 0)), "two real"),
        (lambda: SQUARE.reduced((np.inf, 0)), "finite"),
        (lambda: SQUARE.momentum("K"), "square lattice 'K'"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_positions_have_a_z_only_where_some_spin_is_out_of_the_plane():
    flat = Lattice(np.eye(2), [(0, 0, 0), (0.5, 0.5)])
    assert flat.positions == ((0, 0), (0.5, 0.5))
    assert Lattice(np.eye(2), [(0, 0), (0, 0, 2)]).positions == ((0, 0, 0), (0, 0, 2))
    assert Lattice.named("bilayer").positions == ((0, 0, -0.5), (0, 0, 0.5))
    with pytest.raises(InputError, match="x, y, z"):
        Lattice(np.eye(2), [(0, 0, 0, 1)])
