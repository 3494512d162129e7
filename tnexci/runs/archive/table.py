"""The poles of a result as a CSV table, laid out in docs/results.md."""

import csv
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

from tnexci.runs.job.tables import SPIN_WAVES
from tnexci.spectra.matrices.operators import operator_names, usual_operators
from tnexci.spectra.methods import Rpa
from tnexci.support.writing import FileName, atomic_write
from tnexci.system.momenta import MomentumPath


def write_poles(result: Any, path: FileName) -> None:
    with atomic_write(path) as draft, draft.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream).writerows(_rows(result))


def _rows(result: Any) -> Iterator[Sequence[object]]:
    method, has_crystal = result.job["spectrum"].get("method"), result.model.crystal is not None
    operators = result.operators or usual_operators(result.state and result.state.lattice, method)
    names = operator_names(operators)
    numbers = ["energy", "numerical_error", "converged", *(f"weight_{name}" for name in names)]
    is_rpa = method in (Rpa.name, SPIN_WAVES)
    if is_rpa:  # version 2 of the table has these columns, and rows for unstable modes
        numbers += [*(f"first_moment_{name}" for name in names), "growth_rate"]
    spread = ["symmetry_error"] * bool(
        result.job["spectrum"].get("symmetrize") and method != SPIN_WAVES
    )  # version 3
    axes = ("h", "k", "l") if has_crystal else ("kx", "ky")  # version 3
    yield ["index", "label", *axes, "distance", "status", *numbers, *spread, "format_version"]
    version = 3 if spread or has_crystal else 1 + (is_rpa or result.interpolation_error is not None)
    momenta, blank = result.momenta, [""] * len(numbers)
    for index, (k, spectrum) in enumerate(zip(momenta, result.spectra, strict=True)):
        distance = float(momenta.distances[index]) if isinstance(momenta, MomentumPath) else ""
        place = [index, _as_text(result.labels[index]), *map(float, k), distance]
        if spectrum is None:
            status = "failed" if index in result.failures else "pending"
            yield [*place, status, *blank, *[""] * len(spread), version]
            continue
        last = [*[spectrum.symmetry_error] * len(spread), version]
        columns = [spectrum.energies, spectrum.numerical_errors, spectrum.converged.astype(int)]
        columns += map(spectrum.weights, operators)
        columns += map(spectrum.first_moments, operators * is_rpa)
        for pole in list(zip(*(column.tolist() for column in columns), strict=True)) or [()]:
            yield [
                *place,
                "done" if result.solved[index] else "interpolated",
                *pole,
                *blank[len(pole) :],
                *last,
            ]
        for rate in spectrum.instabilities.tolist() if result.solved[index] else ():
            yield [*place, "unstable", *blank[1:], rate, *last]


def _as_text(label: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    visible = "".join(c for c in label if unicodedata.category(c)[0] not in "CZ")
    is_formula = unicodedata.normalize("NFKC", visible).startswith(("=", "+", "-", "@"))
    return f"'{label}" if is_formula else label
