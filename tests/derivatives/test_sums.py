"""The derivatives at the fixed point, against brute force, finite differences and each other."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.patch import Patch
from tests.support.samples import (
    CHECKERBOARD,
    DM,
    DOT,
    EAST,
    GENERIC,
    HERE,
    SOUTH,
    SX,
    SY,
    SZ,
    heisenberg,
    hermitian,
    near_product,
    noise,
    skewed,
)
from tnexci.ctm.graph import Layout
from tnexci.ctm.observables.placement import observable
from tnexci.ctm.observables.products import model_products
from tnexci.derivatives.gradient import slope
from tnexci.derivatives.response import Response
from tnexci.spectra.matrices.null_vectors import null_vectors, orthonormal

MODEL = heisenberg(j2=0.2)
SHAPES = {
    "wide": ((0, 0), (2, 0)),
    "tall": ((0, 0), (0, 2)),
    "wide knight": ((0, 1), (2, 0)),
    "tall knight": ((0, 0), (1, 2)),
    "corner": ((0, 0), (1, 1), (0, 1)),
    "bent row": ((0, 0), (1, 1), (2, 0)),
    "bent column": ((1, 0), (0, 1), (1, 2)),
    "plaquette": ((0, 0), (1, 0), (1, 1), (0, 1)),
}


@pytest.fixture(scope="module")
def env():
    return tn.contract(tn.IPEPS(skewed(), rotation="neel"), 10)


@pytest.fixture(scope="module")
def matrices(env):
    return tn.effective_matrices(env, MODEL, GENERIC)


@pytest.fixture(scope="module")
def spectrum(env):
    return tn.excitations(env, MODEL, GENERIC)


def test_matrices_are_hermitian_before_symmetrising(matrices):
    for matrix in matrices:
        assert np.linalg.norm(matrix.imag, 2) > 0.1
        assert np.linalg.norm(matrix - matrix.conj().T, 2) < 1e-7


def test_gauge_changes_make_no_state(env, matrices):
    gauge = orthonormal(null_vectors(env.state, GENERIC))
    assert gauge.shape[1] == 7
    for matrix in matrices:
        assert np.linalg.norm(matrix @ gauge, 2) < 1e-5


def test_the_three_sums_agree(env, matrices):
    b = np.tensordot(SY, env.state.site_tensors[0], axes=1).ravel()
    moment, norm = (np.vdot(b, matrix @ b).real for matrix in matrices)
    mode = tn.single_mode(env, MODEL, GENERIC, "Sy")
    assert tn.static_structure_factor(env, GENERIC, "Sy") == pytest.approx(norm, abs=1e-8)
    assert (mode.energy * mode.norm, mode.norm) == pytest.approx((moment, norm), abs=1e-8)


@pytest.mark.parametrize("operator", ["Sx", "Sy", "Sz", "S+"])
def test_weights_obey_the_sum_rules(env, spectrum, operator):
    mode, weights = tn.single_mode(env, MODEL, GENERIC, operator), spectrum.weights(operator)
    assert weights.sum() == pytest.approx(mode.norm, abs=1e-5)
    assert weights @ spectrum.energies == pytest.approx(mode.energy * mode.norm, abs=5e-5)


def test_tensors_are_orthonormal_eigenvectors(spectrum, matrices):
    own = np.isclose(spectrum.frame_momenta, GENERIC).all(axis=1)
    b = np.array([tensors[0].ravel() for tensors in spectrum.tensors])[own].T
    assert 10 < own.sum() < spectrum.rank
    np.testing.assert_allclose(b.conj().T @ matrices.N @ b, np.eye(own.sum()), atol=1e-3)
    np.testing.assert_allclose(
        b.conj().T @ matrices.H @ b, np.diag(spectrum.energies[own]), atol=1e-2
    )


def test_a_smaller_rank_raises_the_energies(spectrum):
    small, large = spectrum.with_rank(5), spectrum.with_rank(12)
    assert (len(small.energies), len(large.energies)) == (5, 12)
    assert np.all(small.energies >= large.energies[:5] - 1e-12)
    assert small.energies[0] > large.energies[0] + 1e-4
    np.testing.assert_array_equal(small.with_rank(None).energies, spectrum.energies)


def test_broadening_keeps_the_weight(spectrum):
    single = spectrum.with_rank(1)
    (energy,), (weight,) = single.energies, single.weights("S+")
    peak, flank = single.broadened("S+", [energy, energy + 0.3], eta=0.3)
    assert (peak, flank) == pytest.approx((weight / (0.3 * np.pi), peak / 2))


@pytest.mark.parametrize(
    ("dtype", "pattern", "k"),
    [
        (complex, [[0]], GENERIC),
        (float, [[0]], (0, 0)),
        (float, [[0, 1, 2]], (-2.0, 0.7)),
        (complex, [[0, 1, 2], [2, 0, 1], [1, 2, 0]], GENERIC),
    ],
)
def test_structure_factor_is_the_sum_of_correlators(dtype, pattern, k):
    count, operator = np.max(pattern) + 1, SX + 0.3j * SY + 0.5 * SZ
    tensors = [near_product((2,) * 5, seed, dtype, size=0.03) for seed in range(count)]
    sums = [
        Patch(tn.IPEPS(tensors, np.roll(pattern, x, axis=1))).structure_factor(k, operator)
        for x in range(count)
    ]
    env = tn.contract(tn.IPEPS(tensors, pattern), 8)
    found = tn.static_structure_factor(env, k, operator)
    assert found == pytest.approx(np.mean(sums), abs=1e-6)
    if dtype is complex and count > 1:  # the test could tell a wrong sign of k
        assert abs(tn.static_structure_factor(env, np.negative(k), operator) - found) > 1e-5


@pytest.mark.parametrize(("dtype", "pattern"), [(complex, [[0]]), (float, CHECKERBOARD)])
def test_energy_gradient_matches_a_finite_difference(dtype, pattern):
    def contracted(tensors):
        return tn.contract(tn.IPEPS(list(tensors), pattern, rotation="neel"), 12)

    env = contracted(skewed(seed, dtype) for seed in range(len(pattern)))
    layout, sites = Layout(env.state.cell), np.array(env.state.site_tensors)
    hamiltonian = observable(layout, model_products(env.state, MODEL))
    gradient = slope(Response(env.fixed_point), hamiltonian, 1e-10).gradient
    direction, step = noise(sites.shape, 7, dtype) / 5, 1e-4
    up, down = (contracted(sites + sign * step * direction).energy(MODEL) for sign in (1, -1))
    rate = 2 * np.vdot(direction, gradient).real / len(sites)
    assert abs(rate) > 1e-3
    assert rate == pytest.approx((up - down) / (2 * step), abs=1e-6)


def test_a_solve_in_double_precision_ends_in_single_and_still_meets_its_tolerance(monkeypatch):
    env = tn.contract(tn.IPEPS(skewed(1, float), rotation="neel"), 8).fixed_point
    row, tolerance, dtypes, push = noise((1, 32), 3, complex), 1e-9, [], Response.push

    def watched(response, rows, *rest):
        dtypes.append(rows.dtype)
        return push(response, rows, *rest)

    def solved(slack, tolerance):
        response = Response(env, slack=slack)
        kets, shift = response.tangents(GENERIC, row, response.kets)
        (change,) = response.respond(response.ket, kets, shift, tolerance)
        return response.packing().pack(change)

    exact = solved(0.0, 1e-12)
    monkeypatch.setattr(Response, "push", watched)
    error = np.linalg.norm(solved(tolerance, tolerance) - exact) / np.linalg.norm(exact)
    assert (dtypes[0], dtypes[-1]) == (np.float64, np.float32)
    assert error < 3 * tolerance


@pytest.mark.parametrize("sites", SHAPES.values(), ids=SHAPES)
def test_any_term_moves_a_flipped_spin_as_it_should(sites):
    # With all spins up, one flip hops by the term's elements between states with one flip.
    term, flips = hermitian(2 ** len(sites), 3), 2 ** np.arange(len(sites))[::-1]
    phases = np.exp(1j * np.dot(sites, GENERIC))
    exact = np.vdot(phases, term[np.ix_(flips, flips)] @ phases) - len(sites) * term[0, 0]
    env = tn.contract(tn.IPEPS(np.eye(2)[0].reshape(2, 1, 1, 1, 1)), 1)
    model = tn.Model({sites: term})
    assert tn.excitations(env, model, GENERIC).energies == pytest.approx([exact.real], abs=1e-10)
    assert tn.single_mode(env, model, GENERIC, "S-").energy == pytest.approx(exact.real, abs=1e-10)


@pytest.mark.parametrize("name", ["wide", "tall", "wide knight", "bent column", "plaquette"])
def test_any_term_is_summed_consistently_in_an_entangled_state(name):
    # A tensor that sat at the wrong place would break Hermiticity, or give gauge changes energy.
    term = np.ones((1, 1))
    for seed in range(len(SHAPES[name])):
        term = np.kron(term, hermitian(2, seed))
    env = tn.contract(tn.IPEPS(near_product((2, 2, 2, 2, 2), 4, size=0.06)), 6)
    h, _ = tn.effective_matrices(env, tn.Model({SHAPES[name]: term}), GENERIC)
    size = np.linalg.norm(h, 2)
    assert np.linalg.norm(h - h.conj().T, 2) < 1e-7 * size
    assert np.linalg.norm(h @ orthonormal(null_vectors(env.state, GENERIC)), 2) < 1e-4 * size


def test_a_complex_model_on_a_real_state():
    model = tn.Model({EAST: DOT + 0.3 * DM, SOUTH: DOT, HERE: 0.2 * SY})
    real, rephased = (tn.contract(tn.IPEPS(z * skewed(0, float)), 6) for z in (1, np.exp(0.3j)))
    assert real.energy(model) == pytest.approx(rephased.energy(model), abs=1e-12)
    for k in (GENERIC, (np.pi, 0)):
        found, expected = (tn.effective_matrices(env, model, k) for env in (real, rephased))
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)
        found, expected = (tn.single_mode(env, model, k, "S+") for env in (real, rephased))
        assert found == pytest.approx(expected, abs=1e-7)
