"""The optimiser's points take few CTM steps and little precision, and are right all the same."""

import tracemalloc

import numpy as np
import pytest

import tnexci as tn
from tests.support.policy import replace_policy
from tests.support.samples import ising_tensor, skewed
from tnexci.ctm.contract import converge
from tnexci.engine import get_engine
from tnexci.ground import objective
from tnexci.ground.options import SearchOptions
from tnexci.ground.start import prepare

MODEL, CHI = tn.models.j1j2(j2=0.3), 6
C4V_D2 = -0.66023109  # of the published state, SciPost Phys. 10, 012 (2021)


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    replace_policy(monkeypatch, rough_search_from=0, least_rough_bond=0)


def neighbours(backend="numpy"):
    """A point, a step from it, and the point there by a tight contraction from scratch."""
    start = tn.IPEPS(skewed(size=0.15), rotation="neel")
    space, vector, _ = prepare(MODEL, SearchOptions(2, CHI, start=start))
    function = objective.Objective(space, MODEL, backend, None)
    here = function.at(vector, CHI, 1e-6, None)
    step = 0.01 * here.gradient / np.linalg.norm(here.gradient)
    return here, step, function.at(vector + step, CHI, 1e-6, None)


@pytest.mark.parametrize("backend", ["numpy", "strict"], indirect=True)
def test_the_energy_is_far_better_than_its_environment(backend):
    here, step, exact = neighbours(backend)
    rough = here.objective.at(here.vector + step, CHI, 2e-3, here.env)
    assert rough.env.steps < exact.env.steps / 2
    expected = tn.contract(exact.env.state, CHI).energy(MODEL)
    plain = tn.Environment(rough.env.state, rough.env).energy(MODEL)
    assert abs(rough.energy - expected) < min(1e-8, 0.1 * abs(plain - expected))
    assert np.linalg.norm(rough.gradient - exact.gradient) < 1e-4


@pytest.mark.parametrize("factor", [1, -1], ids=["good", "useless"])
def test_the_gradient_does_not_depend_on_the_guess(factor):
    here, step, exact = neighbours()
    hints = objective.Hints({key: factor * x for key, x in here._hints.multipliers.items()})
    warm = here.objective.at(here.vector + step, CHI, 1e-7, here.env, hints)
    np.testing.assert_allclose(warm.gradient, exact.gradient, rtol=0, atol=1e-7)


def test_a_slow_contraction_is_not_cut_short():
    def contracted(coupling, start, rough):
        state = tn.IPEPS(ising_tensor(coupling))
        return converge(state, 4, get_engine("numpy"), 1e-7, 999, start, 1e9, rough=rough)

    assert contracted(0.421, contracted(0.42, None, 0), 1e-3).residual < 1e-7
    assert contracted(0.101, contracted(0.1, None, 0), 1e-3).residual > 1e-7


def test_single_precision_is_used_only_while_the_gradient_dwarfs_its_error(monkeypatch):
    replace_policy(monkeypatch, hiding_noise=0)
    here, step, exact = neighbours()
    assert 1e-9 < here._hints.rounding < 1e-4
    for norm, dtype, error in ((1e-2, np.complex64, 1e-3), (1e-7, np.complex128, 1e-7)):
        there = here.objective.at(here.vector + step, CHI, norm, here.env, here._hints)
        assert {x.dtype for x in there._hints.multipliers.values()} == {np.dtype(dtype)}
        assert np.linalg.norm(there.gradient - exact.gradient) < error
        assert there.energy == pytest.approx(exact.energy, abs=1e-3 * error + 1e-9)


def test_a_search_on_rough_points_reaches_the_published_energy():
    found = tn.optimize(tn.models.j1j2(), 2, 8, symmetry="c4v")
    assert found.converged and found.check_energy == pytest.approx(C4V_D2, abs=1e-6)


@pytest.mark.parametrize("j2", [0, 0.3])
def test_a_point_takes_about_the_memory_that_is_reckoned(j2):
    model, chi = tn.models.j1j2(j2=j2), 18
    options = SearchOptions(3, chi, symmetry="c4v", start=tn.example_state(D=3))
    space, vector, _ = prepare(model, options)
    function = objective.Objective(space, model, "numpy", None)
    first = function.at(vector, chi, 1e-3, None)
    tracemalloc.start()
    try:
        objective.Point(function, vector, first.env, chi, 1e-7, 1e-3, objective.Hints({}))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak == pytest.approx(function.footprint(first.env.chi), rel=0.3)
