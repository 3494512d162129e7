"""Reading and writing states in the formats that other codes use."""

from tnexci.files.load import describe, load_state
from tnexci.files.peps_torch.writer import save_peps_torch

__all__ = ["describe", "load_state", "save_peps_torch"]
