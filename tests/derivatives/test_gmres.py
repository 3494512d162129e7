"""GMRES against a dense solve, with rows that share a space and with a rough J."""

import numpy as np
import pytest

import tnexci as tn
from tnexci.derivatives import gmres
from tnexci.engine import get_engine


def problem(dtype, rows=12, size=150):
    """A J with a dozen slow directions, as a transfer matrix has."""
    noise = np.random.default_rng(0).normal
    turn = noise(size=(size, size)) + (1j * noise(size=(size, size)) if dtype is complex else 0)
    values = np.append(np.linspace(0.5, 0.9, 12), 0.1 * noise(size=size - 12).clip(-1, 1))
    turn = np.eye(size) + 0.3 * turn / size**0.5
    return turn * values @ np.linalg.inv(turn), noise(size=(rows, size)).astype(dtype)


def residuals(j, x, rhs):
    return np.linalg.norm(x - x @ j - rhs, axis=1) / (np.linalg.norm(rhs, axis=1) + 1e-300)


@pytest.mark.parametrize("dtype", [float, complex])
def test_rows_that_share_a_space_need_fewer_steps(dtype):
    j, rhs = problem(dtype)
    found = [gmres.solve(get_engine("numpy"), lambda x: x @ j, rhs, 1e-9, s) for s in (False, True)]
    for x, _ in found:
        assert residuals(j, x, rhs).max() < 1e-9
    assert found[1][1] < 0.7 * found[0][1]


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("radius", [0.4, 3.0])
def test_looking_ahead_saves_a_step_only_where_the_jacobian_shrinks(radius, shared):
    noise = np.random.default_rng(0).normal
    j, rhs = noise(size=(300, 300)) * 0.4 / 300**0.5, noise(size=(3, 300)) + 0j
    j, rhs[1] = j - (radius - 0.4) * np.eye(300), 0
    (_, plain), (x, steps) = (
        gmres.solve(get_engine("numpy"), lambda x: x @ j, rhs, 1e-5, shared, None, look_ahead)
        for look_ahead in (False, True)
    )
    assert plain - steps == (radius < 1)
    assert residuals(j, x, rhs).max() < 1.1e-5


def test_looking_ahead_is_not_misled_by_a_source_that_the_jacobian_removes():
    j, rhs = np.diag([0.0, 0.5, -0.5]), np.array([[1, 0.01, 0.01]])
    x, _ = gmres.solve(get_engine("numpy"), lambda x: x @ j, rhs, 1e-4, look_ahead=True)
    assert residuals(j, x, rhs).max() < 1e-4


def test_shared_rows_may_be_zero_equal_or_of_any_size():
    j, rhs = problem(complex, rows=5)
    rhs[1], rhs[2], rhs[3] = 0, rhs[0], 1e-12 * rhs[3]
    x, _ = gmres.solve(get_engine("numpy"), lambda x: x @ j, rhs, 1e-8, shared=True)
    assert residuals(j, x, rhs).max() < 2e-8
    assert not x[1].any()


def test_a_rough_jacobian_takes_over_without_spoiling_the_residual():
    j, rhs = problem(float)
    wrong, uses = j * (1 + 1e-5 * np.random.default_rng(1).normal(size=j.shape)), []
    rough = gmres.Rough(lambda x: uses.append(1) or x @ wrong, 1e-5)
    x, steps = gmres.solve(get_engine("numpy"), lambda x: x @ j, rhs, 1e-7, True, rough)
    assert 0 < len(uses) < steps
    assert residuals(j, x, rhs).max() < 2e-7


@pytest.mark.parametrize("shared", [False, True])
def test_a_sum_that_diverges_is_an_error(shared):
    _, rhs = problem(float, rows=3)
    with pytest.raises(tn.ConvergenceError, match="did not converge"):
        gmres.solve(get_engine("numpy"), lambda x: x, rhs, 1e-8, shared)


@pytest.mark.parametrize("shared", [False, True])
def test_a_jacobian_in_single_precision_gives_a_solution_in_double(shared):
    j, rhs = problem(complex, rows=5)
    rhs[1], rhs[2], rounded = 0, rhs[0], j.astype(np.complex64)
    x, _ = gmres.solve(
        get_engine("numpy"), lambda x: x.astype(np.complex64) @ rounded, rhs, 1e-5, shared
    )
    assert x.dtype == complex
    assert residuals(j, x, rhs).max() < 2e-5
    assert not x[1].any()


def test_a_fine_residual_is_still_met_when_the_last_steps_are_in_single_precision():
    j, rhs = problem(complex)
    rounded, uses = j.astype(np.complex64), []
    rough = gmres.Rough(lambda x: uses.append(1) or x.astype(np.complex64) @ rounded, 3e-7)
    x, _ = gmres.solve(get_engine("numpy"), lambda x: x @ j, rhs, 1e-10, True, rough)
    assert uses
    assert residuals(j, x, rhs).max() < 2e-10
