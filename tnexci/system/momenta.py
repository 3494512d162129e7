"""Momenta: as people type them, along paths, and on grids over the Brillouin zone."""

import heapq
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from reprlib import repr as brief

import numpy as np

from tnexci.errors import InputError
from tnexci.support.checks import Vector, as_offset, is_integer, read_only, within

MAX_MOMENTA = 100_000
SAME_FRACTION = 1e-6  # momenta this close, in units of the reciprocal vectors, are one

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


@dataclass(frozen=True, eq=False)
class MomentumPath:
    """Momenta along a path, with what a plot needs. Made by `Lattice.path`.

    Iterating gives each (kx, ky), and `len` their number.

    Attributes:
        momenta: Cartesian, one to a row.
        distances: Of each momentum from the start, along the path.
        ticks: The distances of the corners.
        labels: The names of the corners.
    """

    momenta: np.ndarray
    distances: np.ndarray
    ticks: tuple[float, ...]
    labels: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.momenta)

    def __iter__(self) -> Iterator[Vector]:
        return iter(map(tuple, self.momenta.tolist()))


def path_through(corners: Sequence[Vector], labels: Sequence[str], points: int) -> MomentumPath:
    """Share the points among the legs so that the widest step is as small as it can be."""
    if len(corners) < 2:
        raise InputError("a path needs at least two corners")
    if not is_integer(points) or not len(corners) <= points <= MAX_MOMENTA:
        raise InputError(
            f"a path with {len(corners)} corners needs a whole number of points from "
            f"{len(corners)} to {MAX_MOMENTA}, not {brief(points)}"
        )
    lengths = np.linalg.norm(np.diff(corners, axis=0), axis=1)
    if lengths.min() < 1e-12:
        raise InputError(f"the path has the corner {labels[int(lengths.argmin())]} twice in a row")
    steps = [1] * len(lengths)
    widest = sorted((-length, leg) for leg, length in enumerate(lengths))
    for _ in range(points - len(corners)):
        leg = widest[0][1]
        steps[leg] += 1
        heapq.heapreplace(widest, (-lengths[leg] / steps[leg], leg))

    def sample(ends: Sequence[Vector] | Sequence[float]) -> np.ndarray:
        legs = [np.linspace(ends[i], ends[i + 1], n, endpoint=False) for i, n in enumerate(steps)]
        return read_only(np.concatenate([*legs, [ends[-1]]]))

    ticks = (0.0, *np.cumsum(lengths).tolist())
    return MomentumPath(sample(corners), sample(ticks), ticks, tuple(labels))


def zone_grid(reciprocal: np.ndarray, shape: int | tuple[int, int]) -> np.ndarray:
    """A regular grid on the reciprocal cell, each point moved to its image nearest to G."""
    n1, n2 = as_offset((shape, shape) if is_integer(shape) else shape, "the grid's shape")
    if min(n1, n2) < 1 or n1 * n2 > MAX_MOMENTA:
        raise InputError(f"a grid must have 1 to {MAX_MOMENTA} points, not {n1} × {n2}")
    first, second = ((np.arange(n) - (n - 1) // 2) / n for n in (n1, n2))
    momenta = np.stack(np.meshgrid(first, second), axis=-1).reshape(-1, 2) @ reciprocal
    # Only with the two shortest vectors are these four sure to include every face of the zone.
    short, long = shortest_basis(reciprocal)
    faces, moved = (short, long, short + long, short - long), True
    while moved:
        moved = False
        for face in faces:
            # A point on the boundary stays where it is, whichever way it was rounded.
            turns = np.round((1 - 1e-9) * (momenta @ face) / (face @ face))
            momenta -= np.outer(turns, face)
            moved |= bool(turns.any())
    return momenta


def fractions_of(momenta: np.ndarray, vectors: tuple[Vector, Vector]) -> np.ndarray:
    """Cartesian momenta in units of the reciprocals of these primitive vectors."""
    return np.asarray(momenta @ np.transpose(vectors) / math.tau)


def find_grid(fractions: np.ndarray) -> tuple[tuple[int, int], np.ndarray] | None:
    """The grid of at least 2 × 2 that these fill, modulo 1, if they are (m1 / n1, m2 / n2).

    Returns (n1, n2), and the first row that lies on each point, with m2 running fastest.
    """
    ordered = np.sort(fractions % 1, axis=0)
    gaps = np.diff(ordered, axis=0, append=ordered[:1] + 1)
    n1, n2 = np.count_nonzero(gaps > 2 * SAME_FRACTION, axis=0).tolist()
    if min(n1, n2) < 2:
        return None
    steps = np.round(fractions * (n1, n2)).astype(int)
    points, first = np.unique(steps[:, 0] % n1 * n2 + steps[:, 1] % n2, return_index=True)
    regular = np.abs(steps / (n1, n2) - fractions).max() < SAME_FRACTION
    return ((n1, n2), first) if regular and len(points) == n1 * n2 else None


def shortest_basis(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two shortest vectors that span the same lattice."""
    short, long = vectors
    while True:
        long = long - round(long @ short / (short @ short)) * short
        if long @ long >= short @ short:
            return short, long
        short, long = long, short


def format_momentum(k: Vector) -> str:
    """A short label, such as `(π/2, 0)` or `(0.4π, 0.3π)`."""
    return f"({format_component(k[0])}, {format_component(k[1])})"


def format_component(value: float) -> str:
    multiple = value / math.pi
    top, bottom = Fraction(multiple).limit_denominator(4).as_integer_ratio()
    if abs(multiple - top / bottom) > 1e-9:
        return f"{multiple:.4g}π"
    text = {0: "0", 1: "π", -1: "-π"}.get(top, f"{top}π")
    return text if bottom == 1 else f"{text}/{bottom}"


def parse_number(text: str) -> float:
    """The value of text such as `0.4pi`, `-π/2`, `1.5d-1` or `2pi/sqrt(3)`."""
    with within(f"cannot read the number {brief(text)}"):
        return _evaluate(_plain(text))


def parse_momentum(text: str) -> Vector:
    """The two components in text such as `pi,0`, `(0.4π, 0.3π)` or `pi/2 pi/2`."""
    with within(f"cannot read the momentum {brief(text)}"):
        kx, ky = _components(_plain(text))
        return _evaluate(kx), _evaluate(ky)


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
    if re.search(r"\.[0-9]*[-+][0-9]+(?![0-9.a-z/*])", text):
        raise InputError("it could be a sum or a Fortran exponent; add spaces, or the letter e")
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
