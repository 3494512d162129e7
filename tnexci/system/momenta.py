"""Momenta as people type them."""

import math
import re
from reprlib import repr as brief

from tnexci.errors import InputError
from tnexci.system.checks import Vector

_MAX_LENGTH = 200  # also bounds the depth of the recursion

_SPELLINGS = str.maketrans(
    {"π": "pi", "𝜋": "pi", "√": "sqrt", "\ufeff": "", "，": ",", ";": ","}
    | dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅", "*")
    | dict.fromkeys("[{", "(")
    | dict.fromkeys("]}", ")")
)
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ed][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|[a-z]+|\S")


def parse_number(text: str) -> float:
    """The value of text such as `0.4pi`, `-π/2`, `1.5d-1` or `2pi/sqrt(3)`."""
    try:
        return _evaluate(_plain(text))
    except InputError as error:
        raise InputError(f"cannot read the number {brief(text)}: {error}") from None


def parse_momentum(text: str) -> Vector:
    """The two components in text such as `pi,0`, `(0.4π, 0.3π)` or `pi/2 pi/2`."""
    try:
        kx, ky = _components(_plain(text))
        return _evaluate(kx), _evaluate(ky)
    except InputError as error:
        raise InputError(f"cannot read the momentum {brief(text)}: {error}") from None


def _plain(text: str) -> str:
    if len(text) > _MAX_LENGTH:
        raise InputError(f"it is longer than {_MAX_LENGTH} characters")
    text = text.casefold().translate(_SPELLINGS).strip().strip("\"'")
    return re.sub(r"(?:\b(?:np|numpy|math)\.|\\)(?=pi|sqrt)", "", text).strip()


def _components(text: str) -> list[str]:
    depths = [text.count("(", 0, end) - text.count(")", 0, end) for end in range(1, len(text))]
    if text.endswith(")") and depths and min(depths) > 0:
        text = text[1:-1]
    parts = text.split(",") if "," in text else text.split()
    if len(parts) != 2:
        hint = " (decimals take a point, not a comma)" if text.count(",") > 1 else ""
        raise InputError(f"it needs two components with a comma between, as in 'pi,0'{hint}")
    is_multiple = re.fullmatch(rf"[-+]?{_NUMBER}", parts[0]) and parts[1][:1].isalpha()
    if "," not in text and is_multiple and _evaluate(parts[0]):
        raise InputError("it could be one product or two components; put a comma between the two")
    return parts


def _evaluate(text: str) -> float:
    tokens = ["", *reversed(_TOKEN.findall(text))]  # a stack, with "" marking the end
    value = _sum(tokens)
    if tokens[-1]:
        raise InputError(f"{tokens[-1]!r} is out of place")
    if not math.isfinite(value):
        raise InputError("it is not finite")
    return value


def _sum(tokens: list[str]) -> float:
    value = _product(tokens)
    while tokens[-1] in ("+", "-"):
        value += _product(tokens)
    return value


def _product(tokens: list[str]) -> float:
    sign = -1.0 if tokens[-1] == "-" else 1.0
    if tokens[-1] in ("+", "-"):
        tokens.pop()
    value, divided = sign * _factor(tokens), False
    while tokens[-1] in ("*", "/", "pi", "sqrt", "("):
        operation = tokens.pop() if tokens[-1] in ("*", "/") else ""
        if divided and not operation:
            raise InputError("it is unclear how much is divided by; use brackets, or write pi/2")
        factor, divided = _factor(tokens), operation == "/"
        if divided and not factor:
            raise InputError("it divides by zero")
        value = value / factor if divided else value * factor
    return value


def _factor(tokens: list[str]) -> float:
    token = tokens.pop()
    if token == "pi":
        return math.pi
    if token == "sqrt":
        square = _factor(tokens)
        if square < 0:
            raise InputError("it takes the root of a negative number")
        return math.sqrt(square)
    if token == "(":
        value = _sum(tokens)
        if tokens.pop() != ")":
            raise InputError("a bracket is not closed")
        return value
    if re.fullmatch(_NUMBER, token):
        return float(token.replace("d", "e"))
    raise InputError(f"{token!r} is not a number, pi or sqrt" if token else "a number is missing")
