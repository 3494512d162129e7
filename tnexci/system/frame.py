"""Rotating frames, in which one tensor describes Néel order or a spiral."""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from tnexci.errors import InputError
from tnexci.support.checks import Offset, Vector, as_vector, known_name
from tnexci.system.cell import MAX_SIDE, Pattern, tabulate
from tnexci.system.lattice import Lattice, refuse_fermions
from tnexci.system.spins import transformed, without_dust


@dataclass(frozen=True)
class Spiral:
    """The frame in which exp(−i (q·R) S^axis) takes the stored tensor at R to the laboratory.

    All the spins of a tensor turn by the angle of its lattice point R.

    Attributes:
        q: The Cartesian wave vector.
        axis: "x", "y" or "z".
    """

    q: Vector
    axis: str = "y"

    def __post_init__(self) -> None:
        object.__setattr__(self, "q", as_vector(self.q, "the spiral's q"))
        object.__setattr__(self, "axis", known_name(self.axis, "xyz", "axis"))


def as_rotation(rotation: Spiral | str | None, lattice: Lattice) -> Spiral | None:
    """The spiral that is meant: "neel" is half a turn about y for each step east or south."""
    if rotation is not None:
        refuse_fermions(lattice, "a rotation")
    if rotation is None or isinstance(rotation, Spiral):
        return rotation
    if not isinstance(rotation, str):
        raise InputError("a rotation must be None, 'neel' or a Spiral(q, axis)")
    known_name(rotation.casefold().replace("é", "e"), ["neel"], "rotation")
    east, south = np.array(lattice.vectors)
    if abs(east @ south) > 1e-10 * (east @ east):
        raise InputError(
            f"'neel' needs primitive vectors at right angles, which the {lattice.name} lattice "
            "does not have; give a Spiral, or no rotation if the order repeats with every tensor"
        )
    return Spiral(math.pi * (east / (east @ east) + south / (south @ south)))


class Frame:
    """The unitaries U_r of a spiral, on the physical index of the tensor at r = (x, y)."""

    def __init__(self, spiral: Spiral, lattice: Lattice, d: int) -> None:
        self._angles = _wrapped(lattice.reduced(spiral.q))
        m, self._basis = np.linalg.eigh(lattice.operator("S" + spiral.axis, d))
        self._m = np.round(2 * m) / 2

    def unitary(self, at: Offset) -> np.ndarray:
        angle = math.remainder(self._angles[0] * at[0] + self._angles[1] * at[1], math.tau)
        if not angle:
            return np.eye(len(self._m))
        turned = self._basis * np.exp(-1j * angle * self._m)
        return without_dust(turned @ self._basis.conj().T, 0.1)

    def rotate(self, matrix: np.ndarray, positions: tuple[Offset, ...]) -> np.ndarray:
        """U† matrix U, for a matrix on the tensors at these positions."""
        size = len(matrix)
        # A large constant would otherwise leave its rounding errors in the couplings.
        constant = np.trace(matrix) / size * np.eye(size)
        rest = matrix - constant
        scale = abs(rest).max()
        rest = transformed(rest, [self.unitary(at) for at in positions])
        rotated = without_dust(rest, scale) + constant
        return without_dust(rotated, scale)

    def harmonics(self, op: np.ndarray, tensors: int = 1) -> list[tuple[Vector, np.ndarray]]:
        """The nonzero terms of U_r† op U_r = Σ e^{iq·r} matrix, with U_r on each of its tensors."""
        basis = functools.reduce(np.kron, [self._basis] * tensors)
        m = functools.reduce(np.add.outer, [self._m] * tensors).ravel()
        elements = basis.conj().T @ op @ basis
        transfer = m[:, None] - m
        terms = []
        for q, transfers in self.offsets(tensors).items():
            part = basis @ (elements * np.isin(transfer, transfers)) @ basis.conj().T
            terms.append((q, without_dust(part, float(abs(op).max()))))
        return [(q, part) for q, part in terms if part.any()]

    def offsets(self, tensors: int = 1) -> dict[Vector, list[int]]:
        """The changes in m along the axis, grouped by the momentum in (−π, π]² that they add."""
        most = tensors * round(np.ptp(self._m))
        groups: dict[Vector, list[int]] = {}
        for n in sorted(range(-most, most + 1), key=lambda n: (abs(n), -n)):
            q = _wrapped((n * self._angles[0], n * self._angles[1]))
            q = next((known for known in groups if math.dist(known, q) < 1e-11), q)
            groups.setdefault(q, []).append(n)
        return groups

    def pattern(self) -> Pattern:
        """Which positions are turned alike."""
        turns = [angle / math.tau for angle in self._angles]
        east, south = (Fraction(turn).limit_denominator(MAX_SIDE) for turn in turns)
        if max(abs(east - turns[0]), abs(south - turns[1])) > 1e-11:
            raise InputError(
                f"the spiral is incommensurate: at {turns[0]:.12g} and {turns[1]:.12g} turns per "
                f"step east and south, it does not repeat within {MAX_SIDE} steps"
            )
        return tabulate(
            lambda x, y: (east * x + south * y) % 1, east.denominator, south.denominator
        )


def _wrapped(angles: Vector) -> Vector:
    """Into (−π, π], with 0 and π exact, because those keep a real calculation real."""
    wrapped = np.array([math.remainder(angle, math.tau) for angle in angles])
    wrapped[abs(wrapped) < 1e-12] = 0.0
    wrapped[abs(wrapped) > math.pi - 1e-12] = math.pi
    return float(wrapped[0]), float(wrapped[1])
