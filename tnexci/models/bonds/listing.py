"""The couplings between pairs of spins, from either way of listing them."""

from collections.abc import Iterator, Mapping, Sequence
from reprlib import repr as brief
from typing import Any, NamedTuple

import numpy as np

from tnexci.errors import InputError
from tnexci.models.bonds.neighbours import Pair, by_shell, by_sites, by_step, standard
from tnexci.models.terms import Coupling, check_reach, is_in_reach
from tnexci.support.checks import (
    as_flag,
    as_list,
    as_real,
    is_integer,
    one_among,
    recognised,
    within,
)
from tnexci.system.cell import Cell
from tnexci.system.lattice import Lattice
from tnexci.system.spins import (
    as_direction,
    as_tensor,
    component_products,
    components,
    dot_product,
    is_symmetric,
)

SELECTORS = ("shell", "step", "sites")
POWERS = {"biquadratic": 2, "bicubic": 3, "biquartic": 4}  # of S·S
COUPLINGS = ("exchange", "dm", *POWERS)

_FARTHEST = 1000
_EXAMPLES = {"shell": "1", "step": "[1, 0]", "sites": "[[0, 0, 1], [1, 0, 0]]"}


class Interaction(NamedTuple):
    """S·exchange·S, and the coefficient of each higher power of S·S."""

    exchange: np.ndarray
    powers: Mapping[str, float]
    outside: bool = False  # whether a field and the RPA treat it, in place of the network

    def couplings(self, pair: Pair, dims: Sequence[int]) -> Iterator[Coupling]:
        """Its couplings on a pair of spins, where those of a tensor have `dims` states."""
        sizes = [dims[j] for _, _, j in pair]
        yield Coupling("exchange", pair, self.exchange, tuple(map(components, sizes)))
        for name, value in self.powers.items():
            # (S·S')² = Σ (S_a S_b)(S'_a S'_b), and so on.
            factors = tuple(component_products(size, POWERS[name]) for size in sizes)
            matrix = value * np.linalg.matrix_power(dot_product(*sizes), POWERS[name])
            yield Coupling(name, pair, value * np.eye(len(factors[0])), factors, matrix)

    def matrix(self, pair: Pair, dims: Sequence[int]) -> np.ndarray:
        return np.asarray(sum(coupling.matrix for coupling in self.couplings(pair, dims)))


def from_mapping(
    exchange: object, lattice: Lattice, cell: Cell
) -> Iterator[tuple[Pair, Interaction]]:
    """Each bond of one cell, from {shell, step or sites: J}. Keys of different kinds add up."""
    if not isinstance(exchange, Mapping):
        raise InputError("exchange must map bonds to couplings, as in {1: 1.0} or {(1, 0): 1.0}")
    seen: dict[tuple[str, Pair], object] = {}
    for key, value in exchange.items():
        name = f"the exchange {brief(key)}"
        coupling = Interaction(as_tensor(value, name, np.ones(3)), {})
        if not is_integer(key) and not (isinstance(key, tuple) and len(key) == 2):
            raise InputError(f"{name}: a key is a neighbour number, a step or a pair of sites")
        kind = "shell" if is_integer(key) else "sites" if isinstance(key[0], tuple) else "step"
        pairs, coupling = _pairs(kind, key, coupling, name, lattice, cell)
        for pair in pairs:
            if (first := seen.setdefault((kind, standard(pair, cell)), key)) != key:
                raise InputError(
                    f"{brief(first)} and {brief(key)} are the same bond; list each bond once, or "
                    "give the cell over which the couplings vary"
                )
            yield pair, coupling


def from_list(bonds: object, lattice: Lattice, cell: Cell) -> Iterator[tuple[Pair, Interaction]]:
    """Each bond of one cell, from entries that may give each of its couplings only once."""
    seen: dict[tuple[str, Pair], str] = {}
    for number, kind, entry, interaction in entries(bonds, SELECTORS):
        with within(f"bond {number}"):
            choices = _choices(kind, entry[kind])
        for choice in choices:
            name = f"bond {number} ({kind} = {_written(choice)})"
            with within(name):
                pairs, coupling = _pairs(kind, choice, interaction, "it", lattice, cell)
            for pair in pairs:
                for key in (key for key in COUPLINGS if key in entry):
                    if first := seen.get((key, standard(pair, cell))):
                        raise InputError(
                            f"{first} and {name} give the {key} of the same bond twice: the one "
                            f"between the sites {list(pair[0])} and {list(pair[1])}. Give it once, "
                            "or give the cell over which the couplings vary"
                        )
                    seen[key, standard(pair, cell)] = name
                yield pair, coupling


def entries(
    bonds: object, selectors: Sequence[str]
) -> Iterator[tuple[int, str, dict[str, Any], Interaction]]:
    """For each table in a list: its number, its selector, the table itself, and its coupling."""
    for number, given in enumerate(
        [bonds] if isinstance(bonds, Mapping) else as_list(bonds, "bonds"), 1
    ):
        with within(f"bond {number}"):
            if not isinstance(given, Mapping):
                raise InputError(
                    f"a bond is a table with a shell and an exchange, not {brief(given)}"
                )
            entry = recognised(given, (*selectors, *COUPLINGS, "outside"), "key")
            kind = one_among(entry, selectors)
            if not set(entry) & set(COUPLINGS):
                raise InputError(f"it has no coupling; give at least one of {', '.join(COUPLINGS)}")
            interaction = _coupling(entry)
        yield number, kind, entry, interaction


def _coupling(entry: Mapping[str, object]) -> Interaction:
    exchange = as_tensor(entry.get("exchange", 0), "exchange", np.ones(3))
    if "dm" in entry:  # D·(S × S') = Σ ε_abc S_a S'_b D_c
        exchange = exchange + np.cross(as_direction(entry["dm"], "dm"), np.eye(3))
    powers = {key: as_real(entry[key], key) for key in POWERS if key in entry}
    return Interaction(exchange, powers, as_flag("outside", entry.get("outside", False)))


def _choices(kind: str, given: object) -> Sequence[object]:
    """One shell, step or pair of sites, or a list of them."""
    given, depth = _as_tuples(given), SELECTORS.index(kind)
    if _fits(given, depth):
        return [given]
    if isinstance(given, tuple) and given and all(_fits(each, depth) for each in given):
        return given
    raise InputError(
        f"write {kind} in whole numbers, as in {_EXAMPLES[kind]}, or as a list of such; "
        f"not {_written(given)}"
    )


def _fits(given: object, depth: int) -> bool:
    if not depth:
        return is_integer(given)
    if not isinstance(given, tuple) or len(given) != 2:
        return False
    if depth == 1:
        return all(map(is_integer, given))
    return all(isinstance(site, tuple) and all(map(is_integer, site)) for site in given)


def _as_tuples(given: object) -> object:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    return tuple(map(_as_tuples, given)) if isinstance(given, list | tuple) else given


def _written(choice: object) -> str:
    return brief(choice).replace("(", "[").replace(",)", ")").replace(")", "]")


def _pairs(
    kind: str, choice: object, coupling: Interaction, name: str, lattice: Lattice, cell: Cell
) -> tuple[list[Pair], Interaction]:
    """The selected pairs. If one fits no window, all go outside, which keeps their symmetry."""
    if kind == "step":
        pairs = by_step(choice, name, lattice, cell)
    elif kind == "sites":
        pairs = by_sites(choice, name, lattice)
    elif is_symmetric(coupling.exchange):
        pairs = by_shell(int(as_real(choice, "shell")), lattice, cell)
    else:
        raise InputError(
            f"{name} has an antisymmetric (Dzyaloshinskii-Moriya) part, whose sign depends on the "
            "direction of the bond; give each bond as a step or as a pair of sites"
        )
    for pair in pairs if any(coupling.powers.values()) else ():
        check_reach([spin[:2] for spin in pair], name)
    spans = np.abs(np.diff(np.reshape(pairs, (-1, 2, 3))[..., :2], axis=1))
    if spans.max(initial=0) > _FARTHEST:
        raise InputError(f"{name} reaches too far: over more than {_FARTHEST} tensors")
    return pairs, coupling._replace(outside=coupling.outside or not is_in_reach(spans).all())
