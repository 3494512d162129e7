"""From a probe at a laboratory momentum to its terms at each momentum of the state's frame."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tnexci.ctm.graph import Layout
from tnexci.ctm.observables.placement import Observable, observable
from tnexci.ctm.observables.products import as_products
from tnexci.derivatives.shift import Momentum
from tnexci.models.terms import Term
from tnexci.probes.probe import Probe, placed_terms
from tnexci.system.frame import Frame
from tnexci.system.state import IPEPS

_ROUNDING = 1e-12


class _Wave(NamedTuple):
    """A term in the frame, summed over all positions r with amplitude·e^{i·momentum·r}."""

    term: Term
    amplitudes: np.ndarray
    momenta: np.ndarray  # one to a row, for each amplitude


class FrameProbe:
    """O_k as it acts on the stored tensors, per spin.

    A spiral adds a multiple of its wave vector for each unit of spin that a term turns, and terms
    that vary within a cell add the cell's reciprocal vectors.
    """

    def __init__(self, state: IPEPS, k: Momentum, probe: Probe) -> None:
        self.state, self._waves = state, list(_waves(state, k, probe))

    @property
    def momenta(self) -> list[Momentum]:
        """The frame momenta that it reaches, with repeats."""
        return [(float(x), float(y)) for wave in self._waves for x, y in wave.momenta]

    def windows(self, momentum: Momentum, real: bool) -> list[tuple[complex, Observable]]:
        """The part with this frame momentum, as `derivatives.source` takes it."""
        cell, windows = self.state.cell, []
        for (offsets, matrix), amplitudes, momenta in self._waves:
            there = np.array([cell.is_reciprocal(excess) for excess in momenta - momentum])
            phases = np.exp(1j * np.inner(cell.positions, momenta[there] - momentum))
            factors = (
                phases @ amplitudes[there] / math.sqrt(cell.size * self.state.lattice.spin_count)
            )
            parts = ((1, matrix.real), (1j, matrix.imag)) if real else ((1, matrix),)
            windows += [
                (complex(unit * factors[site]), self._window(site, Term(offsets, part)))
                for site in np.flatnonzero(np.abs(factors) > _ROUNDING).tolist()
                for unit, part in parts
            ]
        return [(factor, window) for factor, window in windows if window.nodes]

    def _window(self, site: int, term: Term) -> Observable:
        """Identities make each product span the whole term, so that all share one window."""
        cell, d = self.state.cell, self.state.physical_dim
        idle = dict.fromkeys(term.offsets, np.eye(d))
        products = [(c, idle | factors) for c, factors in as_products(*term, d) if factors]
        return observable(Layout(cell), [products if n == site else [] for n in range(cell.size)])


def _waves(state: IPEPS, k: Momentum, probe: Probe) -> Iterator[_Wave]:
    lattice, d = state.lattice, state.physical_dim
    frame = None if state.rotation is None else Frame(state.rotation, lattice, d)
    for (offsets, matrix), present, centres in placed_terms(probe, lattice, d):
        amplitudes = np.fft.fft2(present * np.exp(1j * centres @ k), norm="forward")
        rows, columns = np.nonzero(np.abs(amplitudes) > _ROUNDING)
        steps = math.tau * np.transpose([columns, rows]) / present.shape[::-1] + lattice.reduced(k)
        harmonics = [((0.0, 0.0), matrix)]
        if frame is not None:
            harmonics = frame.harmonics(frame.rotate(matrix, offsets), len(offsets))
        for q, harmonic in harmonics:
            yield _Wave(Term(offsets, harmonic), amplitudes[rows, columns], steps + q)
