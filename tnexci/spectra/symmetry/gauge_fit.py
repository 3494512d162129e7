"""The change of gauge that brings the tensors of a state's image closest to the state's own."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy

from tnexci.spectra.matrices.null_vectors import null_vectors
from tnexci.spectra.symmetry.operations import Legs, on_legs
from tnexci.system.state import BONDS, IPEPS

_SWEEPS, _STEPS = 30, 20
_NEAR = 0.2  # the distance between unit tensors from which Newton's steps are worth taking
_FLAT = 1e-4  # a change of gauge that moves the tensors by less than this is not fitted

_End = tuple[int, int]  # a site and one of its legs


class GaugeFit:
    """For one state in its balanced gauge, where an exact image differs from it by unitaries."""

    def __init__(self, state: IPEPS) -> None:
        self._state, self._tensors, cell = state, state.site_tensors, state.cell
        self._bonds = [
            [((site, near), (cell.neighbour(site, step), far)) for step, near, far in BONDS]
            for site in range(cell.size)
        ]

    def legs(self, image: Sequence[np.ndarray], generators: np.ndarray) -> Legs | None:
        """None if the image stays far off. All physical legs may turn alike, by `generators`."""
        legs = self._unitaries(image)
        moves, inverse = self._gauge_moves
        turns = np.zeros((len(moves), len(generators)), complex)
        for column, generator in zip(turns.T, generators, strict=True):
            column[:] = _row(on_legs([[-1j * generator]] * len(image), self._tensors))
        across = turns - moves @ (inverse @ turns)
        to_angles = np.linalg.pinv((across.conj().T @ across).real + _FLAT * np.eye(len(turns.T)))
        for _ in range(_STEPS):
            residual = self._residual(legs, image)
            angles = to_angles @ (across.conj().T @ residual).real
            step = inverse @ (residual - turns @ angles)
            size = np.linalg.norm(np.append(step, angles))
            if max(size / 2, np.linalg.norm(residual) / _NEAR) > len(image) ** 0.5:
                return None
            self._advance(legs, step, scipy.linalg.expm(-1j * np.tensordot(angles, generators, 1)))
            if size < 1e-12:
                break
        return legs

    @functools.cached_property
    def _gauge_moves(self) -> tuple[np.ndarray, np.ndarray]:
        moves = null_vectors(self._state, (0.0, 0.0))
        return moves, scipy.linalg.pinv(moves, atol=_FLAT)

    def _residual(self, legs: Legs, image: Sequence[np.ndarray]) -> np.ndarray:
        return np.asarray(_row(self._tensors) - _row(on_legs(legs, image)))

    def _advance(self, legs: Legs, step: np.ndarray, turn: np.ndarray) -> None:
        """`step` has the order of `null_vectors`: for each site a factor, and then its bonds."""
        for site, bonds in enumerate(self._bonds):
            legs[site][0], step = np.exp(step[0]) * turn @ legs[site][0], step[1:]
            for (_, near), (other, far) in bonds:
                size = len(legs[site][near])
                change, step = step[: size**2].reshape(size, size), step[size**2 :]
                legs[site][near] = scipy.linalg.expm(change) @ legs[site][near]
                legs[other][far] = np.linalg.inv(legs[site][near]).T

    def _unitaries(self, image: Sequence[np.ndarray]) -> Legs:
        """The best for each bond in turn, beginning with only the strongest state of the others."""
        legs = [[np.eye(size, dtype=complex) for size in tensor.shape] for tensor in image]
        bonds = [bond for group in self._bonds for bond in group]

        def put(matrix: np.ndarray, near: _End, far: _End) -> None:
            legs[near[0]][near[1]], legs[far[0]][far[1]] = matrix, matrix.conj()

        def pull(site: int, leg: int) -> np.ndarray:
            """The slope of the size of the site's overlap, in the matrix on this leg."""
            opened = [np.eye(len(g)) if n == leg else g for n, g in enumerate(legs[site])]
            slope = _open(self._tensors[site], on_legs([opened], [image[site]])[0], leg)
            return np.asarray(slope * np.exp(-1j * np.angle(np.vdot(legs[site][leg], slope))))

        for (site, leg), far in bonds:
            ends = self._tensors[site], image[site]
            new, old = (np.linalg.eigh(_open(tensor, tensor, leg))[1][:, -1] for tensor in ends)
            put(np.outer(new, old.conj()), (site, leg), far)
        reached = 0.0
        for _ in range(_SWEEPS):
            for near, far in bonds:
                put(scipy.linalg.polar(pull(*near) + pull(*far).conj())[0], near, far)
            overlaps = list(map(np.vdot, on_legs(legs, image), self._tensors))
            before, reached = reached, float(np.mean(np.abs(overlaps)))
            if reached - before < 1e-3 * (1 - reached) + 1e-9:
                break
        for of_site, overlap in zip(legs, overlaps, strict=True):
            of_site[0] *= np.exp(1j * np.angle(overlap))
        return legs


def _open(ket: np.ndarray, bra: np.ndarray, leg: int) -> np.ndarray:
    others = [n for n in range(5) if n != leg]
    return np.tensordot(ket, bra.conj(), (others, others))


def _row(tensors: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([tensor.ravel() for tensor in tensors])
