"""Crystals from CIF files, which gemmi parses."""

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tnexci.crystals.crystal import MAX_SPINS, Crystal, as_triple, spin_entries
from tnexci.crystals.groups import UNNAMED, Group, as_cell, as_group, from_triplets
from tnexci.errors import InputError
from tnexci.support.checks import as_path, nearest_name, recognised, within
from tnexci.support.diagnostics import Diagnostic, warn
from tnexci.support.expressions import parse_numbers
from tnexci.support.text import decode, head_of, opened, parse_real, quote

if TYPE_CHECKING:  # it is loaded on first use, since most jobs have no crystal
    import gemmi

KEYS = ("cell", "space_group", "spins", "file")

_MAX_BYTES = 2**25  # a refinement may append its reflections
_MAX_TAGS = 10_000
_MAX_ROWS = 20_000
_FULL = 0.9  # the occupancy below which a lattice is too dilute to be taken as whole
_NEEDED = ("_cell", "_atom_site", "_sym", "_space_group")
# Transition metals, lanthanides and actinides whose shells are commonly open.
_MAGNETIC = (*range(22, 30), *range(42, 46), *range(58, 71), *range(75, 78), *range(92, 97))
_CELL = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
_OPERATIONS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_HALL = ("_space_group_name_Hall", "_symmetry_space_group_name_Hall")
_SYMBOLS = ("_space_group_name_H-M_alt", "_symmetry_space_group_name_H-M")
_NUMBERS = ("_space_group_IT_number", "_symmetry_Int_Tables_number")


def load_crystal(path: str | os.PathLike[str], spins: Sequence[Mapping[str, Any]]) -> Crystal:
    """Read a crystal from a CIF file.

    Args:
        path: The file. Its symmetry operations count, or else its space group's symbol.
        spins: As for a `Crystal`, but the `label` of an atom in the file may stand for the
            position. A label that no atom has is taken as an element, for all its sites.
    """
    entries = spin_entries(spins)
    with within(as_path(path, "a CIF file")):
        items = _items(path)
        cell = [_number(items, f"_cell_{name}") for name in _CELL]
        sites = [site for entry in entries for site in _placed(entry, items)]
        return Crystal(cell, sites, _group(items, as_cell(cell)))


def is_cif(path: str | os.PathLike[str]) -> bool:
    """Whether this is a CIF file, by its name or else by what it holds."""
    has_cell = re.search(r"(?im)^[ \t]*_cell[._]length_a\b", head_of(path))
    return str(path).lower().endswith((".cif", ".mcif")) or bool(has_cell)


def magnetic_elements(path: str | os.PathLike[str]) -> list[str]:
    """The elements in a file that are likely to have a spin."""
    import gemmi

    with within(path):
        elements = dict.fromkeys(_elements(_items(path)))
    return [name for name in elements if gemmi.Element(name).atomic_number in _MAGNETIC]


def read_crystal(table: object, folder: Path) -> Crystal:
    """From the [crystal] section of a file in this folder."""
    if isinstance(table, Crystal):
        return table
    if not isinstance(table, Mapping):
        raise InputError(f"it must be a section, not {quote(table)}")
    given = recognised(table, KEYS, "key")
    if "spins" not in given or ("file" in given) == ("cell" in given):
        raise InputError("give its spins, and either its cell or a CIF file")
    if "file" not in given:
        return Crystal(parse_numbers(given["cell"]), given["spins"], given.get("space_group", 1))
    if "space_group" in given or not isinstance(given["file"], str | os.PathLike):
        raise InputError("file is the name of a CIF file, which has its own space_group")
    return load_crystal(folder / os.path.expanduser(given["file"]), given["spins"])


def _items(path: str | os.PathLike[str]) -> dict[str, list[str]]:
    """The values of each tag, in the block that has the cell."""
    with opened(path, _MAX_BYTES) as stream:
        data = stream.read()
    try:
        text = decode(data)
    except InputError:  # older files spell their authors in Latin-1
        text = decode(data.decode("latin-1").encode())
    # gemmi takes other letters than ASCII only within quotes.
    text = text.replace("−", "-").replace("\xa0", " ").encode("ascii", "replace").decode()
    blocks = [dict(_columns(block)) for block in _parsed(text.replace("\0", " "))]
    structures = [items for items in blocks if any(items.get("_cell_length_a", ()))]
    if len(structures) > 1:  # a powder pattern may repeat the cell in a block of its own
        structures = [items for items in structures if "_atom_site_label" in items] or structures
    if len(structures) != 1:
        advice = "keep only the data_ block that you mean" if structures else "it has no cell"
        raise InputError(f"the file holds {len(structures)} structures; {advice}")
    return structures[0]


def _parsed(text: str) -> "gemmi.cif.Document":
    """Some programs leave out quotes or the block's name, or repeat an item that is not needed."""
    import gemmi

    if any(itertools.islice(re.finditer(r"(?i)\s(?:data)?_", text), _MAX_TAGS, None)):
        raise InputError(f"it has more than {_MAX_TAGS} items; keep only the structure you mean")
    with suppress(ValueError, RuntimeError):
        return gemmi.cif.read_string(text)

    def mended(line: re.Match[str]) -> str:
        tag, value = line[1], line[2].partition(" #")[0].strip()
        if not tag.lower().startswith(_NEEDED):
            return f"{tag}_{line.start()} ?"
        return line[0] if value[0] in "'\"" or " _" in value else f'{tag} "{value}"'

    text = re.sub(r"(?m)^[ \t]*(_\S+)[ \t]+([^#\s].*)", mended, text)
    is_named = re.search(r"(?im)^[ \t]*data_", text)
    try:
        return gemmi.cif.read_string(text if is_named else f"data_crystal {text}")
    except (ValueError, RuntimeError) as error:
        cause = re.sub(r"^\w+:(\d+)\S*", r"line \1:", str(error))[:200]
        raise InputError(f"this is not a valid CIF file: {cause}") from None


def _columns(block: "gemmi.cif.Block") -> Iterator[tuple[str, list[str]]]:
    """Tags ignore case, and newer dictionaries write a point for one of the underscores."""
    import gemmi

    for item in block:
        pair: Any = item.pair
        for tag in pair[:1] if pair else item.loop.tags if item.loop else []:
            if tag.lower().startswith(_NEEDED):
                column = pair[1:] if pair else block.find_values(tag)
                if len(column) > _MAX_ROWS:
                    raise InputError(f"{tag} has more than {_MAX_ROWS} rows")
                yield tag.lower().replace(".", "_"), list(map(gemmi.cif.as_string, column))


def _first(items: Mapping[str, list[str]], tags: Sequence[str]) -> list[str]:
    return next((values for tag in tags if any(values := items.get(tag.lower(), []))), [])


def _number(items: Mapping[str, list[str]], tag: str, row: int = 0) -> float:
    """The value of a tag, without its uncertainty in brackets."""
    if not (text := "".join(items.get(tag, [])[row : row + 1])):
        raise InputError(f"{tag} is missing")
    with within(tag):
        top, _, bottom = re.sub(r" ?\([0-9.]+\)$", "", text[:100]).partition("/")
        if not (divisor := parse_real(bottom or "1")):
            raise InputError(f"{text} divides by zero")
        return parse_real(top) / divisor


def _group(items: Mapping[str, list[str]], vectors: np.ndarray) -> Group:
    import gemmi

    if any(tag.startswith("_space_group_symop_magn") for tag in items):
        raise InputError(
            "this is a magnetic CIF file, whose cell and symmetry are those of the order; give "
            "the file of the crystal's own structure"
        )
    if triplets := _first(items, _OPERATIONS):
        return _compared(from_triplets(triplets), "".join(_first(items, _SYMBOLS)[:1]))
    if hall := _first(items, _HALL):
        try:
            return from_triplets([x.triplet() for x in gemmi.symops_from_hall(hall[0])])
        except RuntimeError as error:
            raise InputError(f"its Hall symbol cannot be read: {error}") from None
    if not (names := _first(items, (*_SYMBOLS, *_NUMBERS))):
        raise InputError("it has neither symmetry operations nor a space group")
    return as_group(names[0].replace(" S", ":1").replace(" Z", ":2"), vectors)


def _compared(group: Group, symbol: str) -> Group:
    """The group, checked against the file's symbol, which names it if no table does."""
    import gemmi

    entry = gemmi.find_spacegroup_by_name(symbol) if symbol else None
    listed, named = len(group.turns) // len(group.centrings), entry and entry.operations().sym_ops
    if named and listed < len(named):
        raise InputError(
            f"it lists {listed} of the {len(named)} rotations of its space group {symbol}; list "
            "all symmetry operations, or none"
        )
    return group._replace(name=entry.hm) if entry and group.name == UNNAMED else group


def _placed(entry: Mapping[str, Any], items: Mapping[str, list[str]]) -> Iterator[dict[str, Any]]:
    """The entry for each atom that it names."""
    if "position" in entry:
        yield {**entry, "position": as_triple(entry["position"], "a position")}
        return
    labels, wanted = items.get("_atom_site_label", []), str(entry.get("label", ""))
    rows = [row for row, label in enumerate(labels) if label.casefold() == wanted.casefold()]
    if not rows:
        rows = [row for row, x in enumerate(_elements(items)) if x == wanted.capitalize()]
    if not labels:
        raise InputError("it lists no atoms; give the position of each spin")
    if len(rows) > MAX_SPINS:
        raise InputError(f"it has more than {MAX_SPINS} sites of {wanted}")
    if not rows:
        hint = f" Did you mean {meant!r}?" if (meant := nearest_name(wanted, labels[:500])) else ""
        raise InputError(f"no atom has the label {wanted!r}.{hint} Known: {', '.join(labels[:40])}")
    for row in rows:
        if "".join(items.get("_atom_site_occupancy", [])[row : row + 1]):
            _check_occupancy(labels[row], _number(items, "_atom_site_occupancy", row))
        position = [_number(items, f"_atom_site_fract_{axis}", row) for axis in "xyz"]
        yield {**entry, "label": labels[row], "position": position}


def _elements(items: Mapping[str, list[str]]) -> list[str]:
    labels = items.get("_atom_site_label", [])
    symbols = items.get("_atom_site_type_symbol", labels)
    return [element_of(symbol or label) for symbol, label in zip(symbols, labels, strict=False)]


def element_of(symbol: str) -> str:
    letters = symbol[:2] if symbol[:2].isalpha() else symbol[:1]
    return letters.capitalize()


def _check_occupancy(label: str, occupancy: float) -> None:
    if occupancy < _FULL:
        raise InputError(
            f"the site {label} has the occupancy {occupancy:g}, and a lattice with vacancies or "
            "mixed ions cannot be treated; to take the site as full, give its position"
        )
    if occupancy < 0.995:
        message = f"the site {label} has the occupancy {occupancy:g}, and is taken as full"
        warn([Diagnostic("partial-occupancy", message)])
