"""What is listed by hand must agree with its source. `tox -e install` tries the real thing."""

import configparser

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
