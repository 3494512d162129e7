"""Contractions and sums in blocks equal the dense ones."""

import functools
import pickle

import h5py
import numpy as np
import pytest

import tnexci as tn
from tests.support import blocks
from tests.support.engines import ENGINES, available
from tests.support.policy import replace_policy
from tnexci.ctm.store import read_environment, write_environment
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.options import SpectrumOptions

CASES = {"neel": 6, "plateau": 4, "paramagnet": 6}  # and their χ
K = 0.7, -1.1


def results(case, use_blocks, backend="numpy", **options):
    """H·B, N·B and M·B for a B that has every charge, and what the environment measures."""
    state, model = getattr(blocks, case)()
    env = tn.contract(state, CASES[case], backend, blocks=use_blocks, tolerance=1e-12)
    assert env.blocks is use_blocks
    sums = LatticeSums.of(
        env, model, SpectrumOptions(method="rpa", solve_tolerance=1e-11, **options)
    )
    row = np.random.default_rng(0).normal(size=(1, 2 * sums.length)).view(complex)
    measured = [env.energy(model), env.correlation_length(), *env.moments()[0]]
    return np.concatenate([*sums.apply(K, row / np.linalg.norm(row)), [measured]], axis=1)


dense = functools.cache(lambda case: results(case, False))


def _marks(backend, case):
    is_quick = (backend, case) in [("numpy", "neel"), ("numpy", "paramagnet"), ("strict", "neel")]
    return [] if is_quick else [pytest.mark.slow]


@pytest.mark.parametrize(
    ("name", "case"), [pytest.param(e, c, marks=_marks(e, c)) for e in ENGINES for c in CASES]
)
def test_blocked_sums_equal_the_dense_ones(name, case):
    np.testing.assert_allclose(results(case, True, available(name).name), dense(case), atol=1e-9)


@pytest.fixture(scope="module")
def both():
    state, model = blocks.neel()
    return [tn.contract(state, 6, blocks=x, tolerance=1e-12) for x in (True, False)], model


@pytest.mark.filterwarnings("ignore:The state is far")
@pytest.mark.parametrize("options", [{}, {"phases": "cell"}, {"scheme": "frozen"}])
def test_the_single_mode_is_the_same_in_blocks(both, options):
    envs, model = both
    one, other = (tn.single_mode(env, model, (np.pi, 0), "Sx", **options) for env in envs)
    assert one == pytest.approx(other, abs=1e-8)


def test_subspace_iteration_finds_the_same_states_sector_by_sector():
    state, _ = blocks.neel((0, -1, 0))
    env, whole = (tn.contract(state, 16, blocks=x) for x in (True, False))
    assert env.truncation_error == pytest.approx(whole.truncation_error, rel=1e-4)
    assert env.moments() == pytest.approx(whole.moments(), abs=1e-9)


def test_a_blocked_environment_is_stored_pickled_and_started_from(both, tmp_path):
    (env, _), model = both
    with h5py.File(tmp_path / "env.h5", "w") as file:
        write_environment(file, env)
        stored = read_environment(file, env.state)
    again = tn.contract(env.state, 6, blocks=True, start=env)
    as_dense = tn.contract(env.state, 6, blocks=False, start=env)
    assert again.steps <= 2 and as_dense.steps <= 2
    for other in (stored, pickle.loads(pickle.dumps(env)), again):
        assert other.blocks and other.energy(model) == pytest.approx(env.energy(model), abs=1e-11)


@pytest.mark.parametrize("case", CASES)
def test_charges_are_found_stored_and_checked(case, tmp_path):
    state, _ = getattr(blocks, case)()
    state.save(tmp_path / "state.h5")
    with h5py.File(tmp_path / "state.h5") as file:
        assert "charges" in file
    assert tn.load_state(tmp_path / "state.h5").charges == state.charges
    noisy = [x + 1e-6 * np.arange(x.size).reshape(x.shape) for x in state.tensors]
    rest = state.pattern, state.rotation, state.lattice
    with pytest.raises(tn.InputError, match="breaks its charges"):
        tn.IPEPS(noisy, *rest, state.charges)
    with pytest.raises(tn.InputError, match="no such zeros"):
        tn.contract(tn.IPEPS(noisy, *rest), 4, blocks=True)


def test_blocks_are_taken_by_themselves_only_where_they_pay(monkeypatch):
    state, _ = blocks.neel()
    assert not tn.contract(state, 4).blocks
    replace_policy(monkeypatch, blocks_from=0)
    assert tn.contract(state, 4).blocks
    assert not tn.contract(state, 4, blocks=False).blocks
    with pytest.raises(tn.InputError, match="blocks"):
        tn.contract(state, 4, blocks="yes")
