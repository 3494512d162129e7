"""What a spectrum says about itself: errors, the report, summaries and warnings."""

import dataclasses
import warnings

import h5py
import numpy as np
import pytest

import tnexci as tn
from tests.scripts import calibration
from tests.support.published import state_file
from tests.support.samples import (
    DOT,
    EAST,
    GENERIC,
    HERE,
    SOUTH,
    SX,
    SZ,
    UP,
    aklt_tensor,
    ferromagnet,
    heisenberg,
    neel,
    regauged,
    skewed,
    vertical_singlets,
)
from tnexci.spectra.result.store import read_spectrum, write_spectrum


def solved(tensor, chi, *options, k=GENERIC, model=None):
    env = tn.contract(tn.IPEPS(tensor, rotation="neel"), chi)
    return tn.excitations(env, model or heisenberg(), k, *options)


@pytest.fixture(scope="module")
def converged():
    return solved(skewed(dtype=float), 16, "Sy")


@pytest.mark.parametrize("solver", ["full", "adaptive"])
@pytest.mark.parametrize("chi", [3, 5, 8])
def test_errors_bound_the_distance_to_a_large_chi(converged, chi, solver):
    spectrum = solved(skewed(dtype=float), chi, "Sy", solver)
    stated = spectrum.numerical_errors
    true = np.abs(np.subtract.outer(spectrum.energies, converged.energies)).min(axis=1)
    assert stated.shape == spectrum.energies.shape
    assert np.mean(true <= 2 * stated) >= 0.9
    assert np.median(stated / true) < 30


AKLT_GAP = 0.01987003  # at χ = 32 and 48, which agree to 5e-9


@pytest.mark.parametrize(
    "options", [{}, {"solver": "adaptive"}, {"sector": 0}], ids=["full", "adaptive", "sector"]
)
def test_errors_do_not_vanish_where_symmetry_hides_them_from_the_null_vectors(options):
    state, model = tn.IPEPS(aklt_tensor(), rotation="neel"), tn.models.aklt()
    with pytest.warns(tn.PhysicsWarning, match="chi = 1 is too small"):
        coarse = tn.excitations(tn.contract(state, 3), model, "M", "Sz", **options)
    with warnings.catch_warnings(action="error"):
        finer = tn.excitations(tn.contract(state, 5), model, "M", "Sz", **options)
    for spectrum in (coarse, finer):
        assert spectrum.report.gauge_error < 1e-10
        assert 0.1 < abs(spectrum.energies[0] - AKLT_GAP) / spectrum.numerical_errors[0] < 2


def test_errors_cover_the_long_wave_along_the_order():
    converged = 0.81790  # by the full solver at χ = 42, which states 6e-5
    state = tn.load_state(state_file("j1j2/u1_j2-0.5_D3.json"), rotation="neel")
    spectrum = tn.excitations(tn.contract(state, 18), tn.models.j1j2(j2=0.5), "M", "Sz")
    assert spectrum.report.policy == "loose solves, single precision allowed"
    pole = spectrum.lowest_pole("Sz").energy
    stated = spectrum.numerical_errors[np.abs(spectrum.energies - pole).argmin()]
    assert 0.3 < abs(pole - converged) / stated < 2


def test_a_block_with_no_bond_among_its_null_vectors_still_warns_of_a_small_chi():
    at = {"k": "M", "model": tn.models.xxz(jz=1.2)}
    with pytest.warns(tn.PhysicsWarning, match="chi = 1 is too small"):
        coarse = solved(neel(), 2, "Sz", **at)
    true = abs(
        coarse.lowest_pole("Sz").energy - solved(neel(), 10, "Sz", **at).lowest_pole("Sz").energy
    )
    assert coarse.report.cut < 1e-3
    assert 0.1 < true < 4 * coarse.numerical_errors.max()


def test_dimers_have_no_error():
    model = tn.Model([{SOUTH: DOT}, {}], pattern=[[0], [1]])
    spectrum = tn.excitations(tn.contract(vertical_singlets(), 4), model, GENERIC, "Sz")
    assert spectrum.lowest_pole("Sz").energy == pytest.approx(1, abs=1e-9)
    assert spectrum.numerical_errors.max() < 1e-7


def test_errors_carry_the_unit_of_energy():
    one, other = (solved(neel(), 4, "Sy", model=heisenberg(factor=j)) for j in (1.0, 250.0))
    np.testing.assert_allclose(other.numerical_errors, 250 * one.numerical_errors, rtol=1e-3)


def test_a_rank_chosen_too_low_shows_in_the_error(converged):
    few = converged.with_rank(2)
    assert few.energies[0] - converged.energies[0] > 1e-3
    assert few.numerical_errors[0] == pytest.approx(
        few.energies[0] - converged.energies[0], rel=0.2
    )
    assert few.report.rank == 2
    assert few.report.weight_share < converged.report.weight_share


def test_an_exact_state_has_no_error_and_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        spectrum = tn.excitations(tn.contract(tn.IPEPS(UP), 4), ferromagnet(0, 0), (0, 0))
    assert spectrum.energies == pytest.approx([0], abs=1e-12)
    assert 0 < spectrum.numerical_errors[0] < 1e-8


def test_the_report_gives_the_share_of_the_static_structure_factor():
    env = tn.contract(tn.IPEPS(skewed(dtype=float, size=0.08), rotation="neel"), 4)
    spectrum = tn.excitations(env, heisenberg(), GENERIC, "Sy").with_rank(3)
    report, static = spectrum.report, tn.static_structure_factor(env, GENERIC, "Sy")
    assert spectrum.structure_factor("Sy") == pytest.approx(static, abs=report.cut)
    assert report.weight_share == pytest.approx(spectrum.weights("Sy").sum() / static, abs=0.01)
    assert (report.chi, report.steps, report.residual) == (env.chi, env.steps, env.residual)
    assert report.correlation_length == env.correlation_length()
    assert report.hermiticity_error < 1e-4 < report.gauge_error


def test_summaries_are_short_and_name_what_the_errors_leave_out(converged):
    text, page = str(converged), converged._repr_html_()
    assert len(text.splitlines()) <= 10
    for shown in (f"{converged.energies[0]:.5f}", f"chi = {converged.report.chi}", "finite D"):
        assert shown in text
        assert shown in page


def test_a_negative_energy_is_kept_and_explained():
    """The polarised state of the antiferromagnet, in a field too weak to hold it."""
    model = tn.Model({EAST: DOT, SOUTH: DOT, HERE: -SZ})
    with pytest.warns(tn.PhysicsWarning, match="negative, -3 .* not the ground state"):
        spectrum = tn.excitations(tn.contract(tn.IPEPS(UP), 4), model, (np.pi, np.pi))
    assert spectrum.energies == pytest.approx([1.0 - 4])


def test_too_small_a_chi_warns_of_errors_and_of_missing_weight():
    with pytest.warns(tn.PhysicsWarning) as caught:
        spectrum = solved(skewed(dtype=float, size=0.15, flip=0.4), 1, "Sy", k=(0.3, 0.2))
    messages = " ".join(str(warning.message) for warning in caught)
    assert "chi = 1 is too small" in messages
    assert f"carry only {spectrum.report.weight_share:.1%}" in messages


@pytest.mark.parametrize(
    "options", [(None, "full"), (["Sy", SX], "adaptive"), (np.zeros((2, 2)), "full")]
)
def test_a_stored_spectrum_is_the_same_spectrum(tmp_path, options):
    spectrum = solved(neel(), 4, *options)
    spectrum = spectrum.with_rank(min(spectrum.rank, 5) or None)
    with h5py.File(tmp_path / "spectrum.h5", "w") as file:
        write_spectrum(file, spectrum)
        read = read_spectrum(file, spectrum.state)
    assert (read.k, read.goal) == (spectrum.k, spectrum.goal)
    assert dataclasses.asdict(read.report) == pytest.approx(dataclasses.asdict(spectrum.report))
    for name in ("energies", "numerical_errors", "converged", "norms", "frame_momenta"):
        np.testing.assert_allclose(getattr(read, name), getattr(spectrum, name), atol=1e-12)
    for op in spectrum.operators or ["Sz"]:
        np.testing.assert_allclose(read.amplitudes(op), spectrum.amplitudes(op), atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")
def test_the_calibration_holds_on_cases_that_did_not_choose_its_factors(tmp_path):
    """Those at D = 2, which need no file."""
    cheap = calibration.HELD_OUT[:-1]
    parts = zip(*(calibration.errors(series, tmp_path) for series in cheap), strict=True)
    # Lowest poles, all energies, S(k, ω), and weights, whose errors are the most cautious at D = 2.
    for rows, caution in zip(map(np.concatenate, parts), (15, 15, 15, 20), strict=True):
        within, median = calibration.scores(rows)
        assert len(rows) >= 30
        assert within >= 0.9
        assert median <= caution


def test_rounding_in_the_faintest_states_is_refused_and_the_remedy_works():
    """The third singular value is 3e-12. Exact zeros hide that, until the bonds are turned."""
    tensor, lattice = np.zeros((4, 2, 2, 2, 2)), tn.Lattice.named("honeycomb")
    tensor[1, 0, 0, 0, 0], tensor[2, 0, 0, 0, 0] = 1, -0.3
    tensor[0, 0, 1, 0, 0] = tensor[0, 0, 0, 1, 0] = 0.35
    tensor[3, 1, 0, 0, 0] = tensor[3, 0, 0, 0, 1] = -0.35
    (turned,) = regauged(tensor, [[0]], lambda _: np.array([[0.8, 0.6], [-0.6, 0.8]]))
    model = tn.spin_model({1: 1.0}, lattice=lattice)

    def lowest(tensor, chi):
        env = tn.contract(tn.IPEPS(tensor, lattice=lattice), chi)
        return tn.excitations(env, model, GENERIC, "Sz").lowest_pole("Sz").energy

    with pytest.raises(tn.ConvergenceError, match="less than the chi in use"):
        lowest(turned, 6)
    assert lowest(turned, 2) == pytest.approx(lowest(tensor, 6), abs=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")
def test_the_same_factors_hold_for_the_rpa(tmp_path):
    """On the stationary states that need no file."""
    found = (
        calibration.errors(each, tmp_path, method="rpa") for each in calibration.STATIONARY[2:5]
    )
    for rows in map(np.concatenate, zip(*found, strict=True)):
        within, median = calibration.scores(rows)
        assert len(rows) >= 30 and within >= 0.9 and median <= 40


@pytest.mark.parametrize(("chi", "solver"), [(3, "full"), (5, "full"), (8, "adaptive")])
def test_errors_of_intensities_cover_the_distance_to_a_large_chi(converged, chi, solver):
    spectrum, omega = solved(skewed(dtype=float), chi, "Sy", solver), np.linspace(0, 10, 1001)
    own, exact = (s.broadened("Sy", omega) for s in (spectrum, converged))
    true, stated = np.abs(own - exact).sum() / own.sum(), spectrum.broadened_error("Sy")
    assert true / 2 < stated < max(10 * true, 0.01)
    assert spectrum.broadened_error("Sy", eta=0.5) < stated
    brightest = np.argmax(spectrum.weights("Sy"))
    off = abs(spectrum.weights("Sy")[brightest] - converged.weights("Sy").max())
    assert off < 2 * spectrum.weight_errors("Sy")[brightest]
    assert f"{stated:.1%} in Sy" in str(spectrum)


def test_errors_of_intensities_are_finite_at_a_zero_mode_and_with_no_weight():
    env, model = tn.contract(tn.example_state(), 4), tn.models.j1j2()
    gapless = tn.excitations(env, model, "M", ["Sy", np.zeros((2, 2))], method="rpa")
    assert 0 < gapless.broadened_error("Sy") < 0.01
    np.testing.assert_array_equal(
        np.isfinite(gapless.weight_errors("Sy")), np.isfinite(gapless.weights("Sy"))
    )
    assert gapless.broadened_error(np.zeros((2, 2))) == 0
