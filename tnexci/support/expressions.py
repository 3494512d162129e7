"""Numbers as people type them, with π, a few functions and named parameters. Nothing is run."""

import math
import re
from collections.abc import Callable, Mapping
from reprlib import repr as brief
from typing import Any

from tnexci.errors import InputError
from tnexci.support.checks import as_real, within

Names = Mapping[str, float]

_MAX_LENGTH = 200  # also bounds the depth of the recursion
_SPELLINGS = str.maketrans(
    {"π": "pi", "𝜋": "pi", "√": "sqrt", "\ufeff": "", "，": ",", ";": ","}
    | dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅", "*")
    | dict.fromkeys("[{", "(")
    | dict.fromkeys("]}", ")")
)
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[edED][-+]?[0-9]+)?"
_NAME = r"[^\W\d]\w*'*"
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    name: getattr(math, name) for name in ("sqrt", "sin", "cos", "exp")
}
_BUILT_IN = ("pi", *_FUNCTIONS)


def parse_number(text: str, names: Names | None = None) -> float:
    """The value of text such as `0.4pi`, `-π/2`, `1.5d-1`, `2pi/sqrt(3)` or `0.1 * J`."""
    with within(f"cannot read the number {brief(text)}"):
        return _Expression(_plain(text), names or {}).value()


def parse_numbers(
    value: Any, whole: bool = False, names: Names | None = None, depth: int = 0
) -> Any:
    """Lists and tables with each text, such as "1/3", as its number; with `whole`, 1.0 as 1."""
    if depth > 6:
        raise InputError("its brackets are nested too deeply")
    if isinstance(value, Mapping):
        return {key: parse_numbers(x, whole, names, depth + 1) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return [parse_numbers(item, whole, names, depth + 1) for item in value]
    if isinstance(value, bool):  # which NumPy would take for 0 or 1 in a list of numbers
        raise InputError(f"it must be numeric, not {str(value).lower()}")
    number = parse_number(value, names) if isinstance(value, str) else value
    return int(number) if whole and isinstance(number, float) and number.is_integer() else number


def parse_components(text: str, count: int = 2) -> tuple[float, ...]:
    """The numbers in a momentum such as `pi,0`, `(0.4π, 0.3π)` or `1/3 1/3 0`."""
    with within(f"cannot read the momentum {brief(text)}"):
        return tuple(_Expression(part, {}).value() for part in _components(_plain(text), count))


def parameter_values(parameters: object) -> dict[str, float]:
    """Of a table in which each is a number, or an expression in those before it."""
    if not isinstance(parameters, Mapping):
        raise InputError(f"parameters are a table such as {{'J': 1.0}}, not {brief(parameters)}")
    values: dict[str, float] = {}
    for name, value in parameters.items():
        is_name = isinstance(name, str) and re.fullmatch(_NAME, name) and _plain(name) == name
        if not is_name or name.casefold() in _BUILT_IN:
            raise InputError(
                f"{brief(name)} cannot name a parameter: use a letter, and then letters, digits or "
                f"underscores, but none of {', '.join(_BUILT_IN)}"
            )
        with within(f"the parameter {name}"):
            values[name] = as_real(parse_numbers(value, names=values), "it")
    return values


def _plain(text: str) -> str:
    if len(text) > _MAX_LENGTH:
        raise InputError(f"it is longer than {_MAX_LENGTH} characters")
    text = text.replace("Π", "π").translate(_SPELLINGS).replace("**", "^").strip()
    text = text.strip("\"'") if text.startswith(("'", '"')) else text
    return re.sub(r"(?i)(?:\b(?:np|numpy|math)\.|\\)(?=pi|sqrt)", "", text).strip()


def _components(text: str, count: int) -> list[str]:
    depths = [text.count("(", 0, end) - text.count(")", 0, end) for end in range(1, len(text))]
    if text.endswith(")") and depths and min(depths) > 0:
        text = text[1:-1]
    parts = text.split(",") if "," in text else text.split()
    if len(parts) != count:
        hint = " (decimals take a point, not a comma)" if text.count(",") >= count else ""
        needed = {2: "two components with a comma between, as in 'pi,0'"}.get(
            count, "three components with commas between, as in '1/3,1/3,0'"
        )
        raise InputError(f"it needs {needed}{hint}")
    is_multiple = re.fullmatch(rf"[-+]?{_NUMBER}", parts[0]) and parts[1][:1].isalpha()
    if "," not in text and is_multiple and _Expression(parts[0], {}).value():
        raise InputError("it could be one product or two components; put a comma between the two")
    return parts


class _Expression:
    """Read by recursive descent. The letter case matters only in the names of parameters."""

    def __init__(self, text: str, names: Names) -> None:
        if re.search(r"\.[0-9]*[-+][0-9]+(?![\w./*])", text):
            raise InputError("it could be a sum or a Fortran exponent; add spaces, or the letter e")
        named = "".join(rf"{re.escape(name)}(?![\w'])|" for name in names)
        unknown = rf"(?!(?i:{'|'.join(_BUILT_IN)})){_NAME}|" if names else ""
        tokens = re.findall(rf"{_NUMBER}|{named}{unknown}[a-zA-Z]+|\S", text)
        for token in tokens:
            if token not in names and token.lstrip("0123456789.") in names:
                raise InputError(f"{token} could be a number or a product; write * for a product")
        self._names = names
        # A stack, with "" marking the end.
        self._tokens = ["", *(x.lower() if x.lower() in _BUILT_IN else x for x in tokens[::-1])]

    def value(self) -> float:
        try:
            value = self._sum()
        except OverflowError:
            value = math.inf
        if self._tokens[-1] and math.isfinite(value):
            raise InputError(f"{self._tokens[-1]!r} is out of place")
        if not math.isfinite(value):
            raise InputError("it is not finite")
        return value

    def _sum(self) -> float:
        value = self._product()
        while self._tokens[-1] in ("+", "-"):
            value += self._product()
        return value

    def _product(self) -> float:
        tokens = self._tokens
        value, divided = self._signed(), False
        while tokens[-1] in ("*", "/", "(", *_BUILT_IN, *self._names):
            operation = tokens.pop() if tokens[-1] in ("*", "/") else ""
            if divided and not operation:
                raise InputError(
                    "it is unclear how much is divided by; use brackets, or write pi/2"
                )
            factor, divided = self._power(), operation == "/"
            if divided and not factor:
                raise InputError("it divides by zero")
            value = value / factor if divided else value * factor
        return value

    def _signed(self) -> float:
        sign = self._tokens.pop() if self._tokens[-1] in ("+", "-") else "+"
        return -self._power() if sign == "-" else self._power()

    def _power(self) -> float:
        base = self._factor()
        if self._tokens[-1] != "^":
            return base
        self._tokens.pop()
        exponent = self._signed()
        if (base < 0 and not exponent.is_integer()) or (not base and exponent < 0):
            raise InputError("a power has no real value")
        return math.pow(base, exponent)

    def _factor(self) -> float:
        token = self._tokens.pop()
        if token == "pi" or token in self._names:
            return self._names.get(token, math.pi)
        if token in _FUNCTIONS:
            if (argument := self._factor()) < 0 and token == "sqrt":
                raise InputError("it takes the root of a negative number")
            return _FUNCTIONS[token](argument) if math.isfinite(argument) else math.inf
        if token == "(":
            value = self._sum()
            if self._tokens.pop() != ")":
                raise InputError("a bracket is not closed")
            return value
        if re.fullmatch(_NUMBER, token):
            return float(token.lower().replace("d", "e"))
        if not token:
            raise InputError("a number is missing")
        known = f", nor among the parameters {', '.join(self._names)}" if self._names else ""
        raise InputError(f"{token!r} is not a number, pi or sqrt{known}")
