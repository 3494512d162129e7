"""A(k, ω) is drawn with removal at negative energies."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn

# With no hopping, Néel order is exact: an electron costs u − mu = 5, and a hole mu = 3.
ATOMS = tn.models.hubbard(u=8, t=0, mu=3)
UP_DOWN = [np.eye(4)[n].reshape(4, 1, 1, 1, 1) for n in (1, 2)]
NEEL = tn.IPEPS(UP_DOWN, [[0, 1], [1, 0]], lattice=ATOMS.lattice)
PATH = ATOMS.lattice.path(["G", "X"], 3)


@pytest.fixture(scope="module")
def spectra():
    env = tn.contract(NEEL, 1)
    return [tn.excitations(env, ATOMS, k) for k in PATH]


def axes():
    return Figure().add_subplot()


def lorentzian(omega, at, eta=0.2):
    return eta / np.pi / ((omega - at) ** 2 + eta**2)


def test_the_map_has_holes_below_zero_and_electrons_above(spectra):
    ax = tn.plots.dispersion(PATH, spectra, eta=0.2, log=False, ax=axes())
    edges = ax.collections[0].get_coordinates()[:, 0, 1]
    omega = (edges[1:] + edges[:-1]) / 2
    assert omega[0] < -3 and omega[-1] > 5
    exact = lorentzian(omega, -3) + lorentzian(omega, 5)
    np.testing.assert_allclose(ax.collections[0].get_array()[:, 1], exact, rtol=1e-7)
    marks = [line.get_ydata() for line in ax.lines if line.get_label() == "lowest pole"]
    np.testing.assert_allclose(marks, [[-3] * 3, [5] * 3])
    assert ax.figure.axes[1].get_ylabel() == r"$A(\mathbf{k}, \omega)$"


@pytest.mark.parametrize("operator", ["c_up", ATOMS.lattice.operator("c_up", 4)])
def test_removal_alone_lies_wholly_below_zero(spectra, operator):
    omega, curve = tn.plots.cuts(spectra[1], operator, eta=0.2, ax=axes()).lines[0].get_data()
    assert omega[-1] == 0
    np.testing.assert_allclose(curve, lorentzian(omega, -3) / 2, rtol=1e-7)


def test_bands_show_each_pole_on_its_side(spectra):
    points = tn.plots.bands(PATH, spectra, ["c_up", "cdag_up"], ax=axes()).collections[0]
    np.testing.assert_allclose(points.get_offsets()[:, 1], [-3, 5] * 3)


@pytest.mark.parametrize("operators", ["c_up", ["c_up", "cdag_up"]])
def test_maps_over_the_zone_show_the_occupation_and_a_cut_below_zero(operators):
    env, grid = tn.contract(NEEL, 1), ATOMS.lattice.grid(2)
    spectra = [tn.excitations(env, ATOMS, k, operators) for k in grid]
    ax = tn.plots.structure_factor(grid, spectra, ax=axes())
    np.testing.assert_allclose(ax.collections[0].get_array(), 0.5)
    assert ax.figure.axes[1].get_ylabel() == r"$n(\mathbf{k})$"
    ax = tn.plots.constant_energy(grid, spectra, "c_up", energy=-3, eta=0.2, ax=axes())
    np.testing.assert_allclose(ax.collections[0].get_array(), lorentzian(0, 0) / 2)


def test_spins_keep_their_label_and_do_not_add_to_electrons(spectra):
    assert "S^{xx}" in tn.plots.cuts(spectra[1], "Sx", ax=axes()).get_ylabel()
    with pytest.raises(tn.InputError, match="each kind by itself"):
        tn.plots.cuts(spectra[1], ["Sx", "c_up"], ax=axes())
