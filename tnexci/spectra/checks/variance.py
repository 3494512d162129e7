"""How steep the energy is at a state: the size of a gradient, free of the gauge and the unit."""

import numpy as np

from tnexci.ctm.convergence.balance import balance
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.spectra.symmetry.detection import bra_environments
from tnexci.tensor.legs import unpack

_RARE = 1e-3  # spin states less likely than this are damped
_NOISE = 0.5  # what finite χ can add to the second measure, per unit of truncation error


class GradientMeasure:
    """Measures a gradient g by g†N⁻¹g: the variance of H within the states that B can make.

    The norm N is that of each site alone. There are two measures.

    - Over B = O·A, for every one-site operator O. This has no gauge and holds up at a small χ,
      but sees nothing where a symmetry fixes the site's density matrix.
    - Over every B, in the balanced gauge. N is taken to be as large for each as for A, since its
      small eigenvalues would magnify the error from finite χ.
    """

    def __init__(self, env: FixedPoint, scale: float) -> None:
        state = self._state = env.state
        self._unit = scale * np.sqrt(state.cell.size * state.lattice.spin_count)
        self._noise = _NOISE * env.truncation_error
        self._legs = balance(state).legs
        self._operators, self._norms = [], []
        holes = unpack(bra_environments(env), state.site_tensors)
        for site, (tensor, hole) in enumerate(zip(state.site_tensors, holes, strict=True)):
            bra, hole = tensor.reshape(len(tensor), -1).conj().T, hole / np.vdot(tensor, hole)
            density = hole.reshape(len(hole), -1) @ bra
            weights, basis = np.linalg.eigh((density + density.conj().T) / 2)
            self._operators.append(bra @ basis / np.sqrt(np.abs(weights) + _RARE))
            self._norms.append(np.linalg.norm(self._balanced(hole, site)))

    def components(self, gradient: np.ndarray) -> np.ndarray:
        """The gradient along the unit vectors of both measures, as real numbers."""
        joined = np.concatenate(self._measured(gradient))
        return np.concatenate([joined.real, joined.imag])

    def variance(self, gradient: np.ndarray) -> float:
        """The larger of the two, per spin and over the squared coupling, less what χ explains."""
        few, every = (float(np.linalg.norm(x)) ** 2 for x in self._measured(gradient))
        return max(few, every - self._noise)

    def _measured(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        few, every = [], []
        for site, block in enumerate(unpack(gradient / self._unit, self._state.site_tensors)):
            few.append((block.reshape(len(block), -1) @ self._operators[site]).ravel())
            every.append(self._balanced(block, site).ravel() / self._norms[site])
        return np.concatenate(few), np.concatenate(every)

    def _balanced(self, derivative: np.ndarray, site: int) -> np.ndarray:
        """A derivative with respect to a bra takes the inverse of the bra's gauge."""
        for matrix in self._legs[site]:
            derivative = np.tensordot(derivative, np.linalg.inv(matrix).conj(), (1, 0))
        return derivative
