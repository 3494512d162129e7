"""The little that is kept of a solved spectrum, so that many of them fit in memory."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tnexci.spectra.matrices.operators import (
    Operator,
    frame_momenta,
    removes_at_minus_k,
    usual_operators,
)
from tnexci.spectra.result.channels import Channels
from tnexci.spectra.result.intensity_errors import IntensityErrors
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.result.sources import overlaps_of
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.spectra.result.table import PoleSet, PoleTable


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sample(PoleTable):
    families: np.ndarray  # a row for each pole; states of different ones never mix, at any k
    static: np.ndarray  # the structure factor of each pair of channels, and zero for probes
    numerical_errors: np.ndarray = field()
    pooled_errors: IntensityErrors
    instabilities: np.ndarray = field()
    symmetry_error: float = 0.0

    @classmethod
    def of(cls, spectrum: SolvedSpectrum, channels: Channels) -> "Sample":
        state, k, coverage = spectrum.state, spectrum.k, spectrum.coverage
        for operator in channels.operators:
            coverage.check(operator)
        columns = [
            spectrum.finite_amplitudes(probe)[:, None] * np.exp(-1j * centre @ k)
            for probe, centre in zip(channels.probes, channels.centres, strict=True)
        ]
        static = np.zeros((count := len(channels.parts or ()), count), complex)
        separable = whole = True
        if count:
            rows = functools.cache(functools.partial(channels.rows, state, k))
            overlaps = [overlaps_of(block, rows(block.momentum)) for block in spectrum.blocks]
            columns.insert(0, spectrum.amplitudes_of(overlaps).reshape(-1, count))
            for block in spectrum.blocks:
                parts = np.inner(block.dual_vectors.conj(), rows(block.momentum)[:, 0])
                static += parts.conj().T * (block.norms * (block.halves == 0)) @ parts
            momenta = frame_momenta(state, k)
            separable = not channels.is_split or all(coverage.reaches(q, rows(q)) for q in momenta)
            whole = all(coverage.within_sector(rows(q)) for q in momenta)
        poles = PoleSet(spectrum.energies, spectrum.diverging, np.hstack(columns))
        return cls(
            k=k,
            channels=channels,
            poles=poles,
            method=spectrum.method,
            solver=spectrum.solver,
            coupling=spectrum.coupling,
            energy_scale=spectrum.energy_scale,
            goal=spectrum.goal,
            state=state,
            whole=whole,
            families=_families(spectrum),
            static=np.pad(static, (0, len(channels.probes))),
            numerical_errors=spectrum.numerical_errors,
            pooled_errors=spectrum.pooled_errors(),
            instabilities=spectrum.instabilities,
            separable=separable,
            is_uneven=spectrum.is_uneven,
        )

    def intensity_errors(self, operator: Operator, eta: float) -> IntensityErrors:
        """Over all operators. Each goes as 1/η from the width at which it was measured."""
        self.mixing(operator)  # which refuses one that it does not hold
        chi, columns = np.multiply(self.pooled_errors[:2], self.width / eta)
        weights = np.full(self.rank, np.hypot(chi, columns))
        return IntensityErrors(chi, columns, weights, self.pooled_errors.area)

    def _static(self, operator: Operator) -> float:
        mixing = self.mixing(operator)
        return max(float(np.vdot(mixing, self.static @ mixing).real), 0.0)

    def joined(self) -> "Sample":
        """The same sample, with one channel for each operator."""
        split, count = self.channels, len(self.channels.plain)
        mixing = split.mixing([*split.plain, *split.probes], self.k)
        mixing[:, count:] = np.abs(mixing[:, count:])  # a probe stays the channel that it is
        poles = self.poles._replace(amplitudes=self.poles.amplitudes @ mixing)
        static, channels = mixing.conj().T @ self.static @ mixing, replace(split, parts=None)
        return replace(self, channels=channels, poles=poles, static=static, separable=True)


def samples_of(
    spectra: Iterable[Spectrum], operators: Sequence[Operator] | None
) -> Iterator[Sample]:
    """Samples of spectra of one state, for these operators or else the usual ones."""
    channels = None
    for spectrum in spectra:
        if isinstance(spectrum, Sample):
            yield spectrum
            continue
        assert isinstance(spectrum, SolvedSpectrum)
        state, wanted = (
            spectrum.state,
            operators or usual_operators(spectrum.lattice, spectrum.method),
        )
        channels = channels or Channels.of(state.lattice, state.physical_dim, wanted, state)
        yield Sample.of(spectrum, channels)


def _families(spectrum: SolvedSpectrum) -> np.ndarray:
    """How far each pole's frame momentum is from k, and its charge."""
    state, sectors = spectrum.state, spectrum.sectors
    offsets = spectrum.frame_momenta.reshape(-1, 2) - state.lattice.reduced(spectrum.k)
    turns = (offsets @ np.transpose(state.cell.periods) / (2 * np.pi)).round(6) % 1
    turns *= not removes_at_minus_k(state)  # −k is no fixed step away; channels tell it apart
    charges = np.zeros(spectrum.rank) if sectors is None else sectors
    return np.column_stack([turns, charges]).round(6) + 0.0
