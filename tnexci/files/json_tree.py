"""Parsing JSON within limits, and taking checked values out of it."""

import json
import re
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np

from tnexci.errors import InputError
from tnexci.support.text import quote

MAX_NESTING = 32

Node = dict[str, Any]
T = TypeVar("T")

_KINDS = {dict: "an object", list: "a list", str: "a string", int: "a whole number"}
_STRING_OR_EXPONENT = re.compile(r'("(?:[^"\\]++|\\.)*+"?)|(?<=[0-9])[dD](?=[+-]?[0-9])')


def parse(text: str) -> Node:
    """The object that `text` holds, with its keys in lower case."""
    if _nesting(text) > MAX_NESTING:
        raise InputError(f"the JSON is nested deeper than the limit of {MAX_NESTING} levels")
    try:
        tree = _loads(text)
    except json.JSONDecodeError as error:
        raise InputError(_syntax_error(text, error)) from None
    except InputError:
        raise
    except ValueError:  # Python refuses to convert thousands of digits
        raise InputError("the JSON holds a number that is far too long") from None
    return expect(tree, dict, "the file")


def _loads(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_node, strict=False)
    except json.JSONDecodeError as error:
        if not text.startswith(("d", "D"), error.pos):
            raise
    text = _STRING_OR_EXPONENT.sub(lambda match: match[1] or "e", text)  # Fortran's 1.0D-3
    return json.loads(text, object_pairs_hook=_node, strict=False)


def _syntax_error(text: str, error: json.JSONDecodeError) -> str:
    before, after = text[: error.pos].rstrip(), text[error.pos :].strip()
    if error.msg.startswith("Unterminated") or not after:
        return "the JSON ends too early: the file is truncated"
    if after.startswith(("//", "/*", "#")):
        cause = "JSON does not allow comments"
    elif before.endswith(",") and after.startswith(("]", "}")):
        cause = "JSON does not allow a comma before a closing bracket"
    elif error.msg != "Extra data" and not after.endswith("}"):
        cause = "the file is truncated"
    else:
        cause = error.msg.lower()
    place = f"line {error.lineno}, column {error.colno}"
    return f"invalid JSON at {place}, near {quote(after[:20])}: {cause}"


def _nesting(text: str) -> int:
    """How deep the brackets go, found without the recursion that deep ones would overflow."""
    data = re.sub(rb"\\.", b"", text.encode())
    others = bytes(set(range(256)) - set(b'"[]{}'))
    marks = np.frombuffer(data.translate(None, others), np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~(quotes | np.logical_xor.accumulate(quotes))]
    opening = (brackets == ord("[")) | (brackets == ord("{"))
    return int(np.cumsum(2 * opening.view(np.int8) - 1, dtype=np.int32).max(initial=0))


def _node(pairs: list[tuple[str, Any]]) -> Node:
    node: Node = {}
    for key, value in pairs:
        name = key.strip().lower()
        if name in node:
            raise InputError(f"the key {quote(key)} appears twice in one object")
        node[name] = value
    return node


def expect(value: Any, kind: type[T], what: str) -> T:
    """`value`, which must be a `kind`. A whole number may be written 2.0 or "2"."""
    if kind is int and (
        (isinstance(value, float) and value.is_integer())
        or (isinstance(value, str) and re.fullmatch(r" *[+-]?[0-9]{1,18} *", value))
    ):
        value = int(value)
    if not isinstance(value, kind) or isinstance(value, bool):
        raise InputError(f"{what} should be {_KINDS[kind]}, not {quote(value)}")
    return value


def field(node: Node, key: str, kind: type[T]) -> T:
    """The value under `key`, which must be there and be a `kind`."""
    if key.lower() not in node:
        raise InputError(f'"{key}" is missing')
    return expect(node[key.lower()], kind, f'"{key}"')


def items(node: Node, key: str, kind: type[T]) -> list[T]:
    """The list under `key`, each of whose items must be a `kind`."""
    return [expect(item, kind, f'each item of "{key}"') for item in field(node, key, list)]


def keyword(node: Node, key: str, default: str) -> str:
    """The word under `key`, in lower case."""
    return field(node, key, str).strip().lower() if key.lower() in node else default


def values_under(value: object, key: str) -> Iterator[object]:
    """Whatever stands under `key`, at any depth."""
    if isinstance(value, dict) and key in value:
        yield value[key]
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from values_under(inner, key)
