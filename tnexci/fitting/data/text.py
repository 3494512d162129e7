"""Tables of text: named columns with any common separator, and SpinW's lists of modes."""

import csv
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tnexci.errors import InputError
from tnexci.support.checks import within
from tnexci.support.diagnostics import Diagnostic, warn
from tnexci.support.text import parse_real, quote

_COMMENTS = "#", "%", "!", "//"
_ABSENT = "", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-"
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,/]*([edED][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}(,\d{3})+")
_SPOILT = re.compile(r"\s*#(N/A|[A-Z/0]+[!?])")  # a spreadsheet's error, and no comment
_TAG = re.compile(r"\[([^\]]*)\]\s*(\[[^\]]*\])?")  # SpinW's cross section, as "[Mxx] [1 0 0]"


class Table(NamedTuple):
    """Columns are read only if they are needed, so that others may hold anything."""

    headings: Sequence[str]
    column: Callable[[int], np.ndarray]  # with NaN for an empty cell
    places: Sequence[str]  # of each row, for messages


def read_table(text: str, names: Sequence[str] | None, is_heading: Callable[[str], bool]) -> Table:
    """`names` replace the file's own headings. Titles and comments may stand above those."""
    lines = [(n, x) for n, x in enumerate(text.split("\n"), 1) if x.strip(' \t,;"\xa0')]
    plain = [(n, x) for n, x in lines if not x.lstrip().startswith(_COMMENTS) or _SPOILT.match(x)]
    separator = max(("\t", ";", ",", " "), key=lambda s: sum(_is_row(x, s) for _, x in plain))
    first = next((n for n, x in plain if _is_row(x, separator)), None)
    if first is None:
        raise InputError("it has no row of three or more numbers")
    tags = {x.strip() for _, x in plain if _TAG.fullmatch(x.strip())}
    rows = {n: _cells(x, separator) for n, x in plain if n >= first and x.strip() not in tags}
    headings = _headings([x for x in lines if x[0] < first], separator, is_heading)
    rows = {n: cells for n, cells in rows.items() if cells != headings}  # as in joined files
    while (
        headings
        and not headings[-1]
        and not any(any(x[len(headings) - 1 :]) for x in rows.values())
    ):
        headings.pop()  # a separator at the end of every line
    is_spinw = [x.upper() for x in headings[:3]] == ["QH", "QK", "QL"]
    is_spinw = is_spinw and re.fullmatch(r"(?i)I_?1", "".join(headings[5:6])) is not None
    headings = list(names or headings)
    if is_spinw := headings == ["spinw"] or (not names and (is_spinw or bool(tags))):
        count = max(n + 1 for cells in rows.values() for n, x in enumerate(cells) if x)
        headings = [f"column {n + 1}" for n in range(max(count, 8))]
    if not headings:
        raise InputError(
            'it has no line of headings; name its columns in [fit], as columns = ["h", "k", "l", '
            '"energy", "error"] with "-" for one to skip, or as "spinw" for SpinW\'s format'
        )
    for n, cells in rows.items():
        if len(cells) < len(headings) or any(cells[len(headings) :]):
            raise InputError(
                f"line {n} has {len(cells)} columns, and not the {len(headings)} of "
                f"{quote(', '.join(headings))}"
            )
    # With no point anywhere, a comma is the decimal mark: after semicolons, or if it must be.
    numbers = [x for cells in rows.values() for x in cells if _NUMBER.fullmatch(x)]
    is_decimal = separator == ";" or (
        separator == "\t" and any("," in x and not _THOUSANDS.fullmatch(x) for x in numbers)
    )
    mark = "," if is_decimal and not any("." in x for x in numbers) else "."

    def column(index: int) -> np.ndarray:
        values = []
        for n, cells in rows.items():
            with within(f"line {n}, {headings[index]}"):
                values.append(_number(cells[index].replace(mark, ".")))
        return np.array(values)

    table = Table(headings, column, [f"line {n}" for n in rows])
    return _from_spinw(table, tags) if is_spinw else table


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":  # a unit in brackets stays with its heading
        words = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+', line)
        return [word.strip('"') for word in words]
    try:
        return [x.strip() for x in next(csv.reader([line], delimiter=separator))]
    except csv.Error as error:
        raise InputError(f"this is no table: {error}") from None


def _is_row(line: str, separator: str) -> bool:
    cells = [x for x in _cells(line, separator) if x.lower() not in _ABSENT]
    count = sum(bool(_NUMBER.fullmatch(x)) for x in cells)
    return count >= 3 and 2 * count >= len(cells)


def _headings(
    above: list[tuple[int, str]], separator: str, is_heading: Callable[[str], bool]
) -> list[str]:
    """From the last line that names two columns, with the units of a line below it."""
    units: list[tuple[int, list[str]]] = []
    for n, line in reversed(above):
        bare = line.lstrip().lstrip("".join(_COMMENTS))
        is_comment = bare != line.lstrip()
        bare = bare.partition(" ; ")[0] if is_comment and separator != ";" else bare
        cells = _cells(bare if is_comment else line, separator)
        if sum(map(is_heading, cells)) >= 2:
            for number, below in units:
                if len(below) != len(cells) or any(map(_NUMBER.fullmatch, below)):
                    raise InputError(
                        f"line {number} has neither a unit nor a number in each column"
                    )
                cells = [
                    f"{x} ({y.strip('()[]')})" if y.strip("-") else x
                    for x, y in zip(cells, below, strict=True)
                ]
            return cells
        if not is_comment and not _TAG.fullmatch(line.strip()) and line.strip("-=+| \t"):
            units.append((n, cells))
    return []


def _number(word: str) -> float:
    if word.lower() in _ABSENT:
        return math.nan
    if fraction := re.fullmatch(r"([-+]?\d+)/([1-9]\d*)", word):
        return int(fraction[1]) / int(fraction[2])
    return parse_real(word)


def _from_spinw(table: Table, tags: set[str]) -> Table:
    """H, K, L, the window, and (intensity, energy, error) of each mode. A zero marks none."""
    if len(table.headings) % 3 != 2:
        raise InputError(
            "SpinW's format has H, K, L and two energies, and then three columns for each mode; "
            f"this file has {len(table.headings)} columns"
        )
    if polarised := sorted(x for x in tags if not x.lower().startswith("[sperp]")):
        message = (
            f"the cross section {quote(polarised[0])} is passed over, and its modes are matched "
            "by the same intensity as all others; check in the plot that they found the right band"
        )
        warn([Diagnostic("unused-polarisation", message)])
    values = np.column_stack([table.column(n) for n in range(len(table.headings))])
    modes = values[:, 5:].reshape(len(values), -1, 3)
    rows, slots = np.nonzero((modes[..., 0] != 0) & (modes[..., 1] != 0))
    listed = np.hstack([values[rows, :5], modes[rows, slots]])
    headings = "h", "k", "l", "lowest", "highest", "intensity", "energy", "energy_error"
    return Table(headings, lambda n: listed[:, n], [table.places[n] for n in rows.tolist()])
