"""The numbers behind a figure: one JSON file, with a line for each point that was computed."""

import json
import os
from typing import NamedTuple

from filelock import FileLock

import tnexci as tn

FORMAT_VERSION = 2


class Point(NamedTuple):
    """One calculation on one published state."""

    family: str  # "c4v", or "u1" for C4v with U(1)
    j2: float
    D: int
    chi: int  # as asked for; the record's "chi_used" is lower where that would split a multiplet
    scheme: str
    operator: str = "Sy"

    @property
    def state(self):
        return self.family, self.j2, self.D

    @property
    def size(self):
        """Roughly the operations of one CTM step."""
        return self.chi**3 * self.D**4

    def __str__(self):
        return "{} J2 = {:g}, D = {}, chi = {}, {}, {}".format(*self)


def read(path):
    """The record of each point in the file."""
    if not path.exists():
        return {}
    try:
        saved = json.loads(path.read_text(encoding="utf-8"))
        if saved["format_version"] != FORMAT_VERSION:
            raise ValueError(f"its format version is not {FORMAT_VERSION}")
        return {Point(*(row[key] for key in Point._fields)): row for row in saved["points"]}
    except (ValueError, KeyError, TypeError) as error:
        raise tn.InputError(f"{path} cannot be read: {error}") from None


def add(path, point, record):
    """Save one more. Several processes may share a file, and a kill leaves it whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        records = read(path) | {point: point._asdict() | record}
        rows = ",\n".join(json.dumps(records[p], separators=(",", ":")) for p in sorted(records))
        partial = path.with_suffix(".partial")
        partial.write_text(f'{{"format_version": {FORMAT_VERSION}, "points": [\n{rows}\n]}}\n')
        os.replace(partial, path)


def series(records, **wanted):
    """The records with these values, in order of the χ in use and one for each."""
    chosen = [row for row in records if all(row[key] == wanted[key] for key in wanted)]
    by_chi = {row["chi_used"]: row for row in chosen}
    return [by_chi[chi] for chi in sorted(by_chi)]


def distinct(records, *keys):
    return sorted({tuple(row[key] for key in keys) for row in records})
