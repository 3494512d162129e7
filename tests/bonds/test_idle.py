"""Bond states that a ground state does not use must not carry a search's noise into a spectrum."""

import functools
import itertools

import numpy as np
import pytest

import tnexci as tn
from tests.support.samples import GENERIC, neel, noise, skewed, unitary
from tests.support.singlets import SINGLET, dimers, stacked_dimers, warnings_of
from tnexci.bonds.diagnosis import check_excitations, check_response
from tnexci.bonds.measure import measured
from tnexci.ground.idle import settled
from tnexci.ground.space import Space

K = (2.1, 0.5)


def settle(state, model, chi=8):
    env = tn.contract(state, chi, tolerance=1e-8)
    space = Space(state, np.ones(np.shape(state.tensors), bool), False, True)
    found = settled(env, env.energy(model), model, space, functools.partial(tn.contract, chi=chi))
    return found and found.env


def with_noise(state, bond, seed):
    """In a larger D and a random gauge. The new states are at one end only, and so cost nothing."""
    tensors, turn = [], unitary(bond, seed)
    for n, tensor in enumerate(state.site_tensors):
        padded = np.pad(tensor + 0j, [(0, 0), *((0, bond - size) for size in tensor.shape[1:])])
        for leg in (2, 3):
            spare = np.moveaxis(padded, leg, 0)[tensor.shape[leg] :]
            spare += 0.02 * noise(spare.shape, seed + n) * (np.abs(padded).sum(axis=(0, leg)) > 0)
        legs = turn, turn.conj(), turn.conj(), turn
        tensors.append(np.einsum("pabcd,an,be,cs,dw->pnesw", padded, *legs, optimize=True))
    return tn.IPEPS(tensors, state.cell.pattern, state.rotation, state.lattice)


def test_bond_weights_of_a_chain_are_its_schmidt_values_in_any_gauge(backend):
    pair, gauge = np.diag([1.0, 0.3]), noise((2, 2), 0) + 3 * np.eye(2)
    left, right = (
        (pair @ gauge).reshape(2, 1, 2, 1, 1),
        np.linalg.inv(gauge).T.reshape(2, 1, 1, 1, 2),
    )
    bonds = measured(tn.contract(tn.IPEPS([left, right], [[0, 1]]), 4, backend).fixed_point)
    assert bonds.each[0].weights == pytest.approx([1, 0.3])
    assert bonds.moments(0) == pytest.approx(np.array([[0, 0, 0.5 * 0.91 / 1.09]]))
    across = 0.3 / 1.09 / 2
    expected = np.diag([across, -across, 0.25 - (0.5 * 0.91 / 1.09) ** 2])
    assert bonds.each[0].correlations == pytest.approx(expected)


def test_a_network_that_leaves_the_spins_alone_has_no_weight_on_its_bonds():
    state = tn.IPEPS(np.multiply.outer([0.6, 0.8], np.abs(noise((2,) * 4, 0, float))))
    for bond in measured(tn.contract(state, 8).fixed_point).each:
        assert bond.entanglement < 1e-6


@pytest.mark.parametrize("bond", [2, 3, 4, 5])
def test_noise_on_dimers_gives_way_to_one_state(bond):
    model = tn.models.shastry_sutherland(0.63)
    first, second = (settle(with_noise(dimers(bond=1), bond, seed), model) for seed in (0, 1))
    ours, theirs = ([x.correlations for x in measured(e.fixed_point).each] for e in (first, second))
    np.testing.assert_allclose(ours, theirs, atol=1e-8)
    assert first.energy(model) == pytest.approx(-3 / 8, abs=1e-6 if bond > 3 else 1e-12)
    triplet = [0.02**2 * (bond > 3)] * 3  # all of it or none
    for each in measured(first.fixed_point).each:
        assert each.weights == pytest.approx([1, *triplet, 0][:bond], abs=1e-6)
    codes = [found.code for found in check_excitations(first.fixed_point, model, 1e-8)]
    assert codes == ([] if bond > 3 else ["no-room"])


@pytest.mark.slow
@pytest.mark.parametrize(("j", "low", "high"), [(0.4, 0.8055, 0.8136), (0.63, 0.436, 0.52)])
def test_shastry_sutherland_triplon_is_near_exact_diagonalisation(j, low, high):
    """16 spins give 0.80557 and 0.43615; bare singlets give 1."""
    model, poles = tn.models.shastry_sutherland(j), []
    for seed in (0, 1):
        ground = tn.optimize(model, D=4, seed=seed)
        assert ground.converged and ground.energy == pytest.approx(-3 / 8, abs=1e-6)
        spectrum, said = warnings_of(tn.excitations, tn.contract(ground.state, 16), model, K, "Sz")
        assert not said
        poles.append(spectrum.lowest_pole("Sz"))
    assert low < poles[0].energy < high
    assert poles[0] == pytest.approx(poles[1], abs=1e-4)


def test_a_search_with_no_room_gives_the_bare_triplet_and_names_the_d_to_take():
    model = tn.models.shastry_sutherland(0.63)
    ground = tn.optimize(model, 2, 4, dtype=float, seed=3)
    assert ground.converged and ground.energy == pytest.approx(-3 / 8, abs=1e-12)
    spectrum, (said,) = warnings_of(tn.excitations, tn.contract(ground.state, 4), model, K, "Sz")
    assert spectrum.energies == pytest.approx(1, abs=1e-7)
    assert "too high by" in said and said.endswith("D = 4.")


@pytest.mark.parametrize(
    ("state", "cut", "expected"),
    [
        (dimers(bond=1), 1e-8, ["no-room"]),
        (with_noise(dimers(bond=1), 2, 0), 1e-8, ["no-room"]),
        (dimers(0), 1e-8, ["idle-bonds"]),
        (dimers(0.003), 1e-8, ["idle-bonds"]),  # the triplon is then at 0.63, not 0.51
        (dimers(0.01), 1e-8, ["idle-bonds"]),
        (dimers(0.02), 1e-8, []),
        (dimers(0.02), 1e-5, ["idle-bonds"]),
    ],
)
def test_a_given_state_with_idle_or_weak_bonds_is_not_passed_in_silence(state, cut, expected):
    env, model = tn.contract(state, 8), tn.models.shastry_sutherland(0.63)
    assert [found.code for found in check_excitations(env.fixed_point, model, cut)] == expected


def test_dimers_across_tensors_keep_their_bond_and_get_triplets_on_the_others():
    pair = [np.eye(2).reshape(2, 1, 2, 1, 1), SINGLET.reshape(2, 1, 1, 1, 2)]
    model, state = stacked_dimers(0.3), tn.IPEPS(pair, [[0, 1]])
    env = settle(with_noise(state, 4, 0), model)
    assert env.energy(model) == pytest.approx(-3 / 8, abs=2e-6)
    ranks = [np.count_nonzero(bond.weights > 1e-6) for bond in measured(env.fixed_point).each]
    assert ranks == [2, 4, 1, 4]  # nothing couples one column of dimers to the next
    assert not list(check_excitations(env.fixed_point, model, 1e-8))
    assert [found.code for found in check_response(env.fixed_point, model)] == ["filled-response"]


@pytest.mark.parametrize("spin", [0.5, 1])
def test_a_polarised_state_stays_exact_and_keeps_its_magnon(spin):
    model = tn.models.j1j2j3(h=10 * spin, spin=spin)
    up = tn.IPEPS(np.eye(model.physical_dim)[0].reshape(-1, 1, 1, 1, 1), rotation=model.rotation)
    env = settle(with_noise(up, 2, 0), model)
    spectrum, said = warnings_of(tn.excitations, env, model, GENERIC, "S-")
    magnon = 10 * spin - 2 * spin * (2 - np.cos(GENERIC).sum())
    assert spectrum.lowest_pole("S-") == pytest.approx((magnon, 2 * spin), abs=1e-10)
    assert not said


def test_a_factorised_state_gets_the_one_bond_state_that_its_magnon_needs():
    """At this field the XYZ model has an exact product state, whose magnons decay into pairs."""
    model = tn.spin_model({1: (-1, -0.5, -0.2)}, field=(0, 0, 2 * np.sqrt(0.8 * 0.3)))
    product = tn.optimize(model, 1, 1, pattern=[[0]]).state
    envs = [settle(with_noise(product, 2, seed), model) for seed in (0, 1)]
    assert envs[0].energy(model) == pytest.approx(-0.65, abs=2e-6)
    found = [warnings_of(tn.excitations, env, model, K, "Sy") for env in envs]
    bare, (_,) = warnings_of(tn.excitations, tn.contract(product, 1), model, K, "Sy")
    first, second = (spectrum.lowest_pole("Sy").energy for spectrum, _ in found)
    assert first == pytest.approx(second, abs=1e-4) and first < bare.energies[0] - 0.01
    assert not found[0][1]
    response = tn.excitations(envs[0], model, K, "Sy", method="rpa")
    assert first - 1e-4 < response.lowest_pole("Sy").energy < bare.energies[0] - 0.01
    assert not len(response.instabilities)


@pytest.mark.slow
def test_linear_response_on_an_eigenstate_is_the_variational_spectrum():
    model, env = tn.models.shastry_sutherland(0.63), tn.contract(dimers(0.02), 8)
    spectrum, said = warnings_of(tn.excitations, env, model, K, "Sz", method="rpa")
    variational = tn.excitations(env, model, K, "Sz").lowest_pole("Sz")
    assert spectrum.lowest_pole("Sz") == pytest.approx(variational, abs=2e-4) and not said
    assert variational.energy < 0.6  # far from the bare triplet at 1, on which any method agrees


def test_the_filling_does_not_depend_on_the_spin_axes():
    """A Dzyaloshinskii-Moriya vector across the field makes complex states from a real one."""
    poles = []
    for field, dm in itertools.permutations(np.eye(3), 2):
        bonds = [{"shell": 1, "exchange": -1}, {"step": [1, 0], "dm": dm / 2}]
        model = tn.spin_model(bonds=bonds, field=field)
        along, across = (np.tensordot(x, tn.spin_matrices(), 1) for x in (field, dm))
        polarised = np.linalg.eigh(along)[1][:, 1].reshape(2, 1, 1, 1, 1)
        env = settle(tn.IPEPS(np.pad(polarised, [(0, 0)] + [(0, 1)] * 4)), model, chi=4)
        poles.append(tn.excitations(env, model, (np.pi / 2, 0), across).energies[0])
    assert np.ptp(poles) < 1e-7 and poles[0] < 2 - 0.01  # the bare magnon is at 2


def test_an_unused_state_beside_used_ones_is_cleared():
    model, state = tn.models.j1j2(), tn.IPEPS(skewed(), rotation="neel")
    env = settle(with_noise(state, 3, 0), model, chi=12)
    assert env.energy(model) == pytest.approx(tn.contract(state, 12).energy(model), abs=1e-6)
    (tensor,) = env.state.site_tensors
    assert np.count_nonzero(np.abs(tensor).sum(axis=0)) == 2**4


@pytest.mark.parametrize("flip", [0.36, 0.03])
def test_a_state_that_uses_its_bonds_however_weakly_is_left_alone(flip):
    model = tn.models.xxz(jz=1 / (6 * flip**2))
    assert settle(tn.IPEPS(neel(flip), rotation="neel"), model) is None
