"""Models and states of fermions, and what is refused for them."""

import h5py
import numpy as np
import pytest

import tnexci as tn
from tests.support.fock import Cluster
from tnexci.ctm.observables.products import Odd, as_products

HUBBARD = tn.models.hubbard(u=8)


@pytest.fixture(scope="module")
def neel():
    return tn.contract(tn.optimize(HUBBARD, D=1, chi=1).state, 1)


def test_the_half_filled_hubbard_model_starts_from_neel_order(neel):
    assert [neel.moments((x, 0))[0, 2] for x in (0, 1)] == pytest.approx([0.5, -0.5])
    assert neel.energy(HUBBARD) == pytest.approx(0)
    assert tn.excitations(neel, HUBBARD, "X", "c_up").lowest_pole("c_up") == pytest.approx((4, 0.5))


@pytest.mark.parametrize("lattice", ["square", "honeycomb"])
def test_one_particle_in_an_empty_lattice_has_the_band_of_its_hopping(lattice):
    model = tn.models.spinless(t=1, t2=0.3, mu=-9, lattice=lattice)
    env, k = tn.contract(tn.optimize(model, D=1, chi=1).state, 1), np.array([0.9, -0.4])
    x, y = model.lattice.reduced(k)
    if lattice == "square":
        exact = [9 - 2 * np.cos(x) - 2 * np.cos(y) - 1.2 * np.cos(x) * np.cos(y)]
    else:
        level = 9 - 0.6 * (np.cos(x) + np.cos(y) + np.cos(x - y))
        exact = level + np.array([-1, 1]) * abs(1 + np.exp(1j * x) + np.exp(1j * y))
    assert tn.excitations(env, model, k, "cdag").energies == pytest.approx(exact)


def test_a_state_keeps_its_parities_in_a_file_of_a_new_version(tmp_path):
    state = Cluster(2, 1, "electrons", [(0, 0), (1, 0)]).state
    state.save(tmp_path / "state.h5")
    loaded = tn.load_state(tmp_path / "state.h5")
    assert (loaded.charges, loaded.lattice.particles) == (state.charges, "electrons")
    with h5py.File(tmp_path / "state.h5") as file:
        assert file.attrs["version"] == 3


def test_a_parameter_can_be_changed():
    assert HUBBARD.with_parameters(u=4).parameters == {"u": 4, "t": 1, "t2": 0}


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda env: tn.fermion_model({0: {"c + h.c.": 1}}, "spinless"), "conserve parity"),
        (lambda env: tn.fermion_model({1: {"cdag c": 1}}, "spinless"), "not Hermitian"),
        (lambda env: tn.fermion_model({1: {"n n n": 1}}), "for each site"),
        (lambda env: tn.IPEPS(np.ones((4, 1, 1, 1, 1)), lattice=HUBBARD.lattice), "parity"),
        (lambda env: env.energy(tn.models.j1j2()), "hold 'spins'"),
    ],
)
def test_faulty_models_and_states_are_refused(neel, misuse, message):
    with pytest.raises(tn.InputError, match=message):
        misuse(neel)


def test_a_filling_that_a_site_cannot_hold_is_refused():
    with pytest.raises(tn.InputError, match="from 0 to 1,"):
        tn.fermion_model({1: {"cdag c + h.c.": -1}}, "spinless", filling=1.5)


@pytest.mark.parametrize("weak", [0.3, 1e-4, 1e-8])
@pytest.mark.parametrize("seed", range(3))
def test_rounding_leaves_every_factor_of_a_term_a_parity(weak, seed):
    random, odd = np.random.default_rng(seed), np.array([0, 1, 1, 0])
    changes = np.add.outer(odd, odd) % 2
    even, moving = (random.normal(size=(2, 4, 4)) * (changes == n) for n in (0, 1))
    matrix = np.kron(*even) + weak * np.kron(*moving)
    matrix += 3e-14 * np.abs(matrix).mean() * random.normal(size=matrix.shape)
    products = as_products([(0, 0), (1, 0)], matrix, 4, odd)
    counts = [sum(isinstance(x, Odd) for x in factors.values()) for _, factors in products]
    assert set(counts) == {0, 2}
    assert counts.count(2) == 1
