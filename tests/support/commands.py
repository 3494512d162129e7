"""The `tnexci` command as it is typed, run in this process."""

import contextlib
import io
import json
import shlex
from typing import NamedTuple

import pytest

from tnexci import cli


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def tnexci(line):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = cli.main(shlex.split(line))
    return Outcome(status, out.getvalue(), err.getvalue())


def result(line):
    status, out, err = tnexci(f"{line} --json")
    assert status == 0, err
    return json.loads(out, parse_constant=pytest.fail)
