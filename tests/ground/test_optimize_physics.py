"""From a Hamiltonian to energies and spectra that are known by other means."""

import numpy as np
import pytest

import tnexci as tn

HEISENBERG = tn.models.j1j2()
TRIANGULAR = tn.models.triangular_j1j2()

# The model, D, χ, the options, the published energy per spin and the tolerance.
OPTIMA = {
    "square": (HEISENBERG, 2, 16, {}, -0.662514, 1e-4),
    "checkerboard": (HEISENBERG, 2, 16, {"pattern": [[0, 1], [1, 0]]}, -0.662514, 1e-4),
    "c4v_D2": (HEISENBERG, 2, 16, {"symmetry": "c4v"}, -0.660231, 1e-4),
    "c4v_D3": (HEISENBERG, 3, 36, {"symmetry": "c4v"}, -0.668127, 3e-4),
    "triangular": (TRIANGULAR, 2, 16, {}, -0.52675, 1e-3),
    "honeycomb": (tn.models.heisenberg_kitaev(), 2, 16, {}, -0.5376, 1e-3),
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", OPTIMA)
def test_cold_start_reaches_the_published_energy(name, seed, record_property):
    model, D, chi, options, energy, tolerance = OPTIMA[name]
    result = tn.optimize(model, D, chi, seed=seed, **options)
    record_property("energy", result.check_energy)
    assert result.converged
    assert result.check_energy == pytest.approx(energy, abs=tolerance)


def test_transverse_ising_follows_perturbation_theory():
    field = 20
    model = tn.models.transverse_ising(j=1, h=field)
    env = tn.contract(tn.optimize(model, 2, 8, symmetry="c4v").state, 8)
    for k in [(0, 0), (np.pi, 0), (np.pi, np.pi), (0.4 * np.pi, 0.3 * np.pi)]:
        # A flipped spin hops, and blocks or takes part in the virtual pairs on its four bonds.
        hopping = np.cos(k).sum()
        second_order = (2 - hopping**2) / field
        energy = tn.excitations(env, model, k, "Sz").lowest_pole("Sz").energy
        assert energy - (2 * field - 2 * hopping) == pytest.approx(second_order, rel=0.2)


def test_dimers_bound_the_triplet_from_above():
    j, model = 0.3, tn.models.shastry_sutherland(j=0.3)
    env = tn.contract(tn.optimize(model, 1, 1).state, 1)
    energy = tn.excitations(env, model, "X", "Sz").lowest_pole("Sz").energy
    assert energy == pytest.approx(1)  # a bare triplet; its virtual partners would take off j²
    assert energy > 1 - j**2


@pytest.fixture(scope="module")
def spiral():
    return tn.optimize(TRIANGULAR, 2, 12).state


@pytest.mark.slow
def test_triangular_spiral_equals_its_three_site_cell(spiral, record_property):
    cell = spiral.unfolded()
    assert cell.cell.size == 3 and cell.rotation is None
    omega, operators = np.linspace(0, 6, 600), ["Sx", "Sy"]
    one, three = (
        tn.excitations(tn.contract(state, 8), TRIANGULAR, (1.9, 0.7), operators, "full")
        for state in (spiral, cell)
    )
    for operator in operators:
        ours, theirs = one.broadened(operator, omega), three.broadened(operator, omega)
        record_property(operator, distance := np.abs(ours - theirs).sum() / theirs.sum())
        assert distance < 0.01


@pytest.mark.slow
def test_triangular_weight_peaks_at_k(spiral, record_property):
    env, lattice = tn.contract(spiral, 8), spiral.lattice
    path = lattice.path(["G", "K", "M", "G"], 10)
    weights = [
        sum(tn.excitations(env, TRIANGULAR, k, name).weights(name).sum() for name in ("Sx", "Sy"))
        for k in path
    ]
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
