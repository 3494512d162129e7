"""The quantum model at one point after another. Each is a run, saved for a fit that continues."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from tnexci.bonds.measure import measured
from tnexci.errors import ConvergenceError
from tnexci.fitting.job import FitJob
from tnexci.ground.start import suits_c4v
from tnexci.models.bulk.model import BulkModel
from tnexci.models.conservation import conserved_signs
from tnexci.models.model import Model
from tnexci.runs.archive.result import Result
from tnexci.runs.job.description import Job, read_job
from tnexci.runs.run import carry_out, failure_report
from tnexci.support.diagnostics import collected
from tnexci.system.spins import COMPONENTS

_ACROSS = ("Sy",)
_TILT = 0.03  # of moments from z, which puts a thousandth of a mode's weight in another component


class Calculation(NamedTuple):
    point: np.ndarray
    result: Result
    lines: list[str]  # its warnings
    symmetry: list[str]  # that its search imposed


class QuantumTheory:
    """A run is named after all that led to it, so that only the same fit finds it again."""

    def __init__(
        self, job: FitJob, folder: Path, sharing: Mapping[str, Any], shown: tqdm, progress: bool
    ) -> None:
        self.job, self.folder, self.shown, self.count = job, folder, shown, 0
        self._options = {**sharing, "progress": progress}

    def at(
        self,
        point: np.ndarray,
        rung: dict[str, Any],
        start: Calculation | None,
        wants_magnons: bool,
        is_difference: bool = False,
    ) -> Calculation:
        """A difference keeps the χ and the operators of its `start`, whose jump would drown it.

        If it `wants_magnons`, the modes are those of spin waves on the order of the `start`.
        """
        varied = self.job.varied
        # Rounded, so that the last digits of another machine lead to the same run.
        digits = [6 - int(np.log10(size) // 1) for size in varied.sizes]
        point = np.array([round(x, n) for x, n in zip(point.tolist(), digits, strict=True)])
        point = np.clip(point, varied.lower, varied.upper) + 0.0
        model, state, contraction = varied.at(point), rung["state"], rung["contraction"]
        if start is not None:
            before = start.result.state
            state = {key: x for key, x in state.items() if key not in ("rotation", "pattern")}
            state["start"] = before
            if (
                "symmetry" not in state
                and start.symmetry
                and suits_c4v(before, model.searched(state["D"]))
            ):
                state["symmetry"] = start.symmetry
            if is_difference and contraction.get("chi") == "auto":
                contraction = contraction | {"chi": start.result.environment.chi}
                contraction.pop("chi_tolerance", None)
            if wants_magnons and self._needs_only_sy(start.result, model, is_difference):
                rung = rung | {"spectrum": rung["spectrum"] | {"operators": _ACROSS}}
        history = [
            self.job.identity,
            point.tolist(),
            int(state["D"]),
            start and start.result.file.name,
        ]
        name = hashlib.sha256(json.dumps(history).encode()).hexdigest()[:16]
        with collected() as lines:
            run = read_job(rung | {"model": model, "state": state, "contraction": contraction})
            assert isinstance(run, Job) and run.ground.search is not None
            result = carry_out(run, self.folder / f"{name}.h5", **self._options)
        if report := failure_report(result):
            values = ", ".join(f"{x} = {y:g}" for x, y in zip(varied.names, point, strict=True))
            raise ConvergenceError(f"the fit stopped at {values}, where {report}")
        self.count += 1
        self.shown.update()
        return Calculation(point, result, lines, list(run.ground.search.symmetry or ()))

    def _needs_only_sy(self, start: Result, model: Model, is_difference: bool) -> bool:
        """With moments along z and Sz conserved, Sx repeats Sy, and Sz creates no magnon."""
        observation, state = self.job.observation, start.state
        if observation.experiment or observation.operators != COMPONENTS:
            return False
        if isinstance(model, BulkModel) or (is_difference and start.operators != _ACROSS):
            return False
        bonds = measured(start.environment.fixed_point)
        moments = np.abs(np.concatenate(list(map(bonds.moments, range(state.cell.size)))))
        is_along_z = bool((moments[:, :2] < _TILT * moments[:, 2:]).all())
        return is_along_z and any(conserved_signs(state, model))
