"""The operators of a spectrum, split into parts whose amplitudes repeat from zone to zone.

On a tensor with several spins, O_k holds the phase of each spin's position. Each spin's part is a
channel of its own, without that phase, which is put in afterwards.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tnexci.errors import InputError
from tnexci.probes.probe import Probe, fingerprint, mean_square, placed_terms, repeats
from tnexci.spectra.matrices.operators import (
    Operator,
    driven,
    is_reversed,
    named,
    operator_names,
    probes_among,
)
from tnexci.support.checks import Offset, Vector
from tnexci.system.cell import Cell
from tnexci.system.lattice import Lattice, offsets_at, on_one
from tnexci.system.orbitals import orbital_operator
from tnexci.system.spins import spin_operator
from tnexci.system.state import IPEPS

Place = tuple[int, tuple[float, ...]]  # which spin of a tensor, and its (x, y, z) there


class Part(NamedTuple):
    matrix: np.ndarray
    place: Place | None  # None for a matrix on a whole tensor


@dataclass(frozen=True, eq=False)
class Channels:
    """The parts of the operators on one tensor, by operator and place, and then the probes."""

    lattice: Lattice
    d: int
    operators: tuple[Operator, ...]
    parts: list[Part] | None  # None if each operator is one channel, with its phases
    centres: np.ndarray  # of one term of each probe, whose phase is left out
    state: IPEPS | None = None  # of fermions, which decides whether removal goes to −k

    @classmethod
    def of(
        cls, lattice: Lattice, d: int, operators: Sequence[Operator], state: IPEPS | None = None
    ) -> "Channels":
        dims, parts = lattice.spin_dims(d), []
        for op in (op for op in operators if not isinstance(op, Probe)):
            if len(dims) > 1 and not isinstance(op, str) and len(op) == d:
                parts.append(Part(op, None))
                continue
            for spin, position in places_of(lattice):
                matrix = on_spin(op, dims[spin], lattice.particles)
                parts.append(Part(on_one(lattice, matrix, spin, d), (spin, position)))
        terms = (next(placed_terms(probe, lattice, d)) for probe in probes_among(operators))
        centres = np.reshape([term.centres[term.present][0] for term in terms], (-1, 2))
        return cls(lattice, d, tuple(operators), parts, centres, state)

    @property
    def probes(self) -> list[Probe]:
        return probes_among(self.operators)

    @property
    def plain(self) -> list[Operator]:
        return [op for op in self.operators if not isinstance(op, Probe)]

    @property
    def is_split(self) -> bool:
        return len(self.parts or ()) > len(self.plain)

    @property
    def is_periodic(self) -> bool:
        shifts = self.lattice.reciprocal_vectors
        return self.parts is not None and all(
            repeats(probe, self.lattice, self.d, shift) for probe in self.probes for shift in shifts
        )

    def sizes(self) -> np.ndarray:
        """For each channel, a weight that it could have."""
        plain = self.d * np.mean(np.abs(self.matrices((0.0, 0.0))) ** 2, axis=1)
        probes = [mean_square(probe, self.lattice.spin_count) for probe in self.probes]
        return np.maximum(np.append(plain, probes), 1e-300)

    def reverses(self) -> np.ndarray:
        """For each channel, whether it creates its states at −k."""
        plain = self.plain if self.parts is None else [part.matrix for part in self.parts]
        return np.array([is_reversed(self.state, op) for op in (*plain, *self.probes)])

    def rows(self, state: IPEPS, k: Vector, momentum: Vector) -> np.ndarray:
        """What `driven` gives for each part."""
        rows, sizes = [], [tensor.size for tensor in state.site_tensors]
        for matrix, place in self.parts or ():
            # A matrix on a tensor with one spin comes with the phase of its position.
            undo = np.dot(k, place[1][:2]) if place and self.lattice.spin_count == 1 else 0
            undo = -undo if is_reversed(state, matrix) else undo
            sites = np.repeat(self._sites(place, state.cell), sizes)
            rows.append(np.exp(-1j * undo) * sites * driven(state, k, matrix, momentum))
        return np.array(rows)

    def matrices(self, k: Vector) -> np.ndarray:
        """What each channel but the probes does on the lattice's cell, flattened to a row."""
        cell = lattice_cell(self.lattice)
        if self.parts is None:
            rows = [self._on_cell(op, k) for op in self.plain]
        else:
            rows = [np.multiply.outer(self._sites(at, cell), matrix) for matrix, at in self.parts]
        return np.reshape(rows, (len(rows), cell.size * self.d**2))

    def mixing(self, operators: Sequence[Operator], k: Vector) -> np.ndarray:
        """[channel, operator]: the combination of channels that each O_k is."""
        columns = []
        for op in (named(op, self.operators) for op in operators):
            if not isinstance(op, Probe):
                columns.append(self.combinations(self._on_cell(op, k).reshape(1, -1), k)[:, 0])
                others = columns[-1][self.reverses() != is_reversed(self.state, op)]
                if np.linalg.norm(others) > 1e-8 * np.linalg.norm(columns[-1]):
                    raise self._refusal()
                continue
            known = [fingerprint(probe) for probe in self.probes] if op not in self.probes else []
            if known and fingerprint(op) in known:
                op = self.probes[known.index(fingerprint(op))]
            if op not in self.probes:
                raise self._refusal()
            phases = np.exp(1j * self.centres @ k) * np.eye(len(self.probes))[self.probes.index(op)]
            columns.append(np.pad(phases, (len(self.matrices(k)), 0)))
        return np.transpose(columns)

    def combinations(self, wanted: np.ndarray, k: Vector) -> np.ndarray:
        """As `mixing`, for operators given as rows like those of `matrices`."""
        held = self.matrices(k)
        units = np.maximum(np.linalg.norm(held, axis=1), 1e-300)
        shares = np.linalg.lstsq(held.T / units, wanted.T, rcond=1e-10)[0] / units[:, None]
        if np.linalg.norm(held.T @ shares - wanted.T) > 1e-8 * np.linalg.norm(wanted):
            raise self._refusal()
        return np.pad(shares, [(0, len(self.centres)), (0, 0)])

    def _sites(self, place: Place | None, cell: Cell) -> list[bool]:
        return [place is None or place in places_in(self.lattice, at) for at in cell.positions]

    def _on_cell(self, operator: Operator, k: Vector) -> np.ndarray:
        lattice, k = self.lattice, (-k[0], -k[1]) if is_reversed(self.state, operator) else k
        return np.array(
            [lattice.operator(operator, self.d, k, r) for r in lattice_cell(lattice).positions]
        )

    def _refusal(self) -> InputError:
        names = ", ".join(operator_names(self.operators))
        return InputError(
            f"this spectrum has no states, and holds only {names}; for another operator, add it "
            "to `operators` and run again"
        )


def on_spin(operator: Operator, dim: int, particles: str | None = None) -> np.ndarray:
    if not isinstance(operator, str):
        return np.asarray(operator)
    return orbital_operator(operator, particles) if particles else spin_operator(operator, dim)


@functools.lru_cache(16)
def lattice_cell(lattice: Lattice) -> Cell:
    return Cell(lattice.pattern or ((0,),))


def places_of(lattice: Lattice) -> list[Place]:
    positions = lattice_cell(lattice).positions
    return sorted({place for at in positions for place in places_in(lattice, at)})


def places_in(lattice: Lattice, at: Offset) -> list[Place]:
    return list(enumerate(map(tuple, offsets_at(lattice, at).tolist())))
