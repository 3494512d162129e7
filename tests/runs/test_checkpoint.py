"""A momentum that is interrupted goes on from its solved columns, and from no others."""

import contextlib

import numpy as np
import pytest

import tnexci as tn
from tests.support.running import job
from tnexci.derivatives.energy import EnergyDerivatives
from tnexci.spectra.matrices import saved_columns
from tnexci.spectra.matrices.batches import Batches

K, MODEL = (0.4, 0.9), tn.models.j1j2()


def fresh(chi=6):
    return tn.contract(tn.example_state(), chi)


class Solves:
    """Counts the rows solved, one at a time, and dies without a last word when told to."""

    def __init__(self, monkeypatch):
        self.count, self.width, self._limit, self._patch = 0, 1, None, monkeypatch
        apply = EnergyDerivatives.apply

        def counted(derivatives, k, rows, width):
            if self.count == self._limit:
                self._dying.setattr(saved_columns.SavedColumns, "save", lambda _: None)
                raise KeyboardInterrupt
            self.count += len(rows)
            return apply(derivatives, k, rows, width)

        monkeypatch.setattr(EnergyDerivatives, "apply", counted)
        monkeypatch.setattr(Batches, "width", lambda *_: self.width)

    @contextlib.contextmanager
    def killed_after(self, count):
        with self._patch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(saved_columns, "INTERVAL", 0)
            self._dying = patch
            self.count, self._limit = 0, count
            yield
        self.count, self._limit = 0, None


@pytest.fixture
def solves(monkeypatch):
    return Solves(monkeypatch)


@pytest.mark.parametrize(
    "options",
    [{"solver": "full"}, {"solver": "adaptive"}, {"phases": "cell", "k": "X", "operators": None}],
    ids=["full", "adaptive", "cell"],
)
def test_no_column_is_solved_twice(options, solves, tmp_path):
    options = {"k": K, "operators": "Sy"} | options
    whole = tn.excitations(fresh(), MODEL, **options)
    total = solves.count
    with solves.killed_after(2):
        tn.excitations(fresh(), MODEL, checkpoint=tmp_path / "new", **options)
    for _ in range(2):  # the second time, there is nothing left to solve
        resumed = tn.excitations(fresh(), MODEL, checkpoint=tmp_path / "new", **options)
        assert solves.count == total - 2
        np.testing.assert_allclose(resumed.energies, whole.energies, atol=1e-10)


def test_the_batch_size_may_change_and_a_damaged_file_is_passed_over(solves, tmp_path):
    whole = tn.excitations(fresh(), MODEL, K, "Sy")
    total = solves.count
    with solves.killed_after(2):
        tn.excitations(fresh(), MODEL, K, "Sy", checkpoint=tmp_path)
    damaged = min(tmp_path.iterdir())
    damaged.write_bytes(damaged.read_bytes()[:-40])
    solves.width = 100
    resumed = tn.excitations(fresh(), MODEL, K, "Sy", checkpoint=tmp_path)
    assert solves.count == total - 1
    np.testing.assert_allclose(resumed.energies, whole.energies, atol=1e-6)


@pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")
def test_columns_of_another_problem_are_never_taken(solves, tmp_path):
    solves.width = 100
    first = {"env": fresh(), "model": MODEL, "k": K, "operators": "Sy", "solve_tolerance": 1e-6}
    tn.excitations(**first, checkpoint=tmp_path)
    total = solves.count
    for change in (
        {"env": fresh(4)},
        {"model": tn.models.j1j2(j1=1 + 1e-12)},
        {"k": (0.4, 0.9 + 1e-9)},
        {"solve_tolerance": 1e-7},
        {"scheme": "frozen"},
    ):
        solves.count = 0
        tn.excitations(**first | change, checkpoint=tmp_path)
        assert solves.count == total, change


def test_a_folder_that_refuses_costs_nothing_but_a_warning(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for bad in (tmp_path / "file", 3, ""):
        with pytest.raises(tn.InputError, match="checkpoint"):
            tn.excitations(fresh(), MODEL, "X", "Sy", checkpoint=bad)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(saved_columns, "new_file", full)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert tn.excitations(fresh(), MODEL, "X", "Sy", checkpoint=tmp_path).rank


def test_a_run_saves_a_momentum_as_it_goes(solves, tmp_path):
    one = job(spectrum={"momenta": [K]})
    tn.run(one, tmp_path / "whole.h5")
    total = solves.count
    with solves.killed_after(2):
        tn.run(one, tmp_path / "a.h5")
    assert tn.run(one, tmp_path / "a.h5").spectra[0].rank and solves.count == total - 2
