"""When D is too small there is a warning that names a better one, and otherwise there is none."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.paths import TRIANGULAR_D2
from tests.support.published import state_file
from tests.support.samples import neel, unitary
from tests.support.singlets import bilayer, dimers, large_d, warnings_of
from tnexci.bonds.diagnosis import check_excitations
from tnexci.bonds.measure import measured
from tnexci.bonds.symmetry import forbidden_moment, has_goldstone_modes
from tnexci.models.conservation import conserved_axes


def found(state, model, chi=8):
    return list(check_excitations(tn.contract(state, chi).fixed_point, model, 1e-6))


def rungs(bond, kept=slice(None)):
    """Singlets of a bilayer with pairs of triplets, of which the bonds keep some."""
    states = [0, *np.arange(1, 4)[kept]][:bond]
    tensor = dimers(0.26).tensors[0][np.ix_(range(4), *[states] * 4)]
    return tn.IPEPS(tensor, lattice=bilayer().lattice)


@pytest.mark.parametrize(
    ("state", "field", "code"),
    [
        (rungs(2, [1]), None, "split-multiplet"),
        (rungs(3, [0, 2]), None, "split-multiplet"),
        (rungs(2, [1]), 0.3, "no-room"),  # no symmetry is broken, yet two triplets are left out
    ],
)
def test_a_part_of_a_triplet_on_the_bonds_asks_for_d_4(state, field, code):
    (only,) = found(state, bilayer(field=field))
    assert only.code == code and "Optimise at D = 4" in only.message


def test_the_whole_triplet_does_not_warn():
    assert found(rungs(4), bilayer()) == []


def test_a_large_d_singlet_needs_its_doublet():
    model = large_d()
    small, (said,) = warnings_of(tn.optimize, model, 2, 6, symmetry="c4v", tolerance=1e-3)
    assert "Optimise at D = 3" in said
    assert warnings_of(tn.excitations, tn.contract(small.state, 6), model, "X", "Sx")[1] == [said]


@pytest.mark.slow
def test_searches_for_singlets_and_a_spin_liquid_warn_only_where_d_is_too_small():
    assert "D = 4" in warnings_of(tn.optimize, bilayer(), 2, 8)[1][0]
    assert (
        "moment of 0.29" in warnings_of(tn.optimize, tn.models.heisenberg_kitaev(0, -1), 2, 8)[1][0]
    )
    for model, bond, symmetry in ((bilayer(), 4, "u1"), (large_d(), 3, "c4v")):
        ground, said = warnings_of(tn.optimize, model, bond, 16, symmetry=symmetry, tolerance=1e-4)
        assert not said and not found(ground.state, model, 16)


@pytest.mark.parametrize("spin", [0.5, 1])
@pytest.mark.parametrize(("j", "share"), [(0, 1), (0.01, 0)])
def test_only_kitaevs_own_model_forbids_a_moment(spin, j, share):
    model = tn.models.heisenberg_kitaev(j, -1, spin)
    one = np.linalg.eigh(np.tensordot([0.6, 0, 0.8], tn.spin_matrices(spin), 1))[1][:, -1]
    state = tn.IPEPS(np.kron(one, one).reshape(-1, 1, 1, 1, 1), lattice=model.lattice)
    bonds = measured(tn.contract(state, 1).fixed_point)
    assert forbidden_moment(bonds, model) == pytest.approx(share * spin)


def test_ising_spins_may_order_along_their_own_axis_only():
    state = tn.IPEPS(np.reshape([np.cos(0.3), np.sin(0.3)], (2, 1, 1, 1, 1)))
    bonds = measured(tn.contract(state, 1).fixed_point)
    assert forbidden_moment(bonds, tn.models.xxz(0, -1)) == pytest.approx(np.sin(0.6) / 2)


def test_a_field_in_any_direction_leaves_its_own_axis():
    (axis,) = conserved_axes(tn.spin_model({1: 1.0}, field=(1, 2, 2)))
    assert np.abs(axis) == pytest.approx([1 / 3, 2 / 3, 2 / 3])
    assert len(conserved_axes(tn.models.j1j2())) == 3
    assert len(conserved_axes(tn.models.transverse_ising())) == 0


@pytest.mark.parametrize(("jz", "is_gapless"), [(1, True), (1.5, False)])
def test_neel_order_has_goldstone_modes_unless_its_axis_is_easy(jz, is_gapless):
    bonds = measured(tn.contract(tn.IPEPS(neel(), rotation="neel"), 6).fixed_point)
    assert has_goldstone_modes(bonds, tn.models.xxz(jz=jz)) is is_gapless


@pytest.mark.parametrize("bond", [2, 3])
def test_the_heisenberg_states_do_not_warn_however_they_point(bond):
    state = tn.example_state(bond)
    assert found(state, tn.models.j1j2()) == []
    lab = state.unfolded()
    turned = [np.tensordot(unitary(2, 0), tensor, 1) for tensor in lab.tensors]
    assert found(tn.IPEPS(turned, lab.pattern), tn.models.j1j2()) == []


@pytest.mark.parametrize(
    ("model", "bond"),
    [
        (tn.models.transverse_ising(0.1), 2),
        (tn.models.transverse_ising(1), 2),
        (tn.models.xxz(jz=4), 2),
        (tn.models.xxz(jz=0), 2),
        (tn.models.triangular_j1j2(), 1),
        (tn.models.j1j2j3(h=3.8), 1),
        (bilayer(), 1),
    ],
    ids=["paramagnet", "ising", "easy axis", "xy", "triangular", "canted", "bond operators"],
)
def test_ordinary_and_mean_field_states_do_not_warn(model, bond):
    symmetry = "c4v" if bond > 1 else None
    ground, said = warnings_of(tn.optimize, model, bond, 6, symmetry=symmetry, tolerance=1e-3)
    assert not said and not found(ground.state, model, 6)


@pytest.mark.slow
def test_ordered_magnets_with_one_weak_bond_do_not_warn():
    plateau = tn.spin_model({1: (1, 1, 1.68)}, field=2.8, lattice="triangular")
    three = [[0, 1, 2], [2, 0, 1], [1, 2, 0]]
    for model, pattern in ((plateau, three), (tn.models.heisenberg_kitaev(-1, -0.5), None)):
        ground, said = warnings_of(tn.optimize, model, 2, 8, pattern=pattern, tolerance=1e-3)
        assert not said and not found(ground.state, model)


def test_published_states_warn_only_at_the_edge_of_neel_order():
    for name, j2 in (("c4v_j2-0.3_D3", 0.3), ("c4v_j2-0.5_D2", 0.5), ("u1_j2-0.5_D3", 0.5)):
        state = tn.load_state(state_file(f"j1j2/{name}.json"), rotation="neel")
        codes = [each.code for each in found(state, tn.models.j1j2(j2=j2), 12)]
        assert codes == ["false-order"] * (j2 == 0.5)
    assert found(tn.load_state(TRIANGULAR_D2), tn.models.triangular_j1j2()) == []
