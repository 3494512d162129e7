"""The poles of a result as CSV."""

import csv
import unicodedata
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import h5py

from tnexci.errors import InputError
from tnexci.support.writing import FileName, atomic_write, writable
from tnexci.system.momenta import MomentumPath

if TYPE_CHECKING:
    from tnexci.runs.archive.result import Result

VERSION = 1


def write_csv(result: "Result", path: FileName) -> None:
    if writable(path).exists() and h5py.is_hdf5(path):
        raise InputError(f"{path} is an HDF5 file, which a table must not replace")
    with atomic_write(path) as draft, draft.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream).writerows(_rows(result))


def as_text(label: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    visible = "".join(c for c in label if unicodedata.category(c)[0] not in "CZ")
    is_formula = unicodedata.normalize("NFKC", visible).startswith(("=", "+", "-", "@"))
    return f"'{label}" if is_formula else label


def _rows(result: "Result") -> Iterator[list[Any]]:
    operators = result.operators or ("Sx", "Sy", "Sz")
    names = [op if isinstance(op, str) else f"operator{n}" for n, op in enumerate(operators)]
    numbers = ["energy", "numerical_error", "converged", *(f"weight_{name}" for name in names)]
    yield ["index", "label", "kx", "ky", "distance", "status", *numbers, "format_version"]
    momenta = result.momenta
    for index, (k, spectrum) in enumerate(zip(momenta, result.spectra, strict=True)):
        distance = float(momenta.distances[index]) if isinstance(momenta, MomentumPath) else ""
        place = [index, as_text(result.labels[index]), *map(float, k), distance]
        if spectrum is None or not spectrum.rank:
            missing = "failed" if index in result.failures else "pending"
            yield [*place, missing if spectrum is None else "done", *[""] * len(numbers), VERSION]
            continue
        columns = [spectrum.energies, spectrum.numerical_errors, spectrum.converged.astype(int)]
        columns += [spectrum.weights(op) for op in operators]
        for pole in zip(*(column.tolist() for column in columns), strict=True):
            yield [*place, "done", *pole, VERSION]
