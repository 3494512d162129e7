"""An order parameter is real, left over by the search, or made by too small a D."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.paths import DATA
from tests.support.singlets import columns


@pytest.fixture(scope="module")
def paramagnet():
    """From optimize(columns(0.3, 0.3), D=2, chi=8). These dimers order only above 0.524."""
    return tn.contract(tn.load_state(DATA / "coupled_dimers_D2.h5"), 8), columns(0.3, 0.3)


def test_a_leftover_moment_gives_no_goldstone_mode(paramagnet):
    assert 1e-4 < abs(paramagnet[0].expectation("Sz")) < 1e-3
    spectrum = tn.excitations(*paramagnet, "M", "Sy", method="rpa", tolerance=0.2)
    gap, weight = spectrum.lowest_pole("Sy")
    assert gap == pytest.approx(0.47, abs=0.02) and np.isfinite(spectrum.weights("Sy")).all()
    # One triplon all but exhausts the response.
    assert spectrum.susceptibility("Sy") == pytest.approx(2 * weight / gap, rel=0.02)


@pytest.mark.slow
def test_a_paramagnet_has_no_velocity(paramagnet):
    with pytest.raises(tn.InputError, match="no order parameter"):
        tn.goldstone_velocity(*paramagnet, "G", solver="full")


@pytest.mark.parametrize("moment", [0.02, 0.002])
def test_as_small_a_real_moment_keeps_its_goldstone_mode(moment):
    """Just below saturation, spin waves have the velocity 2√2·m for a staggered moment m."""
    angle = np.arcsin(2 * moment)
    sides = [
        np.reshape([np.cos(angle / 2), s * np.sin(angle / 2)], (2, 1, 1, 1, 1)) for s in (1, -1)
    ]
    env = tn.contract(tn.IPEPS(sides, [[0, 1], [1, 0]]), 1)
    model = tn.spin_model({1: 1.0}, field=4 * np.cos(angle))
    assert tn.excitations(env, model, "M", "Sy", method="rpa").weights("Sy")[0] == np.inf
    velocity = tn.goldstone_velocity(env, model, "M", "Sy", step=moment / 5)
    assert velocity == pytest.approx(8**0.5 * moment, rel=0.02)
