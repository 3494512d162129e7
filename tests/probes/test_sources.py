"""Probes on several spins, against one-site operators, larger cells and exact sums."""

import itertools
import warnings

import numpy as np
import pytest

import tnexci as tn
from tests.support.patch import Patch
from tests.support.published import state_file
from tests.support.samples import (
    CHECKERBOARD,
    DOT,
    EAST,
    GENERIC,
    HERE,
    SOUTH,
    SX,
    SY,
    SZ,
    UP,
    assert_same_poles,
    heisenberg,
    near_product,
    neel,
    noise,
    regauged,
    skewed,
)
from tnexci.spectra.matrices.probes import FrameProbe
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.options import SpectrumOptions
from tnexci.tensor.legs import unpack

pytestmark = pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")

METHODS = ["variational", "rpa"]
B1G = tn.Probe({EAST: DOT, SOUTH: -DOT}, name="B1g")
RAISE = SX + 1j * SY
OMEGA = np.linspace(0, 8, 200)


@pytest.fixture(scope="module")
def example():
    return tn.contract(tn.example_state(D=2), 8)


def assert_same_amplitudes(spectrum, probe, operator, tolerance=1e-6):
    found, expected = spectrum.amplitudes(probe), spectrum.amplitudes(operator)
    assert np.abs(expected).max() > 0.01
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_a_probe_on_one_spin_is_that_operator(method):
    env = tn.contract(tn.IPEPS(neel(), rotation="neel"), 4)
    probe = tn.Probe({HERE: RAISE})
    limits = {"method": method, "solve_tolerance": 1e-9}
    spectrum = tn.excitations(env, heisenberg(), (-0.4, 1.1), ["S+", probe], **limits)
    assert_same_amplitudes(spectrum, probe, "S+")
    assert spectrum.susceptibility(probe) == pytest.approx(spectrum.susceptibility("S+"), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sector", [1, -1])
def test_it_is_so_within_a_sector_of_the_neel_frame(method, sector):
    env = tn.contract(tn.IPEPS(neel(), rotation="neel"), 4)
    probe = tn.Probe({HERE: SX + 0.4j * SY})
    options = {"method": method, "sector": sector, "solve_tolerance": 1e-9}
    spectrum = tn.excitations(env, heisenberg(), GENERIC, [SX + 0.4j * SY, probe], **options)
    assert_same_amplitudes(spectrum, probe, SX + 0.4j * SY)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_it_is_so_for_a_complex_state_in_a_bad_gauge(method):
    tensor = regauged(skewed(), [[0]], lambda n: np.diag([1, 6j]) + 0.3 * noise((2, 2), n))
    env = tn.contract(tn.IPEPS(tensor, rotation="neel"), 4)
    assert env.gauge is not None
    probe, limits = tn.Probe({HERE: RAISE}), {"method": method, "solve_tolerance": 1e-9}
    spectrum = tn.excitations(env, heisenberg(), GENERIC, ["S+", probe], **limits)
    assert_same_amplitudes(spectrum, probe, "S+", 1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("lattice", ["honeycomb", "kagome", "shastry-sutherland"])
def test_each_spin_of_a_tensor_has_the_phase_of_its_position(lattice, method):
    model = tn.spin_model({1: -1.0}, lattice=lattice, field=(0, 0, 0.3))
    count, up = model.lattice.spin_count, np.eye(model.physical_dim)[0].reshape(-1, 1, 1, 1, 1)
    probe = tn.Probe({((0, 0, j),): SY for j in range(count)})
    env = tn.contract(tn.IPEPS(up, lattice=lattice), 1)
    spectrum = tn.excitations(env, model, (2.9, -4.1), ["Sy", probe], method=method)
    assert_same_amplitudes(spectrum, probe, "Sy", 1e-10)


def test_a_bond_has_the_phase_of_its_middle():
    """On spins that all point up, S⁻·Sz lowers one end of the bond: its phase is e^{±ik/2}."""
    model = tn.spin_model({1: -1.0}, field=(0, 0, 0.3))
    lower, env = RAISE.T, tn.contract(tn.IPEPS(UP), 1)
    east, south = (tn.Probe({bond: np.kron(lower, SZ)}) for bond in (EAST, SOUTH))
    spectrum = tn.excitations(env, model, GENERIC, ["S-", east, south])
    for probe, k in zip((east, south), GENERIC, strict=True):
        expected = np.exp(0.5j * k) / 2 * spectrum.amplitudes("S-")
        np.testing.assert_allclose(spectrum.amplitudes(probe), expected, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_a_spiral_splits_a_bond_over_five_momenta_as_its_unfolded_cell_does(method):
    model = tn.spin_model({(1, 0): -1, (2, 0): 0.809016994374947, (0, 1): -1})
    state = tn.IPEPS(UP, rotation=tn.Spiral((2 * np.pi / 5, 0)))
    probe = tn.Probe({((0, 0), (-1, 1)): noise((4, 4), 1), EAST: noise((4, 4), 2)})
    folded, unfolded = (
        tn.excitations(tn.contract(each, 1), model, GENERIC, probe, method=method)
        for each in (state, state.unfolded())
    )
    assert len(np.unique(folded.frame_momenta.round(6), axis=0)) == 5
    np.testing.assert_allclose(folded.energies, unfolded.energies, atol=1e-8)
    np.testing.assert_allclose(folded.weights(probe), unfolded.weights(probe), atol=1e-8)


def test_a_staggered_probe_is_the_plain_one_at_another_momentum(example):
    plain = tn.Probe({EAST: DOT})
    staggered = tn.Probe([{EAST: DOT}, {EAST: -DOT}], pattern=[[0, 1]])
    found = tn.excitations(example, heisenberg(), "G", staggered)
    expected = tn.excitations(example, heisenberg(), "X", plain)
    np.testing.assert_allclose(
        found.broadened(staggered, OMEGA), expected.broadened(plain, OMEGA), atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_bond_probe_agrees_with_the_same_state_on_a_doubled_cell(example, method):
    probe = tn.Probe({EAST: DOT + np.kron(RAISE, SZ), SOUTH: -0.5j * DOT})
    doubled = tn.contract(example.state.unfolded(), 8)
    assert doubled.state.cell.pattern == tuple(map(tuple, CHECKERBOARD))
    found, expected = (
        tn.excitations(env, heisenberg(), GENERIC, probe, "full", method=method)
        for env in (example, doubled)
    )
    assert_same_poles(found, expected, probe, 2e-4)


@pytest.mark.parametrize(
    ("dtype", "far"),
    [
        (float, (0, 1)),
        pytest.param(complex, (1, 0), marks=pytest.mark.slow),
        pytest.param(complex, (-1, 1), marks=pytest.mark.slow),
    ],
)
def test_the_source_is_the_sum_over_a_patch(dtype, far):
    """A change M·A of the bra gives Σ e^{ik·r}⟨M†·o_r⟩, connected, and one of the ket ⟨o_r·M⟩."""
    state, k = tn.IPEPS(near_product((2,) * 5, 3, dtype, size=0.03)), np.array(GENERIC)
    first, second, change = (noise((2, 2), seed) for seed in range(3))
    probe = tn.Probe({((0, 0), far): np.kron(first, second)})
    options = SpectrumOptions(1e-10, method="rpa")
    sums = LatticeSums.of(tn.contract(state, 8), heisenberg(), options)
    by_bra, by_ket = sums.source(FrameProbe(state, GENERIC, probe), GENERIC)
    b = np.tensordot(change, state.site_tensors[0], axes=1).ravel()

    patch, expected = Patch(state), np.zeros(2, complex)
    means = patch.expectation({(0, 0): change.conj().T}), patch.expectation({(0, 0): change})
    for r in itertools.product(range(-2, 3), repeat=2):
        bond = {r: first, (r[0] + far[0], r[1] + far[1]): second}
        own, mean = bond.get((0, 0), np.eye(2)), patch.expectation(bond)
        both = [
            patch.expectation(bond | {(0, 0): x}) for x in (change.conj().T @ own, own @ change)
        ]
        expected += np.exp(1j * k @ (r + np.array(far) / 2)) * (both - mean * np.array(means))
    np.testing.assert_allclose([np.vdot(b, by_bra), b @ by_ket], expected, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, complex])
def test_every_engine_finds_the_same_source(backend, dtype):
    state, probe = tn.IPEPS(skewed(dtype=dtype)), tn.Probe({EAST: np.kron(RAISE, SY)})
    options, placed = SpectrumOptions(1e-9, method="rpa"), FrameProbe(state, GENERIC, probe)
    found, expected = (
        LatticeSums.of(tn.contract(state, 4, name), heisenberg(), options).source(placed, GENERIC)
        for name in (backend, "numpy")
    )
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)


def test_the_source_for_a_change_on_the_bonds_is_a_finite_difference():
    """At k = 0, it is the slope of the probe's expectation value."""
    tensor, matrix = skewed(), noise((4, 4), 0)
    state, step = tn.IPEPS(tensor), 1e-5 * noise(tensor.shape, 5)
    sums = LatticeSums.of(tn.contract(state, 12), heisenberg(), SpectrumOptions(method="rpa"))
    rows = sums.source(FrameProbe(state, (0, 0), tn.Probe({SOUTH: matrix})), (0, 0))
    by_bra, by_ket = (unpack(row, state.site_tensors)[0] for row in rows)
    up, down = (
        tn.contract(tn.IPEPS(state.site_tensors[0] + x), 12).expectation(matrix, SOUTH)
        for x in (step, -step)
    )
    assert np.vdot(step, by_bra) + np.sum(step * by_ket) == pytest.approx((up - down) / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "chi", "pole", "weight", "total", "tolerance"),
    [
        ("c4v_j2-0.0_D2", 18, 3.47503, 0.75705, 0.75705, 1e-4),
        pytest.param("u1_j2-0.0_D3", 12, 3.285, 0.674, 0.7942, 5e-3, marks=pytest.mark.slow),
    ],
)
def test_two_magnon_raman_peak(name, chi, pole, weight, total, tolerance):
    """Against a separate program, which took the source from the gradient of an energy."""
    env = tn.contract(tn.load_state(state_file(f"j1j2/{name}.json"), rotation="neel"), chi)
    spectrum = tn.excitations(env, tn.models.j1j2(), "G", B1G)
    weights = spectrum.weights(B1G)
    found = spectrum.energies[weights.argmax()], weights.max(), weights.sum()
    np.testing.assert_allclose(found, (pole, weight, total), rtol=0, atol=tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_the_adaptive_solver_finds_the_whole_weight(example, method):
    probe = tn.Probe({EAST: DOT, SOUTH: np.kron(RAISE, SZ)})
    adaptive, full = (
        tn.excitations(example, heisenberg(), GENERIC, [probe, "Sy"], solver, method=method)
        for solver in ("adaptive", "full")
    )
    for operator in (probe, "Sy"):
        found, expected = (s.broadened(operator, OMEGA) for s in (adaptive, full))
        assert np.abs(found - expected).sum() < 0.04 * expected.sum()


def test_the_weights_fall_short_of_the_correlator_without_a_warning(example):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        spectrum = tn.excitations(example, heisenberg(), "G", B1G)
    assert np.isnan(spectrum.report.weight_share)
    assert "only the part" in str(spectrum)
    assert "nan" not in str(spectrum)
    with pytest.raises(tn.InputError, match="is smaller"):
        spectrum.structure_factor(B1G)


def test_light_does_not_excite_a_goldstone_mode(example):
    spectrum = tn.excitations(example, heisenberg(), "G", [B1G, "Sx", "Sy"], method="rpa")
    assert spectrum.energies[0] == 0
    assert np.isfinite(spectrum.weights(B1G)).all()
    assert spectrum.lowest_pole(B1G).energy > 3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("solver", ["full", "adaptive"])
def test_a_probe_that_creates_nothing_has_no_weight(method, solver):
    model = tn.spin_model({1: -1.0}, field=(0, 0, 0.3))
    spectrum = tn.excitations(tn.contract(tn.IPEPS(UP), 1), model, "X", B1G, solver, method=method)
    assert not spectrum.broadened(B1G, OMEGA).any()
    with pytest.raises(tn.InputError, match="creates no state"):
        spectrum.lowest_pole(B1G)


def test_the_rpa_has_the_same_structure_factor_at_equivalent_momenta():
    state = tn.IPEPS(skewed(dtype=float), rotation="neel")
    env = tn.contract(state, 4)
    for k in ((0.4, 1.1), (-0.4, -1.1)):
        spectrum = tn.excitations(env, heisenberg(), k, "Sy", method="rpa")
        expected = tn.static_structure_factor(env, k, "Sy")
        assert spectrum.structure_factor("Sy") == pytest.approx(expected, rel=1e-3)
