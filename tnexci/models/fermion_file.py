"""The [model] table of fermions, whose terms are products of operators on their sites."""

from collections.abc import Mapping
from typing import Any

from tnexci.errors import InputError
from tnexci.models.bonds.listing import SELECTORS
from tnexci.models.bonds.neighbours import by_step
from tnexci.models.fermions import fermion_model
from tnexci.models.model import Model
from tnexci.support.checks import (
    as_list,
    as_real,
    is_integer,
    one_among,
    recognised,
    whole_number,
    within,
)
from tnexci.support.expressions import Names, parse_numbers
from tnexci.support.text import quote
from tnexci.system.cell import Cell, as_pattern
from tnexci.system.lattice import Lattice, as_lattice

KEYS = ("particles", "terms", "filling")
_SHARED = ("lattice", "cell", "pattern")  # with models of spins
_OF_TERMS = (*SELECTORS, "product", "coefficient", "imaginary")


def from_terms(table: Mapping[str, Any], names: Names) -> Model:
    """A term with `sites` repeats with the `cell`, and any other starts from every site."""
    if others := [key for key in table if key not in (*KEYS, *_SHARED)]:
        raise InputError(
            f"{others[0]} is for spins only; give each term of fermions under [[model.terms]]"
        )
    if "particles" not in table:
        raise InputError('terms go with particles = "electrons", "t-j" or "spinless"')
    if not (terms := table.get("terms")):
        raise InputError("there is no term; give each under [[model.terms]]")
    with within("lattice"):
        lattice = as_lattice(table.get("lattice"))
    with within("cell"):
        cell = Cell(as_pattern(table.get("cell", [[0]])))
    tables: list[dict[Any, dict[str, complex]]] = [{} for _ in range(cell.size)]
    for number, given in enumerate(terms if isinstance(terms, list | tuple) else [terms], 1):
        with within(f"term {number}"):
            if not isinstance(given, Mapping):
                raise InputError(f"a term is a table with a product, not {quote(given)}")
            term = recognised(given, _OF_TERMS, "key")
            text, coefficient = _product(term, names)
            for where in _places(term, lattice):
                for each in tables[:1] if "sites" in term else tables:
                    products = each.setdefault(where, {})
                    products[text] = products.get(text, 0) + coefficient
    with within("filling"):
        filling = parse_numbers(table.get("filling"), names=names)
    layout = cell.pattern if cell.size > 1 else None
    model = fermion_model(tables, table["particles"], lattice, pattern=layout, filling=filling)
    if "pattern" in table:  # which only suggests a start, and places no terms
        vars(model)["pattern"] = as_pattern(table["pattern"])
    return model


def _product(term: Mapping[str, Any], names: Names) -> tuple[str, complex]:
    """TOML has no complex numbers, so a coefficient comes in two parts."""
    parts = "coefficient", "imaginary"
    if not isinstance(term.get("product"), str) or not term.keys() & parts:
        raise InputError('give a product, such as "cdag c + h.c.", and its coefficient')
    numbers = []
    for key in parts:
        with within(key):
            numbers.append(as_real(parse_numbers(term.get(key, 0), names=names), "it"))
    return term["product"], complex(*numbers)


def _places(term: Mapping[str, Any], lattice: Lattice) -> list[Any]:
    """As the keys of `fermion_model`'s terms."""
    with within(key := one_among(term, SELECTORS)):
        value = parse_numbers(term[key], whole=True)
    if key == "shell":
        return [whole_number("shell", value, least=0)]
    if key == "step":
        return by_step(value, "the step", lattice, Cell())
    sites = tuple(tuple(as_list(site, "each of the sites")) for site in as_list(value, "sites"))
    if not all(is_integer(x) for site in sites for x in site):
        raise InputError("a site is the integers [x, y], or [x, y, which site of the tensor]")
    return [sites]
