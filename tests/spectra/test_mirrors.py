"""Mirrors and rotations that hold up to a gauge, a turn of the spins or conjugation, or nearly."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.paths import TRIANGULAR_D2
from tests.support.samples import (
    CHECKERBOARD,
    DOT,
    EAST,
    SOUTH,
    SX,
    SY,
    SZ,
    UP,
    assert_same_poles,
    lattice_sums,
    near_product,
    neel,
    noise,
    on_leg,
    padded,
    regauged,
    unitary,
)
from tests.support.spirals import chains, spiral
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.plan import Plan
from tnexci.spectra.symmetry.equivalent import origin

pytestmark = pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")

K = np.array([1.9, 0.7])
SQUARE, TRIANGULAR = tn.models.j1j2(), tn.models.triangular_j1j2()


def checkerboard():
    """Néel order along a slanted axis, with another gauge on each bond."""
    first, second = regauged(neel(), CHECKERBOARD, lambda n: unitary(2, n))
    turned = [on_leg(unitary(2, 9) @ u, a, 0) for u, a in ((np.eye(2), first), (2j * SY, second))]
    return tn.IPEPS(turned, CHECKERBOARD)


def honeycomb():
    """Inversion exchanges the two spins of a tensor, and reverses them."""
    a = near_product((2, 2, 2, 2, 1), 3)[..., 0]
    a = a + a.swapaxes(2, 3)
    tensor = np.einsum("pcnw,qces->pqnesw", a, on_leg(2 * SX, a, 0))
    return tn.IPEPS(tensor.reshape(4, 2, 2, 2, 2), lattice="honeycomb")


def polarised(lattice, d):
    return tn.IPEPS(np.eye(d)[0].reshape(d, 1, 1, 1, 1), lattice=lattice)


def routes(env, model, **options):
    plan = Plan(lattice_sums(env, model, 1e-9), tuple(K), SpectrumOptions(**options))
    return list(plan.routes.to(tuple(K), lambda _: True))


def count(env, model, **options):
    """Of the momenta that are equivalent to a general one."""
    return len({origin(route.on_momenta, K) for route in routes(env, model, **options)})


@pytest.mark.parametrize(
    ("state", "model", "expected"),
    [
        (spiral(), TRIANGULAR, 4),
        (checkerboard(), SQUARE, 8),
        (honeycomb(), tn.models.heisenberg_kitaev(), 4),
        (tn.IPEPS(UP, None, TRIANGULAR.rotation, "triangular").unfolded(), TRIANGULAR, 4),
        (polarised("kagome", 8), tn.spin_model({1: -1.0}, lattice="kagome"), 4),
        (polarised("shastry-sutherland", 4), tn.models.shastry_sutherland(), 8),
    ],
    ids=["spiral", "checkerboard", "honeycomb", "three sites", "kagome", "shastry-sutherland"],
)
def test_each_operation_carries_the_matrices_from_one_momentum_to_another(state, model, expected):
    env = tn.contract(state, 4)
    assert count(env, model) == expected
    sums = lattice_sums(env, model, 1e-9)
    row = noise((1, sums.length), 0)
    images = np.vstack(sums.apply(tuple(K), row))
    for operation in (route.operation for route in routes(env, model) if route.operation.maps):
        old, old_images = (x.conj() if operation.conjugates else x for x in (row, images))
        new = operation.on_vectors(old)
        found = np.vstack(sums.apply(tuple(operation.on_momenta @ K), new))
        np.testing.assert_allclose(found, operation.on_images(old_images), atol=1e-6)
        np.testing.assert_allclose(operation.undone(new, [False]), old, atol=1e-10)


@pytest.mark.parametrize("method", ["variational", "rpa"])
@pytest.mark.parametrize("solver", ["full", pytest.param("adaptive", marks=pytest.mark.slow)])
def test_the_image_of_a_spiral_spectrum_is_the_plain_one(solves, method, solver):
    env, options = tn.contract(chains(), 4), {"method": method, "solver": solver}
    tn.excitations(env, TRIANGULAR, K, "Sx", **options)
    found = tn.excitations(env, TRIANGULAR, -K, "Sx", **options)
    assert len(solves) == 2
    plain = tn.excitations(env, TRIANGULAR, -K, "Sx", symmetry=False, **options)
    assert_same_poles(found, plain, "Sx", 1e-6)
    assert found.structure_factor("Sx") == pytest.approx(plain.structure_factor("Sx"), abs=1e-6)


def test_a_probe_is_carried_through_a_gauge_that_is_not_unitary(solves):
    stretch = np.array([[1.0, 0.3], [0.1, 1.2]])
    tensor = on_leg(np.linalg.inv(stretch).T, on_leg(stretch, chains().tensors[0], 2), 4)
    env = tn.contract(tn.IPEPS(tensor, None, TRIANGULAR.rotation, "triangular"), 4)
    operators = ["Sy", tn.Probe({EAST: DOT}, name="bond")]
    tn.excitations(env, TRIANGULAR, K, operators, "adaptive")
    found = tn.excitations(env, TRIANGULAR, -K, operators, "adaptive")
    assert len(solves) == 1
    plain = tn.excitations(env, TRIANGULAR, -K, operators, "full", symmetry=False)
    for operator in ("Sy", "bond"):
        assert_same_poles(found, plain, operator, 1e-5)
    assert found.structure_factor("Sy") == pytest.approx(plain.structure_factor("Sy"), abs=1e-6)


@pytest.mark.parametrize("method", ["variational", "rpa"])
def test_an_operation_that_reverses_the_spins_reverses_the_sectors(solves, method):
    """Only a mirror between two sites keeps these couplings, and it exchanges up and down."""
    weak, strong = ({EAST: j * (DOT + 2 * np.kron(SZ, SZ)), SOUTH: -DOT} for j in (0.5, 1))
    diagonal = {((0, 0), (1, 1)): 0.2 * (np.kron(SZ, SZ) + DOT)}
    rising = {((0, 1), (1, 0)): diagonal[(0, 0), (1, 1)]}
    model = tn.Model([weak | diagonal | rising, strong], pattern=[[0, 1]])
    env, k = tn.contract(tn.IPEPS([UP, UP[::-1]], [[0, 1]]), 1), K * (-1, 1)
    tn.excitations(env, model, K, method=method)
    flipping = [route for route in routes(env, model) if route.flips]
    found = tn.excitations(env, model, k, method=method)
    assert len(solves) == 1 and flipping
    plain = tn.excitations(env, model, k, method=method, symmetry=False)
    for operator, charge in (("S+", 1), ("S-", -1)):
        assert_same_poles(found, plain, operator, 1e-7)
        assert set(found.sectors[found.weights(operator) > 1e-8]) == {charge}
    assert not any(route.flips for route in routes(env, model, sector=1))


def test_an_optimised_state_stands_in_for_its_image_within_the_stated_errors(solves):
    env = tn.contract(tn.load_state(TRIANGULAR_D2), 6)
    assert count(env, TRIANGULAR, operators="Sy") == 4
    for strict in ({"solver": "full"}, {"tolerance": 1e-3}, {"eta": 1e-3}, {"operators": None}):
        assert count(env, TRIANGULAR, **{"operators": "Sy"} | strict) == 1
    first = tn.excitations(env, TRIANGULAR, K, "Sy")
    found = tn.excitations(env, TRIANGULAR, -K, "Sy")
    assert len(solves) == 1
    np.testing.assert_allclose(found.weights("Sy"), first.weights("Sy"), atol=1e-12)
    plain = tn.excitations(env, TRIANGULAR, -K, "Sy", symmetry=False)
    assert_same_poles(found, plain, "Sy", 5e-4)
    assert (np.abs(found.energies - plain.energies) < found.numerical_errors).all()


def test_the_deviation_enters_the_errors_where_the_contraction_is_exact(solves):
    env = tn.contract(chains(1e-4), 4)
    tn.excitations(env, TRIANGULAR, K, "Sy")
    found, plain = (tn.excitations(env, TRIANGULAR, -K, "Sy", symmetry=s) for s in (True, False))
    assert len(solves) == 2
    change = np.abs(found.energies - plain.energies)
    assert plain.numerical_errors[0] < change[0] and (change < found.numerical_errors).all()


@pytest.mark.parametrize(
    "state",
    [
        chains(1e-2),
        tn.IPEPS(
            padded(UP, 2) + 1e-5 * noise((2,) * 5, 0), None, TRIANGULAR.rotation, "triangular"
        ),
    ],
    ids=["uneven", "only noise on the bonds"],
)
def test_a_state_that_differs_from_its_images_is_solved_at_each_momentum(state):
    assert count(tn.contract(state, 4), TRIANGULAR, operators="Sy") == 1


def test_the_model_must_have_the_symmetry_in_terms_of_any_size():
    """A term on three spins leaves no trace in the couplings of pairs."""
    env = tn.contract(tn.IPEPS([UP, UP], CHECKERBOARD), 1)
    triple = np.kron(np.kron(SX + SZ, SY + SZ), SZ + 2 * SX)
    for size, expected in ((0, 8), (1e-8, 1)):
        terms = {EAST: -DOT, SOUTH: -DOT, ((0, 0), (1, 0), (1, 1)): size * triple}
        assert count(env, tn.Model(terms), operators="Sy") == expected
