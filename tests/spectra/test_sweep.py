"""Awkward states give a result that its error bar covers, or else a clear error."""

import pytest

from tests.scripts import sweep


@pytest.mark.parametrize("seed", [1, 2, 3], ids=sweep.KINDS[1:4])
def test_an_awkward_state_agrees_with_twice_the_chi(seed):
    outcome = sweep.run(seed)
    assert outcome.spectra, outcome.error
    assert sweep.is_finite(outcome) and sweep.agrees(outcome)


@pytest.mark.slow
def test_the_whole_sweep():
    counts = sweep.tally([sweep.run(seed) for seed in range(sweep.SIZE)])
    assert counts["finite"] == counts["results"] >= 0.95 * sweep.SIZE
    assert counts["agree"] >= 0.9 * counts["results"]
