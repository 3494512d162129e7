"""Plots of spin waves and of crystals, and runs of them with a [neutron] section."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import tnexci as tn
from tests.support.crystals import jarosite, stacked_squares, tetragonal
from tnexci import plots
from tnexci.cli import main

SHARP = tn.neutron.Experiment(fwhm=0.3)
CRYSTAL = {
    "cell": [3.8, 3.8, 6.5, 90, 90, 90],
    "space_group": "P4/mmm",
    "spins": [{"position": [0, 0, 0], "spin": 0.5, "ion": "Cu2+"}],
}
BONDS = [{"shell": 1, "exchange": "J"}, {"step": [0, 0, 1], "exchange": 0.1}]
JOB = {"crystal": CRYSTAL, "parameters": {"J": 1.0}, "model": {"bonds": BONDS}}


def axes():
    return Figure().add_subplot()


def magnon(h, k, l, j=1.0):  # noqa: E741
    gamma = j * (np.cos(2 * np.pi * h) + np.cos(2 * np.pi * k)) + 0.1 * np.cos(2 * np.pi * l)
    return np.sqrt((2 * j + 0.1) ** 2 - gamma**2)


@pytest.mark.parametrize("neutron", [None, SHARP])
def test_a_path_shows_the_magnon(neutron):
    model = stacked_squares()
    path = model.crystal.path(["1/3, 1/3, 0", (0.5, 0, 0), (0.5, 0, 0.5)], 7)
    spectra, expected = tn.spin_waves(model, path), magnon(*path.momenta.T)
    ax = plots.dispersion(path, spectra, neutron=neutron, ax=axes())
    mesh = ax.collections[0]
    assert_allclose(
        mesh.get_coordinates()[mesh.get_array().argmax(axis=0), 0, 1], expected, atol=0.02
    )
    assert ax.get_xticklabels()[0].get_text() == "(1/3, 1/3, 0)"
    ax = plots.bands(path, spectra, neutron=neutron, ax=axes())
    assert_allclose(ax.collections[0].get_offsets()[:, 1], expected)
    (line,) = plots.cuts(path, spectra, k="1.2, 0.1, 3", neutron=neutron, ax=axes()).lines
    peak = line.get_xdata()[line.get_ydata().argmax()]
    assert peak == pytest.approx(magnon(1.2, 0.1, 3), abs=0.02)


def test_a_map_of_any_plane_names_its_axes():
    model = stacked_squares()
    momenta = [(h, h + 1, l) for h in (0.1, 0.2, 0.4) for l in (0, 0.3, 1)]  # noqa: E741
    spectra = tn.spin_waves(model, momenta)
    ax = plots.constant_energy(momenta, spectra[:1], energy=1.3, neutron=SHARP, ax=axes())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("(H, H, 0) + (0, 1, 0)", "(0, 0, L)")
    assert_allclose([ax.get_xlim(), ax.get_ylim()], [(0.1, 0.4), (0, 1)], atol=1e-9)
    assert_allclose(ax.collections[0].get_array(), SHARP.intensity(spectra, 1.3))
    with pytest.raises(tn.InputError, match="within one plane"):
        plots.structure_factor([*momenta, "G"], [*spectra, *tn.spin_waves(model, ["G"])], ax=axes())
    with pytest.raises(tn.InputError, match="of spin waves, and has no basis"):
        plots.basis_size(spectra[0], ax=axes())


def test_a_lattices_map_has_the_weights_of_each_zone():
    model = tn.spin_model({1: -1.0}, lattice="honeycomb", field=0.5)
    grid = model.lattice.grid(4)
    cells = plots.structure_factor(grid, tn.spin_waves(model, grid), "Sx", ax=axes()).collections[0]
    assert len(cells.get_array()) > len(grid)
    assert_allclose(cells.get_array(), 0.25)


def test_a_crystals_bonds_are_drawn_by_kind():
    def legend(given):
        return [
            text.get_text() for text in plots.lattice(given, ax=axes()).get_legend().get_texts()
        ]

    assert legend(jarosite()) == [
        "length 3.665 Å: exchange 3.18; |dm| 0.278",
        "length 6.348 Å: exchange 0.11",
    ]
    assert [text.split(", ")[1] for text in legend(tetragonal())] == ["3.8 Å", "5.374 Å", "6.5 Å"]


def test_a_run_of_spin_waves_serves_the_command_and_horace(tmp_path):
    neutron = {"temperature": 5, "channel": "spin-flip", "polarization": "Q"}
    job = JOB | {"spectrum": {"method": "spin-waves", "grid": 3}, "neutron": neutron}
    result = tn.run(job, file := str(tmp_path / "waves.h5"))
    for options in [], ["--k", "0.5,0,1.5", "--neutron", "polarization=-Q,fwhm=0.5"]:
        assert main(["plot", file, "--force", *options]) == 0
    h, l = np.array([[0.1, 0.3], [1.2, 0.5]]), np.array([0.0, 0.7])  # noqa: E741
    energies, intensities = result.dispersion(h, 0.2, l)
    assert_allclose(energies, [magnon(h, 0.2, l)] * 2)
    expected = result.experiment.intensity(result, Q=(0.5, 0.2, 0.7))
    assert intensities[:, 1, 1].sum() == pytest.approx(expected)
    assert_allclose(result.dispersion(0.1, 0.2, 0.3, [2.0])[0], [magnon(0.1, 0.2, 0.3, 2)] * 2)
    with pytest.raises(tn.InputError, match="in this order: J"):
        result.dispersion(0.1, 0.2, 0.3, [2.0, 1.0])


def test_a_run_of_a_layer_solves_what_its_domains_need(tmp_path):
    state = {"D": 1, "rotation": "neel"}
    spectrum = {"method": "rpa", "momenta": [[0.3, 0.1, 0.2]]}
    turn = [[0, 0, 1], [0, 1, 0], [-1, 0, 0]]
    neutron = {"domains": [np.eye(3).tolist(), turn], "fwhm": 0.3}
    result = tn.run(
        JOB | {"state": state, "spectrum": spectrum, "neutron": neutron}, tmp_path / "r.h5"
    )
    expected = [magnon(0.3, 0.1, 0.2), magnon(0.2 * 3.8 / 6.5, 0.1, 0.3 * 6.5 / 3.8)]
    assert_allclose(result.dispersion(0.3, 0.1, 0.2)[0], np.repeat(sorted(expected), 2), atol=1e-4)
    (line,) = plots.cuts(result, k=(1.3, 0.1, 0.7), ax=axes()).lines
    assert line.get_xdata()[line.get_ydata().argmax()] == pytest.approx(
        magnon(0.3, 0.1, 0.7), abs=0.02
    )
    assert_allclose(np.abs(result.experiment.bragg(result, 1.3).Q[0]), 0.5, atol=0.4)
    with pytest.raises(tn.InputError, match="only spin waves"):
        result.dispersion(0.3, 0.1, 0.2, {"J": 2})


def test_a_lattices_indices_are_those_of_its_reciprocal_vectors(tmp_path):
    job = {
        "model": {"bonds": [{"shell": 1, "exchange": -1}]},
        "spectrum": {"method": "spin-waves", "momenta": ["G"]},
    }
    result = tn.run(job, tmp_path / "waves.h5")
    assert_allclose(result.dispersion([0.5, 0.5], [0, 0.5], 0)[0], [[2, 4]])
    with pytest.raises(tn.InputError, match="l must be 0"):
        result.dispersion(0.5, 0, 1)
