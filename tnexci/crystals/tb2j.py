"""TB2J's exchange.out, as the tables of a model file.

Its energy is −Σ e_i·J·e_j − Σ e_i·A·e_i in meV, over ordered pairs of unit vectors.
"""

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from tnexci.crystals.cif import element_of
from tnexci.crystals.groups import as_cell
from tnexci.errors import InputError
from tnexci.support.checks import as_real, within
from tnexci.support.diagnostics import Diagnostic, warn
from tnexci.support.expressions import parse_numbers
from tnexci.support.text import parse_real, quote, read_text
from tnexci.system.spins import multiplicity

_MAX_BYTES = 2**25
_MAX_PAIRS = 20_000
_MAX_LINES = 2**19  # a pair may come with the contribution of each orbital
_ROUNDED = 1e-3  # in Å: older versions print the cell to three decimals

_TERMS = ("J_iso:", "DMI:", "J_ani:")
_HEADING = re.compile(r"(cell|atoms|exchange|single ion anisotropy|orbitals used)[^:]{0,40}:", re.I)
_ATOM = r"(?:\d+ ?\( ?)?([A-Za-z]\w*) ?\)?"  # the first versions wrote 0(Fe1  )
_PAIR = re.compile(rf"{_ATOM} {_ATOM} ?\(([^()]*)\)([^()]*)\(([^()]*)\) ?\S+")
_TERM = re.compile(r"(?:\[\w+!\] ?)?(J_iso|DMI|J_ani) ?:(.*)", re.I)
_NO_BRACKETS = str.maketrans("()[]", "    ")

_Lines = list[tuple[int, str]]  # each with its number
_Key = tuple[str, str, tuple[int, ...]]  # two atoms, and the cell of the second


class _Atom(NamedTuple):
    place: np.ndarray
    moment: np.ndarray  # zero in a collinear calculation, which has no anisotropy


def read_tb2j(path: str | os.PathLike[str], spin: Any, ion: Any = None) -> dict[str, Any]:
    """The `crystal`, the `bonds` and any `single_ion`, in the file's own Cartesian axes."""
    text = read_text(path, _MAX_BYTES)
    with within(path):
        sections = _sections(text)
        if len(rows := sections["cell"]) != 3:
            raise InputError(f"its cell has {len(rows)} lines, where three vectors are needed")
        vectors = as_cell([_numbers(*row, 3) for row in rows])
        atoms = _atoms(sections["atoms"])
        pairs = _pairs(sections["exchange"], atoms, vectors)
        coupled = {label for key in pairs for label in key[:2]}
        spins = _spins(spin, [label for label in atoms if label in coupled])
        ions = {} if ion is None else _by_atom(ion, list(spins), "ion")
        pairs = {key: terms for key, terms in pairs.items() if {*key[:2]} <= spins.keys()}
        if not re.search("merged", text, re.I):
            _keep_transverse(pairs, atoms, "be disregarded" in text)
        at = {label: atoms[label].place @ np.linalg.inv(vectors) for label in spins}
        sites = [
            {"label": label, "position": at[label].tolist(), "spin": size, "ion": ions.get(label)}
            for label, size in spins.items()
        ]
        bonds = [
            {
                "between": [at[i].tolist(), (at[j] + cell).tolist()],
                "exchange": (-2 * matrix / (spins[i] * spins[j]) + 0.0).tolist(),
            }
            for (i, j, cell), matrix in _unordered(pairs)
            if matrix.any()
        ]
        if not bonds:
            raise InputError("it has no exchange between these spins")
        table = {"crystal": {"cell": vectors.tolist(), "spins": sites}, "bonds": bonds}
        tensors = _single_ion(sections.get("single ion anisotropy", []), spins)
        return table | ({"single_ion": tensors} if tensors else {})


def _sections(text: str) -> dict[str, _Lines]:
    if text.count("\n") > _MAX_LINES or max(map(text.count, _TERMS)) > _MAX_PAIRS:
        raise InputError(
            f"it has more than {_MAX_PAIRS} pairs or {_MAX_LINES} lines; give TB2J a smaller --rcut"
        )
    sections: dict[str, _Lines] = {}
    lines: _Lines = []
    for number, written in enumerate(text.split("\n"), 1):
        line = " ".join(written[:500].split())
        if heading := _HEADING.fullmatch(line):
            if (name := heading[1].lower()) in sections and name != "single ion anisotropy":
                raise InputError(f"line {number} starts the section {heading[1]} a second time")
            lines = sections.setdefault(name, [])
        elif line.strip("=- ") and not line.startswith(("(", "#")):
            lines.append((number, line))
    for name in ("cell", "atoms", "exchange"):
        if name not in sections:
            raise InputError(
                f"it has no section {name.capitalize()}, so it is not a whole exchange.out of TB2J"
            )
    return sections


def _numbers(number: int, text: str, *counts: int) -> np.ndarray:
    words = [word.rstrip(",") for word in text.translate(_NO_BRACKETS).split()]
    with within(f"line {number}"):
        if len(words) not in counts:
            raise InputError(f"{quote(text)} should hold {counts[0]} number(s); is it cut short?")
        return np.array([as_real(parse_real(word), "a number") for word in words])


def _atoms(lines: _Lines) -> dict[str, _Atom]:
    """After the position comes a charge, and one or three components of the moment."""
    atoms = {}
    for number, line in lines:
        label, _, rest = line.partition(" ")
        if not label.lower().startswith(("atom", "symbol", "total")):
            if label in atoms:
                raise InputError(f"line {number}: the atom {label} is listed twice")
            values = _numbers(number, rest, 5, 7)
            atoms[label] = _Atom(values[:3], values[4:] if len(values) == 7 else np.zeros(3))
    return atoms


def _pairs(
    lines: _Lines, atoms: Mapping[str, _Atom], vectors: np.ndarray
) -> dict[_Key, dict[str, np.ndarray]]:
    """The J_iso, DMI and J_ani of each. Jprime and B only split J_iso in another way."""
    pairs: dict[_Key, dict[str, np.ndarray]] = {}
    terms: dict[str, np.ndarray] = {}
    for row, (number, line) in enumerate(lines):
        if "Jxx" in line:
            raise InputError("its columns Jxx, Jxy, … are older than TB2J's first release")
        if match := _PAIR.fullmatch(line):
            key = _pair(number, match, atoms, vectors)
            if key in pairs or len(pairs) == _MAX_PAIRS:
                cause = "is listed twice" if key in pairs else f"is beyond the first {_MAX_PAIRS}"
                raise InputError(f"line {number}: this pair {cause}")
            pairs[key] = terms = {"j_iso": _numbers(number, match[4], 1)}
        elif (match := _TERM.fullmatch(line)) and pairs:
            name = match[1].lower()
            rest = match[2].strip() or " ".join(text for _, text in lines[row + 1 : row + 4])
            values = _numbers(number, rest, {"j_iso": 1, "dmi": 3, "j_ani": 9}[name])
            # J_iso stands twice, and the first versions give it to three digits here.
            if not np.allclose(terms.setdefault(name, values), values, 6e-3, 1e-3):
                raise InputError(f"line {number}: the pair above has another {match[1]}")
        elif line.split()[0] in atoms or re.match(r"\d+ ?\(", line):
            raise InputError(f"line {number}: {quote(line)} is not a whole pair; is it cut short?")
    if not pairs:
        raise InputError("its section Exchange has no pairs")
    if len(terms) < min(map(len, [*pairs.values()][:-1]), default=0):
        raise InputError("its last pair lacks terms that the others have; is the file cut short?")
    return {(i, j, cell): terms for (i, j, cell), terms in pairs.items() if i != j or any(cell)}


def _pair(
    number: int, match: re.Match[str], atoms: Mapping[str, _Atom], vectors: np.ndarray
) -> _Key:
    first, second = match[1], match[2]
    cell = _numbers(number, match[3].replace(",", " "), 3)
    if unknown := {first, second} - atoms.keys():
        raise InputError(f"line {number}: {unknown.pop()} is not among the atoms")
    step = atoms[second].place + cell @ vectors - atoms[first].place
    miss = np.abs(step - _numbers(number, match[5].replace(",", " "), 3)).max()
    if (cell % 1).any() or miss > _ROUNDED * (2 + np.abs(cell).sum()):
        raise InputError(f"line {number}: the pair's vector does not fit the cell and the atoms")
    return first, second, tuple(map(int, cell))


def _keep_transverse(
    pairs: Mapping[_Key, dict[str, np.ndarray]], atoms: Mapping[str, _Atom], is_announced: bool
) -> None:
    """One calculation says nothing about the components along its moments.

    J_ani then has one there that dwarfs the others, and is a large part of J_iso. That has to
    tell, since newer versions do not say whether they merged several calculations.
    """
    tensors = np.array([x["j_ani"].reshape(3, 3) for x in pairs.values() if "j_ani" in x])
    moment = max((atom.moment for atom in atoms.values()), key=lambda x: float(x @ x))
    if not len(tensors) or not moment.any():
        return
    axis = moment / np.linalg.norm(moment)
    across = np.eye(3) - np.outer(axis, axis)
    strongest = max(abs(terms["j_iso"][0]) for terms in pairs.values())
    along, rest = np.abs(tensors @ axis @ axis).max(), np.abs(across @ tensors @ across).max()
    if along > max(3 * rest, 0 if is_announced else strongest / 5):
        for terms in pairs.values():
            terms["j_ani"] = across @ terms.get("j_ani", np.zeros(9)).reshape(3, 3) @ across
            terms["dmi"] = across @ terms.get("dmi", np.zeros(3))
        message = (
            "this file seems to come from one direction of the moments, along which TB2J cannot "
            "give J_ani and the DMI. Those components are left out, so gaps cannot be trusted; use "
            "TB2J_merge.py. If the file is merged, add a line 'Merged' at its top"
        )
        warn([Diagnostic("unmerged-exchange", message)])


def _unordered(pairs: Mapping[_Key, dict[str, np.ndarray]]) -> Iterator[tuple[_Key, np.ndarray]]:
    """Each bond once, with the mean of the matrices of its two directions."""
    matrices = {
        key: terms["j_iso"] * np.eye(3)
        + terms.get("j_ani", np.zeros(9)).reshape(3, 3)
        + np.cross(terms.get("dmi", np.zeros(3)), np.eye(3))
        for key, terms in pairs.items()
    }
    alone = 0
    while matrices:
        i, j, cell = key = next(iter(matrices))
        matrix = matrices.pop(key)
        back = matrices.pop((j, i, tuple(-n for n in cell)), None)
        alone += back is None and bool(matrix.any())
        yield key, matrix if back is None else (matrix + back.T) / 2
    if alone:
        message = (
            f"{alone} pair(s) are listed in one direction only, and the other is taken to be "
            "equal; the file may be cut short"
        )
        warn([Diagnostic("one-way-exchange", message)])


def _by_atom(given: Any, labels: list[str], what: str) -> dict[str, Any]:
    """One value for all, or a mapping from elements and, with precedence, from labels."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(labels, given)
    values, known = {str(key).capitalize(): x for key, x in given.items()}, ", ".join(labels[:40])
    if strays := values.keys() - {*labels, *map(element_of, labels)}:
        raise InputError(f"{what}: {min(strays)} is none of the coupled atoms, which are {known}")
    chosen = {label: values.get(label, values.get(element_of(label))) for label in labels}
    return {label: value for label, value in chosen.items() if value is not None}


def _spins(given: Any, labels: list[str]) -> dict[str, float]:
    """The size of each atom's spin, leaving out those for which it is given as 0."""
    spins = {} if given is None else _by_atom(given, labels, "spin")
    if missing := [label for label in labels if label not in spins]:
        raise InputError(
            f"TB2J does not record the size of a spin; give that of {', '.join(missing[:40])}, as "
            "in spin = 1.5 (on the command line, --set spin=1.5), or spin = {Fe = 2.5, O = 0}"
        )
    with within("spin"):
        sizes = {label: as_real(parse_numbers(size), "it") for label, size in spins.items()}
        return {label: (multiplicity(size) - 1) / 2 for label, size in sizes.items() if size}


def _single_ion(lines: _Lines, spins: Mapping[str, float]) -> dict[str, Any]:
    """A tensor over three lines; or else, as in TB2J, the constant and the direction of an axis."""
    tensors: dict[str, np.ndarray] = {}
    for row, (number, line) in enumerate(lines):
        label, _, rest = line.partition(" ")
        if label in spins and "(" in rest:
            size, *axis = _numbers(number, rest, 4)
            tensors.setdefault(label, size * np.outer(axis, axis) / (np.dot(axis, axis) or 1))
        elif label in spins:
            rest = " ".join([rest, *(text for _, text in lines[row + 1 : row + 3])])
            tensors[label] = _numbers(number, rest, 9).reshape(3, 3)
    tensors = {label: (x + x.T) / 2 for label, x in tensors.items() if x.any()}
    if halves := [label for label in tensors if spins[label] == 0.5]:
        message = f"spin ½ has no single-ion anisotropy, so that of {', '.join(halves)} is left out"
        warn([Diagnostic("no-single-ion", message)])
    # A spin that points along e has ⟨S·A·S⟩ = S(S − ½) e·A·e, up to a constant.
    return {
        label: (-x / (spins[label] * (spins[label] - 0.5)) + 0.0).tolist()
        for label, x in tensors.items()
        if label not in halves
    }
