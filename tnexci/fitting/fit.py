"""A whole fit: spin waves, and then the quantum model at each D."""

import os
import shutil
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.fitting.classical import WaveTheory
from tnexci.fitting.correction import Correction
from tnexci.fitting.job import FitJob, read_fit_job
from tnexci.fitting.quantum import QuantumTheory
from tnexci.fitting.report import changed_order, quantum_fit, wave_fit
from tnexci.fitting.result import Fit, load_fit, write_fit
from tnexci.runs.archive.lock import RunLock
from tnexci.runs.parallel import executors
from tnexci.support import threads
from tnexci.support.diagnostics import Diagnostic, collected, recorded, warn
from tnexci.support.progress import bar
from tnexci.support.writing import FileName, check_ending, writable
from tnexci.waves.modes import Waves

_ROUGH = 0.15  # spin waves that miss modes by more of their energy, on average, are no guide
_UNGUIDED = Diagnostic(
    "no-spin-waves",
    "spin waves do not describe these data or this state, so the quantum model was fitted alone, "
    "from the starting values. It finds only the nearest minimum",
)


def fit(
    job: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str],
    *,
    workers: int | None = None,
    executor: Any = None,
    scheduler: str | None = None,
    backend: str | None = None,
    device: str | None = None,
    differentiation: str | None = None,
    progress: bool = False,
) -> Fit:
    """Fit a model's parameters to the data that a job's `[fit]` names.

    Spin waves are fitted first. With a `[state]`, the quantum model then corrects them at each D.
    Calling it again continues where it stopped.

    Args:
        job: A run file, or a mapping with the same sections. There, the data may be a mapping
            from the names of columns to arrays.
        output: The HDF5 file of the fit. Until it is done, the quantum calculations are kept beside
            it, in a folder of the same name with ".parts" added.
        workers, executor, scheduler: Who shares the momenta of each calculation, as for `run`.
        backend, device, differentiation: The engine, in place of the job's, as for `run`.
        progress: Show progress bars on standard error.
    """
    engine = {"backend": backend, "device": device, "differentiation": differentiation}
    sharing = {"workers": workers, "executor": executor, "scheduler": scheduler}
    return carry_out_fit(read_fit_job(job, engine), output, sharing, progress)


@threads.manages
def carry_out_fit(
    job: FitJob, output: FileName, sharing: dict[str, Any], progress: bool, replaces: bool = False
) -> Fit:
    path = writable(output)
    if sum(choice is not None for choice in sharing.values()) > 1:
        raise InputError("give only one of workers, an executor and a scheduler")
    if (fitted := None if replaces else _finished(job, path)) is None:
        check_ending(output, "HDF5")
        if job.rungs:
            fitted = _by_quantum_model(job, path, sharing, progress)
        else:
            theory = WaveTheory(job)
            write_fit(fitted := wave_fit(theory, theory.best(progress)), path)
    warn(map(recorded, fitted.lines))
    return fitted


def _finished(job: FitJob, path: Path) -> Fit | None:
    """This very fit, if it is done. Of other files, only a fit of spin waves gives way."""
    if not path.exists() or not path.stat().st_size:
        return None
    try:
        stored = load_fit(path)
    except InputError as error:
        raise InputError(f"{error}. It is left alone; name another output") from None
    if stored.D is None:
        return None
    if stored.identity != job.identity:
        raise InputError(f"{path} holds the quantum fit of another job; name another output")
    return replace(
        stored, model=job.varied.at(np.array([x.value for x in stored.parameters.values()]))
    )


def _by_quantum_model(job: FitJob, path: Path, sharing: dict[str, Any], progress: bool) -> Fit:
    parts = path.with_name(f"{path.name}.parts")
    folder, lock = parts / job.identity[:16], RunLock(parts, path)
    parts.mkdir(exist_ok=True)
    lock.acquire()
    with ExitStack() as stack:
        stack.callback(_remove_if_empty, parts)
        stack.callback(lock.release)
        folder.mkdir(exist_ok=True)
        stack.callback(_remove_if_empty, folder)
        if sharing["scheduler"] is not None:
            client = stack.enter_context(closing(executors.connected(sharing["scheduler"])))
            sharing = sharing | {"scheduler": None, "executor": client}
        theory = WaveTheory(job) if job.is_guided else None
        classical = wave_fit(theory, theory.best(progress)) if theory else None
        shown = stack.enter_context(bar(progress, "quantum calculations", ""))
        fitted = _climbed(QuantumTheory(job, folder, sharing, shown, progress), theory, classical)
        write_fit(fitted, path)
        shutil.rmtree(folder)
    return fitted


def _climbed(quantum: QuantumTheory, theory: WaveTheory | None, classical: Fit | None) -> Fit:
    job, fits = quantum.job, list[Fit]()
    correction, point = Correction(quantum, None), job.varied.start
    if classical is not None and _can_guide(classical, job):
        correction.guide, point = theory, np.array([x.value for x in classical.parameters.values()])
    for rung in job.rungs:
        solution, predicted = correction.solved(rung, point)
        point, guide = solution.point, correction.guide
        with collected() as lines:
            if guide is not None and classical is not None:
                warn(x for x in map(recorded, classical.lines) if x.code == "another-minimum")
                warn(changed_order(guide.first, Waves.of(job.varied.at(point)), job))
            elif classical is not None:
                warn([_UNGUIDED])
        lower = [classical, *fits] if guide and classical else fits
        assert correction.anchor is not None
        last = correction.anchor.calculation
        fitted = quantum_fit(job, solution, predicted, last, quantum.count, lower, lines)
        fits.append(replace(fitted, spin_waves=classical))
    return fits[-1]


def _can_guide(classical: Fit, job: FitJob) -> bool:
    data = classical.data
    if any(recorded(line).code == "unstable-order" for line in classical.lines):
        return False
    if data.bins is not None:  # they lack the continuum, but must halve what the background leaves
        blank = np.sum(job.observation.residuals(0 * data.values) ** 2)
        return bool(2 * classical.chi2 < blank + len(data.values))
    return bool(classical.chi2 < np.sum(1 + (_ROUGH * data.values / data.errors) ** 2))


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
