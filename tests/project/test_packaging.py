"""What is listed by hand must agree with its source. `tox -e install` tries the real thing."""

import configparser
import os
import subprocess

import pytest

import tnexci as tn
from tests.support.paths import ROOT
from tnexci import cli

FOLDERS = {"tnexci": ROOT / "tnexci", "tnexci_backends": ROOT / "backends"}
SETUP, TOX = configparser.ConfigParser(), configparser.ConfigParser()
SETUP.read(ROOT / "setup.cfg", encoding="utf-8")
TOX.read(ROOT / "tox.ini", encoding="utf-8")


def test_the_lowest_environment_pins_every_lower_bound():
    extras = SETUP["options.extras_require"]
    wanted = [SETUP["options"]["install_requires"], *(extras[x] for x in ("dask", "jax", "test"))]
    pinned = TOX["testenv:lowest"]["deps"].replace("==", ">=")
    assert set(pinned.split()) == set(" ".join(wanted).split())


def test_every_file_that_is_no_module_is_listed_as_data():
    listed = set()
    for package, patterns in SETUP["options.package_data"].items():
        top, *rest = package.split(".")
        for pattern in patterns.replace(",", " ").split():
            listed.update(FOLDERS[top].joinpath(*rest).glob(pattern))
    files = {file for folder in FOLDERS.values() for file in folder.rglob("[!.]*.*")}
    assert {file for file in files if file.suffix not in (".py", ".pyc")} <= listed


def test_the_version_has_one_source(capsys):
    assert SETUP["metadata"]["version"] == "attr: tnexci.__version__"
    with pytest.raises(SystemExit):
        cli._parser().parse_args(["--version"])
    assert capsys.readouterr().out.split() == ["tnexci", tn.__version__]


def test_ci_runs_the_test_command_of_the_readme():
    command = (ROOT / ".ci" / "run").read_text().splitlines()[-1]
    assert command in (ROOT / "README.md").read_text(encoding="utf-8").splitlines()


@pytest.mark.skipif(os.name == "nt", reason="needs a POSIX shell")
@pytest.mark.parametrize(
    ("present", "given", "seen"),
    [
        ([], None, []),
        (["states"], None, ["states"]),
        (["states", "cases/files"], None, ["states", "files"]),
        (["formats", "measured"], None, ["formats", "measured"]),
        (["states"], "mine", ["mine"]),
    ],
)
def test_ci_takes_the_published_states_that_are_there(present, given, seen, tmp_path):
    *setup, _ = (ROOT / ".ci" / "run").read_text().splitlines()
    (script := tmp_path / "clone" / ".ci" / "run").parent.mkdir(parents=True)
    script.write_text("\n".join([*setup, "printenv TNEXCI_STATES || true"]))
    for folder in present:
        (tmp_path / "shared" / folder).mkdir(parents=True)
    variables = {"PATH": os.environ["PATH"]} | ({"TNEXCI_STATES": given} if given else {})
    printed = subprocess.check_output(["sh", script], env=variables, text=True).strip()
    assert [os.path.basename(folder) for folder in printed.split(":") if folder] == seen
