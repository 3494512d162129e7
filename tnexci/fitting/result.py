"""A finished fit, and its file."""

import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import h5py
import numpy as np

from tnexci.errors import InputError
from tnexci.files.contents import unless_damaged
from tnexci.fitting.data.measurement import DataSet
from tnexci.models.file import read_model as model_of_table
from tnexci.models.model import Model
from tnexci.runs.archive.layout import read_json, write_json
from tnexci.runs.archive.model import read_arrays, read_model, write_arrays, write_model
from tnexci.support.checks import as_path, within
from tnexci.support.diagnostics import recorded
from tnexci.support.hdf5 import check_version, member, new_file, open_file, read_label, write_label
from tnexci.support.summary import Summarised
from tnexci.support.text import opened
from tnexci.support.writing import FileName
from tnexci.system.state import IPEPS
from tnexci.system.state_file import read_state, write_state

FORMAT, VERSION = "tnexci-fit", 1
_LOWER = "spin_waves", "below"
_PLAIN = (
    "D",
    "evaluations",
    "scale",
    "background",
    "unfixed",
    "converged",
    "job",
    "lines",
    "identity",
)


class Parameter(NamedTuple):
    """One fitted parameter.

    Attributes:
        value: At the least χ².
        error: One standard deviation, from the errors of the data; inf if they do not fix it.
        error_from_D: An estimate from how the value moved with D, in which spin waves count as
            D = 1. None if there is nothing to compare with.
    """

    value: float
    error: float
    error_from_D: float | None


class Picture(NamedTuple):
    """The fitted poles along a line through the data's momenta."""

    places: np.ndarray  # of each row of the data, along the line
    distances: np.ndarray
    energies: np.ndarray  # [distance, pole]
    intensities: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Summarised):
    """Couplings that were fitted to data. Made by `tnexci.fit` and `tnexci.load_fit`.

    Attributes:
        parameters: A `Parameter` for each name in `vary`.
        covariance: Of those, in their order, from the errors of the data as they were given.
        unfixed: The directions in which the data leave the parameters free, each as a mapping
            from names to how far they move together; usually none.
        predicted: The fitted energy or intensity of each data point.
        residuals: The data less those, over their errors.
        scale, background: For intensities, the factor on μB² per spin and meV, and the
            coefficients of 1 and ω. Otherwise None and an empty list.
        model: The Hamiltonian with the fitted values.
        D: The bond dimension, or None for spin waves.
        state: The ground state of the last calculation, close to the fitted values; or None.
        spin_waves: The same fit by spin waves alone, which may be this one. None if `[fit]` has
            `spin_waves = false`.
        below: With several D, the fit at the one before; otherwise None.
        evaluations: How many quantum calculations it took, with those at lower D.
        converged: Whether it reached a least χ².
        job: The sections of the run file.
    """

    parameters: dict[str, Parameter]
    covariance: np.ndarray
    unfixed: list[dict[str, float]]
    predicted: np.ndarray
    residuals: np.ndarray
    scale: float | None
    background: list[float]
    model: Model
    D: int | None
    state: IPEPS | None
    spin_waves: "Fit | None"
    below: "Fit | None"
    evaluations: int
    converged: bool
    job: dict[str, Any]
    data: DataSet
    picture: Picture
    lines: list[str]
    identity: str

    def __post_init__(self) -> None:
        if self.D is None:
            vars(self)["spin_waves"] = self

    @property
    def chi2(self) -> float:
        """The sum of the squared `residuals`."""
        return float(self.residuals @ self.residuals)

    @property
    def degrees_of_freedom(self) -> int:
        """The number of data points, less that of all fitted numbers. A good χ² is near it."""
        linear = (self.scale is not None) + len(self.background)
        return len(self.residuals) - len(self.parameters) - linear

    @property
    def correlations(self) -> np.ndarray:
        """The covariance over the two errors; NaN for a parameter that is not fixed."""
        errors = np.sqrt(np.diag(self.covariance))
        errors[np.isinf(errors)] = np.nan
        return np.asarray(self.covariance / np.outer(errors, errors))

    @property
    def warnings(self) -> tuple[Warning, ...]:
        """Each warning about the fit, and those of its last quantum calculation."""
        return tuple(kind(message) for _, message, kind in map(recorded, self.lines))

    def __repr__(self) -> str:
        method = "spin waves" if self.D is None else f"D = {self.D}"
        return f"<Fit of {', '.join(self.parameters)} to {len(self.residuals)} points, {method}>"

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {}
        for name, (value, error, from_D) in self.parameters.items():
            rows[name] = f"{value:.6g} ± {error:.2g}"
            rows[name] += "" if from_D is None else f" (data) ± {from_D:.2g} (D)"
            if self.D and self.spin_waves:
                rows[name] += f"; spin waves give {self.spin_waves.parameters[name].value:.6g}"
        rows["chi²"] = f"{self.chi2:.4g} for {self.degrees_of_freedom} degrees of freedom"
        return repr(self).strip("<>"), rows | {"warnings": str(len(self.lines) or "none")}


def write_fit(fit: Fit, path: FileName) -> None:
    def write(group: h5py.Group, each: Fit) -> None:
        write_json(group, "summary", {x: getattr(each, x) for x in ("parameters", *_PLAIN)})
        names = "covariance", "predicted", "residuals"
        write_arrays(group.create_group("arrays"), **{x: getattr(each, x) for x in names})
        write_arrays(group.create_group("picture"), **each.picture._asdict())
        write_model(group.create_group("model"), each.model)
        if each.state is not None:
            write_state(each.state, group.create_group("state"))
        for name in _LOWER:
            if (lower := getattr(each, name)) not in (None, each):
                write(group.create_group(name), lower)

    with new_file(path) as file:
        write_label(file, "format", FORMAT)
        file.attrs["version"] = VERSION
        write_arrays(file.create_group("data"), **fit.data.arrays())
        write(file, fit)


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Open what `tnexci.fit` wrote. Nothing is computed, and the data's file is not needed."""

    def read(group: h5py.Group, data: DataSet) -> Fit:
        parts = read_json(group, "summary")
        parts["parameters"] = {name: Parameter(*x) for name, x in parts["parameters"].items()}
        parts |= {x: read(member(group, x), data) if x in group else None for x in _LOWER}
        model = read_model(member(group, "model"))
        if isinstance(table := parts["job"]["model"], dict):
            values = {name: x.value for name, x in parts["parameters"].items()}
            model = model_of_table(table).model.with_parameters(**values)
        return Fit(
            **parts | read_arrays(member(group, "arrays")),
            model=model,
            state=IPEPS(*read_state(member(group, "state"))) if "state" in group else None,
            data=data,
            picture=Picture(**read_arrays(member(group, "picture"))),
        )

    with within(as_path(path, "a fit")):
        with opened(path, 2**60):
            is_hdf5 = h5py.is_hdf5(path)
        if not is_hdf5:
            raise InputError("this is not a fit: it is no HDF5 file")
        with unless_damaged("HDF5"), open_file(path) as file:
            if "format" not in file.attrs or read_label(file, "format") != FORMAT:
                raise InputError("this is not a fit, but some other HDF5 file")
            check_version(file, VERSION, "fit")
            return read(file, DataSet(**read_arrays(member(file, "data"))))
