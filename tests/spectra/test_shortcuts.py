"""Each shortcut agrees with the plain calculation, and is taken only where it holds."""

import warnings

import numpy as np
import pytest

import tnexci as tn
from tests.support.policy import replace_policy
from tests.support.samples import (
    CHECKERBOARD,
    DIAGONAL,
    DM,
    DOT,
    EAST,
    GENERIC,
    HALF_TURN,
    HERE,
    MIRROR,
    QUARTER_TURN,
    SOUTH,
    SX,
    SY,
    SZ,
    assert_same_poles,
    heisenberg,
    lattice_sums,
    neel,
    noise,
    padded,
    regauged,
    skewed,
    symmetrised,
    unitary,
)
from tnexci.derivatives.energy import EnergyDerivatives
from tnexci.spectra.solvers.adaptive import Goal
from tnexci.spectra.symmetry.detection import detect
from tnexci.spectra.symmetry.sectors import sectors
from tnexci.tensor import contraction

PI, CHI = np.pi, 6
MODEL = heisenberg()
C4V = symmetrised(skewed(1, float, size=0.1), QUARTER_TURN, MIRROR)
# The quarter turns of one three-site term: no mirror or conjugation preserves their sum.
PINWHEEL = tn.Model(
    {EAST: DOT, SOUTH: DOT}
    | {
        ((x, y), (0, 0), (-y, x)): 0.5 * np.kron(np.kron(SX, SY), SZ)
        for x, y in [(1, 0), (0, 1), (-1, 0), (0, -1)]
    }
)
TENSORS = {
    "U(1) and C4v": neel(),
    "C4v": C4V,
    "complex C4v": symmetrised(skewed(1, size=0.1), QUARTER_TURN, MIRROR),
    "inversion": symmetrised(skewed(1, float), HALF_TURN),
    "one mirror": symmetrised(skewed(1, float), MIRROR),
    "one diagonal": symmetrised(skewed(1, float), DIAGONAL),
    "real": skewed(1, float),
}


def contracted(tensor, pattern=None, chi=CHI):
    return tn.contract(tn.IPEPS(tensor, pattern, "neel"), chi)


def assert_plain(spectrum, env, model, k, operator="Sy"):
    """Equal to the result in complex arithmetic, with all four directions and no symmetry."""
    state = env.state
    tensors = regauged(state.site_tensors[0], [[0]], lambda n: unitary(2, n))
    plain_env = tn.contract(tn.IPEPS(tensors, rotation=state.rotation), env.chi)
    plain = tn.excitations(plain_env, model, k, operator, "full", symmetry=False)
    assert_same_poles(spectrum, plain, operator, 2e-6)
    return plain


@pytest.mark.parametrize(
    ("name", "k", "count", "paired", "shared"),
    [
        ("U(1) and C4v", (PI, 0), 15, False, True),
        ("U(1) and C4v", GENERIC, 5, True, False),
        ("C4v", (0, 0), 4, False, True),
        ("C4v", (PI, 0.9), 2, True, False),
        ("C4v", (0.9, -0.9), 2, True, False),
        ("complex C4v", (0, PI), 4, False, True),
        ("inversion", GENERIC, 1, True, False),
        ("one mirror", (-0.9, PI), 1, True, False),
        ("one diagonal", (0.9, 0.9), 2, False, False),
        ("real", (PI, 0), 1, False, False),
        ("real", (-0.9, -2.0), 1, False, False),
    ],
)
def test_blocks_agree_with_the_plain_calculation(name, k, count, paired, shared):
    env = contracted(TENSORS[name])
    found = sectors(lattice_sums(env, MODEL, 1e-9), detect(env.fixed_point, MODEL), k)
    basis = np.hstack([sector.basis.toarray() for sector in found])
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(32), atol=1e-14)
    assert len(found) == count
    assert any(sector.paired for sector in found) == paired
    assert any(sector.period < 4 for sector in found) == shared
    assert_plain(tn.excitations(env, MODEL, k, "Sy", "full"), env, MODEL, k)


@pytest.mark.parametrize("name", ["U(1) and C4v", "C4v"])
def test_all_blocks_together_hold_every_state(name):
    env = contracted(TENSORS[name])
    split, whole = (tn.excitations(env, MODEL, (PI, 0), symmetry=s) for s in (True, False))
    assert split.columns == whole.columns
    np.testing.assert_allclose(split.with_rank(24).energies, whole.with_rank(24).energies, 1e-6)
    assert tn.excitations(env, MODEL, (PI, 0), "Sy").columns < whole.columns / 3


def test_charges_of_a_checkerboard_in_the_laboratory_frame():
    env = tn.contract(tn.IPEPS([neel(0.3), neel(0.4)], CHECKERBOARD, "neel").unfolded(), 3)
    model = tn.Model({EAST: DOT + 0.2 * DM, SOUTH: DOT, HERE: 0.1 * SZ})
    assert detect(env.fixed_point, model).charges.signs == (1, 1)
    split, whole = (tn.excitations(env, model, GENERIC, "S+", symmetry=s) for s in (True, False))
    assert split.columns < whole.columns / 3
    assert_same_poles(split, whole, "S+", 1e-4)  # alone, a block has a smaller error and cut


@pytest.mark.parametrize(
    ("name", "model", "images"),
    [
        ("C4v", MODEL, [(-0.5, 1.2), (1.2, 0.5), (-1.2, -0.5), (0.5 + 2 * PI, -1.2)]),
        ("C4v", PINWHEEL, [(-1.2, 0.5), (1.2, -0.5), (-0.5, -1.2)]),
        ("real", MODEL, [(-0.5, -1.2)]),
    ],
)
def test_equivalent_momenta_are_solved_once(solves, name, model, images):
    env = contracted(TENSORS[name], chi=4)
    tn.excitations(env, model, (0.5, 1.2), "Sy", "full")
    spectra = [tn.excitations(env, model, k, "Sy", "full") for k in images]
    assert len(solves) == 1
    b = np.tensordot(SY, env.state.site_tensors[0], axes=1).ravel()
    for k, spectrum in zip(images, spectra, strict=True):
        n = np.argmax(spectrum.weights("Sy"))
        magnon = spectrum.tensors[n][0].ravel()
        hb, nb = (rows[0] for rows in lattice_sums(env, model, 1e-9).apply(k, magnon[None]))
        found = np.vdot(magnon, nb), np.vdot(magnon, hb), np.vdot(nb, b)
        expected = 1, spectrum.energies[n], spectrum.amplitudes("Sy")[n]
        assert found == pytest.approx(expected, abs=1e-6)
    tn.excitations(env, model, (1.2, 0.5), "Sy", "full")
    assert len(solves) == (1 if (1.2, 0.5) in images else 2)


def test_an_equal_model_built_anew_finds_the_caches_and_a_close_one_does_not(monkeypatch):
    calls = []

    def counted(name, method):
        return lambda *args: calls.append(name) or method(*args)

    for name in ("__init__", "apply"):
        original = getattr(EnergyDerivatives, name)
        monkeypatch.setattr(EnergyDerivatives, name, counted(name, original))
    env = tn.contract(tn.example_state(2), 4)

    def work(k, j1=1.0):
        calls.clear()
        tn.excitations(env, tn.models.j1j2(j1), k, "Sy")
        return set(calls)

    assert work("X") == {"__init__", "apply"}
    assert work("X") == set()
    work((0.3, 0.3))  # a momentum with less symmetry needs another set-up
    assert work((0.4, 0.4)) == {"apply"}
    assert work((0.4, 0.4), 1 + 1e-12) == {"__init__", "apply"}


def test_inversion_without_mirrors():
    env = contracted(C4V, chi=4)
    assert len(detect(env.fixed_point, PINWHEEL).moves) == 3
    assert_plain(tn.excitations(env, PINWHEEL, (PI, 0), "Sy", "full"), env, PINWHEEL, (PI, 0))


def test_remembered_results_are_not_given_for_another_question():
    env, other = contracted(neel(), chi=3), heisenberg(j2=0.3)
    questions = [(MODEL, "Sy"), (other, "Sy"), (MODEL, "Sz"), (MODEL, "S+"), (MODEL, "S-")]
    for model, operator in questions:
        found = tn.excitations(env, model, GENERIC, operator)
        fresh = tn.excitations(contracted(neel(), chi=3), model, GENERIC, operator)
        assert_same_poles(found, fresh, operator, 1e-10)


@pytest.mark.parametrize("size", [1e-5, 1e-11])
def test_a_slightly_broken_symmetry_is_not_used(size):
    def found(tensor, terms):
        symmetries = detect(
            contracted(tensor, chi=3).fixed_point, tn.Model({EAST: DOT, SOUTH: DOT} | terms)
        )
        return len(symmetries.moves), symmetries.charges is not None

    uneven, tilted = neel(), neel()
    uneven[1, 1, 0, 0, 0] += size
    tilted[1, 0, 0, 0, 0] += size
    assert found(neel(), {}) == (7, True)
    assert found(uneven, {}) == (1, True)
    assert found(tilted, {}) == (7, False)
    assert found(neel(), {EAST: (1 + size) * DOT}) == (3, True)
    assert found(neel(), {((0, 0), (1, 1)): size * DOT}) == (3, True)
    assert found(neel(), {HERE: size * SY}) == (7, False)
    assert found(neel(), {at: DOT + size * np.kron(SX, SX) for at in (EAST, SOUTH)}) == (7, False)
    assert contracted(uneven, chi=3).fixed_point.layout.period == 4
    assert not lattice_sums(contracted(neel(), chi=3), tn.Model({HERE: size * SY}), 1e-9).is_real


def test_a_model_with_less_symmetry_than_the_state():
    env, sz_sx = contracted(C4V), np.kron(SZ, SX) - np.kron(SX, SZ)
    model = tn.Model({EAST: DOT + 0.2 * sz_sx, SOUTH: 0.7 * DOT, HERE: 0.1 * SY})
    for k in [(PI, 0), (-0.9, 2.0)]:
        assert_plain(tn.excitations(env, model, k, "Sy", "full"), env, model, k)


@pytest.mark.parametrize("name", ["U(1) and C4v", "complex C4v", "real"])
def test_adaptive_solver_converges_to_the_full_one(name):
    env, operators = contracted(TENSORS[name]), ["Sy", "Sz"]
    exact = tn.excitations(env, MODEL, GENERIC, operators, "full")
    found = tn.excitations(env, MODEL, GENERIC, operators, "adaptive", tolerance=0.01)
    assert (exact.solver, found.solver) == ("full", "adaptive")
    assert found.columns <= exact.columns
    omega = np.linspace(0, 10, 400)
    for operator in operators:
        curve, reference = (s.broadened(operator, omega) for s in (found, exact))
        assert np.abs(curve - reference).sum() < 0.01 * reference.sum()
        pole = exact.lowest_pole(operator).energy
        assert found.lowest_pole(operator).energy == pytest.approx(pole, rel=1e-3)
    with pytest.warns(tn.PhysicsWarning, match="converged for eta"):
        found.broadened("Sy", omega, eta=0.01)


def test_a_width_finer_than_the_solver_can_compare_gets_a_warning():
    shown = np.array([2.5]), np.ones(1), np.linspace(2, 3, 10), 1e-3
    (found,) = Goal(0.04, 1e-3, (0, 10)).exceeded_by(*shown)
    assert "narrower window" in found.message
    assert not list(Goal(0.04, 1e-3, (2, 3)).exceeded_by(*shown))


def test_the_adaptive_solver_does_not_stall_on_noisy_bonds():
    env, model = tn.contract(tn.IPEPS(skewed(15, complex), rotation="neel"), 5), heisenberg(j2=0.1)
    exact, found = (tn.excitations(env, model, "X", "Sy", each) for each in ("full", "adaptive"))
    curve, reference = (s.broadened("Sy", np.linspace(0, 10, 400)) for s in (found, exact))
    assert np.abs(curve - reference).sum() < 0.04 * reference.sum()
    assert found.energies[0] == pytest.approx(exact.energies[0], rel=0.004)


def test_peaks_outside_the_converged_window_get_a_warning():
    env = tn.contract(tn.example_state(), 8)
    high, whole = (
        tn.excitations(env, tn.models.j1j2(), GENERIC, "Sy", "adaptive", window=window)
        for window in ((4, 6), None)
    )
    with pytest.warns(tn.PhysicsWarning, match="from 4 to 6 only"):
        high.broadened("Sy", np.linspace(0, 6, 50))
    with warnings.catch_warnings(action="error"):
        high.broadened("Sy", np.linspace(4, 6, 50))
        whole.broadened("Sy", np.linspace(-50, 50, 50))


@pytest.mark.parametrize("lattice", ["honeycomb", "shastry-sutherland"])
def test_a_name_and_a_matrix_on_two_spins_are_different_operators(lattice):
    """They are equal at k = 0. Elsewhere only the name has the phases of the spins' positions."""
    tensor = padded(np.eye(4)[0].reshape(4, 1, 1, 1, 1), 2) + 0.05 * noise((4, 2, 2, 2, 2), 0)
    env = tn.contract(tn.IPEPS(tensor, lattice=lattice), 4)
    model = tn.spin_model({1: -1.0}, field=0.5, lattice=lattice)
    both = np.kron(SY, np.eye(2)) + np.kron(np.eye(2), SY)
    for asked, other in (("Sy", both), (both, "Sy")):
        found = tn.excitations(env, model, GENERIC, asked, "adaptive", tolerance=0.3)
        with pytest.raises(tn.InputError, match="can reach"):
            found.weights(other)
    at_zero = tn.excitations(env, model, "G", "Sy", "adaptive", tolerance=0.3)
    np.testing.assert_allclose(at_zero.weights(both), at_zero.weights("Sy"), atol=1e-12)
    np.testing.assert_allclose(
        at_zero.weights(1e-20 * SY), 1e-40 * at_zero.weights("Sy"), atol=1e-52
    )


def test_the_batch_size_changes_nothing():
    env = contracted(TENSORS["real"], chi=4)
    footprint = lattice_sums(env, MODEL, 1e-9).footprint(4)
    budget = footprint.of_batch(env.fixed_point.engine, 5.5) / 2**30
    assert lattice_sums(env, MODEL, 1e-9, budget).batches.width(footprint) == 5
    tight, free = (tn.effective_matrices(env, MODEL, GENERIC, memory=m) for m in (budget, None))
    np.testing.assert_allclose(tight, free, rtol=0, atol=1e-10)


def test_a_job_that_cannot_fit_is_refused_before_it_starts(monkeypatch):
    env = contracted(TENSORS["real"])
    monkeypatch.setattr("tnexci.ctm.contract.iterate", None)  # any real work would now fail
    monkeypatch.setattr(env.fixed_point.engine, "linearize", None)
    with pytest.raises(tn.InputError, match=r"needs about .* GiB.*Lower chi to \d+"):
        tn.contract(tn.IPEPS(padded(neel(), 8) + noise((2, 8, 8, 8, 8), 0)), 10**5)
    with pytest.raises(tn.InputError, match=r"needs about .* GiB.*Lower chi"):
        tn.static_structure_factor(env, GENERIC, "Sy", memory=1e-6)
    with pytest.raises(tn.InputError, match=r"needs about .* GiB.*Lower chi"):
        tn.excitations(env, MODEL, GENERIC, "Sy", memory=1e-6)


@pytest.mark.parametrize(
    ("engine", "dtype"),
    [
        ("numpy", float),
        ("numpy", complex),
        ("torch", float),
        pytest.param("jax", float, marks=pytest.mark.slow),
    ],
)
def test_single_precision_matches_double(engine, dtype, monkeypatch):
    pytest.importorskip(engine)
    state, model = tn.IPEPS(skewed(dtype=dtype), rotation="neel"), heisenberg(j2=0.2)
    rows = noise((1, 32), 0)
    expected = lattice_sums(tn.contract(state, 4), model, 1e-9).apply(GENERIC, rows)
    replace_policy(monkeypatch, sizeable_from=0)
    monkeypatch.setattr(contraction, "_LONG_SUM", 100)
    monkeypatch.setattr(contraction, "_plan", contraction._plan.__wrapped__)
    rough = lattice_sums(tn.contract(state, 4, engine), model, 1e-5)
    for found, exact in zip(rough.apply(GENERIC, rows), expected, strict=True):
        assert np.linalg.norm(found - exact) < 3e-5 * np.linalg.norm(exact)
    assert rough.rounding(4) > 1e-7


def test_single_precision_is_not_used_where_it_would_show(monkeypatch):
    replace_policy(monkeypatch, sizeable_from=0)
    env = tn.contract(tn.IPEPS(skewed(dtype=float), rotation="neel"), 24)
    assert lattice_sums(env, heisenberg(), 2e-6).rounding(4) < 1e-7
