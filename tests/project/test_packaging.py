"""What setup.cfg lists by hand must be what is on disk. `tox -e install` tries the real thing."""

import configparser

from tests.support.paths import ROOT

FOLDERS = {"tnexci": ROOT / "tnexci", "tnexci_backends": ROOT / "backends"}
SETUP = configparser.ConfigParser()
SETUP.read(ROOT / "setup.cfg", encoding="utf-8")


def test_every_folder_of_modules_is_a_listed_package():
    on_disk = {
        ".".join([name, *module.parent.relative_to(folder).parts])
        for name, folder in FOLDERS.items()
        for module in folder.rglob("*.py")
    }
    assert set(SETUP["options"]["packages"].split()) == on_disk


def test_every_other_file_is_listed_as_data():
    listed = set()
    for package, patterns in SETUP["options.package_data"].items():
        top, *rest = package.split(".")
        for pattern in patterns.replace(",", " ").split():
            listed.update(FOLDERS[top].joinpath(*rest).glob(pattern))
    files = {file for folder in FOLDERS.values() for file in folder.rglob("[!.]*.*")}
    assert {file for file in files if file.suffix not in (".py", ".pyc")} <= listed


def test_ci_runs_the_test_command_of_the_readme():
    command = (ROOT / ".ci" / "run").read_text().splitlines()[-1]
    assert command in (ROOT / "README.md").read_text(encoding="utf-8").splitlines()
