"""Reading and writing states in the formats that other codes use."""

from tnexci.files.load import load_state

__all__ = ["load_state"]
