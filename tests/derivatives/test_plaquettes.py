"""The shortcuts in the second derivative of a plaquette, against the whole of it."""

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
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.options import SpectrumOptions
from tnexci.tensor.arrays import is_single

PI, MODEL = np.pi, heisenberg(j2=0.3)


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


def test_a_window_stays_in_single_precision(monkeypatch):
    replace_policy(monkeypatch, sizeable_from=1)
    env = tn.contract(tn.IPEPS(neel(), rotation="neel"), 6)
    seen, apply = [], chain.Curvature.apply

    def watched(self, tangents, shift, cotangents):
        apply(self, tangents, shift, cotangents)
        seen.extend(map(is_single, cotangents.values()))

    monkeypatch.setattr(chain.Curvature, "apply", watched)
    lattice_sums(env, MODEL, 1e-3).apply(GENERIC, noise((2, 32), 3))
    assert seen
    assert all(seen)
