"""The rotations of single sites, which the RPA treats exactly.

They leave the environment as it is, so a rotation that is a symmetry costs no energy at any χ.
"""

import itertools
from typing import NamedTuple

import numpy as np

from tnexci.models.conservation import conserved_operators
from tnexci.models.model import Model
from tnexci.spectra.matrices.null_vectors import orthonormal
from tnexci.spectra.matrices.operators import on_both_layers
from tnexci.system.lattice import odd_states
from tnexci.system.orbitals import odd_part
from tnexci.system.state import IPEPS, spin_components
from tnexci.tensor.legs import unpack

_MOST_STATES = 9  # of a tensor, up to which symmetries beyond spin rotations are sought


class Rotations(NamedTuple):
    """What each generator O does at each site, as arrays [ket or bra, element, rotation]."""

    tensors: np.ndarray  # i·O·A and its conjugate
    gradient: np.ndarray  # the same for g = ∂e/∂Ā, which turns with the tensors


def rotations(state: IPEPS, model: Model, gradient: np.ndarray) -> Rotations:
    tensors, d = state.site_tensors, state.physical_dim
    layers, turned = np.array([[1j], [-1j]]), []
    for site, generator in itertools.product(range(len(tensors)), _generators(state, model)):
        # A part along A itself would only change the phase of the state.
        mean = np.vdot(tensors[site], np.tensordot(generator, tensors[site], axes=1)).real
        matrices = [(generator - mean * np.eye(d)) * (n == site) for n in range(len(tensors))]
        turned.append(
            [layers * on_both_layers(matrices, x) for x in (tensors, unpack(gradient, tensors))]
        )
    return Rotations(*np.moveaxis(np.array(turned), 0, -1))


def _generators(state: IPEPS, model: Model) -> np.ndarray:
    """Orthonormal Hermitian matrices that span the spins' components and any other symmetry."""
    d, matrices = state.physical_dim, list(spin_components(state))
    if 2 < d <= _MOST_STATES:
        matrices += [part for o in conserved_operators(model) for _, part in state.harmonics(o)]
    if (odd := odd_states(state.lattice)) is not None:
        matrices = [x - odd_part(x, odd) for x in (*matrices, state.lattice.operator("n", d))]
    traceless = [o - np.trace(o) / d * np.eye(d) for o in matrices]
    hermitian = np.array([z * o + (z * o).conj().T for o in traceless for z in (1 + 0j, 1j)])
    basis = orthonormal(hermitian.reshape(len(hermitian), -1).view(float).T)
    return np.ascontiguousarray(basis.T).view(complex).reshape(-1, d, d)
