"""The little that is kept of a solved spectrum, so that many of them fit in memory."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tnexci.interpolation.channels import Channels
from tnexci.interpolation.family import PoleSet
from tnexci.spectra.matrices.operators import Operator, frame_momenta
from tnexci.spectra.result.intensity_errors import IntensityErrors
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.system.spins import COMPONENTS


@dataclass(frozen=True, eq=False)
class Sample:
    outline: Spectrum  # with no blocks, and so no states
    channels: Channels
    poles: PoleSet
    families: np.ndarray  # a row for each pole; states of different ones never mix, at any k
    static: np.ndarray  # the structure factor of each pair of channels, and zero for probes
    errors: np.ndarray  # of the energies
    intensity_errors: IntensityErrors
    instabilities: np.ndarray
    separable: bool  # whether the states suffice for each channel, not only for their sums
    whole: bool  # whether no channel reaches a sector that was left out

    @classmethod
    def of(cls, spectrum: Spectrum, channels: Channels) -> "Sample":
        state, k, coverage = spectrum.state, spectrum.k, spectrum.coverage
        for operator in channels.operators:
            spectrum.check_covers(operator)
        columns = [
            spectrum.finite_amplitudes(probe)[:, None] * np.exp(-1j * centre @ k)
            for probe, centre in zip(channels.probes, channels.centres, strict=True)
        ]
        static = np.zeros((count := len(channels.parts or ()), count), complex)
        separable = whole = True
        if count:
            rows = functools.cache(functools.partial(channels.rows, k))
            columns.insert(0, spectrum.overlaps(rows).reshape(-1, count))
            for block in spectrum.blocks:
                parts = np.inner(block.dual_vectors.conj(), rows(block.momentum)[:, 0])
                static += parts.conj().T * (block.norms * (block.halves == 0)) @ parts
            momenta = frame_momenta(state, k)
            separable = not channels.is_split or all(coverage.reaches(q, rows(q)) for q in momenta)
            whole = all(coverage.within_sector(rows(q)) for q in momenta)
        return cls(
            replace(spectrum, blocks=(), state=channels.state),
            channels,
            PoleSet(spectrum.energies, spectrum.diverging, np.hstack(columns)),
            _families(spectrum),
            np.pad(static, (0, len(channels.probes))),
            spectrum.numerical_errors,
            spectrum.pooled_errors(),
            spectrum.instabilities,
            separable,
            whole,
        )

    def joined(self) -> "Sample":
        """With one channel for each operator."""
        own, count = self.channels, len(self.channels.plain)
        mixing = own.mixing([*own.plain, *own.probes], self.outline.k)
        mixing[:, count:] = np.abs(mixing[:, count:])  # a probe stays the channel that it is
        poles = self.poles._replace(amplitudes=self.poles.amplitudes @ mixing)
        static, channels = mixing.conj().T @ self.static @ mixing, replace(own, parts=None)
        return replace(self, channels=channels, poles=poles, static=static, separable=True)


def samples_of(
    spectra: Iterable[Spectrum], operators: Sequence[Operator] | None
) -> Iterator[Sample]:
    """Of spectra of one state, for these operators or else the spin's components."""
    channels = None
    for spectrum in spectra:
        channels = channels or Channels.of(spectrum.state, operators or COMPONENTS)
        yield Sample.of(spectrum, channels)


def _families(spectrum: Spectrum) -> np.ndarray:
    """How far each pole's frame momentum is from k, and its charge."""
    state, sectors = spectrum.state, spectrum.sectors
    offsets = spectrum.frame_momenta.reshape(-1, 2) - state.lattice.reduced(spectrum.k)
    turns = (offsets @ np.transpose(state.cell.periods) / (2 * np.pi)).round(6) % 1
    charges = np.zeros(spectrum.rank) if sectors is None else sectors
    return np.column_stack([turns, charges]).round(6) + 0.0
