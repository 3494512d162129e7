"""Finding engines for the tests, and installing those that live outside the package."""

import importlib.util
import os

import pytest

from tnexci.engine import get_engine
from tnexci.errors import InputError

ENGINES = ["numpy", "torch", "jax", "cupy", "strict"]  # the last is in strict_cupy/
_NO_DEVICE = ("finds no", "cannot use the device")


def available(name, device=None):
    """The engine, or a skip that says why there is none. One that is broken still fails."""
    if name != "strict" and importlib.util.find_spec(name) is None:
        pytest.skip(f"{name} is not installed")
    try:
        return get_engine(name, device)
    except InputError as error:
        if (device or name == "cupy") and any(text in str(error) for text in _NO_DEVICE):
            pytest.skip(str(error))
        raise


def register(monkeypatch, folder, **engines):
    """Make `folder` look as pip leaves it, to this process and to those that it starts."""
    name = "tnexci_" + "_".join(engines)
    info = folder / f"{name}-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    lines = ["[tnexci.backends]", *(f"{key} = {target}" for key, target in engines.items())]
    (info / "entry_points.txt").write_text("\n".join(lines) + "\n")
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
