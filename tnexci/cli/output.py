"""What commands give: a result on standard output, other text on standard error, and pictures."""

import io
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from tqdm import tqdm

from tnexci.errors import InputError
from tnexci.runs.job.tables import plain
from tnexci.support.writing import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


class CommandResult(NamedTuple):
    """One result twice: for `--json`, and for people."""

    data: Mapping[str, object]
    text: str
    failure: str | None = None  # why the exit status is 1, although there is a result to show


def document(report: CommandResult) -> str:
    return json.dumps(plain({"format_version": FORMAT_VERSION, **report.data}))


def show(report: CommandResult, as_json: bool) -> int:
    """Print the report, and return the exit status."""
    print(document(report) if as_json else report.text, flush=True)
    if report.failure:
        say(report.failure)
    return 1 if report.failure else 0


@contextmanager
def drawing(picture: Path, size: tuple[float, float], dpi: int) -> Iterator["Axes"]:
    """New axes, which are saved when the block ends."""
    from matplotlib.figure import Figure  # not pyplot, which would look for a screen

    figure = Figure(figsize=size, layout="constrained")
    yield figure.add_subplot()
    save_figure(figure, picture, dpi)


def with_picture(
    report: CommandResult,
    picture: Path | None,
    size: tuple[float, float],
    draw: Callable[..., object],
) -> CommandResult:
    """Calls `draw(ax=...)`. The numbers are not saved, so a failed picture must not lose them."""
    if picture is None:
        return report
    try:
        with drawing(picture, size, dpi=200) as ax:
            draw(ax=ax)
    except (InputError, OSError) as error:
        return report._replace(failure=f"error: {picture} was not drawn: {error}")
    return CommandResult({**report.data, "plot": str(picture)}, f"{report.text}\n\nSaved {picture}")


def save_figure(figure: "Figure", picture: Path, dpi: int) -> None:
    with atomic_write(picture) as draft:
        figure.savefig(draft, format=picture.suffix[1:].lower(), dpi=dpi)


def say(message: str) -> None:
    """A line on standard error, clear of any progress bar."""
    tqdm.write(f"tnexci: {message}", file=sys.stderr)


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    say(f"warning: {message}")


def tolerate_any_encoding() -> None:
    """A terminal that lacks π or χ must not cost the result of a long calculation."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns. Text goes to the left, numbers to the right, and None shows as a dash."""
    rows = list(rows)
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    sides = ["<" if any(isinstance(r[i], str) for r in rows) else ">" for i in range(len(header))]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(map("{:{}{}}".format, line, sides, widths)).rstrip() for line in lines
    )


def fields(values: Mapping[str, object]) -> str:
    """One name and its value to a line."""
    width = max(map(len, values))
    return "\n".join(f"{name:<{width}}  {_cell(value)}" for name, value in values.items())


def _cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.6f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"
    return str(value)
