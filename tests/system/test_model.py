"""Hamiltonians are compared by how they act on a random vector of a small torus."""

import itertools
import pickle

import numpy as np
import pytest
from numpy import pi
from scipy.linalg import expm

from tnexci import models
from tnexci.errors import InputError
from tnexci.models.couplings import spin_model
from tnexci.models.model import Model
from tnexci.system.frame import Spiral
from tnexci.system.lattice import Lattice
from tnexci.system.spins import spin_matrices
from tnexci.system.state import IPEPS

S = SX, SY, SZ = spin_matrices(0.5)
DOT = sum(np.kron(s, s) for s in S)
EAST, SOUTH, HERE = ((0, 0), (1, 0)), ((0, 0), (0, 1)), ((0, 0),)


def product_state(d=2, pattern=None, rotation=None, lattice=None):
    count = 1 if pattern is None else np.max(pattern) + 1
    return IPEPS([np.ones((d, 1, 1, 1, 1))] * count, pattern, rotation, lattice)


def suggested_state(model):
    return product_state(model.physical_dim, model.pattern, model.rotation, model.lattice)


def random_hermitian(size, seed):
    matrix = np.random.default_rng(seed).normal(size=(size, size, 2)) @ [1, 1j]
    return matrix + matrix.conj().T


class Torus:
    def __init__(self, width, height, dims=(2,)):
        self.width, self.height, self.dims = width, height, dims
        self.positions = list(itertools.product(range(width), range(height)))
        self.vector = np.random.default_rng(0).normal(size=dims * width * height)

    def act(self, matrix, sites, vector=None):
        """Apply a matrix on sites (x, y) or (x, y, j)."""
        count = len(self.dims)
        axes = [
            self.positions.index((x % self.width, y % self.height)) * count + j
            for x, y, *spin in sites
            for j in spin or range(count)
        ]
        moved = np.moveaxis(self.vector if vector is None else vector, axes, range(len(axes)))
        result = (matrix @ moved.reshape(len(matrix), -1)).reshape(moved.shape)
        return np.moveaxis(result, range(len(axes)), axes)

    def hamiltonian(self, model, state=None):
        """H·vector in the laboratory, built from the terms in the state's frame."""
        state = state or suggested_state(model)
        terms = model.frame_terms(state)
        vector = self.turned(self.vector, state, -1)
        total = sum(
            self.act(matrix, [(x + dx, y + dy) for dx, dy in offsets], vector)
            for x, y in self.positions
            for offsets, matrix in terms[state.cell.site(x, y)]
        )
        return self.turned(total, state, 1)

    def turned(self, vector, state, sign):
        for at, (j, dim) in itertools.product(self.positions, enumerate(self.dims)):
            if state.rotation is not None:
                generator = spin_matrices((dim - 1) / 2)["xyz".index(state.rotation.axis)]
                angle = sign * np.dot(at, state.lattice.vectors) @ state.rotation.q
                vector = self.act(expm(-1j * angle * generator), [(*at, j)], vector)
        return vector

    def sum(self, *terms):
        """Σ_r of each (matrix, sites), translated by r."""
        return sum(
            self.act(matrix, [(x + dx, y + dy, *j) for dx, dy, *j in sites])
            for matrix, sites in terms
            for x, y in self.positions
        )


def bonds(matrix, *steps):
    return [(matrix, [(0, 0), step]) for step in steps]


def test_terms_keep_their_meaning_however_their_sites_are_listed():
    keys = [
        ((5, -2),),
        ((0, 0), (1, 0)),
        ((3, 1), (2, 1)),
        ((0, 0), (1, -1)),
        ((0, 0), (-2, 1)),
        ((1, 1), (0, 0), (1, 0)),
        ((0, 0), (1, 0), (1, 1), (0, 1)),
    ]
    terms = {key: random_hermitian(2 ** len(key), seed) for seed, key in enumerate(keys)}
    model, torus = pickle.loads(pickle.dumps(Model(terms))), Torus(3, 3)
    assert np.allclose(torus.hamiltonian(model), torus.sum(*((m, k) for k, m in terms.items())))
    offsets = [term.offsets for term in model.frame_terms(product_state())[0]]
    assert len(offsets) == len(keys) - 1
    assert {((0, 1), (1, 0)), ((0, 1), (2, 0))} < set(offsets)


def test_terms_that_vary_are_placed_by_their_pattern():
    keys = [((0, 0), (-1, 0)), ((1, 0), (1, 1)), ((-1, 1),)]
    tables = [{key: random_hermitian(2 ** len(key), seed) for key in keys} for seed in range(2)]
    torus = Torus(3, 2)
    expected = sum(
        torus.act(matrix, [(x + dx, y + dy) for dx, dy in key])
        for x, y in torus.positions
        for key, matrix in tables[x == 2].items()
    )
    model = Model(tables, pattern=[[0, 0, 1]])
    assert np.allclose(torus.hamiltonian(model), expected)
    assert np.allclose(torus.hamiltonian(model, product_state(2, [[0, 1, 2], [3, 4, 5]])), expected)


@pytest.mark.parametrize("axis", "xyz")
@pytest.mark.parametrize("pattern", [None, [[0, 0, 1]]])
def test_a_spiral_frame_does_not_change_the_hamiltonian(axis, pattern):
    a, b, c = (S["xyz".index(axis) - shift] for shift in (2, 1, 0))
    twisted = DOT + 0.4 * (np.kron(a, b) - np.kron(b, a)) + 0.3 * np.kron(c, np.eye(2))
    model = Model({EAST: twisted, ((0, 0), (1, -1)): twisted, HERE: c})
    state, torus = product_state(2, pattern, Spiral((2 * pi / 3, pi / 2), axis)), Torus(3, 4)
    expected = torus.sum(*bonds(twisted, (1, 0), (1, -1)), (c, HERE))
    assert np.allclose(torus.hamiltonian(model, state), expected)


@pytest.mark.parametrize("factor", [1e-12, 1e-3, 1, 1e3])
@pytest.mark.parametrize("constant", [0, 1e4])
def test_units_and_constants_change_no_verdict(factor, constant):
    def model(matrix):
        return Model({EAST: factor * (matrix + constant * np.eye(4))})

    neel = product_state(rotation="neel")
    (((_, matrix),),) = model(DOT).frame_terms(neel)
    assert model(DOT).scale == pytest.approx(factor, rel=1e-9, abs=0)
    assert matrix.dtype == float
    assert np.count_nonzero(matrix) == 6
    with pytest.raises(InputError, match="Hermitian"):
        model(DOT + 1e-6 * np.eye(4, k=1))
    with pytest.raises(InputError, match=r"unfolded\(\)"):
        model(DOT + 1e-6 * np.kron(SZ, np.eye(2))).frame_terms(neel)


def test_halves_of_a_hermitian_term_may_be_given_apart():
    hop = np.kron(SX + 1j * SY, SX - 1j * SY)
    assert Model({EAST: hop, ((0, 0), (-1, 0)): hop}).scale == pytest.approx(2)


def test_scale_of_nothing_is_one():
    assert Model({HERE: 3 * np.eye(2)}).scale == models.j1j2(0, 0).scale == 1


def test_staggered_field_is_uniform_in_the_neel_frame():
    model = spin_model({1: 1}, field={(0, 0): 0.3, (0, 1): -0.3}, cell=[[0, 1], [1, 0]])
    (terms,) = model.frame_terms(product_state(rotation="neel"))
    assert np.allclose(dict(terms)[HERE], -0.3 * SZ)
    with pytest.raises(InputError, match="couplings' cell"):
        model.frame_terms(product_state())


def test_anisotropic_couplings_of_spin_one():
    rng, s = np.random.default_rng(2), spin_matrices(1)
    j, a, h = rng.normal(size=(3, 3)), random_hermitian(3, 3).real, rng.normal(size=3)
    model = spin_model({(-1, 0): j, 1: (1, 2, 3)}, field=h, single_ion=a, spin=1)
    pairs = list(itertools.product(range(3), repeat=2))
    torus = Torus(3, 2, (3,))
    expected = torus.sum(
        *bonds(sum(j[p, q] * np.kron(s[p], s[q]) for p, q in pairs), (-1, 0)),
        *bonds(sum((p + 1) * np.kron(s[p], s[p]) for p in range(3)), (1, 0), (0, 1)),
        (sum(a[p, q] * s[p] @ s[q] for p, q in pairs) - np.tensordot(h, s, 1), HERE),
    )
    assert np.allclose(torus.hamiltonian(model), expected)


def test_coupled_ladders():
    exchange = {(1, 0): 1, SOUTH: 0.8, ((0, 2), (0, 1)): 0.3}
    model = spin_model(exchange, cell=[[0], [1]], pattern=[[0, 1], [1, 0]])
    torus = Torus(2, 4)
    across = [(0.3 if y % 2 else 0.8, [(x, y), (x, y + 1)]) for x, y in torus.positions]
    expected = torus.sum((DOT, EAST)) + sum(torus.act(j * DOT, sites) for j, sites in across)
    assert model.pattern == ((0, 1), (2, 3))
    assert np.allclose(torus.hamiltonian(model), expected)


def test_mixed_spins_on_a_lattice_typed_with_few_digits():
    lattice = Lattice([(1.732, 0), (0.866, 1.5)], [(0, 0), (0.866, 0.5)], spins=(0.5, 1))
    model = spin_model({1: 1}, single_ion={(0, 0, 1): 0.2}, lattice=lattice)
    torus, big = Torus(2, 2, (2, 3)), spin_matrices(1)
    dot = sum(map(np.kron, big, S))
    expected = torus.sum(
        *((dot, [(0, 0, 1), (*step, 0)]) for step in [(0, 0), (1, 0), (0, 1)]),
        (0.2 * big[2] @ big[2], [(0, 0, 1)]),
    )
    assert np.allclose(torus.hamiltonian(model), expected)


def j1j2j3(j1, j2, j3, h):
    near = bonds(j1 * DOT, (1, 0), (0, 1)) + bonds(j2 * DOT, (1, 1), (1, -1))
    return near + bonds(j3 * DOT, (2, 0), (0, 2)) + [(-h * SZ, HERE)]


def xxz(jxy, jz, h):
    return [*bonds(jxy * DOT + (jz - jxy) * np.kron(SZ, SZ), (1, 0), (0, 1)), (-h * SZ, HERE)]


def transverse_ising(j, h):
    return [*bonds(-j * np.diag([1, -1, -1, 1]), (1, 0), (0, 1)), (-h * np.eye(2)[::-1], HERE)]


def triangular_j1j2(j1, j2):
    return bonds(j1 * DOT, (1, 0), (0, 1), (1, -1)) + bonds(j2 * DOT, (1, 1), (2, -1), (1, -2))


def heisenberg_kitaev(j, k):
    steps = zip(S, [(1, 0), (0, 1), (0, 0)], strict=True)
    return [(j * DOT + k * np.kron(s, s), [(0, 0, 1), (*step, 0)]) for s, step in steps]


@pytest.mark.parametrize(
    ("written_out", "parameters", "torus"),
    [
        (j1j2j3, (1, 0.3, 0.1, 0.7), (4, 4)),
        (j1j2j3, (1, 0.9, 0, 0), (4, 3)),
        (j1j2j3, (-1, 0.1, 0, 0.2), (3, 3)),
        (xxz, (1, 0.5, 0.3), (4, 2)),
        (xxz, (1, 2, 0.3), (4, 2)),
        (xxz, (-1, 2, 0), (4, 2)),
        (transverse_ising, (1, 3), (3, 3)),
        (transverse_ising, (-1, 2), (4, 2)),
        (triangular_j1j2, (1, 0.1), (3, 3)),
        (triangular_j1j2, (1, 0.4), (3, 4)),
        (heisenberg_kitaev, (1, -2), (2, 2, (2, 2))),
    ],
)
def test_ready_made_models_in_the_frame_they_suggest(written_out, parameters, torus):
    model, torus = models.ready_made.MODELS[written_out.__name__](*parameters), Torus(*torus)
    assert np.allclose(torus.hamiltonian(model), torus.sum(*written_out(*parameters)))


def test_j1j2_suggests_neel_order_and_has_no_idle_terms():
    assert models.j1j2(j2=0.55).rotation == Spiral((pi, pi), "y")
    assert [offsets for offsets, _ in models.j1j2().frame_terms(product_state())[0]] == [
        SOUTH,
        EAST,
    ]


def test_triangular_model_suggests_120_degree_order():
    state = suggested_state(models.triangular_j1j2())
    phases = np.exp(1j * np.array(state.lattice.reduced(state.rotation.q)))
    assert np.allclose(phases, np.exp([2j * pi / 3, -2j * pi / 3]))
    (terms,) = models.triangular_j1j2().frame_terms(state)
    assert [matrix[0, 0] for _, matrix in terms] == pytest.approx([-1 / 8] * 3)


def test_aklt_term_projects_on_total_spin_four():
    total = [np.kron(s, np.eye(5)) + np.kron(np.eye(5), s) for s in spin_matrices(2)]
    values, vectors = np.linalg.eigh(sum(s @ s for s in total))
    top = vectors[:, np.isclose(values, 20)]
    (terms,) = models.aklt().frame_terms(product_state(5))
    assert np.allclose([matrix for _, matrix in terms], [top @ top.conj().T] * 2)


def test_shastry_sutherland_singlets_are_an_eigenstate():
    torus, singlet = Torus(4, 2, (2, 2)), np.array([[0, 1], [-1, 0]])
    torus.vector = singlet
    for _ in range(7):
        torus.vector = np.multiply.outer(torus.vector, singlet)
    model = models.shastry_sutherland(j=0.63, jd=2)
    assert np.allclose(torus.hamiltonian(model), -3 / 8 * 2 * 16 * torus.vector)


def test_shastry_sutherland_without_dimers_is_the_square_lattice():
    model = models.shastry_sutherland(j=1, jd=0)
    state = product_state(4, rotation="neel", lattice=model.lattice)
    energy = sum(matrix[0, 0] for site in model.frame_terms(state) for _, matrix in site)
    assert energy / 4 == pytest.approx(-0.5)


def test_honeycomb_ferromagnet_has_dirac_points_at_k():
    model = models.heisenberg_kitaev(j=-1)
    (terms,) = model.frame_terms(suggested_state(model))
    for name, bands in {"G": [0, 3], "M": [1, 2], "K": [1.5, 1.5], "K'": [1.5, 1.5]}.items():
        k, magnon = model.lattice.reduced(model.lattice.momentum(name)), np.zeros((2, 2), complex)
        for offsets, matrix in terms:
            flips = 2 ** np.arange(2 * len(offsets))[::-1]
            waves = np.concatenate([np.exp(1j * np.dot(k, at)) * np.eye(2) for at in offsets])
            block = matrix[np.ix_(flips, flips)] - matrix[0, 0] * np.eye(len(flips))
            magnon += waves.conj().T @ block @ waves
        assert np.linalg.eigvalsh(magnon) == pytest.approx(bands)


def test_models_by_name():
    assert models.ready_made.build("Transverse-Ising", {"H": 20}).scale == pytest.approx(40)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Model({}), "at least one term"),
        (lambda: Model([DOT]), "must map"),
        (lambda: Model({(0, 0): SZ}), "tuple of sites"),
        (lambda: Model({((0, 0), (0.5, 0)): DOT}), "integers"),
        (lambda: Model({((0, 0), (0, 0)): DOT}), "twice"),
        (lambda: Model({((0, 0, 1),): SZ}), "numbered from 0 to 0"),
        (lambda: Model({EAST: SZ}), "does not fit 2 equal spins"),
        (lambda: Model({EAST: DOT, HERE: DOT}), "must be 2 × 2"),
        (lambda: Model({EAST: DOT.reshape(2, 2, 2, 2)}), "square matrix"),
        (lambda: Model({EAST: DOT * np.nan}), "NaN"),
        (lambda: Model({((0, 0), (3, 0)): DOT}), "4 × 1"),
        (lambda: Model({((0, 0), (2, -2)): DOT}), "3 × 3"),
        (lambda: Model([{EAST: DOT}] * 2), "need a pattern"),
        (lambda: models.aklt().frame_terms(product_state()), "physical dimension 5"),
        (lambda: models.triangular_j1j2().frame_terms(product_state()), "different lattices"),
        (lambda: models.heisenberg_kitaev().frame_terms(product_state(4)), "different lattices"),
        (lambda: models.xxz(h=1).frame_terms(product_state(rotation="neel")), "unfolded"),
        (lambda: models.xxz(jz=2).frame_terms(product_state(2, None, Spiral((1, 0)))), "frame"),
        (lambda: models.j1j2(j2="0.3"), "j2 must be numeric"),
        (lambda: models.j1j2(j2=(1, 2, 3)), "j2 must be a real number"),
        (lambda: models.ready_made.build("j1j", {}), "mean 'j1j2'"),
        (lambda: models.ready_made.build("xxz", {"jzz": 1}), "mean 'jz'"),
        (lambda: spin_model({(1, 0): 1, (-1, 0): 1}), "same bond"),
        (lambda: spin_model({1: np.eye(3, k=1)}), "antisymmetric"),
        (lambda: spin_model({0: 1}), "numbered from 1"),
        (lambda: spin_model({(5000, 0): 1}), "reaches too far"),
        (lambda: spin_model({(1, 0): 1}, lattice="honeycomb"), "which spins"),
        (lambda: spin_model({1: (1, 2)}), "three or 3 × 3"),
        (lambda: spin_model(field={(0, 0): 1, (1, 0): -1}), "give the cell"),
        (lambda: spin_model(single_ion=np.eye(3, k=1), spin=1), "symmetric"),
    ],
)
def test_bad_models_are_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
