"""Progress on standard error, for those who ask: bars on a screen, and plain lines in a log."""

import io
import sys

from tqdm import tqdm

LINE_EVERY = 30.0  # seconds


def bar(shown: bool, label: str, unit: str, total: int | None = None) -> tqdm:
    """A bar that appears only once the work has taken a second."""
    options: dict = {"delay": 1, "file": sys.stderr}
    if shown and not _can_redraw():
        options = {"delay": LINE_EVERY, "mininterval": LINE_EVERY, "miniters": 1, "position": 0}
        options |= {"file": _Lines(), "ncols": 0}  # no width leaves the figures without the bar
    return tqdm(desc=label, unit=unit, total=total, disable=not shown, leave=False, **options)


def _can_redraw() -> bool:
    is_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "google.colab"))
    return is_notebook or (sys.stderr is not None and sys.stderr.isatty())


class _Lines(io.TextIOBase):
    """Turns each drawing of a bar into a line, and drops what would erase it."""

    def write(self, text: str) -> int:
        if line := text.strip():
            print(line, file=sys.stderr, flush=True)
        return len(text)
