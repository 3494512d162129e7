"""No command replaces a file of another kind than it writes, unless it is forced."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.cli.test_commands import tnexci
from tests.support.running import job, toml

pytestmark = pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")

FERRO = "up.npy --set j1=-1 --chi 2"
SEARCH = "optimize -D 1 --chi 1 --set j1=-1 --rotation none"
COMPARE = f"compare {FERRO} --backend numpy --repeats 1"
# Each command, with the name of its output and the sample that is of the same kind.
WRITERS = {
    f"{SEARCH} --output": ("out.h5", "state.h5"),
    "export result.h5": ("out.csv", "poles.csv"),
    "plot result.h5 --output": ("out.svg", "picture.svg"),
    f"spectrum {FERRO} --path X,M --points 2 --plot": ("out.svg", "picture.svg"),
    f"scan {FERRO},3 --plot": ("out.svg", "picture.svg"),
    f"{COMPARE} --output": ("out.json", "comparison.json"),
    f"{COMPARE} --plot": ("out.svg", "picture.svg"),
    "run job.toml --output": ("out.h5", "result.h5"),
    "run job.toml --output result.h5 --csv": ("out.csv", "poles.csv"),
    "run job.toml --output result.h5 --plot": ("out.svg", "picture.svg"),
}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        np.save("up.npy", np.eye(2)[0].reshape(2, 1, 1, 1, 1))
        state = {"example": None, "file": "up.npy"}
        path = {"momenta": None, "path": ["X", "M"], "points": 2}
        Path("job.toml").write_text(toml(job(model={"j1": -1}, state=state, spectrum=path)))
        for line in (
            "run job.toml --output result.h5 --csv poles.csv --plot picture.svg",
            f"{SEARCH} --output state.h5 --checkpoint checkpoint.h5",
            f"{COMPARE} --output comparison.json",
            "convert up.npy peps.json",
        ):
            assert tnexci(line).status == 0, line
        with h5py.File("foreign.h5", "w") as file:
            file["unitcell"] = [1]
        Path("cut.h5").write_bytes(Path("result.h5").read_bytes()[:3000])
        Path("measured.csv").write_text("index,energy\n0,1.5\n")
    return folder


@pytest.fixture(autouse=True)
def folder(samples, tmp_path, monkeypatch):
    shutil.copytree(samples, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("command", WRITERS)
def test_every_other_kind_is_refused_before_the_work(command, samples, monkeypatch):
    for slow in ("job.contract", "optimize.optimize", "scan.scan_chi", "compare.compare"):
        monkeypatch.setattr(f"tnexci.cli.{slow}", None)
    monkeypatch.setattr("tnexci.cli.run.carry_out", None)
    name, same = WRITERS[command]
    others = [file for file in samples.iterdir() if file.name != same]
    assert len(others) == 11
    for other in others:
        shutil.copy(other, name)
        status, _, err = tnexci(f"{command} {name}")
        assert status == 2 and "--force" in err, other.name
        assert Path(name).read_bytes() == other.read_bytes()


@pytest.mark.parametrize("command", [c for c in WRITERS if c != f"{COMPARE} --plot"])
def test_force_replaces_another_kind_and_the_same_kind_needs_none(command):
    name, _ = WRITERS[command]
    shutil.copy("checkpoint.h5", name)
    assert tnexci(f"{command} {name} --force").status == 0
    assert Path(name).read_bytes() != Path("checkpoint.h5").read_bytes()
    assert tnexci(f"{command} {name}").status == 0


@pytest.mark.parametrize("ending", ["png", "pdf", "eps", "jpg"])
def test_pictures_of_every_format_are_known(ending):
    Figure((1, 1)).savefig(f"a.{ending}")
    assert tnexci(f"run job.toml --dry-run --plot a.{ending}").status == 0


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("run job.toml --output job.toml", "job.toml"),
        ("run job.toml --output up.npy", "up.npy"),
        ("run job.toml --csv ./up.npy", "up.npy"),
        ("export result.h5 result.h5", "result.h5"),
        ("compare peps.json --output peps.json", "peps.json"),
        (f"{SEARCH} --checkpoint checkpoint.h5 --output checkpoint.h5", "checkpoint.h5"),
        (f"{SEARCH} --checkpoint result.h5", "result.h5"),
        (f"{SEARCH} --checkpoint state.h5", "state.h5"),
    ],
)
def test_force_never_replaces_an_input(line, name, samples):
    status, _, err = tnexci(f"{line} --force")
    assert status == 2 and ("would replace" in err or "cannot resume" in err)
    assert Path(name).read_bytes() == (samples / name).read_bytes()


def test_a_link_is_judged_by_its_target_and_an_empty_file_is_no_loss():
    Path("link.h5").symlink_to("result.h5")
    assert "the result of a run" in tnexci(f"{SEARCH} --output link.h5").err
    Path("empty.h5").touch()
    assert tnexci("run job.toml --output empty.h5").status == 0
    assert len(tn.load_result("empty.h5").spectra) == 2


def test_a_search_may_replace_the_state_that_it_started_from():
    assert tnexci(f"{SEARCH} --start state.h5 --output state.h5").status == 0


def test_a_picture_that_cannot_be_drawn_does_not_lose_the_numbers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("up.npy", np.array([1.0, 0]).reshape(2, 1, 1, 1, 1))
    status, out, err = tnexci(f"spectrum {FERRO} --path X,M --points 2 --operator Sz --plot a.png")
    assert status == 1 and "The lowest pole" in out
    assert "a.png was not drawn" in err and not Path("a.png").exists()


@pytest.mark.parametrize("command", [c for c in WRITERS if WRITERS[c][0] != "out.svg"])
def test_no_command_writes_under_a_name_that_promises_another_format(command):
    before = sorted(Path().iterdir())
    for name in {"out.nxs", "out.NPZ", "out.csv.gz", "out.h5", "out.csv"} - {WRITERS[command][0]}:
        status, _, err = tnexci(f"{command} {name} --force")
        assert status == 2 and "stands for" in err, name
    assert sorted(Path().iterdir()) == before


def test_nor_does_the_library_but_names_that_promise_nothing_are_taken():
    result, ferromagnet = tn.load_result("result.h5"), tn.models.j1j2(j1=-1)
    writers = [
        result.to_csv,
        result.state.save,
        lambda name: tn.files.save_peps_torch(result.state, name),
        lambda name: tn.run("job.toml", name),
        lambda name: tn.optimize(ferromagnet, 1, pattern=[[0]], checkpoint=name),
    ]
    for number, write in enumerate(writers):
        with pytest.raises(tn.InputError, match=r"\.nxs stands for NeXus"):
            write("new.nxs")
        for ending in (".txt", ".dat", "", "_J0.25"):
            write(f"new{number}{ending}")
    assert not list(Path().glob("new.nxs*"))


def test_work_that_was_begun_under_such_a_name_goes_on():
    shutil.copy("result.h5", "old.nxs")
    shutil.copy("checkpoint.h5", "old.pkl")
    assert tnexci("run job.toml --output old.nxs").status == 0
    assert tnexci(f"{SEARCH} --checkpoint old.pkl").status == 0
