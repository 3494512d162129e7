"""The search leaves the gauge of the bonds alone."""

import numpy as np
import pytest

import tnexci as tn
from tnexci.ground.gauge import gauge_directions
from tnexci.ground.objective import Objective
from tnexci.ground.options import SearchOptions
from tnexci.ground.start import prepare

MODEL = tn.models.xxz(jz=2, h=1)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"pattern": [[0]]}, 2 * 3),  # the traceless Hermitian matrices on two bonds
        ({"pattern": [[0]], "dtype": float}, 2 * 2),
        ({"pattern": [[0]], "symmetry": "c4v"}, 0),
        ({"pattern": [[0, 0, 1]]}, 3 * 3),  # the bonds along a row share one gauge
    ],
)
def test_the_directions_of_the_gauge_leave_the_state_as_it_is(options, count):
    space, vector, _ = prepare(MODEL, SearchOptions(2, 8, **options))
    rows = gauge_directions(space, vector)
    assert len(rows) == count
    step = 1e-5 * np.cos(np.arange(count)) @ rows
    states = (space.state(vector + n * step) for n in (-1, 1))
    below, above = (tn.contract(state, 8).fixed_point.energy(MODEL) for state in states)
    assert abs(above - below) < 1e-10


def test_a_coarse_truncation_puts_no_force_on_the_gauge():
    space, vector, _ = prepare(MODEL, SearchOptions(2, 2, pattern=[[0]]))
    vector = vector + 0.1 * np.cos(np.arange(len(vector)) ** 2)
    here = Objective(space, MODEL, "numpy", None).at(vector, 2, 1e-3, None)
    assert np.abs(gauge_directions(space, vector) @ here.gradient).max() < 1e-12
