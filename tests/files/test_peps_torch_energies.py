"""States from peps-torch's own tests have the energies that those tests expect."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.published import state_file


def test_abelian_singlets():
    state = tn.load_state(state_file("peps-torch/abelian_singlets.in"))
    assert tn.contract(state, 4).energy(tn.spin_model({1: 1.0})) == pytest.approx(-0.375)


def test_four_sites_with_ring_exchange():
    state = tn.load_state(
        state_file("peps-torch/triangular_four_sites_D2.json"), lattice="triangular"
    )
    assert state.pattern == ((0, 1, 2, 3), (2, 3, 0, 1))
    bond = sum(np.kron(s, s) for s in tn.spin_matrices()).reshape([2] * 4)
    pairings = {"ijab,klcd": 1, "ilad,jkbc": 1, "ikac,jlbd": -1}
    ring = sum(x * np.einsum(f"{p}->ijklabcd", bond, bond) for p, x in pairings.items())
    terms = {((0, 0), step): bond.reshape(4, 4) for step in [(1, 0), (0, 1), (1, -1)]}
    for a, b in [((1, 0), (0, 1)), ((1, 0), (1, -1)), ((0, 1), (-1, 1))]:
        terms[(0, 0), a, (a[0] + b[0], a[1] + b[1]), b] = 0.2 * ring.reshape(16, 16)
    energy = tn.contract(state, 18).energy(tn.Model(terms, "triangular"))
    assert energy == pytest.approx(-0.428570, abs=2e-6)


def test_spiral():
    state = tn.load_state(state_file("peps-torch/triangular_spiral_D3.json"), lattice="triangular")
    model = tn.spin_model({(1, 0): 1.0, (0, 1): 1.0, (1, -1): 0.9}, lattice="triangular")
    assert tn.contract(state, 18).energy(model) == pytest.approx(-0.53333, abs=3e-5)


@pytest.mark.parametrize("name", ["kagome_rvb_ipess.in", "kagome_rvb_ipess_pg.in"])
def test_kagome_resonating_valence_bonds(name):
    environment = tn.contract(tn.load_state(state_file(f"peps-torch/{name}")), 18)
    energy = environment.energy(tn.spin_model({1: 1.0}, lattice="kagome"))
    assert energy == pytest.approx(-0.39312, abs=1e-5)


def test_fermions_are_refused_by_name():
    with pytest.raises(tn.InputError, match="fermions in YASTN's format"):
        tn.load_state(state_file("peps-torch/yastn_fermions.json"))
