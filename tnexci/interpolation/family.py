"""The poles of one family of states, seen by channels that are correlated with each other.

On a spiral, the states at the frame momenta k − q, k and k + q are three families. Each has one
magnon, so that on its own it is much smoother than their sum.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from tnexci.interpolation import fraction
from tnexci.interpolation.fraction import Variable
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.spectra.result.table import PoleSet

_NOISE = 1e-9  # the share of the weight that counts as none
_FAINT = 1e-7  # the share from which a pole is kept
_DARK = 1e-5  # of a family's usual weight: a node with less says nothing of where the poles are
_NOTABLE = 1e-4  # the share of the weight from which a pole at or below zero must be kept
_STEADY = 1.5  # a total weight that changes by less than this factor needs no help from E × weight

Fill = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Family:
    def __init__(
        self, poles: PoleSet, back: np.ndarray, outline: Spectrum, scale: float, fill: Fill
    ) -> None:
        """`back` takes the amplitudes to the channels. `scale` is the variable's, in couplings.

        `fill` completes an array over the nodes, from those that a mask selects.
        """
        energies, diverging, amplitudes = poles
        is_rpa, coupling = outline.method == "rpa", outline.coupling
        weights = np.sum(np.abs(amplitudes) ** 2, axis=2)
        totals = weights.sum(axis=1)
        usual = np.maximum(totals, _DARK * totals.mean())[:, None]
        is_seen, is_kept = weights > _NOTABLE * usual, weights > _FAINT * usual
        is_goldstone = (is_seen & diverging).any(axis=1)
        lowest = energies[is_seen & ~diverging].min(initial=coupling)
        # A soft mode of finite weight, as in a ferromagnet, would be lost in energy × weight.
        is_steady = totals.max() < _STEADY * totals.min() or lowest < 1e-6 * coupling
        squared = is_rpa and lowest > -1e-3 * coupling and (is_goldstone.any() or not is_steady)
        low = 0.0 if squared else min(lowest, 0.0)
        limits = low, 1.1 * energies[is_kept].max(initial=coupling)
        self._back = back
        self._variable = Variable(bool(squared), scale * coupling - 2 * low, limits)
        factors = np.where(diverging, 1, energies.clip(0)) if squared else ~diverging
        amplitudes = amplitudes * np.sqrt(1.0 * factors * is_kept)[..., None]
        if amplitudes.shape[-1] == 1:
            amplitudes = np.abs(amplitudes)
        levels = fraction.coefficients(self._variable.of(energies), amplitudes)
        # A level that the fraction does not reach at a node is not known there.
        sizes = np.einsum("klaa->kl", levels[:, :, 0]).real
        reached = (sizes > 0) & (sizes[:, :1] > _DARK * sizes[:, 0].mean())
        known = np.column_stack([np.ones(len(sizes), bool), np.repeat(reached, 2, axis=1)[:, :-1]])
        known &= squared | ~is_goldstone[:, None]
        self._shape = levels.shape[1:]
        levels = levels.reshape(*known.shape, -1)
        masks, which = np.unique(known.T, axis=0, return_inverse=True)
        for number, mask in enumerate(masks):
            alike = levels[:, chosen := which.ravel() == number]
            levels[:, chosen] = fill(alike.reshape(len(mask), -1), mask).reshape(alike.shape)
        levels = levels.reshape(-1, *self._shape)
        # Where a conserved operator creates nothing, its Goldstone mode is still at zero.
        if squared and (is_dark := ~reached[:, 0] & diverging.any(axis=1)).any():
            levels[is_dark] = fraction.softened(levels[is_dark])
        self._levels = levels.reshape(len(levels), -1)

    def at(self, shares: Any) -> PoleSet:
        """From the matrix of each point's share in each node."""
        x, amplitudes = fraction.poles((shares @ self._levels).reshape(-1, *self._shape))
        energies = self._variable.energies(x)
        weights = np.sum(np.abs(amplitudes) ** 2, axis=2, keepdims=True)
        amplitudes = amplitudes * (weights > _FAINT * weights.sum(axis=1, keepdims=True))
        if self._variable.squared:
            amplitudes = amplitudes / np.sqrt(energies)[..., None]
        return PoleSet(energies, np.zeros(x.shape, bool), amplitudes @ self._back)


def stacked(each: Sequence[PoleSet]) -> PoleSet:
    size = max(1, *(len(poles.energies) for poles in each))

    def padded(array: np.ndarray) -> np.ndarray:
        return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1))

    return PoleSet(*(np.array(list(map(padded, arrays))) for arrays in zip(*each, strict=True)))


def one_by_one(stacks: Iterable[PoleSet]) -> Iterator[PoleSet]:
    """Each momentum's poles that have an amplitude, in ascending order."""
    for poles in (stack.only(n) for stack in stacks for n in range(len(stack.energies))):
        kept = np.flatnonzero(poles.amplitudes.any(axis=1))
        yield poles.only(kept[np.argsort(poles.energies[kept], kind="stable")])


def correlated(
    poles: PoleSet, sizes: np.ndarray, coupling: float
) -> Iterator[tuple[PoleSet, np.ndarray]]:
    """For each set of correlated channels, the combinations that have weight, and the way back.

    `sizes` are the weights of each channel against which one counts as none.
    """
    from scipy.sparse.csgraph import connected_components

    scaled = poles.amplitudes / np.sqrt(sizes)
    # The total of a cross term can vanish where its poles do not, so a few moments count too.
    ramp = 1 / (1 + np.abs(poles.energies[..., None]) / coupling)
    pairs = [np.swapaxes(scaled.conj() * ramp**n, 1, 2) @ scaled for n in range(4)]
    linked = np.abs(pairs).mean(axis=(0, 1))
    norms = np.sqrt(np.diag(linked))
    count, labels = connected_components(linked > 1e-4 * np.outer(norms, norms) + _NOISE)
    for among in labels == np.arange(count)[:, None]:
        values, vectors = np.linalg.eigh(pairs[0].mean(axis=0)[np.ix_(among, among)])
        basis = np.eye(len(sizes))[:, among] @ vectors[:, values > _NOISE]
        if basis.size:
            yield poles._replace(amplitudes=scaled @ basis), basis.conj().T * np.sqrt(sizes)
