"""A probe as a table, in run files and results, and as a short text on the command line."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.models.model import Model
from tnexci.probes import ready_made
from tnexci.probes.probe import Probe, Sites
from tnexci.support.checks import (
    as_array,
    as_list,
    as_matrix,
    is_integer,
    known_name,
    recognised,
    whole_number,
    within,
)
from tnexci.support.expressions import parse_number
from tnexci.support.text import quote
from tnexci.support.toml import read_toml
from tnexci.system.cell import MAX_SITES

_READY_MADE = {"raman": ("incoming", "outgoing"), "dimer": ("shell", "step", "sites")}
_KEYS = _READY_MADE | {"bonds": ("bonds",), "terms": ("terms", "pattern")}


def read_probe(given: Mapping[str, Any], model: Model) -> Probe:
    """A ready-made `probe` with its arguments, `bonds` as in a model, or `terms` as matrices."""
    table = recognised(given, ("name", "probe", *sum(_KEYS.values(), ())), "key")
    if len(forms := [key for key in ("probe", "bonds", "terms") if key in table]) != 1:
        raise InputError('give one of probe = "raman", probe = "dimer", bonds or terms')
    kind = known_name(table.pop("probe"), _READY_MADE, "probe") if "probe" in table else forms[0]
    if others := [key for key in table if key not in ("name", *_KEYS[kind])]:
        raise InputError(f"{others[0]} does not go with {kind}")
    if kind == "raman":
        if missing := [key for key in _KEYS[kind] if key not in table]:
            raise InputError(f"raman needs the polarisation {missing[0]}, such as [1, 1]")
        table |= {key: _complex(table[key], key) for key in _KEYS[kind]}
        return ready_made.raman(model, **table)
    if kind == "dimer":
        return ready_made.dimer(model, **table)
    if kind == "bonds":
        return ready_made.from_bonds(model, table["bonds"], table.get("name"))
    return from_terms(table)


def parse_probe(text: str, model: Model) -> Probe:
    """`raman:1,1:1,-1`, `dimer` or `dimer:1,0`, perhaps after `NAME=`; or a file with a table."""
    if text.lower().endswith(".toml") or os.path.isfile(text):
        table = read_toml(text)[0]
        with within(text):
            return read_probe(table, model)
    name, _, rest = text.rpartition("=")
    kind, *parts = rest.split(":")
    kind = known_name(kind, _READY_MADE, "probe")
    vectors = [part.strip("()[] ").split(",") for part in parts]
    table = {"probe": kind, "name": name or kind}
    if kind == "raman" and len(vectors) == 2:
        table |= zip(_KEYS[kind], vectors, strict=True)
    elif kind == "dimer" and len(vectors) == 1:
        table["step"] = [int(x) if x.is_integer() else x for x in map(parse_number, vectors[0])]
    elif vectors or kind == "raman":
        raise InputError(f"write raman:1,1:1,-1, dimer or dimer:1,0; not {quote(text)}")
    return read_probe(table, model)


def as_table(probe: Probe) -> dict[str, Any]:
    """What `from_terms` reads, in JSON's types."""
    terms = [
        {"sites": list(map(list, sites)), "matrix": matrix.real.tolist()}
        | ({"imaginary": matrix.imag.tolist()} if np.iscomplexobj(matrix) else {})
        | ({"set": number} if len(probe.tables) > 1 else {})
        for number, table in enumerate(probe.tables)
        for sites, matrix in table.items()
    ]
    name = {} if probe.name is None else {"name": probe.name}
    return name | {"terms": terms, "pattern": list(map(list, probe.pattern))}


def from_terms(table: Mapping[str, Any]) -> Probe:
    pattern = table.get("pattern", [[0]])
    count = int(np.clip(as_array(pattern, "the pattern").real.max(initial=0), 0, MAX_SITES)) + 1
    tables: list[dict[Sites, np.ndarray]] = [{} for _ in range(count)]
    for number, given in enumerate(as_list(table.get("terms"), "terms"), 1):
        with within(f"term {number}"):
            index, sites, matrix = _term(given)
            if index >= count:
                raise InputError(f"the pattern does not place set {index}")
            if sites in tables[index]:
                raise InputError("an earlier term has the same sites; add the two matrices")
            tables[index][sites] = matrix
    return Probe(tables, table.get("name"), pattern=pattern)


def _term(given: object) -> tuple[int, Sites, np.ndarray]:
    if not isinstance(given, Mapping):
        raise InputError(f"a term is a table with sites and a matrix, not {quote(given)}")
    term = recognised(given, ("sites", "matrix", "imaginary", "set"), "key")
    if "sites" not in term or "matrix" not in term:
        raise InputError("give its sites, as in [[0, 0], [1, 0]], and its matrix")
    sites = tuple(tuple(as_list(site, "a site")) for site in as_list(term["sites"], "sites"))
    if not all(is_integer(x) for site in sites for x in site):
        raise InputError("a site is the integers [x, y], or [x, y, spin]")
    matrix = as_matrix(term["matrix"], "matrix")
    imaginary = as_matrix(term.get("imaginary", 0 * matrix), "imaginary")
    if imaginary.shape != matrix.shape:
        raise InputError("matrix and imaginary must have the same size")
    return whole_number("set", term.get("set", 0), least=0), sites, matrix + 1j * imaginary


def _complex(given: object, what: str) -> list[Any]:
    """TOML has no complex numbers, so a component may be a text such as "-i" or "1+2i"."""

    def number(text: str) -> complex:
        if (imaginary := re.fullmatch(r"(.*?)\*?(?<!p)[ij]", text.strip().lower())) is None:
            return parse_number(text)
        factor = imaginary[1].rstrip()
        if factor[-1:] in ("", "+", "-"):
            factor += "(1)"
        # The i multiplies only the last term of a sum, so a zero in its place leaves the real part.
        total, real = parse_number(factor), parse_number(factor + "*0")
        return complex(real, total - real)

    with within(what):
        return [number(x) if isinstance(x, str) else x for x in as_list(given, "a polarisation")]
