"""The environment: its fixed point, and what is measured in it."""

import pickle

import numpy as np
import pytest

import tnexci as tn
from tests.support.patch import Patch
from tests.support.policy import replace_policy
from tests.support.samples import (
    CHECKERBOARD,
    DOT,
    GENERIC,
    HALF_TURN,
    MIRROR,
    QUARTER_TURN,
    SX,
    SZ,
    UP,
    aklt_tensor,
    heisenberg,
    ising_tensor,
    near_product,
    neel,
    noise,
    padded,
    regauged,
    skewed,
    symmetrised,
    unitary,
    vertical_singlets,
)
from tnexci.ctm import arnoldi
from tnexci.engine import get_engine

MODEL = heisenberg(j2=0.3)


@pytest.fixture(scope="module")
def uneven():
    """A cell of period three, with D = 1, 2 and 3 on different bonds, and a patch of it."""
    shapes = [(2, 2, 3, 2, 1), (2, 2, 2, 2, 3), (2, 2, 1, 2, 2)]
    tensors = [near_product(shape, seed, size=0.03) for seed, shape in enumerate(shapes)]
    state = tn.IPEPS(tensors, [[0, 1, 2]])
    return tn.contract(state, 12), Patch(state)


@pytest.mark.parametrize(
    "sites",
    [
        [(0, 0)],
        [(-1, 1)],
        [(0, 0), (1, 0)],
        [(1, 1), (1, 0)],
        [(0, 1), (1, 0)],
        [(-1, 0), (1, 0)],
        [(0, -1), (0, 1)],
        [(-1, 0), (1, 1)],
        [(1, -1), (0, 1)],
        [(0, 0), (-1, 1), (1, 0)],
        [(0, 0), (1, -1), (0, 1)],
        [(1, 1), (0, 0), (0, 1), (1, 0)],
    ],
    ids=str,
)
def test_expectation_values_match_a_finite_patch(uneven, sites):
    env, patch = uneven
    factors = noise((len(sites), 2, 2), 5) + 2 * SX
    matrix = factors[0]
    for factor in factors[1:]:
        matrix = np.kron(matrix, factor)
    expected = patch.expectation(dict(zip(sites, factors, strict=True)))
    assert env.expectation(matrix, sites) == pytest.approx(expected, rel=1e-5)


def test_expectation_values_are_in_the_laboratory_frame():
    env = tn.contract(tn.IPEPS(UP, rotation=tn.Spiral((0.4, -1.1))), 2)
    angle = 0.4 * 2 - 1.1 * 3
    assert env.expectation("Sz", (2, 3)) == pytest.approx(np.cos(angle) / 2, abs=1e-13)
    assert env.expectation("Sx", (2, 3)) == pytest.approx(np.sin(angle) / 2, abs=1e-13)
    assert env.expectation(DOT, [(0, 0), (0, 1)]) == pytest.approx(np.cos(1.1) / 4, abs=1e-13)
    assert type(env.expectation("Sy")) is float
    assert type(env.expectation("S+")) is complex


@pytest.mark.parametrize("legs", [(1, 2, 1, 2), (2, 1, 2, 1)])
def test_aklt_chains_have_their_known_correlations(legs):
    env = tn.contract(tn.IPEPS(aklt_tensor(legs), rotation="neel"), 8)
    assert env.correlation_length() == pytest.approx(1 / np.log(3), abs=1e-10)
    sz, far = tn.spin_matrices(1)[2], (4, 0) if legs[1] == 2 else (0, 4)
    assert env.expectation(np.kron(sz, sz), [(0, 0), far]) == pytest.approx(4 / 3**5, abs=1e-12)


@pytest.mark.parametrize("pattern", [[[0]], [[0, 1, 2]]])
def test_correlation_length_of_the_ising_state_is_onsagers(pattern):
    coupling = 0.25
    state = tn.IPEPS([ising_tensor(coupling)] * len(pattern[0]), pattern)
    exact = -1 / (np.log(np.tanh(coupling)) + 2 * coupling)
    # The gap is the edge of a continuum, which a finite χ approaches slowly and from above.
    coarse, fine = (tn.contract(state, chi).correlation_length() for chi in (4, 16))
    assert coarse < fine < exact
    assert fine == pytest.approx(exact, rel=0.05)


def test_correlation_length_of_product_dimer_and_cat_states():
    cat = np.zeros((2,) * 5)
    cat[(0,) * 5] = cat[(1,) * 5] = 1
    assert tn.contract(tn.IPEPS(padded(UP, 4)), 4).correlation_length() == 0
    assert tn.contract(vertical_singlets(), 4).correlation_length() == 0
    assert tn.contract(tn.IPEPS(cat), 4).correlation_length() == np.inf


@pytest.mark.parametrize("dtype", [float, complex])
def test_leading_eigenvalue_matches_a_dense_solver(dtype):
    engine, matrix = get_engine("numpy"), noise((60, 60), 3, dtype)
    with engine.scope():
        on_device, start = engine.asarray(matrix), engine.asarray(noise((60,), 4, dtype))
        value, _ = arnoldi.leading(engine, lambda x: on_device @ x, start, 1e-12, 2000)
    assert abs(value) == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-10)


def test_an_environment_prints_as_a_short_summary():
    env = tn.contract(tn.IPEPS(aklt_tensor((1, 2, 1, 2))), 4)
    assert str(env).startswith("Environment at chi = 1\n") and len(str(env).splitlines()) < 8
    for text in (str(env), env._repr_html_()):
        assert "correlation length" in text and f"{1 / np.log(3):.3g}" in text


def test_a_chi_that_the_state_cannot_fill_is_lowered():
    state = tn.IPEPS(neel(), rotation="neel")
    enough, excess = tn.contract(state, 24), tn.contract(state, 300)
    assert enough.chi == excess.chi < 24
    assert excess.energy(MODEL) == pytest.approx(enough.energy(MODEL), abs=1e-12)


def test_a_multiplet_is_never_split():
    state = tn.IPEPS(aklt_tensor(), rotation="neel")
    envs = [tn.contract(state, chi) for chi in (4, 5, 6, 7)]
    assert [env.chi for env in envs] == [4, 4, 4, 7]
    for env in envs:  # a split multiplet would break SU(2)
        squares = [env.expectation(s @ s) for s in tn.spin_matrices(2)]
        np.testing.assert_allclose(squares, 2, atol=1e-9)


def test_contraction_is_reproducible():
    first, second = (tn.contract(tn.IPEPS(near_product((2, 3, 3, 3, 3), 0)), 16) for _ in range(2))
    assert (first.steps, first.expectation(SZ)) == (second.steps, second.expectation(SZ))


@pytest.mark.parametrize(
    ("dtype", "moves", "period"),
    [(float, (QUARTER_TURN, MIRROR), 1), (complex, (QUARTER_TURN,), 1), (complex, (HALF_TURN,), 2)],
)
def test_sharing_directions_agrees_with_computing_all_four(dtype, moves, period):
    tensor = symmetrised(skewed(1, dtype, size=0.1), *moves)
    gauged = regauged(tensor, [[0]], lambda n: unitary(2, n))
    shared, plain = (tn.contract(tn.IPEPS(t, rotation="neel"), 8) for t in (tensor, gauged))
    assert (shared.fixed_point.layout.period, plain.fixed_point.layout.period) == (period, 4)
    assert shared.energy(MODEL) == pytest.approx(plain.energy(MODEL), abs=1e-10)
    assert shared.correlation_length() == pytest.approx(plain.correlation_length(), abs=1e-7)


@pytest.mark.parametrize("dtype", [float, complex])
def test_truncated_svd_agrees_with_the_full_one(monkeypatch, dtype):
    state = tn.IPEPS(padded(neel(), 3) + 0.05 * noise((2, 3, 3, 3, 3), 2, dtype), rotation="neel")
    results = []
    for large in (0, 10**6):
        replace_policy(monkeypatch, partial_svd_from=large)
        env = tn.contract(state, 8)
        results.append([env.energy(MODEL), tn.static_structure_factor(env, GENERIC, "Sy")])
    assert results[0] != results[1]  # they did take different routes
    np.testing.assert_allclose(*results, rtol=0, atol=1e-9)


def test_starting_at_half_the_chi_changes_nothing(monkeypatch):
    state = tn.IPEPS(skewed(size=0.15), rotation="neel")
    direct = tn.contract(state, 16)
    replace_policy(monkeypatch, half_chi_from=0)
    assert tn.contract(state, 16).energy(MODEL) == pytest.approx(direct.energy(MODEL), abs=1e-10)


def test_a_warm_start_from_the_fixed_point_stays_there():
    env = tn.contract(tn.IPEPS(skewed()), 8)
    assert tn.contract(env.state, 8, start=env).steps == 1


@pytest.mark.parametrize(
    ("before", "chi", "after"),
    [
        (skewed(1), 8, skewed()),
        (skewed(), 4, skewed()),
        (skewed(), 12, skewed()),
        (skewed(0, float), 8, skewed()),
        (skewed(), 8, skewed(0, float)),
        (neel(), 8, skewed()),
        (skewed(0, float), 8, neel()),
    ],
)
def test_a_warm_start_agrees_with_a_cold_one(before, chi, after):
    state = tn.IPEPS(after, rotation="neel")
    cold = tn.contract(state, 8)
    warm = tn.contract(state, 8, start=tn.contract(tn.IPEPS(before), chi))
    assert warm.energy(MODEL) == pytest.approx(cold.energy(MODEL), abs=1e-10)
    factors = [tn.static_structure_factor(env, GENERIC, "Sy") for env in (warm, cold)]
    assert factors[0] == pytest.approx(factors[1], abs=1e-8)


def test_environments_and_spectra_survive_pickling():
    state = tn.IPEPS([neel(), neel(0.3)], CHECKERBOARD, rotation="neel")
    env, model = tn.contract(state, 4), heisenberg()
    spectrum = tn.excitations(env, model, GENERIC, "Sy")
    env_copy, copy = pickle.loads(pickle.dumps((env, spectrum)))
    assert (repr(env_copy), env_copy.energy(model)) == (repr(env), env.energy(model))
    for found in (copy, tn.excitations(env_copy, model, GENERIC, "Sy")):
        np.testing.assert_allclose(found.energies, spectrum.energies, rtol=0, atol=1e-10)
        np.testing.assert_allclose(found.weights("Sy"), spectrum.weights("Sy"), atol=1e-10)
