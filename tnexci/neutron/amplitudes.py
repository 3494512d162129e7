"""The spin amplitudes of one spectrum, at its own momentum and in every other zone.

The states at k and k + G are the same. Each spin's share of an amplitude only gains the phase
e^{iG·δ + i Qz z} of its position δ and height z in the tensor, so the shares are kept apart.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tnexci.errors import InputError
from tnexci.interpolation.interpolant import Interpolant
from tnexci.spectra.matrices.operators import driven, frame_momenta
from tnexci.spectra.result.channels import Channels, places_of
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.result.sources import overlaps_of
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.spectra.result.table import PoleSet
from tnexci.spectra.solvers.adaptive import Goal
from tnexci.support.checks import Vector
from tnexci.system.lattice import Lattice, refuse_fermions
from tnexci.system.momenta import format_momentum
from tnexci.system.spins import COMPONENTS

_FAINT = 1e-6  # the share of a momentum's weight that a pole needs, to count in an average


class Lines(NamedTuple):
    """Where each pole is, and which shape it takes when it is broadened."""

    energies: np.ndarray
    mirrored: np.ndarray  # its image at −E is subtracted, as in the RPA
    diverging: np.ndarray  # it is a zero mode, and its weights are multiplied by its energy

    @classmethod
    def of(cls, spectrum: Spectrum) -> "Lines":
        mirrored = np.full(spectrum.rank, spectrum.method == "rpa")
        return cls(spectrum.energies, mirrored, spectrum.diverging)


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
        refuse_fermions(spectrum.lattice, "a neutron experiment")
        lattice, k, totals = spectrum.lattice, spectrum.k, total_amplitudes(spectrum)
        if not _is_whole(spectrum):
            raise InputError(
                f"neutrons reach more than the sector that the spectrum at k = "
                f"{format_momentum(k)} holds; compute it without `sector`"
            )
        spins, positions = spins_and_positions(lattice)
        shares = np.transpose(totals)[:, None]
        separable, count = True, len(spins)
        if count > 1 and isinstance(spectrum, SolvedSpectrum):
            state, coverage = spectrum.state, spectrum.coverage
            channels = Channels.of(lattice, state.physical_dim, COMPONENTS)
            rows = functools.cache(functools.partial(channels.rows, state, k))
            separable = all(
                coverage.reaches(q, rows(q)) and coverage.within_sector(rows(q))
                for q in frame_momenta(state, k)
            )
            overlaps = [overlaps_of(block, rows(block.momentum)) for block in spectrum.blocks]
            shares = _placed(spectrum.amplitudes_of(overlaps), np.array(k), positions)
        elif count > 1:
            if separable := spectrum.has_parts:
                parts = spectrum.poles.amplitudes @ _to_parts(spectrum.channels)
                shares = _placed(parts, np.array(k), positions)
            else:  # only their sum is known
                shares = np.pad(shares, [(0, 0), (0, count - 1), (0, 0)])
        return cls(k, Lines.of(spectrum), shares, spins, positions, separable, spectrum.goal)

    def cloud(self, owner: int) -> "Cloud":
        return Cloud(self.lines, self.shares, np.full(len(self.shares), owner))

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


def total_amplitudes(spectrum: Spectrum) -> list[np.ndarray]:
    """The amplitudes of Sx, Sy and Sz."""
    try:
        return [spectrum.finite_amplitudes(name) for name in COMPONENTS]
    except InputError:
        raise InputError(
            "neutrons see all of Sx, Sy and Sz, but the spectrum at k = "
            f"{format_momentum(spectrum.k)} was computed for other operators; use "
            "operators=['Sx', 'Sy', 'Sz'], or None for every state"
        ) from None


def spins_and_positions(lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """For each of `places_of`, the number of its spin in the tensor, and its (x, y, z)."""
    spins, positions = zip(*places_of(lattice), strict=True)
    return np.array(spins), np.array(positions)


def in_phase(phases: np.ndarray) -> np.ndarray:
    """Whether the phases along the last axis are all the same."""
    return np.asarray(np.abs(phases - phases[..., :1]).max(axis=-1) < 1e-9)


def outer(amplitudes: np.ndarray) -> np.ndarray:
    """The tensor conj(m_a) m_b of the vectors along the last axis."""
    return np.asarray(amplitudes.conj()[..., :, None] * amplitudes[..., None, :])


class Cloud(NamedTuple):
    """The poles of many momenta in one list."""

    lines: Lines
    shares: np.ndarray
    owners: np.ndarray  # the number of each pole's momentum

    @classmethod
    def between(cls, interpolant: Interpolant, momenta: np.ndarray) -> "Cloud":
        """The poles at these momenta, from an interpolant that covers every zone."""
        _, positions = spins_and_positions(interpolant.channels.lattice)
        to_parts = _to_parts(interpolant.channels)
        stacks = interpolant.poles(interpolant.nodes.locate(momenta)[0])
        cloud = cls.notable(
            (x._replace(amplitudes=x.amplitudes @ to_parts) for x in stacks), interpolant.is_rpa
        )
        return cloud._replace(shares=_placed(cloud.shares, momenta[cloud.owners], positions))

    @classmethod
    def notable(cls, stacks: Iterable[PoleSet], is_rpa: bool) -> "Cloud":
        """The poles of these stacks, less the faint ones that interpolation makes."""
        parts, start = [], 0
        for energies, _, amplitudes in stacks:
            weights = np.sum(np.abs(amplitudes) ** 2, axis=2) * (np.abs(energies) if is_rpa else 1)
            kept = np.nonzero(weights > _FAINT * weights.sum(axis=1, keepdims=True))
            parts.append((energies[kept], amplitudes[kept], start + kept[0]))
            start += len(energies)
        energies, shares, owners = map(np.concatenate, zip(*parts, strict=True))
        mirrored = np.full(len(owners), is_rpa)
        return cls(Lines(energies, mirrored, np.zeros(len(owners), bool)), shares, owners)

    @classmethod
    def joined(cls, clouds: Sequence["Cloud"], places: int) -> "Cloud":
        """The number of `places` gives the shape if there are no clouds."""
        none: Any = np.zeros(0), *np.zeros((2, 0), bool), np.zeros((0, places, 3)), np.zeros(0, int)
        rows = [(*cloud.lines, cloud.shares, cloud.owners) for cloud in clouds] or [none]
        *lines, shares, owners = map(np.concatenate, zip(*rows, strict=True))
        return cls(Lines(*lines), shares, owners)

    def split(self, count: int) -> list["Cloud"]:
        """One cloud for each of `count` momenta."""
        order = np.argsort(self.owners, kind="stable")
        each = np.split(order, np.searchsorted(self.owners[order], np.arange(1, count)))
        return [
            Cloud(Lines(*(x[rows] for x in self.lines)), self.shares[rows], self.owners[rows])
            for rows in each
        ]


def _is_whole(spectrum: Spectrum) -> bool:
    """Whether it lacks no sector that the spin reaches."""
    if not isinstance(spectrum, SolvedSpectrum):
        return bool(spectrum.whole)
    state, k = spectrum.state, spectrum.k
    total = [driven(state, k, name, q) for name in COMPONENTS for q in frame_momenta(state, k)]
    return spectrum.coverage.within_sector(np.array(total))


def _to_parts(channels: Channels) -> np.ndarray:
    """The matrix from these channels to each component of each place's spin."""
    wanted = Channels.of(channels.lattice, channels.d, COMPONENTS).matrices((0.0, 0.0))
    return channels.combinations(wanted, (0.0, 0.0))


def _placed(parts: np.ndarray, k: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Shares, from the amplitudes of those parts, at one k or at one for each pole."""
    phases = np.exp(1j * k @ positions[:, :2].T)[..., None]
    return np.asarray(phases * np.swapaxes(parts.reshape(-1, 3, len(positions)), 1, 2))
