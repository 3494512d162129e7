"""Which engines to run, and the verdict on each against NumPy on the CPU."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from tnexci.comparison.task import Quantities, Task
from tnexci.comparison.worker import Run, run_apart
from tnexci.engine import engine_names
from tnexci.errors import ConvergenceError, InputError
from tnexci.support.checks import one_of, positive_number, whole_number
from tnexci.support.progress import bar

REFERENCE = "numpy"


@dataclass(frozen=True)
class Entry:
    """One engine on one device. Times are in seconds and memory in bytes."""

    backend: str
    device: str | None
    status: str  # "reference", "agrees", "disagrees", "failed" or "missing"
    reason: str | None = None
    version: str | None = None
    deviation: float | None = None
    deviations: dict[str, float] | None = None
    first_time: float | None = None  # includes compilation
    time: float | None = None  # the best
    speed_up: float | None = None
    peak_host_memory: int | None = None
    peak_device_memory: int | None = None

    @property
    def label(self) -> str:
        return f"{self.backend} on {self.device}" if self.device else self.backend


@dataclass(frozen=True)
class Comparison:
    tolerance: float
    reference: Quantities
    entries: list[Entry]

    def having(self, *statuses: str) -> list[Entry]:
        return [entry for entry in self.entries if entry.status in statuses]

    @property
    def measured(self) -> list[Entry]:
        return self.having("reference", "agrees", "disagrees")


def compare(
    task: Task,
    backends: Sequence[str] | None = None,
    devices: Sequence[str] | None = None,
    *,
    tolerance: float = 1e-6,
    repeats: int = 2,
    progress: bool = False,
) -> Comparison:
    """Run the task on NumPy, and then on each backend with each device.

    By default those are all the registered backends, on their usual device and on a GPU.
    """
    tolerance, repeats = positive_number("tolerance", tolerance), whole_number("repeats", repeats)
    known = engine_names()
    names = dict.fromkeys(one_of("backend", name, known) for name in backends or known)
    others = [name for name in names if name != REFERENCE]
    with bar(progress, "engines", " engines", 1 + len(others)) as shown:
        reference = _reference(task, repeats)
        entries = [_judged(task, reference, reference, tolerance)]
        shown.update()
        for name in others:
            runs = _runs(task, name, devices, repeats)
            entries += [_judged(task, run, reference, tolerance) for run in runs]
            shown.update()
    return Comparison(tolerance, reference.results[0], entries)


def _reference(task: Task, repeats: int) -> Run:
    """Without it there is nothing to compare with, so its errors are the comparison's."""
    run = run_apart(task, REFERENCE, None, repeats)
    if run.status != "ran":
        if run.status == "refused":
            raise InputError(run.reason)
        raise ConvergenceError(f"the reference run on {REFERENCE} failed: {run.reason}")
    for caution in run.cautions:
        warnings.warn(caution, stacklevel=3)
    return run


def _runs(task: Task, backend: str, devices: Sequence[str] | None, repeats: int) -> Iterator[Run]:
    wanted: Sequence[str | None] = devices or (None, "cuda")
    for device in dict.fromkeys(wanted):
        run = run_apart(task, backend, device, repeats)
        yield run
        if not run.installed or (not devices and run.device != "cpu"):
            break


def _judged(task: Task, run: Run, reference: Run, tolerance: float) -> Entry:
    if run.status != "ran":
        status = "missing" if run.status == "missing" else "failed"
        return Entry(run.backend, run.device, status, run.reason)
    each = [task.deviations(found, reference.results[0]) for found in run.results]
    deviations = {name: max(repeat[name] for repeat in each) for name in each[0]}
    worst = max(deviations, key=deviations.__getitem__)
    status, reason = "reference" if run is reference else "agrees", None
    if deviations[worst] > tolerance and run is not reference:
        status, reason = "disagrees", f"{worst} deviates by {deviations[worst]:.1e}"
    return Entry(
        run.backend,
        run.device,
        status,
        reason,
        run.version,
        deviation=deviations[worst],
        deviations=deviations,
        first_time=run.seconds[0],
        time=min(run.seconds),
        speed_up=min(reference.seconds) / min(run.seconds),
        peak_host_memory=run.host_memory,
        peak_device_memory=run.device_memory,
    )
