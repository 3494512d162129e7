"""NumPy, differentiated by the built-in tape."""

import numpy as np

from tnexci.errors import InputError
from tnexci_backends.tape import TapeEngine


class NumpyEngine(TapeEngine):
    name = "numpy"

    def __init__(self, device: str | None = None) -> None:
        if device not in (None, "cpu"):
            raise InputError(
                f"the numpy backend runs on 'cpu' only, not on {device!r}; "
                "for a GPU use the cupy, torch or jax backend"
            )
        self.device = "cpu"

    def asarray(self, array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array)

    def to_numpy(self, array: np.ndarray) -> np.ndarray:
        return np.asarray(array)
