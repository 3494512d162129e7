"""U(1) sectors, against selection rules and against the same state with no rotating frame."""

from dataclasses import replace

import numpy as np
import pytest

import tnexci as tn
from tests.support.samples import (
    CHECKERBOARD,
    EAST,
    GENERIC,
    SOUTH,
    SZ,
    UP,
    ferromagnet,
    heisenberg,
    neel,
    skewed,
)

MODEL = heisenberg()
OMEGA = np.linspace(0, 6, 60)


@pytest.fixture(scope="module")
def env():
    return tn.contract(tn.IPEPS(neel(), rotation="neel"), 6)


@pytest.fixture(scope="module")
def everything(env):
    return tn.excitations(env, MODEL, GENERIC)


@pytest.fixture(scope="module")
def unfolded(env):
    return tn.excitations(tn.contract(env.state.unfolded(), 6), MODEL, GENERIC)


def test_a_ferromagnets_magnon_lowers_sz():
    env = tn.contract(tn.IPEPS(UP), 1)
    spectrum = tn.excitations(env, ferromagnet(), GENERIC, sector=-1)
    assert spectrum.sectors.tolist() == [-1]
    assert spectrum.weights("S-") == pytest.approx([1])
    with pytest.raises(tn.InputError, match="sectors of this state are -1, 0"):
        tn.excitations(env, ferromagnet(), GENERIC, sector=1)


def test_labels_obey_the_selection_rules(everything, unfolded):
    for spectrum, lowered in ((everything, 1), (unfolded, -1)):
        for operator, change in (("S+", 1), ("S-", lowered), ("Sz", 0)):
            weights, inside = spectrum.weights(operator), spectrum.sectors == change
            assert weights[inside].sum() > 0.01
            assert weights[~inside].sum() < 1e-14


@pytest.mark.parametrize(("sector", "operator"), [(1, "S+"), (-1, "S-"), (0, "Sz"), (2, "Sx")])
@pytest.mark.parametrize("pattern", [None, CHECKERBOARD])
def test_signed_sector_in_the_neel_frame_is_that_of_the_unfolded_state(
    env, unfolded, sector, operator, pattern
):
    if pattern:
        env = tn.contract(tn.IPEPS([neel()] * 2, pattern, "neel"), 6)
    spectrum = tn.excitations(env, MODEL, GENERIC, sector=sector).with_rank(2)
    assert spectrum.sectors.tolist() == [sector] * 2
    blocks = tuple(block for block in unfolded.blocks if block.charge == sector)
    expected = replace(unfolded, blocks=blocks, kept=2)
    np.testing.assert_allclose(spectrum.energies, expected.energies, atol=1e-4)
    for op in (operator, "Sy"):
        np.testing.assert_allclose(spectrum.weights(op), expected.weights(op), atol=1e-6)


def test_tensors_of_a_signed_sector_are_its_eigenstates(env):
    spectrum = tn.excitations(env, MODEL, GENERIC, "S+", sector=1)
    h, n = tn.effective_matrices(tn.contract(spectrum.state, 6), MODEL, spectrum.frame_momenta[0])
    b = np.concatenate([tensor.ravel() for tensor in spectrum.tensors[0]])
    assert b.conj() @ n @ b == pytest.approx(1, abs=1e-6)
    assert b.conj() @ h @ b == pytest.approx(spectrum.energies[0], abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"solver": "adaptive"}, {"symmetry": False}])
def test_the_two_signs_share_the_weight_of_sy(env, everything, options):
    parts = [tn.excitations(env, MODEL, GENERIC, "Sy", sector=q, **options) for q in (1, -1)]
    found = sum(part.broadened("Sy", OMEGA) for part in parts)
    np.testing.assert_allclose(found, everything.broadened("Sy", OMEGA), atol=2e-3)


def test_bad_sectors_are_named(env):
    with pytest.raises(tn.InputError, match="create no state in the sector -1"):
        tn.excitations(env, MODEL, GENERIC, "S+", sector=-1)
    with pytest.raises(tn.InputError, match=r"no B changes Sz by 0\.5"):
        tn.excitations(env, MODEL, GENERIC, sector=0.5)
    with pytest.raises(tn.InputError, match="sector"):
        tn.excitations(env, MODEL, GENERIC, sector="one")


def test_a_state_without_the_symmetry_has_no_sectors():
    env = tn.contract(tn.IPEPS(skewed(dtype=float), rotation="neel"), 3)
    assert tn.excitations(env, MODEL, (0, 0), "Sy").sectors is None
    with pytest.raises(tn.InputError, match="none was found"):
        tn.excitations(env, MODEL, (0, 0), sector=1)


def test_a_conserved_staggered_sz_is_not_passed_off_as_the_total():
    ising = tn.Model({EAST: np.kron(SZ, SZ), SOUTH: np.kron(SZ, SZ)})
    spectrum = tn.excitations(tn.contract(tn.IPEPS(UP, rotation="neel"), 1), ising, GENERIC)
    assert spectrum.energies == pytest.approx([2, 2])
    assert spectrum.sectors is None
