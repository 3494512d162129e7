"""The spin amplitudes of one spectrum, at its own momentum and in every other zone.

The states at k and k + G are the same. Each spin's share of an amplitude only gains the phase
e^{iG·δ + i Qz z} of its position δ and height z in the tensor, so the shares are kept apart.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tnexci.errors import InputError
from tnexci.spectra.matrices.operators import driven, frame_momenta
from tnexci.spectra.result.rpa import RpaSpectrum
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.spectra.solvers.adaptive import Goal
from tnexci.support.checks import Offset, Vector
from tnexci.system.lattice import offsets_at
from tnexci.system.momenta import format_momentum
from tnexci.system.spins import COMPONENTS
from tnexci.system.state import IPEPS, spin_components

Place = tuple[int, tuple[float, ...]]  # which spin of a tensor, and its (x, y, z) there


class Lines(NamedTuple):
    """Where each pole is, and which shape it takes when it is broadened."""

    energies: np.ndarray
    mirrored: np.ndarray  # its image at −E is subtracted, as in the RPA
    diverging: np.ndarray  # it is a zero mode, and its weights are multiplied by its energy


@dataclass(frozen=True, eq=False)
class Modes:
    """What the intensities need of a spectrum."""

    k: Vector
    lines: Lines
    shares: np.ndarray  # [state, place, component]; summed over places, ⟨λ|S^a_k|0⟩
    spins: np.ndarray  # which of a tensor's is at each place
    positions: np.ndarray  # the (x, y, z) of each place
    separable: bool  # whether the states suffice for each share, not only for the sum
    goal: Goal | None

    @classmethod
    def of(cls, spectrum: Spectrum) -> "Modes":
        state, k, coverage = spectrum.state, spectrum.k, spectrum.coverage
        try:
            shares = np.transpose([spectrum.finite_amplitudes(name) for name in COMPONENTS])[
                :, None
            ]
        except InputError:
            raise InputError(
                f"neutrons see all of Sx, Sy and Sz, but the spectrum at k = {format_momentum(k)} "
                "was computed for other operators; use operators=['Sx', 'Sy', 'Sz'], or None for "
                "every state"
            ) from None
        momenta = frame_momenta(state, k)
        total = [driven(state, k, name, q) for name in COMPONENTS for q in momenta]
        if not coverage.within_sector(np.array(total)):
            raise InputError(
                f"neutrons reach more than the sector {coverage.blocks[0].charge:g}, which is all "
                f"that the spectrum at k = {format_momentum(k)} holds; compute it without `sector`"
            )
        places, separable = places_of(state), True
        if len(places) > 1:
            rows = functools.cache(functools.partial(_rows, state, k, places))
            each = {q: np.concatenate(rows(q)) for q in momenta}
            separable = all(
                coverage.reaches(q, own) and coverage.within_sector(own) for q, own in each.items()
            )
            shares = spectrum.overlaps(rows).reshape(-1, len(places), 3)
        spins, positions = map(np.array, zip(*places, strict=True))
        mirrored = np.full(spectrum.rank, isinstance(spectrum, RpaSpectrum))
        lines = Lines(spectrum.energies, mirrored, spectrum.diverging)
        return cls(k, lines, shares, spins, positions, separable, spectrum.goal)

    def at(self, shift: np.ndarray, kz: float) -> np.ndarray:
        """The shares of ⟨λ|S^a_{k+G}|0⟩ for a reciprocal vector G, and kz out of the plane."""
        phases = np.exp(1j * self.positions @ np.append(shift, kz))
        if not in_phase(phases):
            self.check_separable()
        return np.asarray(phases[:, None] * self.shares)

    def check_separable(self) -> None:
        if not self.separable:
            raise InputError(
                "intensities on this lattice do not repeat from zone to zone, along Qz or from "
                f"ion to ion, and the spectrum at k = {format_momentum(self.k)} holds too few "
                "states to give the other zones or each spin's share. "
                "Compute it without `sector`, and with operators=None or with the components of "
                "each spin as operators"
            )


def in_phase(phases: np.ndarray) -> np.ndarray:
    """Whether the phases along the last axis are all the same."""
    return np.asarray(np.abs(phases - phases[..., :1]).max(axis=-1) < 1e-9)


def outer(amplitudes: np.ndarray) -> np.ndarray:
    """The tensor conj(m_a) m_b of the vectors along the last axis."""
    return np.asarray(amplitudes.conj()[..., :, None] * amplitudes[..., None, :])


def places_of(state: IPEPS) -> list[Place]:
    return sorted({place for at in state.cell.positions for place in places_in(state, at)})


def places_in(state: IPEPS, at: Offset) -> list[Place]:
    return list(enumerate(map(tuple, offsets_at(state.lattice, at).tolist())))


def _rows(state: IPEPS, k: Vector, places: list[Place], momentum: Vector) -> np.ndarray:
    """Each place's part of S^a_k|0⟩, as `driven` gives it, by place and component."""
    lattice, sizes = state.lattice, [tensor.size for tensor in state.site_tensors]
    rows = []
    for spin, position in places:
        there = [(spin, position) in places_in(state, at) for at in state.cell.positions]
        # A matrix on several spins comes without the phase of a position.
        phase = np.exp(1j * np.dot(k, position[:2])) if lattice.spin_count > 1 else 1.0
        whole = [driven(state, k, matrix, momentum) for matrix in spin_components(state, spin)]
        rows.append(phase * np.repeat(there, sizes) * np.array(whole))
    return np.array(rows)
