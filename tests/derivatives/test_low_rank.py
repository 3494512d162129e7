"""Plaquettes with truncated seams, against whole ones."""

import dataclasses

import numpy as np
import pytest
import scipy

import tnexci as tn
from tests.support import blocks
from tests.support.paths import DATA
from tests.support.policy import replace_policy
from tests.support.samples import (
    GENERIC,
    HALF_TURN,
    QUARTER_TURN,
    heisenberg,
    noise,
    on_leg,
    skewed,
    symmetrised,
)
from tnexci.spectra.matrices.null_vectors import null_vectors, orthonormal
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.options import SpectrumOptions

TRIANGULAR, SQUARE = tn.models.triangular_j1j2(), heisenberg(j2=0.3)
ONE_MORE_STATE = [(0, 1)] + [(0, 0)] * 4


@pytest.fixture
def sums_for(monkeypatch):
    """Small jobs count as sizeable, and truncating always or never pays."""

    def make(env, model, pays=True, tolerance=1e-4, **options):
        replace_policy(monkeypatch, sizeable_from=1, low_rank_share=100 * pays)
        options = SpectrumOptions(solve_tolerance=tolerance, method="rpa", **options)
        return LatticeSums.of(env, model, options)

    return make


@pytest.fixture(scope="module")
def spiral():
    return tn.contract(tn.load_state(DATA / "triangular_D3.h5"), 12)


def is_truncated(sums, period=4):
    with sums._derivatives(period) as derivatives:
        return not any(window.is_plaquette for window in derivatives.hamiltonian.windows)


def assert_within_the_error_of_chi(sums_for, env, model, on_engine=None):
    null = orthonormal(null_vectors(env.fixed_point.state, GENERIC))
    rows = np.array([null @ noise(null.shape[1:], 0), noise(null.shape[:1], 1)])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    results = []
    for pays in (False, True):
        sums = sums_for(on_engine if pays and on_engine else env, model, pays)
        assert is_truncated(sums) == pays
        results.append(np.vstack([*sums.apply(GENERIC, rows), sums.gradient(4)]))
    assert np.linalg.norm(results[0][1]) > 100 * env.truncation_error
    assert np.linalg.norm(results[1] - results[0], axis=1).max() < env.truncation_error


def test_truncated_seams_add_less_than_the_error_of_chi(sums_for, spiral):
    assert_within_the_error_of_chi(sums_for, spiral, TRIANGULAR)


def test_truncated_seams_on_a_cell_of_unlike_spins_one(sums_for):
    tensors = [np.pad(skewed(seed, size=0.1), ONE_MORE_STATE) for seed in (1, 2)]
    tensors = [x + 0.1 * noise(x.shape, 3 + n) for n, x in enumerate(tensors)]
    env = tn.contract(tn.IPEPS(tensors, [[0, 1], [1, 0]]), 5)
    assert_within_the_error_of_chi(sums_for, env, tn.spin_model({1: 1.0, 2: 0.4}, spin=1))


@pytest.mark.slow
def test_truncated_seams_on_each_engine(sums_for, backend):
    state = tn.IPEPS(skewed(1, size=0.1), rotation="neel")
    on_engine = tn.contract(state, 4, backend)
    assert_within_the_error_of_chi(sums_for, tn.contract(state, 4), SQUARE, on_engine)


@pytest.mark.parametrize("period", [pytest.param(1, marks=pytest.mark.slow), 4])
def test_truncated_seams_in_blocks(sums_for, period):
    tensor = symmetrised(blocks.neel((0, -1, 0))[0].site_tensors[0], QUARTER_TURN)
    state = tn.IPEPS(tensor, rotation="neel")
    rows = symmetrised(noise(tensor.shape, 0, float), QUARTER_TURN).reshape(1, -1)
    rows /= np.linalg.norm(rows)
    dense, blocked = (tn.contract(state, 5, blocks=choice) for choice in (False, True))
    whole = sums_for(dense, SQUARE, pays=False).apply((0, 0), rows, period)
    sums = sums_for(blocked, SQUARE)
    assert is_truncated(sums, period)
    errors = np.subtract(sums.apply((0, 0), rows, period), whole)
    assert np.linalg.norm(errors, axis=2).max() < dense.truncation_error


def test_a_symmetry_costs_no_energy_in_a_truncated_plaquette(sums_for, spiral):
    """Turning every spin within the spiral's plane must not move the projectors."""
    sums, turn = sums_for(spiral, TRIANGULAR), scipy.linalg.expm([[0, 0.6], [-0.6, 0]])
    with sums._derivatives(4) as derivatives:
        terms, engine = derivatives.hamiltonian, derivatives.engine
    values = terms.with_operators(engine, spiral.fixed_point.tensors(derivatives.response.layout))
    turned = {
        key: np.tensordot(turn, x, 1) if key.kind in ("ket", "bra") else x
        for key, x in values.items()
    }
    assert is_truncated(sums)
    assert terms.total(engine, turned) == pytest.approx(terms.total(engine, values), abs=1e-11)


@pytest.mark.parametrize("k", [(0, 0), (np.pi, 0)])
def test_half_a_truncated_plaquette_stands_for_the_whole(sums_for, k):
    tensor = symmetrised(skewed(1, float, size=0.2), HALF_TURN)
    sums = sums_for(tn.contract(tn.IPEPS(tensor, rotation="neel"), 3), SQUARE)
    rows = symmetrised(noise((2,) * 5, 0, float), HALF_TURN).reshape(1, -1)
    assert is_truncated(sums)
    for halved, whole in zip(sums.apply(k, rows, 2), sums.apply(k, rows), strict=True):
        assert np.linalg.norm(halved - whole) < 2e-4 * np.linalg.norm(whole)


def test_fine_solves_and_other_schemes_keep_whole_plaquettes(sums_for, spiral):
    assert not is_truncated(sums_for(spiral, TRIANGULAR, tolerance=1e-6))
    assert not is_truncated(sums_for(spiral, TRIANGULAR, scheme="frozen"))


def test_a_nearly_idle_bond_keeps_whole_plaquettes(sums_for):
    """Its singular values are so small that the projectors would magnify rounding."""
    weak = np.diag([1, 0.01])
    tensor = on_leg(weak, on_leg(weak, skewed(1, size=0.2), 1), 3)
    sums = sums_for(tn.contract(tn.IPEPS(tensor), 4), SQUARE)
    sums.policy = dataclasses.replace(sums.policy, window_error=1e-4)
    assert not is_truncated(sums)


def test_an_empty_physical_state_keeps_whole_plaquettes(sums_for):
    """The projectors could not see the excitations that fill it."""
    tensor = np.pad(skewed(1, size=0.1), ONE_MORE_STATE)
    env = tn.contract(tn.IPEPS(tensor), 4)
    assert not is_truncated(sums_for(env, tn.spin_model({1: 1.0, 2: 0.4}, spin=1)))
