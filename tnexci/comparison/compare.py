"""Which engines to run, and the verdict on each against NumPy on the CPU."""

from collections.abc import Sequence
from dataclasses import dataclass

from tnexci.comparison.measure import Entry, Measurement, measure
from tnexci.comparison.task import Quantities, Task
from tnexci.engine import engine_names
from tnexci.errors import ConvergenceError, InputError
from tnexci.support.checks import one_of, positive_number, whole_number
from tnexci.support.diagnostics import recorded, warn
from tnexci.support.progress import bar

REFERENCE = "numpy"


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
    differentiation: str = "auto",
    tolerance: float = 1e-6,
    repeats: int = 2,
    progress: bool = False,
) -> Comparison:
    """Run the task on NumPy, and then on each backend with each device.

    By default those are all the registered backends, on their usual device and on a GPU. With
    "auto", one that takes the tape is also run on its native derivatives, if it has any.
    """
    tolerance, repeats = positive_number("tolerance", tolerance), whole_number("repeats", repeats)
    known = engine_names()
    names = dict.fromkeys(one_of("backend", name, known) for name in backends or known)
    others = [name for name in names if name != REFERENCE]
    with bar(progress, "engines", " engines", 1 + len(others)) as shown:
        reference = measure(task, REFERENCE, None, "auto", repeats)
        entries, reason = [reference.entry], reference.entry.reason
        # Without it there is nothing to compare with, so its errors are the comparison's.
        if reference.entry.status == "refused":
            raise InputError(reason)
        if not reference.results:
            raise ConvergenceError(f"the reference run on {REFERENCE} failed: {reason}")
        warn(map(recorded, reference.warnings))
        _judged(task, reference, reference, tolerance)
        shown.update()
        for name in others:
            for device in dict.fromkeys(devices or (None, "cuda")):
                runs = [usual := measure(task, name, device, differentiation, repeats)]
                takes_tape = differentiation == "auto" and usual.entry.differentiation == "tape"
                if takes_tape and usual.entry.has_choice:
                    runs.append(measure(task, name, device, "native", repeats))
                entries += [_judged(task, run, reference, tolerance) for run in runs]
                if not usual.installed or (not devices and usual.entry.device != "cpu"):
                    break
            shown.update()
    return Comparison(tolerance, reference.results[0], entries)


def _judged(task: Task, run: Measurement, reference: Measurement, tolerance: float) -> Entry:
    """The entry, with its verdict filled in."""
    entry = run.entry
    if entry.time is None or reference.entry.time is None:
        entry.status = "missing" if entry.status == "missing" else "failed"
        return entry
    each = [task.deviations(result, reference.results[0]) for result in run.results]
    deviations = entry.deviations = {name: max(gaps[name] for gaps in each) for name in each[0]}
    worst = max(deviations, key=deviations.__getitem__)
    entry.deviation, entry.speed_up = deviations[worst], reference.entry.time / entry.time
    entry.status = "reference" if run is reference else "agrees"
    if entry.deviation > tolerance and run is not reference:
        entry.status, entry.reason = "disagrees", f"{worst} deviates by {entry.deviation:.1e}"
    return entry
