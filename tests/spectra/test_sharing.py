"""A frame momentum is solved once, and serves every laboratory momentum and operator."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import tnexci as tn
from tests.support.running import assert_same
from tests.support.samples import UP, assert_same_poles, near_product
from tests.support.spirals import chains
from tnexci.runs.job.groups import grouped
from tnexci.spectra import sharing
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.solvers import full

pytestmark = pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")

TRIANGULAR = tn.models.triangular_j1j2()
K, Q = np.array([0.7, 0.4]), np.array(TRIANGULAR.rotation.q)
SPINS = ["Sx", "Sy", "Sz"]


def spiral(tensor=None, rotation=TRIANGULAR.rotation):
    """With bonds along the rows only, which is cheap, and no symmetry."""
    tensor = near_product((2, 1, 2, 1, 2), 0) if tensor is None else tensor
    return tn.IPEPS(tensor, rotation=rotation, lattice="triangular")


def run(path, momenta, state=None, executor=None, **options):
    spectrum = {"momenta": [list(k) for k in momenta], "operators": SPINS} | options
    tables = {"model": TRIANGULAR, "state": state or spiral(), "contraction": {"chi": 4}}
    return tn.run(tables | {"spectrum": spectrum}, path, executor=executor)


def test_three_frame_momenta_serve_three_calls(solves):
    env = tn.contract(spiral(), 4)
    spectra = [tn.excitations(env, TRIANGULAR, K + n * Q, op, "full") for n, op in enumerate(SPINS)]
    spectra += [tn.excitations(env, TRIANGULAR, K + n * Q, "Sx", "full") for n in (1, 2)]
    assert len(solves) == 3
    plain = tn.excitations(env, TRIANGULAR, K + 2 * Q, "Sx", "full", symmetry=False)
    assert_same_poles(spectra[-1], plain, "Sx", 1e-7)


def test_an_adaptive_solution_serves_only_the_operators_that_it_converged(solves):
    env, counts = tn.contract(spiral(), 4), []
    for k, op in ((K, "Sx"), (K, "Sz"), (K + Q, "Sy")):
        tn.excitations(env, TRIANGULAR, k, op, "adaptive")
        counts.append(len(solves))
    assert counts == [2, 2, 3]  # Sx and Sz are made of the same two harmonics, and Sy is not


def test_a_run_solves_with_the_seeds_of_all_who_need_a_momentum(tmp_path, solves):
    momenta = [K, K + Q, K - Q]
    result = run(tmp_path / "a.h5", momenta, solver="adaptive")
    assert len(solves) == 3
    plain = tn.excitations(result.environment, TRIANGULAR, K - Q, SPINS, "full", symmetry=False)
    for operator in SPINS:
        assert_same_poles(result.spectra[2], plain, operator, 1e-4)
    run(tmp_path / "b.h5", [K / 2], solver="adaptive")
    later = run(tmp_path / "b.h5", momenta, solver="adaptive")
    assert_same(later, result)


@pytest.mark.slow
def test_a_run_with_rough_mirrors_is_the_same_when_resumed_or_shared_out(
    tmp_path, solves, monkeypatch
):
    momenta, options = [K, K / 2, Q - K, -K / 2], {"state": chains(1e-4), "operators": ["Sy", "S+"]}
    whole = run(tmp_path / "a.h5", momenta, **options)
    assert len(solves) == 6
    solves.clear()

    def stopping(*arguments, solve=full.solve):
        if len(solves) == 4:  # within the second group
            raise KeyboardInterrupt
        return solve(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(full, "solve", stopping)
        run(tmp_path / "b.h5", momenta, **options)
    with ThreadPoolExecutor(1) as executor:
        assert_same(run(tmp_path / "b.h5", momenta, executor=executor, **options), whole)
    assert len(solves) == 7


@pytest.mark.parametrize("method", ["variational", "rpa"])
def test_a_reciprocal_vector_of_the_cell_changes_only_phases(solves, method):
    env = tn.contract(spiral(UP, tn.Spiral(Q + 0.0, "x")).unfolded(), 1)
    tn.excitations(env, TRIANGULAR, K, "Sy", method=method)
    for k in (K + Q, Q - K) if method == "rpa" else (K + Q,):
        solves.clear()
        found = tn.excitations(env, TRIANGULAR, k, "S+", method=method)
        assert not solves
        plain = tn.excitations(env, TRIANGULAR, k, "S+", method=method, symmetry=False)
        assert_same_poles(found, plain, "S+", 1e-7)


def test_an_incommensurate_chain_is_cut_into_groups_that_a_resumed_run_finds_again():
    q = np.array([0.9, 0.0])
    env, options = tn.contract(spiral(rotation=tn.Spiral(q)), 4), SpectrumOptions(operators=SPINS)
    sums = LatticeSums.of(env, TRIANGULAR, options)
    momenta = [tuple(K + n * q) for n in np.random.default_rng(0).permutation(30)]
    groups = grouped(sums, options, momenta)
    assert sorted(k for group in groups for k in group) == sorted(momenta)
    assert max(map(len, groups)) == 6 and len(groups) < 10
    left = [k for k in momenta if not any(k in group for group in groups[::2])]
    assert grouped(sums, options, left) == groups[1::2]


def test_an_environment_forgets_its_oldest_solutions(solves, monkeypatch):
    monkeypatch.setattr(sharing, "_KEPT_BYTES", 5000)  # room for two of these
    env = tn.contract(spiral(UP), 1)
    for scale in (1, 2, 1, 3, 1, 2):
        tn.excitations(env, TRIANGULAR, scale * K, "Sy")
    assert len(solves) == 4
