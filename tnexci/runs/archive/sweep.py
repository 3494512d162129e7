"""What a sweep has found, and its file.

That has `@parameter`, `values`, the lowest `states`, the field's `axis`, the names of the `runs`,
and `energies` and `moments` for each direction.
"""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tnexci.runs.archive import layout
from tnexci.runs.archive.load import load_result
from tnexci.runs.archive.model import each, read_arrays, write_arrays
from tnexci.runs.archive.result import Result
from tnexci.support.checks import read_only
from tnexci.support.diagnostics import recorded
from tnexci.support.hdf5 import member, new_file, read_label, read_texts, write_label, write_texts
from tnexci.support.summary import Summarised
from tnexci.system.state import IPEPS
from tnexci.system.state_file import read_state, write_state

SWEEP = "tnexci-sweep"


class Stop(NamedTuple):
    """The state that one direction of a sweep reached at one value."""

    energy: float
    moment: np.ndarray  # the mean ⟨S⟩
    state: IPEPS | None
    warnings: Sequence[str] = ()


def folder_of(output: Path) -> Path:
    return output.with_name(f"{output.name}.runs")


def write_sweep(
    output: Path,
    name: str,
    values: Sequence[float],
    passes: Sequence[Sequence[Stop]],
    axis: np.ndarray,
    runs: Sequence[str],
    warnings: Sequence[str],
) -> None:
    with new_file(output) as file:
        layout.write_header(file, SWEEP, {})
        write_label(file, "parameter", name)
        energies, moments = ([[x[n] for x in stops] for stops in passes] for n in (0, 1))
        write_arrays(file, values=values, energies=energies, moments=moments, axis=axis)
        states = file.create_group("states")
        for number, stop in enumerate(lowest(passes)):
            if stop.state is not None:
                write_state(stop.state, states.create_group(str(number)))
        write_texts(file, "runs", runs)
        write_texts(file, "warnings", warnings)


def lowest(passes: Sequence[Sequence[Stop]]) -> list[Stop]:
    return [min(stops, key=lambda stop: stop.energy) for stops in zip(*passes, strict=True)]


class Sweep(Summarised):
    """A model at several values of one parameter. `tnexci.sweep` makes it, and this opens its file.

    Where the two directions ended in different states, the lower is taken.

    Attributes:
        parameter: Its name.
        values: As the job gave them.
        energies: Per spin, at each value.
        magnetization: The mean ⟨S⟩ along the field, or its length if there is no field.
        moments: The mean ⟨S⟩ as a vector, one to a row.
        forward, backward: The `magnetization` in each direction, which shows any hysteresis.
        states: The ground states. Spin waves have none.
        warnings: Each warning of the searches, with its value.
        file: Where the sweep is.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        with layout.reading(path, SWEEP) as file:
            arrays = read_arrays(file, "values", "energies", "moments", "axis")
            self.parameter, self._runs = read_label(file, "parameter"), read_texts(file, "runs")
            self.states = [IPEPS(*read_state(group)) for group in each(member(file, "states"))]
            raised = map(recorded, read_texts(file, "warnings"))
            self.warnings = tuple(kind(message) for _, message, kind in raised)
        self.file, self.values = Path(path).resolve(), read_only(arrays["values"])
        moments, axis = arrays["moments"], arrays["axis"]
        along = moments @ axis if axis.any() else np.linalg.norm(moments, axis=-1)
        best = arrays["energies"].argmin(axis=0), np.arange(len(self.values))
        self.energies, self.moments = arrays["energies"][best], moments[best]
        self.magnetization, self.forward, self.backward = along[best], along[0], along[-1]

    @functools.cached_property
    def results(self) -> list[Result]:
        """The `Result` at each value, from the folder beside the file. Empty with no [spectrum]."""
        return [load_result(folder_of(self.file) / name) for name in self._runs]

    def __repr__(self) -> str:
        return f"<Sweep in {self.file.name}: {len(self.values)} values of {self.parameter}>"

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = zip(self.values, self.energies, self.magnetization, strict=True)
        return repr(self).strip("<>"), {
            f"{self.parameter} = {value:g}": f"energy {energy:.6f}, magnetisation {m:z.4f}"
            for value, energy, m in rows
        }
