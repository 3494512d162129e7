"""From a Hamiltonian to energies and spectra that are known by other means."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.samples import bright_poles

HEISENBERG = tn.models.j1j2()
TRIANGULAR = tn.models.triangular_j1j2()

# The model, D, χ, the options, the energy per spin and the tolerance. docs/validation.md says
# where each energy is from.
OPTIMA = {
    "square": (HEISENBERG, 2, 16, {}, -0.662514, 1e-4),
    "checkerboard": (HEISENBERG, 2, 16, {"pattern": [[0, 1], [1, 0]]}, -0.662514, 1e-4),
    "c4v_D2": (HEISENBERG, 2, 16, {"symmetry": "c4v"}, -0.660231, 1e-4),
    "c4v_D3": (HEISENBERG, 3, 36, {"symmetry": "c4v"}, -0.668127, 1e-4),
    # A regression value. The published −0.52675 is a local minimum.
    "triangular": (TRIANGULAR, 2, 16, {}, -0.529442, 1e-5),
    "honeycomb": (tn.models.heisenberg_kitaev(), 2, 16, {}, -0.5376, 1e-3),
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", OPTIMA)
def test_cold_start_reaches_the_known_energy(name, seed, record_property):
    model, D, chi, options, energy, tolerance = OPTIMA[name]
    result = tn.optimize(model, D, chi, seed=seed, **options)
    record_property("energy", result.check_energy)
    assert result.converged
    assert result.check_energy == pytest.approx(energy, abs=tolerance)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")
def test_a_search_near_a_paramagnet_does_not_run_away_along_the_gauge():
    """Its truncation is coarse, and a free gauge would take the energy at this χ far too low."""
    model = tn.spin_model({1: 1.0}, spin=1, single_ion=6.5)
    free, symmetric = (tn.optimize(model, 2, 16, **x) for x in ({}, {"symmetry": "c4v"}))
    assert free.converged and free.check_energy == pytest.approx(symmetric.check_energy, abs=2e-5)


def test_transverse_ising_follows_perturbation_theory():
    field = 20
    model = tn.models.transverse_ising(j=1, h=field)
    env = tn.contract(tn.optimize(model, 2, 8, symmetry="c4v").state, 8)
    for k in [(0, 0), (np.pi, 0), (np.pi, np.pi), (0.4 * np.pi, 0.3 * np.pi)]:
        # A flipped spin hops, and blocks or takes part in the virtual pairs on its four bonds.
        hopping = np.cos(k).sum()
        second_order = (2 - hopping**2) / field
        energy = tn.excitations(env, model, k, "Sz").lowest_pole("Sz").energy
        assert energy - (2 * field - 2 * hopping) == pytest.approx(second_order, rel=0.09)


def test_a_product_of_singlets_has_one_flat_triplet():
    """A bare triplet costs the dimer's coupling. Its weight is that of two spins in a singlet."""
    model = tn.models.shastry_sutherland(j=0.3)
    env = tn.contract(tn.optimize(model, 1, 1).state, 1)
    assert env.energy(model) == pytest.approx(-3 / 8, abs=1e-8)
    dimers = [np.subtract(*spins) for spins in model.lattice.positions]
    for k in [(np.pi, 0), (1.1, 0.4)]:
        pole = tn.excitations(env, model, k, "Sz").lowest_pole("Sz")
        weight = np.mean(1 - np.cos(np.dot(dimers, k))) / 4
        assert pole == pytest.approx((1, weight), abs=1e-6)


def test_honeycomb_ferromagnet_has_two_bands_that_touch_at_k():
    model = tn.models.heisenberg_kitaev(j=-1)
    env = tn.contract(tn.optimize(model, 1, 8).state, 8)
    # With f the sum of e^{ik·δ} over the three neighbours, ω = (3 ± |f|) / 2, and the weights of
    # the two bands are (1 ∓ cos arg f) / 2. Here f is 3, 0 and 3 e^{2πi/3}.
    for k, poles in {"G": [(0, 1)], "K": [(1.5, 1)], "G'": [(0, 0.25), (3, 0.75)]}.items():
        spectrum = tn.excitations(env, model, k, "S-")
        np.testing.assert_allclose(bright_poles(spectrum, "S-"), poles, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_xxz_magnon_has_a_gap_and_is_brightest_at_m():
    model = tn.models.xxz(jz=1.5)
    env = tn.contract(tn.optimize(model, 2, 8, symmetry=["c4v", "u1"]).state, 8)
    poles = {k: tn.excitations(env, model, k, "Sy").lowest_pole("Sy") for k in "GXSM"}
    assert max(poles, key=lambda k: poles[k].weight) == "M"
    # Linear spin waves give 2 √(jz² − 1), which quantum fluctuations lower.
    assert 0.85 < poles["M"].energy / (2 * np.sqrt(1.5**2 - 1)) < 1


@pytest.fixture(scope="module")
def spiral():
    return tn.optimize(TRIANGULAR, 2, 12).state


@pytest.mark.slow
def test_triangular_spiral_equals_its_three_site_cell(spiral, record_property):
    cell = spiral.unfolded()
    assert cell.cell.size == 3 and cell.rotation is None
    omega, operators = np.linspace(0, 6, 600), ["Sx", "Sy"]
    options = {"solver": "full", "solve_tolerance": 1e-9}
    one, three = (
        tn.excitations(tn.contract(state, 8), TRIANGULAR, (1.9, 0.7), operators, **options)
        for state in (spiral, cell)
    )
    for operator in operators:
        ours, theirs = one.broadened(operator, omega), three.broadened(operator, omega)
        record_property(operator, distance := float(np.abs(ours - theirs).sum() / theirs.sum()))
        assert distance < 5e-7


@pytest.mark.slow
def test_triangular_weight_peaks_at_k(spiral, record_property):
    env, lattice = tn.contract(spiral, 8), spiral.lattice
    path = lattice.path(["G", "K", "M", "G"], 10)
    weights = [tn.excitations(env, TRIANGULAR, k, "Sy").weights("Sy").sum() for k in path]
    record_property("weights", np.round(weights, 3).tolist())
    assert path.momenta[np.argmax(weights)] == pytest.approx(lattice.points["K"])


@pytest.mark.slow
def test_heisenberg_magnon_approaches_monte_carlo(record_property):
    poles = {}
    for D, chi in ((2, 16), (3, 18)):
        env = tn.contract(tn.example_state(D), chi)
        poles[D] = [tn.excitations(env, HEISENBERG, k, "Sy").lowest_pole("Sy").energy for k in "XS"]
        assert poles[D][0] < 0.98 * poles[D][1]  # the dip that linear spin waves lack
    record_property("poles", poles)
    assert 2.16 < poles[3][0] < poles[2][0] < 1.07 * 2.16
