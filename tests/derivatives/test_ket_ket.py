"""M, the second derivative of the energy by two kets."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.engines import available
from tests.support.samples import GENERIC, heisenberg, noise, skewed
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.options import SpectrumOptions

MODEL, STATE = heisenberg(0.2), tn.IPEPS(skewed(), rotation="neel")


def sums(state, chi=10, backend="numpy", **options):
    options = SpectrumOptions(1e-10, method="rpa", **options)
    return LatticeSums.of(tn.contract(state, chi, backend), MODEL, options)


def test_m_is_a_finite_difference_of_the_gradient():
    """A change B e^{ikr} moves the gradient by H·B e^{ikr} and the conjugate of M·B e^{ikr}."""
    (a,), step, phases = STATE.site_tensors, 1e-4, np.exp(2j * np.pi * np.arange(3) / 3)
    b = noise(a.shape, 1) / 8
    h, _, m = (x[0] for x in sums(STATE).apply((2 * np.pi / 3, 0), b.reshape(1, -1)))

    def gradient(size):
        tensors = [a + size * phase * b for phase in phases]
        found = sums(tn.IPEPS(tensors, [[0, 1, 2]], "neel")).gradient(4).reshape(3, -1)
        return found / np.linalg.norm(np.reshape(tensors, (3, -1)), axis=1)[:, None]

    change = (gradient(step) - gradient(-step)) / (2 * step)
    assert np.abs(m).max() > 0.05
    np.testing.assert_allclose(change, np.outer(phases, h) + np.outer(phases, m).conj(), atol=1e-5)


def test_transpose_of_m_is_m_at_minus_k(backend):
    own, (b, c) = sums(STATE, 4, backend), noise((2, 1, 32), 2)
    there, back = own.apply(GENERIC, b)[2], own.apply(np.negative(GENERIC), c)[2]
    assert (c @ there.T).item() == pytest.approx((b @ back.T).item(), abs=1e-7)
    assert abs((c @ there.T - b @ own.apply(GENERIC, c)[2].T).item()) > 1e-3


def test_m_leaves_h_and_n_as_they_are():
    b = noise((1, 32), 2)
    plain = LatticeSums.of(tn.contract(STATE, 4), MODEL, SpectrumOptions(1e-10)).apply(GENERIC, b)
    np.testing.assert_allclose(sums(STATE, 4).apply(GENERIC, b)[:2], plain, atol=1e-12)


@pytest.mark.parametrize("options", [{"phases": "cell"}, {"scheme": "svd", "backend": "torch"}])
def test_other_schemes_and_phases_give_the_same_m(options):
    available(options.get("backend", "numpy"))
    state, k, b = tn.IPEPS(skewed(dtype=float), rotation="neel"), (np.pi / 2, 0), noise((1, 32), 2)
    found, expected = (sums(state, 10, **own).apply(k, b / 8)[2] for own in (options, {}))
    np.testing.assert_allclose(found, expected, atol=2e-5)
