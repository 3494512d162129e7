"""The [model] table of a TOML file: the name of a ready-made model, or couplings."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from tnexci.errors import InputError
from tnexci.models.bonds.listing import COUPLINGS, SELECTORS
from tnexci.models.couplings import spin_model
from tnexci.models.model import Model
from tnexci.models.notation import parse_numbers, parse_pattern, parse_rotation
from tnexci.models.ready_made import MODELS, build
from tnexci.support.checks import known_name, nearest_name, recognised, within
from tnexci.support.text import quote
from tnexci.support.toml import SECTIONS, read_toml
from tnexci.system.lattice import as_lattice
from tnexci.system.momenta import parse_momentum

_TERMS = ("bonds", "ring", "field", "tesla", "single_ion")
KEYS = ("lattice", "spin", *_TERMS, "g", "cell", "rotation", "pattern")
_OF_BONDS = (*SELECTORS, *COUPLINGS)


class Described(NamedTuple):
    model: Model
    table: dict[str, Any]  # with its keys in their own spelling, and numbers in place of text


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read the Hamiltonian in the `[model]` table of a TOML file, which may be a run file."""
    return read_model_file(path).model


def read_model_file(
    path: str | os.PathLike[str], settings: Mapping[str, float] | None = None
) -> Described:
    """`settings` replace the file's values."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a model file is named by a path, not by a {type(path).__name__}")
    tables, _ = read_toml(path)
    with within(path):
        for key in tables:
            refuse_outside_model(key)
        table = recognised(tables, SECTIONS, "section").get("model")
        if not isinstance(table, Mapping):
            raise InputError("the section [model] is missing")
        kept = {key: x for key, x in table.items() if not _among(key, tuple(settings or ()))}
        with within("[model]"):
            return read_model(kept | dict(settings or {}))


def refuse_outside_model(key: object) -> None:
    """For a key that stands before the first section, or in place of one."""
    if _among(key, ("bonds", "bond")):
        raise InputError(f"{key} belongs in [model]: start each bond with [[model.bonds]]")
    if _among(key, ("name", *KEYS, *_OF_BONDS)):
        raise InputError(f"{key} belongs in [model]")


def has_name(table: Mapping[str, Any]) -> bool:
    return any(_among(key, ("name",)) for key in table)


def read_model(table: Mapping[str, Any]) -> Described:
    if has_name(table):
        return _ready_made(table)
    for key, value in table.items():
        if isinstance(value, str) and value in MODELS:
            known_name(key, ["name"], "key")
        if _among(key, _OF_BONDS):
            raise InputError(f"{key} belongs to a bond, under [[model.bonds]]")
    if not any(nearest_name(str(key), KEYS, 0.7) for key in table):
        raise InputError(
            f"give its name once, as one of {', '.join(MODELS)}; or give its couplings, under "
            "[[model.bonds]]"
        )
    return _from_couplings(recognised(table, KEYS, "key"))


def described(ready_made: Model) -> Described:
    assert ready_made.recipe is not None
    name, parameters = ready_made.recipe
    return Described(ready_made, {"name": name} | parameters)


def summary(table: Mapping[str, Any], model: Model) -> str:
    """One line, for the head of a command's output."""
    if "name" in table:
        values = (f"{key} = {x:g}" for key, x in table.items() if key != "name")
        return ", ".join([table["name"], *values])
    terms = ", ".join(key for key in _TERMS if key in table)
    spins = (f"{(d - 1) / 2:g}" for d in model.lattice.spin_dims(model.physical_dim))
    return f"spin {' and '.join(dict.fromkeys(spins))}, {model.lattice.name} lattice, with {terms}"


def _among(key: object, names: tuple[str, ...]) -> bool:
    return nearest_name(str(key), names, 1.0) is not None


def _ready_made(table: Mapping[str, Any]) -> Described:
    names = [key for key in table if _among(key, ("name",))]
    if len(names) > 1:
        raise InputError(f"give its name once, as one of {', '.join(MODELS)}")
    if clashes := [key for key in table if _among(key, (*_TERMS, "lattice", "cell"))]:
        raise InputError(
            f"name chooses a ready-made model, which takes no {clashes[0]}; leave name out, and "
            "give every coupling under [[model.bonds]]"
        )
    name, parameters = known_name(table[names[0]], MODELS, "model"), {}
    for key, value in table.items():
        if key != names[0]:
            with within(key):
                parameters[key] = parse_numbers(value)
    return described(build(name, parameters))


def _from_couplings(given: dict[str, Any]) -> Described:
    if not any(given.get(key, []) != [] for key in _TERMS):
        raise InputError("there is no coupling; give each under [[model.bonds]]")
    table: dict[str, Any] = {}
    for key, value in given.items():
        if key == "bonds":
            bonds = value if isinstance(value, list | tuple) else [value]
            table[key] = [_bond(bond, number) for number, bond in enumerate(bonds, 1)]
        else:
            with within(key):
                table[key] = _value(key, value)
    keywords = dict(table)
    with within("lattice"):
        keywords["lattice"] = lattice = as_lattice(table.get("lattice"))
    if isinstance(rotation := table.get("rotation"), str):
        with within("rotation"):
            keywords["rotation"] = parse_rotation(rotation, lattice)
        if keywords["rotation"] is None:  # which is a suggestion too
            keywords.setdefault("pattern", [[0]])
    return Described(spin_model(**keywords), table)


def _value(key: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        _refuse_strays(value, f"[model.{key}]", ("pattern",))
    if key == "lattice" and isinstance(value, Mapping):
        return {name: _of_lattice(name, part) for name, part in value.items()}
    if key in ("cell", "pattern") and isinstance(value, str):
        return parse_pattern(value)
    if key in ("field", "tesla") and any(unit in repr(value) for unit in ("T'", "esla")):
        raise InputError(f"{quote(value)} has a unit; for a field of 5 T, write tesla = 5 and g")
    return value if key in ("lattice", "rotation") else parse_numbers(value)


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


def _bond(given: Any, number: int) -> Any:
    if not isinstance(given, Mapping):
        return given
    with within(f"bond {number}"):
        _refuse_strays(given, "[[model.bonds]]")
        bond = recognised(given, _OF_BONDS, "key")
        for key, value in bond.items():
            with within(key):
                bond[key] = parse_numbers(value, whole=key in SELECTORS)
    return bond


def _refuse_strays(table: Mapping[str, Any], header: str, own: tuple[str, ...] = ()) -> None:
    """TOML gives a key to the last header above it, which is easy to forget."""
    for key in table:
        if _among(key, KEYS) and not _among(key, own):
            raise InputError(f"{key} belongs directly under [model], above the first {header}")
