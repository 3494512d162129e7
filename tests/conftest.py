"""Fixtures shared by the suite: the engine under test, and the published states."""

import importlib.util
from pathlib import Path

import pytest

PUBLISHED = Path(__file__).resolve().parents[2] / "shared" / "states"
ENGINES = ["numpy", "torch", "jax"]


@pytest.fixture(scope="session", params=ENGINES)
def backend(request):
    """Each engine in turn, skipping those that are not installed."""
    if importlib.util.find_spec(request.param) is None:
        pytest.skip(f"{request.param} is not installed")
    return request.param


@pytest.fixture(scope="session")
def published():
    """The folder of published states, which are other people's data and not in the repository."""
    if not PUBLISHED.is_dir():
        pytest.skip("the published states are not at ../shared/states")
    return PUBLISHED
