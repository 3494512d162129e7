"""The spin amplitudes of one spectrum, at its own momentum and in every other zone.

The states at k and k + G are the same. Each spin's share of an amplitude only gains the phase
e^{iG·δ} of its position δ in the tensor, so the shares are kept apart.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tnexci.errors import InputError
from tnexci.spectra.adaptive import Goal
from tnexci.spectra.channels import created, frame_momenta
from tnexci.spectra.spectrum import Spectrum
from tnexci.system.checks import Vector
from tnexci.system.momenta import format_momentum
from tnexci.system.spins import COMPONENTS, embed, spin_operator
from tnexci.system.state import IPEPS

Place = tuple[int, Vector]  # which spin of a tensor, and where it is


@dataclass(frozen=True, eq=False)
class Modes:
    """What the intensities need of a spectrum."""

    k: Vector
    energies: np.ndarray
    shares: np.ndarray  # [state, place, component]; summed over places, ⟨λ|S^a_k|0⟩
    positions: np.ndarray  # δ of each place
    separable: bool  # whether the states suffice for each share, not only for the sum
    goal: Goal | None

    @classmethod
    def of(cls, spectrum: Spectrum) -> "Modes":
        state, k = spectrum.state, spectrum.k
        try:
            shares = np.transpose([spectrum.amplitudes(name) for name in COMPONENTS])[:, None]
        except InputError:
            raise _lacks_components(k) from None
        momenta = frame_momenta(state, k)
        total = [created(state, k, name, q) for name in COMPONENTS for q in momenta]
        if not _within_sector(spectrum, np.array(total)):
            raise InputError(
                f"neutrons reach more than the sector {spectrum._blocks[0].charge:g}, which is all "
                f"that the spectrum at k = {format_momentum(k)} holds; compute it without `sector`"
            )
        places, separable = _places(state), True
        if len(places) > 1:
            rows = functools.cache(functools.partial(_rows, state, k, places))
            if not all(reaches(spectrum, q, rows(q).sum(axis=0)) for q in momenta):
                raise _lacks_components(k)
            each = {q: np.concatenate(rows(q)) for q in momenta}
            separable = all(
                reaches(spectrum, q, own) and _within_sector(spectrum, own)
                for q, own in each.items()
            )
            parts = [
                np.tensordot((x.T @ block.images[: len(x)]).conj(), rows(block.momentum), (1, 2))
                for block, (_, x) in spectrum._solved()
            ]
            shares = spectrum._sorted(parts).reshape(-1, len(places), 3)
        positions = np.array([position for _, position in places])
        return cls(k, spectrum.energies, shares, positions, separable, spectrum.goal)

    def at(self, shift: np.ndarray) -> np.ndarray:
        """⟨λ|S^a_{k+G}|0⟩ for a reciprocal vector G, one row per state."""
        phases = np.exp(1j * self.positions @ shift)
        if not in_phase(phases):
            self.check_separable()
        return np.asarray(phases @ self.shares)

    def check_separable(self) -> None:
        if not self.separable:
            raise InputError(
                "intensities do not repeat from zone to zone on this lattice, and the spectrum at "
                f"k = {format_momentum(self.k)} holds too few states to give the other zones. "
                "Compute it without `sector`, and with operators=None or with the components of "
                "each spin as operators"
            )


def in_phase(phases: np.ndarray) -> np.ndarray:
    """Whether the phases along the last axis are all the same."""
    return np.asarray(np.abs(phases - phases[..., :1]).max(axis=-1) < 1e-9)


def outer(amplitudes: np.ndarray) -> np.ndarray:
    """The tensor conj(m_a) m_b of the vectors along the last axis."""
    return np.asarray(amplitudes.conj()[..., :, None] * amplitudes[..., None, :])


def spin_components(state: IPEPS, spin: int) -> list[np.ndarray]:
    """Sx, Sy and Sz of one spin of a tensor, on the whole physical index."""
    dims = state.lattice.spin_dims(state.physical_dim)
    return [embed(spin_operator(name, dims[spin]), [spin], dims) for name in COMPONENTS]


def _lacks_components(k: Vector) -> InputError:
    return InputError(
        f"neutrons see all of Sx, Sy and Sz, but the spectrum at k = {format_momentum(k)} was "
        "computed for other operators; use operators=['Sx', 'Sy', 'Sz'], or None for every state"
    )


def _places(state: IPEPS) -> list[Place]:
    layouts = map(state.lattice.positions_at, state.cell.positions)
    return sorted({place for layout in layouts for place in enumerate(layout)})


def _rows(state: IPEPS, k: Vector, places: list[Place], momentum: Vector) -> np.ndarray:
    """The B of each place's part of S^a_k|0⟩, as [place, component, element]."""
    lattice, sizes = state.lattice, [tensor.size for tensor in state.site_tensors]
    rows = []
    for spin, position in places:
        there = [lattice.positions_at(at)[spin] == position for at in state.cell.positions]
        # A matrix on several spins comes without the phase of a position.
        phase = np.exp(1j * np.dot(k, position)) if lattice.spin_count > 1 else 1.0
        whole = [created(state, k, matrix, momentum) for matrix in spin_components(state, spin)]
        rows.append(phase * np.repeat(there, sizes) * np.array(whole))
    return np.array(rows)


def reaches(spectrum: Spectrum, momentum: Vector, rows: np.ndarray) -> bool:
    """Whether the solver looked for the states that these B create at this frame momentum."""
    state = spectrum.state
    if spectrum.operators is None:
        return True
    seeds = np.array([created(state, spectrum.k, op, momentum) for op in spectrum.operators])
    largest = np.abs(seeds).max(axis=1, keepdims=True)
    known = (seeds / np.maximum(largest, 1e-300))[largest[:, 0] > 1e-12]
    if spectrum.goal is not None:
        return _spanned(rows, np.concatenate([known, _idle(state)]))
    # The full solver takes a whole charge sector as soon as a seed has an element in it.
    found = [b.vectors for b in spectrum._blocks if math.dist(b.momentum, momentum) < 1e-9]
    return _covered(state, rows, np.concatenate([known, *found]))


def _within_sector(spectrum: Spectrum, rows: np.ndarray) -> bool:
    """False if the spectrum was kept to one ΔS^z, and these B create states with another."""
    charges = {block.charge for block in spectrum._blocks}
    if len(charges) != 1 or None in charges:
        return True
    found = np.concatenate([block.vectors for block in spectrum._blocks])
    return _covered(spectrum.state, rows, found)


def _covered(state: IPEPS, rows: np.ndarray, others: np.ndarray) -> bool:
    """Whether the rows create their states with only the elements that the others have."""
    outside = (np.abs(others) < 1e-9).all(axis=0)
    return _spanned(rows * outside, _idle(state) * outside)


def _idle(state: IPEPS) -> np.ndarray:
    """Each site's own tensor as a B, which creates no state."""
    sites = np.repeat(np.eye(state.cell.size), [a.size for a in state.site_tensors], axis=1)
    return np.asarray(sites * np.concatenate([a.ravel() for a in state.site_tensors]))


def _spanned(rows: np.ndarray, others: np.ndarray) -> bool:
    rest = rows.T - others.T @ np.linalg.lstsq(others.T, rows.T, rcond=1e-10)[0]
    return bool(np.linalg.norm(rest) < 1e-8)
