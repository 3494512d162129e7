"""Results with the RPA, interpolation, ladders or neutrons open whole, and go on as they began.

The expected numbers are those that the release itself read from these files.
"""

import h5py
import numpy as np
import pytest

import tnexci as tn
from tests.release.test_files import seconds
from tests.support.paths import RELEASES
from tests.support.release.interface import read_csv
from tests.support.release.samples import RUNS, SEARCHES, layered_state, observed

pytestmark = [
    pytest.mark.usefixtures("copied"),
    pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


@pytest.fixture(
    scope="module", params=sorted(RELEASES.glob("*/rpa.h5")), ids=lambda p: p.parent.name
)
def release(request):
    return request.param.parent


def assert_numbers(result, stored, tolerance):
    now = observed(result, stored["job"]["spectrum"]["operators"][0])
    assert not result.failures and now["method"] == stored["method"]
    for name, expected in stored["numbers"].items():
        # The run's width is exact, and a curve between solved momenta is only as good as promised.
        allowed = 1e-10 if name in ("goal", "fwhm") else tolerance
        if name == "curves":
            allowed = np.where(stored["solved"], tolerance, 0.1)[:, None]
        difference = abs(np.subtract(now["numbers"][name], expected))
        assert np.all(difference <= allowed * np.max(np.abs(expected))), name
    return now


def test_a_state_with_spins_out_of_the_plane_opens_whole():
    state, expected = tn.load_state("layered.h5"), layered_state()
    np.testing.assert_array_equal(state.tensors, expected.tensors)
    assert state.lattice.positions == expected.lattice.positions


@pytest.mark.parametrize("name", RUNS)
def test_a_result_opens_with_the_numbers_that_it_had(name, values):
    stored = values["runs"][name]
    now = assert_numbers(tn.load_result(f"{name}.h5"), stored, 1e-8)
    assert now["solved"] == stored["solved"]
    assert now["interpolation_error"] == stored["interpolation_error"]


@pytest.mark.parametrize("name", RUNS)
def test_running_a_finished_job_again_solves_nothing(name, values):
    stored, before = values["runs"][name], seconds(f"{name}.h5")
    assert_numbers(tn.run(stored["job"], f"{name}.h5"), stored, 1e-8)
    assert seconds(f"{name}.h5") == before


@pytest.mark.parametrize("name", RUNS)
def test_a_stopped_run_keeps_its_work_and_its_width(name, values, copied):
    stored, output = values["runs"][name], f"{name}-stopped.h5"
    (piece,) = copied.glob(f"{output}.parts/k-*.h5")
    before = seconds(piece)
    result = tn.run(stored["job"], output)
    assert seconds(output).items() >= before.items()
    if name == "interpolated":  # where it solves next may improve from release to release
        kept = {key: stored["numbers"][key] for key in ("energy", "curves")}
        stored = stored | {"numbers": kept, "solved": result.solved & np.array(stored["solved"])}
    assert_numbers(result, stored, 0.04)  # the adaptive solver's tolerance


def test_a_momentum_added_to_a_result_has_the_width_of_the_others(values):
    job = values["runs"]["large_spin"]["job"]
    more = job["spectrum"] | {"momenta": [*job["spectrum"]["momenta"], "S"]}
    first, _, added = tn.run(job | {"spectrum": more}, "large_spin.h5").spectra
    assert (added.goal.eta, added.goal.window) == (first.goal.eta, first.goal.window)
    assert not added.goal.stops_at_chi
    assert added.lowest_pole("Sy").energy == pytest.approx(10, rel=1e-4)  # 4 S J


@pytest.mark.parametrize("name", ["rpa", "interpolated"])
def test_the_table_has_the_same_columns_and_solved_rows(name):
    tn.load_result(f"{name}.h5").to_csv("new.csv")
    tables = [read_csv(path) for path in (f"{name}.csv", "new.csv")]
    solved = ([row for row in rows if row["status"] != "interpolated"] for rows in tables)
    assert len({frozenset((row["index"], row["status"]) for row in rows) for rows in tables}) == 1
    for old, new in zip(*solved, strict=True):
        assert set(old) <= set(new)
        for column in old:
            if column.startswith(("k", "energy", "weight_", "first_moment_")):
                assert float(new[column]) == pytest.approx(float(old[column]), abs=1e-8)


@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_with_the_defaults_of_its_release_goes_on(name, values):
    (model, options), stored = SEARCHES[name], values["searches"][name]
    with h5py.File(f"{name}.h5", "a") as file:
        file["search/history"][0, 0] = 7.0
    ground = tn.optimize(model(), max_steps=4, checkpoint=f"{name}.h5", **options)
    assert ground.history[0].energy == 7.0
    assert [list(step) for step in ground.history[1:3]] == stored["history"][1:3]
    assert [rival.energy for rival in ground.candidates[1:]] == stored["candidates"][1:]
