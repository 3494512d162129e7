"""The two shortcuts in the second derivative of a plaquette, against the whole of it."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.policy import replace_policy
from tests.support.samples import (
    GENERIC,
    HALF_TURN,
    heisenberg,
    lattice_sums,
    neel,
    noise,
    skewed,
    symmetrised,
)
from tnexci.derivatives import chain
from tnexci.spectra.matrices.merged_spins import same_parity
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.symmetry.detection import detect
from tnexci.tensor.arrays import is_single

PI, MODEL = np.pi, heisenberg(j2=0.3)
MERGING = {
    "isotropic": MODEL,
    "one anisotropy": tn.spin_model({1: (1, 1, 1.5), 2: (0.2, 0.2, 0.3)}),
    "a negative J2": heisenberg(j2=-0.5, constant=1.0),
}
UNMERGED = {
    "no plaquette": heisenberg(),
    "two anisotropies": tn.spin_model({1: (1, 1, 1.5), 2: (0.3, 0.3, 0.1)}),
    "opposite signs": tn.spin_model({1: (-1, -1, 1), 2: (0.3, 0.3, 0.3)}),
    "no zz": tn.spin_model({1: (1, 1, 0), 2: (0.3, 0.3, 0)}),
}


def with_m(env, model, tolerance, **options):
    return LatticeSums.of(
        env, model, SpectrumOptions(solve_tolerance=tolerance, method="rpa", **options)
    )


def assert_halved_is_whole(env, k):
    rows = np.array([symmetrised(noise((2,) * 5, i, float), HALF_TURN).ravel() for i in range(2)])
    sums = with_m(env, MODEL, 1e-10)
    for halved, whole in zip(sums.apply(k, rows, 2), sums.apply(k, rows), strict=True):
        assert np.abs(whole).max() > 0.1
        np.testing.assert_allclose(halved, whole, rtol=0, atol=1e-7)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("k", [(0, 0), (PI, 0), (0, PI), (PI, PI)])
def test_half_a_plaquette_stands_for_the_whole(dtype, k):
    tensor = symmetrised(skewed(1, dtype), HALF_TURN)
    assert_halved_is_whole(tn.contract(tn.IPEPS(tensor, rotation="neel"), 6), k)


@pytest.mark.slow
def test_half_a_plaquette_on_each_engine(backend):
    state = tn.IPEPS(symmetrised(skewed(1, float), HALF_TURN), rotation="neel")
    assert_halved_is_whole(tn.contract(state, 6, backend), (PI, 0))


@pytest.fixture
def charged(monkeypatch):
    """A small state with U(1), treated as large enough for single precision, and its charges."""
    replace_policy(monkeypatch, sizeable_from=1)
    env = tn.contract(tn.IPEPS(neel(), rotation="neel"), 6)
    return env, detect(env.fixed_point, MODEL).charges.labels


def rows_of(charges, parity):
    return noise((2, len(charges)), 3) * (charges % 2 == parity)


@pytest.mark.parametrize("parity", [0, 1])
@pytest.mark.parametrize("name", MERGING)
def test_merged_spins_give_the_same_matrices(charged, name, parity):
    (env, charges), model = charged, MERGING[name]
    rows, sums = rows_of(charges, parity), with_m(env, model, 1e-5)
    assert sums._merged is not None
    found, exact = sums.apply(GENERIC, rows, 4, charges), with_m(env, model, 1e-10)
    for merged, plain in zip(found, exact.apply(GENERIC, rows), strict=True):
        assert np.linalg.norm(merged - plain) < 1e-4 * np.linalg.norm(plain)


@pytest.mark.parametrize("k", [GENERIC, (PI, 0)])
def test_merged_spins_keep_the_plaquettes_of_frozen_projectors(charged, k):
    env, charges = charged
    rows, sums = rows_of(charges, 1), lattice_sums(env, heisenberg(), 1e-5, scheme="frozen")
    assert sums._merged is not None
    merged, plain = sums.apply(k, rows, 4, charges)[0], sums.apply(k, rows)[0]
    assert np.linalg.norm(merged - plain) < 1e-4 * np.linalg.norm(plain)


@pytest.mark.parametrize("name", UNMERGED)
def test_spins_are_merged_only_where_that_saves_work(charged, name):
    assert lattice_sums(charged[0], UNMERGED[name], 1e-5)._merged is None


def test_rows_of_both_parities_or_of_none_are_told():
    charges = np.array([0.0, 1, 2, -1])
    assert same_parity(np.array([[0, 1, 0, 0]]), charges).tolist() == [False, True, False, True]
    assert same_parity(np.array([[0, 1, 0, 0], [0, 0, 1, 0]]), charges) is None
    assert same_parity(np.array([[0, 1, 0, 0]]), charges / 2) is None


def test_a_window_stays_in_single_precision(charged, monkeypatch):
    (env, charges), seen, apply = charged, [], chain.Curvature.apply

    def watched(self, tangents, shift, cotangents):
        apply(self, tangents, shift, cotangents)
        seen.extend(map(is_single, cotangents.values()))

    monkeypatch.setattr(chain.Curvature, "apply", watched)
    lattice_sums(env, MODEL, 1e-3).apply(GENERIC, rows_of(charges, 1), 4, charges)
    assert seen
    assert all(seen)
