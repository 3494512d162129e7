"""Arrays stay on the device: each step moves only the few numbers that steer it."""

import itertools
from collections import Counter

import numpy as np
import pytest

import tnexci as tn
from tests.scripts.regression import tensor
from tests.support.strict_cupy import machine
from tnexci.ctm.convergence import iteration
from tnexci.derivatives import gmres


@pytest.fixture
def transfers(monkeypatch):
    monkeypatch.setattr(machine, "transfers", [])
    return machine.transfers


@pytest.mark.parametrize(
    ("D", "chi", "disorder", "cuts", "values", "decompositions"),
    [(2, 5, 0.0, 1, 20, 2), (2, 6, 0.04j, 4, 24, 2), (3, 16, 0.03, 4, 32, 3)],
)
def test_ctm_step_reads_only_singular_values_and_changes(
    monkeypatch, transfers, D, chi, disorder, cuts, values, decompositions
):
    ends, made = [], iteration.Iterate
    monkeypatch.setattr(
        iteration, "Iterate", lambda **fields: ends.append(len(transfers)) or made(**fields)
    )
    tn.contract(tn.IPEPS(tensor(D, disorder)), chi, "strict")
    # In the first steps χ is still growing, and subspace iteration is given its start.
    steps = [transfers[start:stop] for start, stop in itertools.pairwise(ends[3:])]
    assert len(steps) >= 3
    for step in steps:
        count = Counter(kind for kind, _ in step)
        assert count["upload"] == 0
        assert 1 <= count["download"] <= cuts + 1
        assert count["status"] <= decompositions * cuts
        assert sum(size for kind, size in step if kind == "download") <= cuts * (values + 2)


def test_gmres_step_reads_one_column_of_overlaps(monkeypatch, transfers):
    solve, solves = gmres.solve, []

    def watched(engine, jacobian, rhs, *args, **kwargs):
        starts = []

        def apply(rows):
            starts.append(len(transfers))
            result = jacobian(rows)
            # J is linearised on first use, which inverts a few χ × χ matrices.
            if len(starts) == 1:
                starts[0] = len(transfers)
            return result

        before = len(transfers)
        result = solve(engine, apply, rhs, *args, **kwargs)
        solves.append((rhs.shape[0], starts, transfers[before:]))
        return result

    monkeypatch.setattr(gmres, "solve", watched)
    env = tn.contract(tn.IPEPS(tensor(2, 0.04), rotation="neel"), 6, "strict")
    tn.effective_matrices(env, tn.models.j1j2(), (1.1, 0.4))
    assert max(rows for rows, _, _ in solves) == 32  # on a GPU, all columns go in one batch
    for rows, starts, whole in solves:
        assert 3 < len(starts) < gmres.RESTART
        for n, (start, stop) in enumerate(itertools.pairwise(starts), 1):
            assert transfers[start:stop] == [("download", rows * (n + 1))]
        moved = [size for kind, size in whole if kind != "status"]
        assert len(moved) <= len(starts) + 3
        assert max(moved) <= rows * (gmres.RESTART + 1)


def test_no_corner_or_edge_crosses_between_input_and_result(transfers):
    """At this χ a corner is larger than the columns and singular values that may cross."""
    chi, model = 14, tn.models.j1j2()
    env = tn.contract(tn.IPEPS(tensor(2, 0.1), rotation="neel"), chi, "strict")
    env.energy(model)
    tn.static_structure_factor(env, (1.1, 0.4), "Sy")
    tn.single_mode(env, model, (np.pi, 0), "Sy")
    # The largest is a B, with its real and imaginary parts apart.
    assert max(size for _, size in transfers) <= 2 * env.state.tensors[0].size < env.chi**2
