"""The same state and Hamiltonian, written another way, give the same poles and weights."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.samples import (
    CHECKERBOARD,
    DM,
    DOT,
    EAST,
    GENERIC,
    HERE,
    SOUTH,
    SZ,
    assert_same_poles,
    heisenberg,
    near_product,
    neel,
    noise,
    padded,
    regauged,
    skewed,
    unitary,
)

MODEL, CHI = heisenberg(), 8
TENSOR = skewed(size=0.02)
STATE = tn.IPEPS(TENSOR, rotation="neel")


def solved(state, operators="Sy", model=MODEL, k=GENERIC, chi=CHI):
    return tn.excitations(tn.contract(state, chi), model, k, operators, "full")


@pytest.fixture(scope="module")
def reference():
    return solved(STATE, None)


def test_laboratory_checkerboard_with_rescaled_tensors(reference):
    flipped = np.tensordot([[0, -1], [1, 0]], TENSOR, axes=1)
    spectrum = solved(tn.IPEPS([1e8 * TENSOR, 1e-8j * flipped], CHECKERBOARD), None)
    np.testing.assert_allclose(spectrum.energies, reference.energies, rtol=1e-5)
    for operator in ("Sx", "Sy", "Sz", "S+"):
        assert_same_poles(spectrum, reference, operator, 1e-7)


@pytest.mark.parametrize("pattern", [[[0, 1, 2]], [[0, 1, 2], [2, 0, 1], [1, 2, 0]]])
def test_period_three_with_a_random_unitary_on_each_bond(reference, pattern):
    tensors = regauged(TENSOR, pattern, lambda n: unitary(2, n))
    scaled = [factor * tensor for factor, tensor in zip((1e-8, 1, 1e8), tensors, strict=True)]
    assert_same_poles(solved(tn.IPEPS(scaled, pattern, "neel")), reference, "Sy", 1e-6)


def test_non_unitary_gauge_up_to_the_error_of_finite_chi(reference):
    tensors = regauged(TENSOR, [[0]], lambda n: np.eye(2) + 0.3 * noise((2, 2), n))
    assert_same_poles(solved(tn.IPEPS(tensors, rotation="neel")), reference, "Sy", 1e-4)


def test_bonds_padded_to_different_dimensions():
    tensor = padded(neel(), 3)
    wide = [tensor[:, :2, :, :2, :2], tensor[:, :2, :2, :2, :]]
    found = solved(tn.IPEPS(wide, [[0, 1]], "neel"), chi=6)
    assert_same_poles(found, solved(tn.IPEPS(neel(), rotation="neel"), chi=6), "Sy", 1e-7)


def test_transposing_the_lattice_transposes_the_momentum():
    tensor = near_product((2, 3, 2, 3, 2), 1, float)
    terms = {EAST: -DOT, SOUTH: -0.6 * DOT, HERE: -SZ}
    swapped = {tuple(r[::-1] for r in sites): matrix for sites, matrix in terms.items()}
    one = solved(tn.IPEPS(tensor), "S-", tn.Model(terms), chi=4)
    turned = tn.IPEPS(tensor.transpose(0, 4, 3, 2, 1))
    # A transposed ring runs the other way, so it is truncated a little differently.
    assert_same_poles(one, solved(turned, "S-", tn.Model(swapped), GENERIC[::-1], 4), "S-", 1e-6)


@pytest.mark.parametrize(
    ("spiral", "extra"),
    [(tn.Spiral((2 * np.pi / 3, 0), "y"), 0.0), (tn.Spiral((0, -2 * np.pi / 3), "z"), 0.3)],
)
def test_a_spiral_frame_agrees_with_the_unfolded_state(spiral, extra):
    tensor = np.tensordot([[0.8, -0.6], [0.6, 0.8]], near_product((2, 2, 2, 2, 2), 2, size=0.06), 1)
    state = tn.IPEPS(tensor, rotation=spiral)
    model = tn.Model({EAST: DOT + extra * DM, SOUTH: -DOT, HERE: extra * SZ})
    folded, unfolded = (tn.contract(s, 6) for s in (state, state.unfolded()))
    assert folded.energy(model) == pytest.approx(unfolded.energy(model), abs=1e-10)
    spectra = [tn.excitations(env, model, GENERIC) for env in (folded, unfolded)]
    for operator in ("Sx", "Sy", "Sz", "S-"):
        modes = [tn.single_mode(env, model, GENERIC, operator) for env in (folded, unfolded)]
        assert modes[0] == pytest.approx(modes[1], abs=1e-7)
        assert_same_poles(*spectra, operator, 1e-4)  # unfolded, all momenta share one cut


@pytest.mark.parametrize(("factor", "constant"), [(1e3, 0), (1e-3, 0), (1, 250.0), (1e-3, -0.25)])
@pytest.mark.parametrize("solver", ["full", "adaptive"])
def test_the_unit_and_the_zero_of_energy_do_not_matter(factor, constant, solver):
    env = tn.contract(tn.IPEPS(skewed(0, float), rotation="neel"), 3)  # so small that it cuts
    plain, changed = heisenberg(), heisenberg(0, factor, constant)
    assert env.energy(changed) == pytest.approx(factor * env.energy(plain) + 2 * constant)
    expected, found = (tn.excitations(env, m, GENERIC, "Sy", solver) for m in (plain, changed))
    assert (found.rank, found.columns) == (expected.rank, expected.columns)
    assert solver == "adaptive" or found.rank < found.columns
    np.testing.assert_allclose(found.energies, factor * expected.energies, rtol=1e-6)
    np.testing.assert_allclose(found.weights("Sy"), expected.weights("Sy"), rtol=0, atol=1e-7)


def test_a_reciprocal_vector_changes_nothing(reference):
    k = np.add(GENERIC, (2 * np.pi, -6 * np.pi))
    assert_same_poles(solved(STATE, k=k), reference, "Sy", 1e-7)


def test_the_scale_of_an_operator_scales_its_weights(reference):
    sy = tn.spin_matrices()[1]
    for factor in (1e-9j, 1e9):
        spectrum = solved(STATE, factor * (sy + 3 * np.eye(2)), chi=CHI)
        energy, weight = spectrum.lowest_pole(factor * (sy + 3 * np.eye(2)))
        found = energy, weight / abs(factor) ** 2
        assert found == pytest.approx(reference.lowest_pole("Sy"), abs=1e-5)
