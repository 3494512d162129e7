"""Files that a release wrote open whole, and its unfinished work goes on where it stopped.

Work that is done again gives the same numbers as work that is reused. To tell the two apart, the
tests mark the stored numbers and look for the mark in the result.
"""

import h5py
import numpy as np
import pytest

import tnexci as tn
from tests.support.release.interface import read_csv
from tests.support.release.samples import unusual_state

pytestmark = [
    pytest.mark.usefixtures("copied"),
    pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),  # such as that a file is damaged
]


def assert_spectrum(spectrum, stored, operator, tolerance, factor=1):
    """At the release's rank, and level by level, since a degenerate level has no fixed basis."""
    energies = np.array(stored["energies"])
    spectrum = spectrum.with_rank(len(energies))
    assert spectrum.k == pytest.approx(stored["k"], abs=1e-14)
    np.testing.assert_allclose(spectrum.energies, factor * energies, rtol=tolerance)
    same_level = abs(energies[:, None] - energies) < 1e-6
    found, expected = same_level @ spectrum.weights(operator), same_level @ stored["weights"]
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def assert_result(result, stored, tolerance):
    assert not result.failures
    assert result.energy == pytest.approx(stored["energy"], abs=tolerance)
    for spectrum, expected in zip(result.spectra, stored["spectra"], strict=True):
        assert_spectrum(spectrum, expected, stored["operator"], tolerance)


def seconds(path):
    """The time that each saved spectrum took, which no second calculation would repeat."""
    with h5py.File(path) as file:
        return {name: group.attrs["seconds"] for name, group in file["computed"].items()}


def test_a_state_opens_whole():
    state, expected = tn.load_state("state.h5"), unusual_state()
    for tensor, original in zip(state.tensors, expected.tensors, strict=True):
        np.testing.assert_array_equal(tensor, original)
    assert (state.pattern, state.rotation) == (expected.pattern, expected.rotation)
    for name in ("vectors", "positions", "spins", "points", "pattern", "name"):
        assert getattr(state.lattice, name) == getattr(expected.lattice, name)
    found = tn.files.describe("state.h5")
    assert (found["rotation"], found["not_recorded"]) == ({"q": [0.25, -1.5], "axis": "z"}, [])


def test_a_result_opens_whole(values):
    result, stored = tn.load_result("result.h5"), values["result"]
    assert_result(result, stored, 1e-10)
    assert (result.labels, result.momenta.labels) == (("X", "S"), ("X", "S"))
    assert result.operators == ("Sy",) and result.versions["tnexci"]
    assert result.job["spectrum"].items() >= stored["job"]["spectrum"].items()
    np.testing.assert_array_equal(tn.load_state("result.h5").tensors, result.state.tensors)
    assert result.environment.energy(result.model) == pytest.approx(stored["energy"], abs=1e-12)
    for index, spectrum in enumerate(result.spectra):
        assert spectrum.rank == len(stored["spectra"][index]["energies"]) == len(spectrum.tensors)
        assert spectrum.solver == "adaptive" and spectrum.goal.eta == pytest.approx(0.1)
        assert set(spectrum.sectors) == {1} and spectrum.state.cell.size == 2
        assert np.all(spectrum.numerical_errors > 0) and spectrum.report.chi == 6


def test_a_result_takes_more_momenta_and_keeps_those_it_has(values):
    job, before = values["result"]["job"], seconds("result.h5")
    longer = tn.run(job | {"spectrum": job["spectrum"] | {"points": 3}}, "result.h5")
    assert longer.spectra[1].rank and len(seconds("result.h5")) == 3
    assert seconds("result.h5").items() >= before.items()
    assert_result(tn.run(job, "result.h5"), values["result"], 1e-10)


def test_the_table_has_the_same_columns_and_rows():
    tn.load_result("result.h5").to_csv("new.csv")
    for old, new in zip(read_csv("poles.csv"), read_csv("new.csv"), strict=True):
        assert list(new)[: len(old)] == list(old)
        for name in ("index", "label", "status", "converged"):
            assert new[name] == old[name]
        for name in ("kx", "ky", "distance", "energy", "weight_Sy"):
            assert float(new[name]) == pytest.approx(float(old[name]), abs=1e-9)


def test_an_unfinished_run_ends_as_an_undisturbed_one(values, copied):
    parts, stored = copied / "unfinished.h5.parts", values["unfinished"]
    (piece,) = parts.glob("k-*.h5")
    before = seconds(piece)
    assert tn.estimate_run(stored["job"], "unfinished.h5").done == 1
    assert_result(tn.run(stored["job"], "unfinished.h5"), stored, 1e-6)
    assert seconds("unfinished.h5").items() >= before.items() and not parts.exists()


def test_an_unfinished_run_uses_its_environment_and_every_saved_column(values, copied):
    """H is doubled in the saved columns, which doubles the energies if none is solved again."""
    parts, stored = copied / "unfinished.h5.parts", values["unfinished"]
    with h5py.File(parts / "environment.h5", "a") as file:
        file["environment"].attrs["energy"] = 7.0
    for path in parts.glob("columns/*/*.h5"):
        with h5py.File(path, "a") as file:
            for batch in file.values():
                batch["h"][...] = 2 * batch["h"][()]
    result = tn.run(stored["job"], "unfinished.h5")
    assert result.energy == 7.0
    assert_spectrum(result.spectra[1], stored["spectra"][1], stored["operator"], 1e-8, factor=2)


def test_a_run_stopped_in_its_search_ends_as_an_undisturbed_one(values):
    result, stored = tn.run(values["searching"]["job"], "searching.h5"), values["searching"]
    assert result.energy == pytest.approx(stored["energy"], abs=1e-6)
    (spectrum,) = stored["spectra"]
    brightest = spectrum["energies"][np.argmax(spectrum["weights"])]
    assert result.spectra[0].lowest_pole("Sy").energy == pytest.approx(brightest, rel=2e-3)


def test_a_run_stopped_in_its_search_keeps_the_steps_taken(values):
    """It is allowed one step in all. Only the saved ones can then bring the energy this low."""
    stored = values["searching"]
    job = stored["job"] | {"state": stored["job"]["state"] | {"max_steps": 1}}
    assert tn.run(job, "searching.h5").energy == pytest.approx(stored["saved_energy"], abs=1e-4)
    assert tn.run(job, "afresh.h5").energy > stored["saved_energy"] + 1e-3


def test_a_checkpoint_opens_as_a_state_and_its_search_goes_on(values):
    stored, model = values["checkpoint"], tn.models.j1j2()
    energy = tn.contract(tn.load_state("checkpoint.h5"), 8).energy(model)
    assert energy == pytest.approx(stored["history"][-1][0], abs=1e-4)
    with h5py.File("checkpoint.h5", "a") as file:
        file["search/history"][0, 0] = 7.0
    found = tn.optimize(model, checkpoint="checkpoint.h5", **stored["options"])
    assert found.converged and found.energy == pytest.approx(stored["energy"], abs=1e-6)
    assert found.history[0].energy == 7.0
    assert [list(step) for step in found.history[1:3]] == stored["history"][1:]


def test_a_result_of_the_one_method_that_there_was_takes_no_spectra_of_another(values):
    job = values["result"]["job"]
    with pytest.raises(tn.InputError, match="method = variational"):
        tn.run(job | {"spectrum": job["spectrum"] | {"method": "rpa"}}, "result.h5")
