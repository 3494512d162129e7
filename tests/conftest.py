"""Fixtures shared by the suite: the engine under test."""

import os

import pytest

from tests.support.engines import ENGINES, available, register
from tests.support.paths import ROOT

# On a GPU, JAX would otherwise take most of the memory before the other engines' turn.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# pyproject.toml's filters do not reach the processes that tests start. This variable does, but it
# is read before NumPy can be imported, so it has to go by how the messages begin.
_OF_NUMPY = "Casting complex", "overflow enc", "invalid value enc", "divide by zero enc"
os.environ.setdefault("PYTHONWARNINGS", ",".join(f"error:{start}" for start in _OF_NUMPY))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """The check against CuPy comes last, to see every call that the other tests made."""
    items.sort(key=lambda item: item.path.name == "test_cupy_api.py")


@pytest.fixture(scope="session", autouse=True)
def _strict_engine(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
        folder = tmp_path_factory.mktemp("strict")
        register(patch, folder, strict="tests.support.strict_cupy.engine:StrictEngine")
        yield


@pytest.fixture(scope="session", params=ENGINES)
def backend(request):
    """Each engine in turn, skipping those that are not installed or have no device."""
    return available(request.param).name
