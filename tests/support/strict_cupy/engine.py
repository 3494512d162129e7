"""The CuPy engine's own source, loaded with the stand-in where it imports CuPy."""

import importlib.util
import sys
from unittest import mock

import autoray

import tnexci_backends.tape  # noqa: F401 - loaded now, or the patch below would unload it
from tests.support import strict_cupy

_spec = importlib.util.find_spec("tnexci_backends.cupy_engine")
_module = importlib.util.module_from_spec(_spec)
with mock.patch.dict(sys.modules, cupy=strict_cupy, cupyx=strict_cupy):
    _spec.loader.exec_module(_module)

CupyEngine = _module.CupyEngine


class StrictEngine(CupyEngine):
    name = "strict"

    def __init__(self, device=None):
        # Not the current device, so that any work outside the engine's scope is refused.
        super().__init__(device or "cuda:1")


autoray.register_backend(strict_cupy.ndarray, strict_cupy.__name__)
