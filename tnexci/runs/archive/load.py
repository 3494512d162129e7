"""Opening a result, of whichever kind."""

import os

from tnexci.errors import InputError
from tnexci.runs.archive import layout
from tnexci.runs.archive.result import Result
from tnexci.runs.archive.stacked import StackedResult
from tnexci.runs.archive.waves import WaveResult


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open what `tnexci.run` wrote. Nothing is solved, and no engine but NumPy is needed."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a result is read from a file, not from {path!r}")
    with layout.reading(path) as file:
        kind = WaveResult if "waves" in file else StackedResult if "model/layer" in file else Result
    return kind(path)
