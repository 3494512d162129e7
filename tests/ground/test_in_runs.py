"""The search within a run: its memory, its symmetry, and following the advice that it gives."""

import shutil

import numpy as np
import pytest

import tnexci as tn
from tests.support.running import job
from tnexci import cli
from tnexci.runs.job.description import read_job

pytestmark = pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")

C4V_D2 = -0.66023109  # of the published state, SciPost Phys. 10, 012 (2021)
UNNAMED = tn.spin_model({1: 1.0}, lattice=tn.Lattice([(1, 0), (0, 1)]), rotation="neel")


def searching(model=None, contraction=None, **state):
    return job(
        model=model or {},
        state={"example": None, "D": 2, "chi": 6} | state,
        contraction=contraction or {},
        spectrum={"momenta": ["pi,0"]},
    )


def interrupt(*_, **__):
    raise KeyboardInterrupt


@pytest.mark.parametrize("finished", [True, False])
def test_more_steps_continue_an_unconverged_run_and_keep_its_results(
    finished, tmp_path, monkeypatch
):
    output, aside = tmp_path / "a.h5", tmp_path / "a.superseded-1.h5"
    if finished:
        tn.run(searching(max_steps=2), output)
    else:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr("tnexci.runs.parallel.task.excitations", interrupt)
            tn.run(searching(max_steps=2), output)
    assert tn.estimate_run(searching(), output).done == 0 and not aside.exists()
    with pytest.raises(tn.InputError, match="never mixed"):
        tn.run(searching(seed=1), output)
    with pytest.warns(RuntimeWarning, match="a.superseded-1.h5"):
        result = tn.run(searching(), output)
    assert result.energy == pytest.approx(C4V_D2, abs=1e-5) and not result.warnings
    assert result.spectra[0].lowest_pole("Sy").energy == pytest.approx(2.293, abs=3e-3)
    monkeypatch.setattr("tnexci.runs.run.optimize", None)
    assert tn.run(searching(max_steps=2), aside).energy > C4V_D2 + 1e-4
    assert tn.run(searching(max_steps=5000), output).energy == result.energy
    assert len(list(tmp_path.iterdir())) == 2


def test_the_memory_limit_reaches_the_search(tmp_path, capsys):
    with pytest.raises(tn.InputError, match="a search at D = 2"):
        tn.run(searching(contraction={"memory": 1e-6}), tmp_path / "a.h5")
    assert cli.main(["optimize", "--memory", "1e-6"]) == 2
    assert "a search at D = 2" in capsys.readouterr().err


def test_c4v_goes_by_the_terms_and_the_geometry():
    assert tn.optimize(UNNAMED, 2, 6, symmetry="c4v").energy == pytest.approx(C4V_D2, abs=1e-5)
    layers = tn.Lattice([(1, 0), (0, 1)], positions=[(0, 0), (0, 0)])
    bonds = {((0, 0, i), (*step, i)): 1.0 for i in (0, 1) for step in ((1, 0), (0, 1))}
    bilayer = tn.spin_model(bonds | {((0, 0, 0), (0, 0, 1)): 4.0}, lattice=layers)
    assert tn.optimize(bilayer, 1, 1, symmetry="c4v").energy == pytest.approx(-1.5)
    misnamed = tn.Lattice(tn.Lattice.named("triangular").vectors, name="square")
    with pytest.raises(tn.InputError, match="symmetry of the square"):
        tn.optimize(tn.spin_model({1: -1.0}, lattice=misnamed), 1, 1, symmetry="c4v")


def test_a_run_that_began_without_c4v_on_such_a_lattice_goes_on(tmp_path, monkeypatch):
    auto, old = searching(UNNAMED, D=1), searching(UNNAMED, D=1, symmetry="none")
    assert tn.run(auto, tmp_path / "new.h5").job["state"]["symmetry"] == ["c4v"]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("tnexci.runs.run.contract", interrupt)
        tn.run(old, tmp_path / "a.h5")
    shutil.copytree(tmp_path / "a.h5.parts", tmp_path / "b.h5.parts")
    (tmp_path / "b.h5.parts" / "state.h5").unlink()
    for name in ("a.h5", "b.h5"):
        assert tn.run(auto, tmp_path / name).job["state"]["symmetry"] == []


def left_open(j2, **state):
    bonds = [{"shell": 1, "exchange": 1}, {"shell": 2, "exchange": j2}]
    return {"model": {"bonds": bonds}, "state": state, "spectrum": {"momenta": ["X"]}}


def test_a_dry_run_guesses_the_order_without_a_search(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("tnexci.ground.guide.candidates.likely_orders", None)
    named = left_open(0, D=3)
    named["model"]["rotation"] = "neel"
    guessed, known = (read_job(each, is_dry=True).ground for each in (left_open(0, D=3), named))
    assert guessed.state.rotation == known.state.rotation
    assert guessed.search.symmetry == known.search.symmetry == ["c4v"]
    assert read_job(left_open(0.5, D=2), is_dry=True).ground.search.symmetry == []
    assert tn.estimate_run(left_open(0.5, D=2)).seconds > 0
    file = tmp_path / "job.toml"
    file.write_text(
        '[model]\nlattice = "triangular"\nbonds = [{shell = 1, exchange = 1}]\n'
        '[state]\nD = 2\n[spectrum]\nmomenta = ["M"]'
    )
    assert cli.main(["run", str(file), "--dry-run"]) == 0
    assert "a guess" in capsys.readouterr().out
    phases = tn.Lattice.named("triangular").reduced(
        read_job(file, is_dry=True).ground.state.rotation.q
    )
    assert np.cos(phases) == pytest.approx([-0.5, -0.5])


def test_a_dry_run_knows_saved_work_whose_order_it_guesses_wrongly(tmp_path, monkeypatch):
    tables = left_open(0, D=1)
    assert tn.run(tables, tmp_path / "a.h5").job["state"]["symmetry"] == ["c4v"]
    monkeypatch.setattr("tnexci.runs.job.state.guessed_orders", lambda *_: [])
    assert read_job(tables, is_dry=True).ground.search.symmetry == []
    assert tn.estimate_run(tables, tmp_path / "a.h5").done == 1
