"""Progress on standard error, for those who ask: bars on a screen, and plain lines in a log."""

import io
import math
import statistics
import sys
from dataclasses import dataclass, field

from tqdm import tqdm

LINE_EVERY = 30.0  # seconds
_FEWEST, _MOST = 4, 60  # steps that a forecast goes by


def bar(shown: bool, label: str, unit: str, total: int | None = None) -> tqdm:
    """A bar that appears only once the work has taken a second."""
    options: dict = {"delay": 1, "file": sys.stderr}
    if shown and not _can_redraw():
        options = {"delay": LINE_EVERY, "mininterval": LINE_EVERY, "miniters": 1, "position": 0}
        options |= {"file": _LogLines(), "ncols": 0}  # no width leaves the figures without the bar
    return tqdm(desc=label, unit=unit, total=total, disable=not shown, leave=False, **options)


@dataclass
class Forecast:
    """Moves the bar of an iteration, and sets its total from the rate at which the error falls."""

    shown: tqdm
    _stage: object = None
    _logs: list[float] = field(default_factory=list)

    def step(self, error: float, goal: float, most: int, stage: object = None) -> None:
        """`most` bounds the steps. The errors of another `stage` say nothing about this one's."""
        if self.shown.disable:
            return
        if stage != self._stage:
            self._stage, self._logs = stage, []
        if 0 < error < math.inf:
            self._logs.append(math.log(error))
        done = self.shown.n + 1
        if (left := self._steps_to(math.log(goal))) is not None:
            self.shown.total = max(min(done + left, most), done)
        elif (self.shown.total or 0) < done:
            self.shown.total = None
        self.shown.update()

    def _steps_to(self, goal: float) -> int | None:
        """By a straight line through the later half, since the first steps gain the most."""
        recent = self._logs[-min(max(len(self._logs) // 2, _FEWEST), _MOST) :]
        if len(recent) < _FEWEST:
            return None
        slope, now = statistics.linear_regression(range(1 - len(recent), 1), recent)
        return max(math.ceil((goal - now) / slope), 0) if slope < 0 else None


def _can_redraw() -> bool:
    is_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "google.colab"))
    return is_notebook or (sys.stderr is not None and sys.stderr.isatty())


class _LogLines(io.TextIOBase):
    """Turns each drawing of a bar into a line, and drops what would erase it."""

    def write(self, text: str) -> int:
        if line := text.strip():
            print(line, file=sys.stderr, flush=True)
        return len(text)
