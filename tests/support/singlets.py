"""Models whose ground state is, or is near, a product of singlets."""

import warnings

import numpy as np

import tnexci as tn
from tests.support.samples import DOT, EAST, HERE, SOUTH

SINGLET = np.array([0, 1, -1, 0]) / np.sqrt(2)
TRIPLETS = np.array([[1, 0, 0, 0], np.abs(SINGLET), [0, 0, 0, 1]])


def dimers(weak=0.0, bond=4):
    """Shastry-Sutherland singlets, with triplets of amplitude `weak` at both ends of each bond."""
    tensor = np.zeros((4, 4, 4, 4, 4))
    tensor[:, 0, 0, 0, 0] = SINGLET
    tensor[:, 0, 1:, 0, 0] = tensor[:, 0, 0, 1:, 0] = weak * TRIPLETS.T
    tensor[:, 1:, 0, 0, 0] = tensor[:, 0, 0, 0, 1:] = weak * TRIPLETS[::-1].T * [1, -1, 1]
    return tn.IPEPS(tensor[:, :bond, :bond, :bond, :bond], lattice="shastry-sutherland")


def bilayer(rung=4.0, field=None):
    lattice = tn.Lattice([(1, 0), (0, 1)], positions=[(0, 0), (0, 0)])
    bonds = {((0, 0, i), (*step, i)): 1.0 for i in (0, 1) for step in ((1, 0), (0, 1))}
    return tn.spin_model(bonds | {((0, 0, 0), (0, 0, 1)): rung}, lattice=lattice, field=field)


def large_d(anisotropy=10.0):
    spins = tn.spin_matrices(1)
    dot = sum(np.kron(s, s) for s in spins).real
    terms = {EAST: dot, SOUTH: dot, HERE: anisotropy * spins[2] @ spins[2]}
    return tn.Model(terms, rotation="neel")


def stacked_dimers(j):
    """Dimers that lie across two tensors. One spin of each couples to both of the dimer above."""
    left = {EAST: DOT, SOUTH: j * DOT, ((1, 0), (0, 1)): j * DOT}
    return tn.Model([left, {}], pattern=[[0, 1]])


def warnings_of(function, *args, **options):
    """What a call returns, and the texts of the warnings that concern D and the bonds."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = function(*args, **options)
    texts = (str(each.message) for each in caught)
    return found, [text for text in texts if text.startswith(("D = ", "the bonds"))]


def columns(leg, between):
    """Rungs of strength 1 along y, stacked along x. With `leg` = 1 they are coupled ladders."""
    bonds = {(1, 0): leg, ((0, 0), (0, 1)): 1.0, ((0, 1), (0, 2)): between}
    return tn.spin_model(bonds, cell=[[0], [1]])
