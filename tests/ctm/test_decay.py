"""Sums over cat states and critical states warn; sums over ordinary ones do not."""

import warnings

import numpy as np
import pytest

import tnexci as tn
from tests.support.published import state_file
from tests.support.samples import (
    GENERIC,
    UP,
    aklt_tensor,
    heisenberg,
    ising_tensor,
    skewed,
    vertical_singlets,
)
from tnexci.ctm.decay import check_decay
from tnexci.support.diagnostics import warn

CRITICAL = np.log(1 + np.sqrt(2)) / 2
GHZ = np.zeros((2,) * 5)
GHZ[(0,) * 5] = GHZ[(1,) * 5] = 1
NEEL_CAT = np.zeros((2,) * 5)  # a site shows its own spin to two sides, and the opposite to two
NEEL_CAT[0, 1, 0, 0, 1] = NEEL_CAT[1, 0, 1, 1, 0] = 1

CATS = {
    "GHZ": tn.IPEPS(GHZ),
    "Néel cat in its frame": tn.IPEPS(GHZ, rotation="neel"),
    "Néel cat on one site": tn.IPEPS(NEEL_CAT),
    "ordered Ising": tn.IPEPS(ising_tensor(0.5)),
    "antiferromagnetic Ising in a field": tn.IPEPS(ising_tensor(-0.6, 0.3)),
}
SUMS = {
    "structure factor": lambda env: tn.static_structure_factor(env, GENERIC, "Sx"),
    "single mode": lambda env: tn.single_mode(env, heisenberg(), GENERIC, "Sx"),
    "matrices": lambda env: tn.effective_matrices(env, heisenberg(), GENERIC),
    "spectrum": lambda env: tn.excitations(env, heisenberg(), GENERIC, "Sx"),
}


def assert_warns_first(env, match, calculation=SUMS["structure factor"]):
    with warnings.catch_warnings(action="error"), pytest.raises(tn.PhysicsWarning, match=match):
        calculation(env)


@pytest.mark.parametrize("name", CATS)
def test_a_cat_state_warns(name):
    assert_warns_first(tn.contract(CATS[name], 4), "cat state.*pick one")


@pytest.mark.parametrize("name", SUMS)
def test_every_sum_warns_every_time(name):
    env = tn.contract(CATS["GHZ"], 4)
    for _ in range(2):
        assert_warns_first(env, "cat state", SUMS[name])


@pytest.mark.parametrize(("coupling", "chi"), [(CRITICAL, 2), (CRITICAL, 4), (0.435, 4)])
def test_the_ising_state_warns_near_its_critical_point(coupling, chi):
    assert_warns_first(tn.contract(tn.IPEPS(ising_tensor(coupling)), chi), "critical.*scan_chi")


@pytest.mark.parametrize("chi", [3, 6, 12])
def test_the_rvb_state_warns(chi):
    state = tn.load_state(state_file("peps-torch/RVB_1x1.in"), rotation="neel")
    assert_warns_first(tn.contract(state, chi), "critical")


ORDINARY = {
    "product": (tn.IPEPS(UP), 1),
    "dimers": (vertical_singlets(), 4),
    "AKLT": (tn.IPEPS(aklt_tensor()), 4),
    "skewed": (tn.IPEPS(skewed()), 2),
    "Heisenberg": (tn.example_state(3), 9),
    "Ising with a length of ten": (tn.IPEPS(ising_tensor(0.42)), 8),
    "ordered Ising in a field": (tn.IPEPS(ising_tensor(0.5, 0.01)), 4),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_state_does_not_warn(name):
    env = tn.contract(*ORDINARY[name])
    warn(check_decay(env.fixed_point))
    assert env.correlation_length() < 11
