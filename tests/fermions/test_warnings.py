"""What a search reports of fermions, and when it warns of a metal or of too small a D."""

import numpy as np
import pytest

import tnexci as tn
from tests.fermions.test_exact_bands import PAIRED, STAGGERED, ground, paired_band
from tnexci.bonds.diagnosis import check_state
from tnexci.bonds.fermions import mean_field_bands
from tnexci.support.diagnostics import collected

hubbard, spinless = tn.models.hubbard, tn.models.spinless


def searched(model, bond=1, **options):
    with collected() as lines:
        result = tn.optimize(model, bond, 2 * bond, **options)
    return result, {line.rpartition("code: ")[2].rstrip(")") for line in lines}


@pytest.mark.parametrize(
    "model",
    [
        spinless(mu=0),
        spinless(mu=-3.5),
        spinless(pairing=1, mu=-1),  # whose gap has nodes
        hubbard(u=0),
        hubbard(u=8, mu=-1),
        hubbard(u=1, t2=0.5),
        hubbard(u=0, lattice="honeycomb"),
    ],
)
def test_a_fermi_surface_or_point_is_warned_of(model):
    assert "metallic" in searched(model)[1]


@pytest.mark.parametrize(
    "model",
    [
        PAIRED,
        STAGGERED,
        spinless(mu=-4.5),
        spinless(v=2, mu=4),
        hubbard(u=2),
        hubbard(u=8, t2=0.3),
        hubbard(u=8, mu=2),
        tn.models.t_j(),
    ],
)
def test_an_insulator_is_not_warned_of(model):
    assert not searched(model)[1]


def test_the_mean_field_bands_of_free_fermions_are_exact():
    env = tn.contract(ground("paired").state, 8)
    moments, _ = mean_field_bands(env.state, PAIRED, [env.fixed_point.density(0)])
    k = 2 * np.pi * np.indices(moments.shape[:2]) / len(moments)
    assert np.linalg.eigvalsh(moments)[..., 1] == pytest.approx(paired_band(*k)[0])
    assert not check_state(env.fixed_point, PAIRED)


def test_the_hubbard_model_needs_three_bond_states():
    assert "no-room" in searched(hubbard(u=8), 2, max_steps=3)[1]


def test_a_search_reports_the_density_the_double_occupancy_and_the_moment():
    neel, pairs = searched(hubbard(u=8))[0], searched(hubbard(u=-8))[0]
    assert neel.occupations == pytest.approx({"density": 1, "double occupancy": 0, "moment": 0.5})
    assert pairs.occupations == pytest.approx({"density": 1, "double occupancy": 0.5, "moment": 0})
    assert "double occupancy  0.5000" in str(pairs)
    assert ground("paired").occupations["density"] == pytest.approx(
        1 - paired_band(*2 * np.pi * np.indices((32, 32)) / 32)[1].mean(), rel=0.02
    )
