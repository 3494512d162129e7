"""Momentum from an expanded unit cell, against the shift and against a state written out on it."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.engines import available
from tests.support.samples import (
    GENERIC,
    UP,
    ferromagnet,
    heisenberg,
    lattice_sums,
    near_product,
    noise,
    skewed,
)
from tnexci.spectra.matrices import expanded_cell

K = (2 * np.pi / 3, np.pi / 2)
IRRATIONAL = (0.7, -1.9)


@pytest.fixture(scope="module")
def env():
    return tn.contract(tn.IPEPS(skewed(), rotation="neel"), 4)


def test_shift_matches_unit_cell_expansion(env):
    """On a complex state with no symmetry."""
    shift, cell = (
        tn.effective_matrices(env, heisenberg(0.2), K, phases=phases)
        for phases in ("shift", "cell")
    )
    np.testing.assert_allclose(cell, shift, rtol=0, atol=1e-7)
    for operator in ("Sy", "S+"):
        found = tn.static_structure_factor(env, K, operator, phases="cell")
        assert found == pytest.approx(tn.static_structure_factor(env, K, operator), abs=1e-8)


def test_tiling_matches_a_state_written_out_on_the_cell():
    """Three separate tensors, contracted afresh, with the phases put on B by hand."""
    tensor, model, row = skewed(), heisenberg(), noise((1, 32), 1)
    small, large = tn.IPEPS(tensor), tn.IPEPS([tensor] * 3, [[0, 1, 2], [2, 0, 1], [1, 2, 0]])
    k = (2 * np.pi / 3, -2 * np.pi / 3)
    phases = np.exp(1j * np.dot(large.cell.positions, k))
    whole = lattice_sums(tn.contract(large, 4), model, 1e-10).apply((0, 0), np.kron(phases, row))
    tiled = lattice_sums(tn.contract(small, 4), model, 1e-10, phases="cell").apply(k, row)
    np.testing.assert_allclose(np.kron(phases, tiled), whole, rtol=0, atol=1e-7)


@pytest.mark.parametrize("k", [K, (np.pi, 0), (0, 0)])
def test_real_state_of_period_three(k):
    tensors = [near_product((2,) * 5, seed, float) for seed in range(2)]
    env = tn.contract(tn.IPEPS(tensors, [[0, 0, 1]]), 3)
    shift, cell = (tn.single_mode(env, heisenberg(), k, "Sx", phases=p) for p in ("shift", "cell"))
    assert cell == pytest.approx(shift, abs=1e-7)


@pytest.mark.parametrize("k", [GENERIC, IRRATIONAL])
def test_magnon_has_the_right_sign_of_k(backend, k):
    env = tn.contract(tn.IPEPS(UP), 1, backend)
    spectrum = tn.excitations(env, ferromagnet(), k, "S-", phases="cell")
    exact = 2.7 - np.cos(k[0]) - np.cos(k[1]) + 0.3 * np.sin(k[0])
    assert spectrum.lowest_pole("S-") == pytest.approx((exact, 1), abs=1e-9)


def test_partial_contraction_grows_until_it_matches_the_shift(monkeypatch):
    monkeypatch.setattr(expanded_cell, "first_radius", lambda *_: 1)
    env, row = tn.contract(tn.IPEPS(near_product((2,) * 5, 0)), 3), noise((1, 32), 1) / 8
    problem = lattice_sums(env, heisenberg(), 1e-6, phases="cell")
    expected = lattice_sums(env, heisenberg(), 1e-10).apply(IRRATIONAL, row)
    np.testing.assert_allclose(problem.apply(IRRATIONAL, row), expected, rtol=0, atol=5e-6)
    assert problem._radius > 3


def test_partial_contraction_refuses_to_stop_short(env, monkeypatch):
    monkeypatch.setattr(expanded_cell, "first_radius", lambda *_: 2)
    monkeypatch.setattr(expanded_cell, "_LARGEST_RADIUS", 2)
    with pytest.raises(tn.ConvergenceError, match="correlations do not fall"):
        tn.static_structure_factor(env, IRRATIONAL, "Sy", phases="cell")


def test_a_cell_too_large_for_the_memory_is_refused(env):
    with pytest.raises(tn.InputError, match=r"phases='cell', on \d+ positions"):
        tn.static_structure_factor(env, IRRATIONAL, "Sy", phases="cell", memory=0.01)


@pytest.mark.parametrize(("dtype", "least", "most"), [(float, 0, 1e-9), (complex, 1e-8, 1e-4)])
def test_shift_under_svd_is_exact_for_real_states_only(dtype, least, most):
    env = tn.contract(tn.IPEPS(skewed(dtype=dtype), rotation="neel"), 3, available("torch").name)
    shift, cell = (
        tn.static_structure_factor(env, K, "Sy", scheme="svd", phases=p) for p in ("shift", "cell")
    )
    assert least <= abs(shift - cell) < most


def test_complex_svd_gives_a_hermitian_h_on_the_cell():
    env = tn.contract(tn.IPEPS(skewed(), rotation="neel"), 3, available("torch").name)
    problem = lattice_sums(env, heisenberg(), 1e-9, scheme="svd", phases="cell", svd_gauge=0)
    rows = noise((2, 32), 2) / 8
    h = rows.conj() @ problem.apply((2 * np.pi / 3, 0), rows)[0].T
    assert abs(h[0, 1]) > 1e-3
    np.testing.assert_allclose(h, h.conj().T, rtol=0, atol=1e-7)
