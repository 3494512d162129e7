"""Every test here runs once for each release that has a record."""

import json
import shutil

import pytest

from tests.support.paths import RELEASES


@pytest.fixture(scope="module", params=sorted(RELEASES.iterdir()), ids=lambda path: path.name)
def release(request):
    return request.param


def _read(path):
    content = json.loads(path.read_text())
    assert content["format_version"] == 1
    return content


@pytest.fixture(scope="module")
def record(release):
    return _read(release / "interface.json")


@pytest.fixture(scope="module")
def values(release):
    return _read(release / "values.json")


@pytest.fixture
def copied(release, tmp_path, monkeypatch):
    """A copy of the release's files, as the current folder."""
    folder = shutil.copytree(release, tmp_path / "files")
    monkeypatch.chdir(folder)
    return folder
