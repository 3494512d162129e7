"""Random tensors and states with conserved charges."""

import numpy as np

import tnexci as tn
from tnexci.engine import get_engine
from tnexci.system.cell import Cell
from tnexci.system.grading import ChargeGroup, Grading, spin_basis
from tnexci.tensor.blocked.strands import KET, charged, strand
from tnexci.tensor.blocked.transfer import from_host

THREE_SITES = [[0, 1, 2], [2, 0, 1], [1, 2, 0]]


def group_of(*moduli, signs=(1, 1), is_fermionic=False):
    return ChargeGroup(moduli, (signs,) * len(moduli), is_fermionic)


def random_leg(random, group, arrow=KET):
    """With a neutral state, so that every tensor has a neutral part."""
    size = random.integers(2, 5)
    charges = [group.reduced(random.integers(-1, 2, len(group.moduli))) for _ in range(size)]
    charges[random.integers(size)] = group.zero
    return charged(strand(group, tuple(charges), arrow))


def random_blocked(random, group, shape, totals=None, backend="numpy", end=0):
    """Complex, with the parts that have these totals: by default the neutral one."""
    array = random.normal(size=(*map(int, shape), 2)).view(complex)[..., 0]
    return from_host(get_engine(backend), group, array, shape, [(), (end,)], totals or [group.zero])


def graded_state(grading, leading, pattern=None, rotation=None, lattice=None, seed=0):
    """Random tensors with these charges, each near the product state with that `leading` index."""
    random, cell, tensors = np.random.default_rng(seed), Cell(pattern or [[0]]), []
    basis = spin_basis(grading.axis, tn.IPEPS(np.ones((2, 1, 1, 1, 1))).lattice, 2)
    for site, first in enumerate(leading):
        totals = grading.totals(cell, site)
        allowed = (totals == totals[first, 0, 0, 0, 0]).all(axis=-1)
        excited = np.count_nonzero(np.indices(allowed.shape)[1:], axis=0)
        tensor = allowed * 0.4**excited * random.uniform(0.5, 1, allowed.shape)
        tensors.append(np.tensordot(basis, tensor, axes=1))
    order = [cell.pattern[y][x] for x, y in cell.positions]
    return tn.IPEPS([tensors[order.index(n)] for n in range(cell.size)], pattern, rotation, lattice)


def _listed(*charges):
    return tuple((charge,) for charge in charges)


def neel(charges=(0, -1)):
    bond = _listed(*charges)
    grading = Grading(group_of(0, signs=(-1, -1)), _listed(0, 1), ((bond, bond),))
    return graded_state(grading, [0], rotation="neel"), tn.models.j1j2(j2=0.2)


def plateau():
    bonds = tuple(
        (_listed(0, east), _listed(0, south)) for east, south in ((1, 1), (-1, -1), (-1, 1))
    )
    grading = Grading(group_of(0), _listed(0, 1), bonds)
    model = tn.spin_model({1: (1, 1, 1.5)}, field=2, lattice="triangular")
    return graded_state(grading, [0, 0, 1], THREE_SITES, lattice="triangular"), model


def paramagnet():
    bond = _listed(0, 1)
    grading = Grading(group_of(2), bond, ((bond, bond),), "x")
    return graded_state(grading, [0]), tn.models.transverse_ising(h=4)
