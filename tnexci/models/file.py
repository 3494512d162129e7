"""The [model] table of a TOML file: the name of a ready-made model, or couplings."""

import functools
import inspect
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from tnexci.crystals.cif import is_cif, read_crystal
from tnexci.crystals.tb2j import read_tb2j
from tnexci.errors import InputError
from tnexci.models import fermion_file
from tnexci.models.bonds.listing import COUPLINGS, SELECTORS
from tnexci.models.bulk.crystal_terms import SELECTORS as IN_CRYSTAL
from tnexci.models.couplings import spin_model
from tnexci.models.model import Model
from tnexci.models.notation import parse_pattern, parse_rotation
from tnexci.models.ready_made import MODELS, build
from tnexci.support.checks import as_path, known_name, nearest_name, recognised, within
from tnexci.support.expressions import Names, parameter_values, parse_numbers
from tnexci.support.text import head_of, quote
from tnexci.support.toml import SECTIONS, read_toml
from tnexci.system.lattice import as_lattice
from tnexci.system.momenta import parse_momentum

_TERMS = ("bonds", "ring", "field", "tesla", "single_ion", "stevens", "dipoles")
_KEYWORDS = ("lattice", "spin", *_TERMS, "g", "cell", "rotation", "pattern", "order", "layer")
KEYS = (*_KEYWORDS, *fermion_file.KEYS, "file", "ion")
_MODEL = re.compile(r"(?im)^[ \t]*\[+[ \t]*model\b")
_OF_TB2J = ("file", "spin", "ion")
BESIDE = ("crystal", "parameters")  # sections of their own in a file, and keys in a model's table
_OF_BONDS = (*dict.fromkeys((*SELECTORS, *IN_CRYSTAL)), *COUPLINGS, "outside")


class Described(NamedTuple):
    model: Model
    table: dict[str, Any]  # with its keys in their own spelling, and numbers in place of text


def load_model(path: str | os.PathLike[str], *, spin: Any = None, ion: Any = None) -> Model:
    """Read the Hamiltonian in the `[model]` table of a TOML file, or in TB2J's `exchange.out`.

    Args:
        path: The file, which may be a run file.
        spin: The size of the spins, which TB2J does not record; or a mapping from elements or
            labels to sizes, in which 0 leaves an atom out.
        ion: For TB2J, a name such as "Cr3+" for the form factor, or such a mapping.
    """
    settings = {key: x for key, x in (("spin", spin), ("ion", ion)) if x is not None}
    return read_model_file(path, settings).model


def is_model_file(path: str) -> bool:
    """By its name, or else by what it holds."""
    head = head_of(path)
    is_marked = _MODEL.search(head) and head[1:4] != "HDF"  # a result holds its run file
    return path.lower().endswith(".toml") or bool(is_marked) or _is_tb2j(path)


def _is_tb2j(path: str | os.PathLike[str]) -> bool:
    head = head_of(path)
    is_marked = re.search(r"(?im)^[ \t]*(Cell \(Angstrom\):|Exchange parameters generated)", head)
    return not _MODEL.search(head) and bool(is_marked or str(path).lower().endswith("exchange.out"))


def read_model_file(
    path: str | os.PathLike[str], settings: Mapping[str, Any] | None = None
) -> Described:
    """`settings` replace the file's values."""
    if _is_tb2j(as_path(path, "a model file")):
        return _described(_with_tb2j(with_settings({"file": path}, settings or {}), Path()), Path())
    if is_cif(path):
        raise InputError(
            f"{path}: a CIF file has no couplings; name it as the file of a model file's [crystal]"
        )
    tables, _ = read_toml(path)
    with within(path):
        for key in tables:
            refuse_outside_model(key)
        table = with_settings(model_table(recognised(tables, SECTIONS, "section")), settings or {})
        return read_model(table, Path(path).parent)


def model_table(sections: Mapping[str, Any]) -> dict[str, Any]:
    """The [model] of a file, with its [crystal] and its [parameters]."""
    if not isinstance(table := sections.get("model"), Mapping):
        raise InputError("the section [model] is missing")
    return {**table, **{name: sections[name] for name in BESIDE if name in sections}}


def with_settings(table: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Each replaces a parameter, in whose name the letter case counts if it must, or else a key."""
    given = table.get("parameters", {})
    names = list(given) if isinstance(given, Mapping) else []
    parameters, keys = dict[str, Any](), dict[str, Any]()
    for typed, value in settings.items():
        alike = [name for name in names if _among(typed, (name,))]
        is_key = typed in (*KEYS, *table)  # so that g is never taken for a parameter G
        if typed in names or (len(alike) == 1 and not is_key):
            name, changes = typed if typed in names else alike[0], parameters
        elif names and not (has_name(table) or _among(typed, KEYS)):
            raise InputError(f"there is no parameter {typed}. Known: {', '.join(names)}")
        else:
            name, changes = typed.lower(), keys
        if name in changes:
            raise InputError(f"{name} is given twice")
        changes[name] = value
    kept = {key: x for key, x in table.items() if not _among(key, tuple(keys))}
    return kept | keys | ({"parameters": {**given, **parameters}} if parameters else {})


def refuse_outside_model(key: object) -> None:
    """For a key that stands before the first section, or in place of one."""
    if _among(key, ("bonds", "bond")):
        raise InputError(f"{key} belongs in [model]: start each bond with [[model.bonds]]")
    if _among(key, ("name", *_KEYWORDS, *fermion_file.KEYS, *_OF_BONDS)):
        raise InputError(f"{key} belongs in [model]")


def has_name(table: Mapping[str, Any]) -> bool:
    return any(_among(key, ("name",)) for key in table)


def read_model(given: Mapping[str, Any], folder: Path = Path()) -> Described:
    """From what `model_table` gives for a file in this folder."""
    with within("[model]"):
        given = _with_tb2j(given, folder)
    return _described(given, folder)


def _with_tb2j(given: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    """With the crystal and the couplings of a `file` written out, so that it is needed no more."""
    if not any(_among(key, ("file",)) for key in given):
        return given
    if clashes := [key for key in given if _among(key, ("name", "lattice", "crystal"))]:
        raise InputError(
            f"file names TB2J's exchange.out, which takes no {clashes[0]}; a CIF file belongs in "
            "[crystal], and a state's in [state]"
        )
    table = recognised(given, dict.fromkeys((*KEYS, "parameters")), "key")
    file, spin, ion = (table.pop(key, None) for key in _OF_TB2J)
    read = read_tb2j(folder / os.path.expanduser(as_path(file, "a file of TB2J")), spin, ion)
    if "single_ion" in table and "single_ion" in read:
        raise InputError("the file has its own single_ion; add a further one as stevens")
    bonds = table.get("bonds", [])
    read["bonds"][:0] = bonds if isinstance(bonds, list | tuple) else [bonds]
    return table | read


def _described(given: Mapping[str, Any], folder: Path) -> Described:
    table, beside = {key: x for key, x in given.items() if key not in BESIDE}, dict[str, Any]()
    if "parameters" in given:
        with within("[parameters]"):
            parameter_values(given["parameters"])
        beside["parameters"] = dict(given["parameters"])
    if "crystal" in given:
        with within("[crystal]"):
            beside["crystal"] = read_crystal(given["crystal"], folder)
    with within("[model]"):
        model, table = _read(table, **beside)
    if "crystal" in beside:
        beside["crystal"] = beside["crystal"].as_table()
    return Described(model, table | beside)


def remade(table: Mapping[str, Any], parameters: Mapping[str, Any]) -> Model:
    """The model of a table that `read_model` has returned, with these parameters."""
    return read_model({**table, "parameters": parameters}).model


def _read(table: Mapping[str, Any], crystal: Any = None, parameters: Any = None) -> Described:
    has_fermions = any(_among(key, fermion_file.KEYS) for key in table)
    if crystal is not None and has_fermions:
        raise InputError("a [crystal] is for spins only; give fermions a lattice")
    if crystal is not None and any(_among(key, ("name", "lattice")) for key in table):
        raise InputError("with a [crystal], give the couplings, and no name or lattice")
    if has_name(table):
        return _ready_made(table, parameters or {})
    if has_fermions:
        return _of_fermions(recognised(table, KEYS, "key"), parameters or {})
    for key, value in table.items():
        if isinstance(value, str) and value in MODELS:
            known_name(key, ["name"], "key")
        if _among(key, _OF_BONDS):
            raise InputError(f"{key} belongs to a bond, under [[model.bonds]]")
        if _among(key, ("ion",)):
            raise InputError("ion belongs in [neutron], or with the spins of a [crystal]")
    if not any(nearest_name(str(key), _KEYWORDS, 0.7) for key in table):
        raise InputError(
            f"give its name once, as one of {', '.join(MODELS)}; or give its couplings, under "
            "[[model.bonds]]"
        )
    return _from_couplings(recognised(table, KEYS, "key"), crystal, parameters or {})


def described(ready_made: Model) -> Described:
    assert ready_made.recipe is not None
    name, parameters = ready_made.recipe
    return Described(ready_made, {"name": name} | parameters)


def summary(table: Mapping[str, Any], model: Model) -> str:
    """One line, for the head of a command's output."""
    values = [f"{key} = {x:g}" for key, x in model.parameters.items()]
    if name := table.get("name", table.get("particles")):
        return ", ".join([name, *[f"{model.lattice.name} lattice"] * ("lattice" in table), *values])
    terms, crystal = (
        ", ".join(key for key in _TERMS if table.get(key, False) is not False),
        model.crystal,
    )
    spins = dict.fromkeys(f"{(d - 1) / 2:g}" for d in (crystal.dims if crystal else model.dims))
    where = f"crystal {crystal.space_group}" if crystal else f"{model.lattice.name} lattice"
    return ", ".join([f"spin {' and '.join(spins)}, {where}, with {terms}", *values])


def _among(key: object, names: tuple[str, ...]) -> bool:
    return nearest_name(str(key), names, 1.0) is not None


def _ready_made(table: Mapping[str, Any], parameters: Mapping[str, Any]) -> Described:
    names = [key for key in table if _among(key, ("name",))]
    if len(names) > 1:
        raise InputError(f"give its name once, as one of {', '.join(MODELS)}")
    name, arguments = known_name(table[names[0]], MODELS, "model"), {}
    has_fermions = "lattice" in inspect.signature(MODELS[name]).parameters
    fixed = (*_TERMS, *fermion_file.KEYS, "cell", *["lattice"] * (not has_fermions))
    if clashes := [key for key in table if _among(key, fixed)]:
        raise InputError(
            f"name chooses a ready-made model, which takes no {clashes[0]}; leave name out, and "
            f"give every coupling under [[model.{'terms' if has_fermions else 'bonds'}]]"
        )
    values = parameter_values(parameters)
    for key, value in table.items():
        if key != names[0]:
            with within(key):
                is_lattice = _among(key, ("lattice",))
                arguments[key] = (
                    _value("lattice", value, values)
                    if is_lattice
                    else parse_numbers(value, names=values)
                )
    model = build(name, arguments)
    if not parameters:
        return described(model)
    model.parametrise(functools.partial(remade, dict(table)), parameters)
    return Described(model, {"name": name} | {key: table[key] for key in arguments})


def _of_fermions(given: dict[str, Any], parameters: Mapping[str, Any]) -> Described:
    names, table = parameter_values(parameters), dict(given)
    for key in table.keys() & {"lattice", "cell", "pattern"}:
        with within(key):
            table[key] = _value(key, table[key], names)
    for term in terms if isinstance(terms := table.get("terms"), list) else [terms]:
        _refuse_strays(term if isinstance(term, Mapping) else {}, "[[model.terms]]")
    model = fermion_file.from_terms(table, names)
    if parameters:
        model.parametrise(functools.partial(remade, table), parameters)
    return Described(model, table)


def _from_couplings(
    given: dict[str, Any], crystal: Any, parameters: Mapping[str, Any]
) -> Described:
    if not any(given.get(key, []) != [] and given[key] is not False for key in _TERMS):
        raise InputError("there is no coupling; give each under [[model.bonds]]")
    table: dict[str, Any] = {}
    names = parameter_values(parameters)
    for key, value in given.items():
        if key == "bonds":
            bonds = value if isinstance(value, list | tuple) else [value]
            table[key] = [_bond(bond, number, names) for number, bond in enumerate(bonds, 1)]
        else:
            with within(key):
                table[key] = _value(key, value, names)
    keywords: dict[str, Any] = table | {"parameters": parameters}
    with within("lattice"):
        keywords["lattice"] = lattice = crystal or as_lattice(table.get("lattice"))
    if isinstance(rotation := table.get("rotation"), str) and crystal is None:
        with within("rotation"):
            keywords["rotation"] = parse_rotation(rotation, lattice)
        if keywords["rotation"] is None:  # which is a suggestion too
            keywords.setdefault("pattern", [[0]])
    return Described(spin_model(**keywords), table)


def _value(key: str, value: Any, names: Names) -> Any:
    if isinstance(value, Mapping):
        _refuse_strays(value, f"[model.{key}]", ("pattern",))
    if key == "lattice" and isinstance(value, Mapping):
        return {name: _of_lattice(name, part) for name, part in value.items()}
    if key in ("cell", "pattern") and isinstance(value, str):
        return parse_pattern(value)
    words = set(re.findall(r"[^\W\d]\w*", repr(value))) - set(names)
    if key in ("field", "tesla") and any(word.endswith(("T", "esla", "eslas")) for word in words):
        raise InputError(f"{quote(value)} has a unit; for a field of 5 T, write tesla = 5 and g")
    if key in ("lattice", "rotation", "dipoles", "order"):
        return value
    return (
        _coupling(value, names) if key in (*_TERMS, "g") else parse_numbers(value, key == "layer")
    )


def _coupling(value: Any, names: Names) -> Any:
    """With parameters it stays as it is written, so that they can change."""
    numbers = parse_numbers(value, names=names)
    return value if names else numbers


def _of_lattice(key: str, value: Any) -> Any:
    with within(key):
        if _among(key, ("points",)) and isinstance(value, Mapping):
            return {
                name: parse_momentum(k) if isinstance(k, str) else parse_numbers(k)
                for name, k in value.items()
            }
        if _among(key, ("pattern",)) and isinstance(value, str):
            return parse_pattern(value)
        return value if _among(key, ("name",)) else parse_numbers(value)


def _bond(given: Any, number: int, names: Names) -> Any:
    if not isinstance(given, Mapping):
        return given
    with within(f"bond {number}"):
        _refuse_strays(given, "[[model.bonds]]")
        bond = recognised(given, _OF_BONDS, "key")
        for key, value in bond.items():
            with within(key):
                if key in COUPLINGS:
                    bond[key] = _coupling(value, names)
                elif key != "outside":
                    bond[key] = parse_numbers(value, whole=True)
    return bond


def _refuse_strays(table: Mapping[str, Any], header: str, allowed: tuple[str, ...] = ()) -> None:
    """TOML gives a key to the last header above it, which is easy to forget."""
    for key in table:
        if _among(key, KEYS) and not _among(key, allowed):
            raise InputError(f"{key} belongs directly under [model], above the first {header}")
