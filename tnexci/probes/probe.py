"""An operator on several spins, by which light or a lattice vibration sees a magnet."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from reprlib import repr as brief
from typing import Any, NamedTuple

import numpy as np

from tnexci.errors import InputError
from tnexci.models.fingerprint import DECIMALS, digest
from tnexci.models.terms import Term, as_spins, check_reach, on_tensors
from tnexci.support.checks import as_matrix, read_only, within
from tnexci.system.cell import Pattern, as_pattern
from tnexci.system.lattice import Lattice, common_pattern
from tnexci.system.spins import MAX_PHYSICAL_DIM, OPERATOR_NAMES

Sites = tuple[tuple[int, ...], ...]

_MOST_SPINS = MAX_PHYSICAL_DIM.bit_length() - 1
_LONGEST_NAME = 40


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Probe:
    """An operator on several spins, to pass wherever `excitations` takes an operator.

    O_k is the sum of its terms over every position, each with the phase e^{ik·r} of the mean
    position of its spins: for a bond, its middle. It need not be Hermitian.

    Args:
        terms: As for `Model`, in the laboratory frame: maps a tuple of sites to a matrix. For terms
            that vary within a cell, give a list of such mappings and a pattern.
        name: What results, tables and plots call it. A spectrum also knows it by this name.
        pattern: `pattern[y][x]` indexes the list of terms, whose sites count from (x, y).

    Attributes:
        name: As given, or None.
    """

    name: str | None
    pattern: Pattern
    tables: tuple[dict[Sites, np.ndarray], ...]

    def __init__(
        self,
        terms: Mapping[Any, Any] | Sequence[Mapping[Any, Any]],
        name: str | None = None,
        *,
        pattern: Sequence[Sequence[int]] | None = None,
    ) -> None:
        varies = isinstance(terms, list | tuple) and all(isinstance(t, Mapping) for t in terms)
        tables = tuple(map(_as_table, terms if varies else [terms]))
        if not any(tables):
            raise InputError("a probe needs at least one term")
        if len(tables) > 1 and pattern is None:
            raise InputError(f"{len(tables)} sets of terms need a pattern that places them")
        layout = as_pattern([[0]] if pattern is None else pattern, len(tables), "set of terms")
        self.__dict__.update(name=_as_name(name), pattern=layout, tables=tables)

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name},"
        return f"<Probe{name} {sum(map(len, self.tables))} term(s)>"


class Placed(NamedTuple):
    """A term of a probe on a lattice. The arrays run [y, x] over the places of its first corner."""

    term: Term
    present: np.ndarray
    centres: np.ndarray  # of its spins, from that corner's lattice point


def placed_terms(probe: Probe, lattice: Lattice, d: int) -> Iterator[Placed]:
    """On a rectangle with which both the probe and the spins' positions repeat."""
    height, width = np.shape(common_pattern(probe.pattern, lattice))
    owners = np.tile(probe.pattern, np.floor_divide((height, width), np.shape(probe.pattern)))
    for number, table in enumerate(probe.tables):
        for sites, matrix in table.items():
            with within("the probe" if probe.name is None else f"the probe {probe.name}"):
                (left, top), term = on_tensors(sites, matrix, lattice.spin_dims(d))
            spins = [(x - left, y - top, j) for x, y, j in as_spins(sites, lattice.spin_count)]
            centres = np.zeros((height, width, 2))
            for (y, x), (dx, dy, j) in ((at, s) for at in np.ndindex(height, width) for s in spins):
                place = lattice.positions_at((x + dx, y + dy))[j]
                centres[y, x] += (np.dot((dx, dy), lattice.vectors) + place) / len(spins)
            yield Placed(term, np.roll(owners == number, (top, left), (0, 1)), centres)


def repeats(probe: Probe, lattice: Lattice, d: int, shift: np.ndarray) -> bool:
    """Whether O_k is the same but for a phase after this reciprocal vector of the lattice."""
    centres = np.concatenate([p.centres[p.present] for p in placed_terms(probe, lattice, d)])
    return bool(np.allclose(np.exp(1j * (centres - centres[0]) @ shift), 1))


def mean_square(probe: Probe, spin_count: int) -> float:
    """Of its terms per spin, less their constants: the size that its weights are judged by."""
    squares = [
        sum(np.vdot(o, o).real / len(o) - abs(np.trace(o) / len(o)) ** 2 for o in table.values())
        for table in probe.tables
    ]
    return max(float(np.take(squares, probe.pattern).mean()), 0.0) / spin_count


def fingerprint(probe: Probe) -> str:
    """Equal for probes with the same terms, whatever their names."""
    terms = [(sites, o) for table in probe.tables for sites, o in table.items()]
    size = max(np.abs(o).max() for _, o in terms) or 1.0
    parts = [x for sites, o in terms for x in (*sites, o / size)]
    counts = list(map(len, probe.tables))
    return digest(probe.pattern, counts, np.log(size), *parts, decimals=DECIMALS)


def _as_table(table: object) -> dict[Sites, np.ndarray]:
    if not isinstance(table, Mapping):
        raise InputError("terms must map tuples of sites to matrices, as in {((0, 0), (1, 0)): o}")
    terms = {}
    for sites, matrix in table.items():
        name = f"the term on {brief(sites)}"
        check_reach([spin[:2] for spin in as_spins(sites, _MOST_SPINS)], name)
        terms[tuple(tuple(map(int, site)) for site in sites)] = read_only(as_matrix(matrix, name))
    return {sites: terms[sites] for sites in sorted(terms)}


def _as_name(name: object) -> str | None:
    if name is None:
        return None
    if not (
        isinstance(name, str) and name.isprintable() and 0 < len(name.strip()) <= _LONGEST_NAME
    ):
        raise InputError(
            f"a probe's name is a text of up to {_LONGEST_NAME} characters, not {brief(name)}"
        )
    if "," in name or name.strip().casefold() in map(str.casefold, OPERATOR_NAMES):
        raise InputError(
            f"a probe cannot be called {name!r}: its name must have no comma, and must not be "
            f"one of {', '.join(OPERATOR_NAMES)}"
        )
    return name.strip()
