"""The tables of a run file, with every key recognised and no value interpreted yet."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from tnexci.ctm.contract import ContractionOptions
from tnexci.errors import InputError
from tnexci.files.text import quote, read_text
from tnexci.ground.options import SearchOptions
from tnexci.spectra.options import SpectrumOptions
from tnexci.support.checks import known_name, within
from tnexci.system.model import Model
from tnexci.system.state import IPEPS

LOADING = ("lattice", "legs", "unfold")
SEARCHING = tuple(
    f.name for f in fields(SearchOptions) if f.name not in ("D", "rotation", "pattern")
)
CONTRACTING = tuple(field.name for field in fields(ContractionOptions))
SOLVING = tuple(field.name for field in fields(SpectrumOptions))
KEYS = {
    "model": ("name",),  # and its own parameters
    "state": ("file", "D", "example", "rotation", "pattern", *LOADING, *SEARCHING),
    "contraction": (*CONTRACTING, "backend", "device"),
    "spectrum": ("momenta", "path", "points", "grid", "labels", *SOLVING),
}
_OBJECTS = {"model": Model, "state": IPEPS}
_MAX_BYTES = 2**24


def read_tables(job: Any) -> tuple[dict[str, Any], Path, str]:
    """With the folder that files are relative to, and the text. A table may be an object."""
    if isinstance(job, Mapping):
        return _tables(job), Path(), ""
    if not isinstance(job, str | os.PathLike):
        raise InputError(f"a job is the name of a run file or a mapping, not {quote(job)}")
    text = read_text(job, _MAX_BYTES)
    with within(job):
        return _tables(_parsed(text)), Path(job).parent, text


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its brackets are nested too deeply") from None
    except ValueError as error:
        hint = ""
        if any(mark in text for mark in "“”‘’") and "Invalid value" in str(error):
            hint = ' Quotes must be straight, as in "neel".'
        elif "\N{NO-BREAK SPACE}" in text:
            hint = " The file has no-break spaces, as text from a web page can; retype them."
        elif "Unescaped" in str(error) or "hex value" in str(error):
            hint = " Write a path with / or in 'single quotes'."
        elif "Invalid value" in str(error) or "Expected newline" in str(error):
            hint = ' Text needs quotes, as in "neel" or "pi,0", and a number a digit first, as 0.3.'
        raise InputError(f"this is not valid TOML: {error}.{hint}") from None


def _tables(job: Mapping[Any, Any]) -> dict[str, Any]:
    for key, value in job.items():
        if not isinstance(value, Mapping | Model | IPEPS):
            _refuse_if_misplaced(key, None)
    tables = _recognised(job, KEYS, "section")
    for name in ("model", "state", "spectrum"):
        if name not in tables:
            raise InputError(f"the section [{name}] is missing")
    tables.setdefault("contraction", {})
    for name, table in tables.items():
        if isinstance(table, _OBJECTS.get(name, ())):
            continue
        if not isinstance(table, Mapping):
            raise InputError(f"{name} must be a section, [{name}], not {quote(table)}")
        with within(f"[{name}]"):
            for key in table:
                _refuse_if_misplaced(key, name)
            given = {key: value for key, value in table.items() if value is not None}
            tables[name] = given if name == "model" else _recognised(given, KEYS[name], "key")
    return {name: tables[name] for name in KEYS}


def _refuse_if_misplaced(key: Any, section: str | None) -> None:
    homes = [name for name, keys in KEYS.items() if key in keys]
    if homes and section not in homes:
        raise InputError(f"{key} belongs in {' or '.join(f'[{home}]' for home in homes)}")


def _recognised(table: Mapping[Any, Any], known: Iterable[str], what: str) -> dict[str, Any]:
    found = {}
    for key, value in table.items():
        if (name := known_name(key, known, what)) in found:
            raise InputError(f"the {what} {name} is given twice")
        found[name] = value
    return found


def one_among(table: Mapping[str, Any], keys: tuple[str, ...]) -> str:
    given = [key for key in keys if key in table]
    if len(given) != 1:
        both = f", not {' and '.join(given)}" if given else ""
        raise InputError(f"give one of {', '.join(keys[:-1])} or {keys[-1]}{both}")
    return given[0]


def only_with(table: Mapping[str, Any], keys: Iterable[str], needed: str) -> None:
    for key in keys:
        if key in table and needed not in table:
            raise InputError(f"{key} goes only with {needed}")


def as_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {quote(value)}")
    return value


def as_file(name: str, value: Any, folder: Path) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be the name of a file, not {quote(value)}")
    return folder / os.path.expanduser(value)
