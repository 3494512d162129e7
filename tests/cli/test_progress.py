"""Progress is a bar on a terminal, and a few plain lines anywhere else."""

import io
import re
import sys

import pytest

from tnexci.cli.output import say
from tnexci.support.progress import Forecast, bar


def written(stream, monkeypatch):
    """What 100 s of nested work leave on standard error."""
    clock = [0.0]
    monkeypatch.setattr("tqdm.std.time", lambda: clock[0])
    monkeypatch.setattr(sys, "stderr", stream)
    with bar(True, "momenta", " k", 2) as outer:
        for _ in range(2):
            with bar(True, "columns", " solves", 50) as inner:
                for _ in range(50):
                    clock[0] += 1
                    inner.update()
            outer.update()
            say("warning: a note")
    return stream.getvalue()


def test_a_log_gets_a_plain_line_now_and_then(monkeypatch):
    text = written(io.StringIO(), monkeypatch)
    assert not re.search("[\r\x1b|]", text)
    names = [line.partition(":")[0] for line in text.splitlines()]
    assert names == ["columns", "momenta", "tnexci"] * 2 and "30/50" in text


@pytest.mark.parametrize(
    "traits", [{"isatty": lambda _: True}, {"__module__": "ipykernel.iostream"}]
)
def test_terminals_and_notebooks_get_a_bar(traits, monkeypatch):
    assert written(type("Screen", (io.StringIO,), traits)(), monkeypatch).count("\rcolumns") > 50


@pytest.mark.parametrize(
    ("factor", "most", "total"), [(0.5, 1000, 34), (0.5, 20, 20), (1.1, 1000, None)]
)
def test_the_total_of_an_iteration_follows_from_its_rate(factor, most, total):
    with bar(True, "contracting", " steps") as shown:
        forecast = Forecast(shown)
        forecast.step(float("inf"), 1e-10, most)
        for step in range(2, 9):
            forecast.step(factor**step, 1e-10, most)
        assert (shown.n, shown.total) == (8, total)
