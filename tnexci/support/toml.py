"""Run files and model files as TOML, with a hint for each common slip of typing."""

import os
import tomllib
from typing import Any

from tnexci.errors import InputError
from tnexci.support.checks import within
from tnexci.support.text import read_text

SECTIONS = (
    "crystal",
    "parameters",
    "model",
    "state",
    "contraction",
    "spectrum",
    "neutron",
    "sweep",
    "fit",
)

_MAX_BYTES = 2**24


def read_toml(path: str | os.PathLike[str]) -> tuple[dict[str, Any], str]:
    """The tables of a file, and its text. Errors name the file."""
    text = read_text(path, _MAX_BYTES)
    with within(path):
        return _parsed(text), text


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its brackets are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"this is not valid TOML: {error}.{_hint(text, str(error))}") from None


def _hint(text: str, error: str) -> str:
    if "```" in text:
        return " Remove the lines of ``` that mark it as code in a document."
    if any(mark in text for mark in "“”‘’") and "Invalid value" in error:
        return ' Quotes must be straight, as in "neel".'
    if "\N{NO-BREAK SPACE}" in text:
        return " The file has no-break spaces, as text from a web page can; retype them."
    if "\N{MINUS SIGN}" in text and "Invalid value" in error:
        return " The file has a typeset minus sign, as text from a paper can; retype it as -."
    if "Unescaped" in error or "hex value" in error:
        return " Write a path with / or in 'single quotes'."
    if "twice" in error and "bonds" in error.lower():
        return " Each bond starts with double brackets, [[model.bonds]]."
    if "Unclosed array" in error:
        return ' Put commas between numbers and rows, as in [[1, 0], [0, 1]], and quote "1/3".'
    if "Invalid value" in error or "Expected newline" in error:
        return (
            ' Text needs quotes, as in "neel", "pi,0" or "3/2", and a number a digit first, as 0.3.'
        )
    return ""
