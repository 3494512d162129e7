"""The rotations of single sites, which the RPA treats exactly.

They leave the environment as it is, so a rotation that is a symmetry costs no energy at any χ.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy

from tnexci.models.model import Model
from tnexci.spectra.matrices.null_vectors import orthonormal
from tnexci.spectra.matrices.operators import on_both_layers
from tnexci.system.state import IPEPS, spin_components
from tnexci.tensor.legs import unpack

_MOST_STATES = 9  # of a tensor, up to which symmetries beyond spin rotations are sought


class Rotations(NamedTuple):
    """What each generator O does at each site, as arrays [ket or bra, element, rotation]."""

    tensors: np.ndarray  # i·O·A and its conjugate
    gradient: np.ndarray  # the same for g = ∂e/∂Ā, which turns with the tensors


def rotations(state: IPEPS, model: Model, gradient: np.ndarray) -> Rotations:
    tensors, d = state.site_tensors, state.physical_dim
    layers, found = np.array([[1j], [-1j]]), []
    for site, generator in itertools.product(range(len(tensors)), _generators(state, model)):
        # A part along A itself would only change the phase of the state.
        mean = np.vdot(tensors[site], np.tensordot(generator, tensors[site], axes=1)).real
        matrices = [(generator - mean * np.eye(d)) * (n == site) for n in range(len(tensors))]
        found.append(
            [layers * on_both_layers(matrices, x) for x in (tensors, unpack(gradient, tensors))]
        )
    return Rotations(*np.moveaxis(np.array(found), 0, -1))


def _generators(state: IPEPS, model: Model) -> np.ndarray:
    """Orthonormal Hermitian matrices that span the spins' components and any other symmetry."""
    d, matrices = state.physical_dim, list(spin_components(state))
    if 2 < d <= _MOST_STATES:
        matrices += [part for o in _conserved(model) for _, part in state.harmonics(o)]
    traceless = [o - np.trace(o) / d * np.eye(d) for o in matrices]
    hermitian = np.array([z * o + (z * o).conj().T for o in traceless for z in (1 + 0j, 1j)])
    basis = orthonormal(hermitian.reshape(len(hermitian), -1).view(float).T)
    return np.ascontiguousarray(basis.T).view(complex).reshape(-1, d, d)


def _conserved(model: Model) -> np.ndarray:
    """The one-site matrices whose sum over the lattice commutes with every term.

    `conserved_axes` tries only the spin's components. This tries all d² matrices, and so applies
    each commutator to a few random columns rather than forming it.
    """
    d, random, equations = model.physical_dim, np.random.default_rng(0), []
    for offsets, term in itertools.chain(*model.terms):
        columns, sites = random.standard_normal((len(term), d)), len(offsets)
        commutators = _summed(term @ columns, d, sites) - term @ _summed(columns, d, sites)
        equations.append(commutators.reshape(d * d, -1).T / model.scale)
    table = np.linalg.qr(np.concatenate(equations), mode="r")
    return np.asarray(scipy.linalg.null_space(table, rcond=1e-10).T.reshape(-1, d, d))


def _summed(vectors: np.ndarray, d: int, sites: int) -> np.ndarray:
    """Each one-site matrix with a single element, summed over the sites, on these columns."""
    units = np.eye(d * d).reshape(-1, 1, d, d)
    parts = (units @ vectors.reshape(d**site, d, -1) for site in range(sites))
    return np.sum([part.reshape(d * d, *vectors.shape) for part in parts], axis=0)
