"""The RPA in runs, result files, tables, commands, plots and neutron intensities."""

import csv
import json

import numpy as np
import pytest

import tnexci as tn
from tests.support.samples import DOT, EAST, SOUTH, SZ, UP
from tnexci import cli
from tnexci.spectra.matrices import saved_columns
from tnexci.spectra.matrices.sums import LatticeSums

MODEL, NEEL = tn.models.j1j2(), tn.IPEPS(UP, rotation="neel")
COPPER = tn.neutron.Experiment(length=4, energy=10, fwhm=2)


def job(state=NEEL, model=MODEL, **spectrum):
    tables = {"model": model, "state": state, "contraction": {"chi": 4}}
    return tables | {"spectrum": {"method": "rpa", **spectrum}}


@pytest.fixture(scope="module")
def along(tmp_path_factory):
    return tn.run(job(path="M,X,G,M", points=13), tmp_path_factory.mktemp("rpa") / "a.h5")


def test_a_result_holds_what_the_library_computes(tmp_path):
    state, options = tn.example_state(2), {"operators": "Sy", "solver": "adaptive"}
    tn.run(job(state, momenta=["M", "1,0.4"], **options), tmp_path / "a.h5")
    for stored in tn.load_result(tmp_path / "a.h5").spectra:
        fresh = tn.excitations(tn.contract(state, 4), MODEL, stored.k, method="rpa", **options)
        assert stored.method == "rpa" and isinstance(stored, tn.Spectrum)
        for name in ("weights", "first_moments", "susceptibility"):
            np.testing.assert_allclose(getattr(stored, name)("Sy"), getattr(fresh, name)("Sy"))
        np.testing.assert_allclose(stored.numerical_errors, fresh.numerical_errors, atol=1e-9)


def test_methods_are_never_mixed_in_one_result(along):
    with pytest.raises(tn.InputError, match="method = rpa"):
        tn.run(job(path="M,X,G,M", points=13, method="variational"), along.file)


def test_an_interrupted_momentum_goes_on_from_columns_of_its_own_method(tmp_path, monkeypatch):
    def spectrum(method):
        env = tn.contract(tn.example_state(2), 4)
        return tn.excitations(env, MODEL, (1, 0.4), "Sy", method=method, checkpoint=tmp_path)

    monkeypatch.setattr(saved_columns, "INTERVAL", 0)
    variational, first = spectrum("variational"), spectrum("rpa")
    monkeypatch.setattr(LatticeSums, "_shifted", lambda *_: pytest.fail("solved again"))
    np.testing.assert_array_equal(spectrum("rpa").energies, first.energies)
    assert first.energies[0] < variational.energies[0] - 0.01


def test_table_has_first_moments_and_unstable_modes(along, tmp_path):
    def rows(result):
        result.to_csv(tmp_path / "a.csv")
        return list(csv.DictReader((tmp_path / "a.csv").read_text(encoding="utf-8").splitlines()))

    at_m = [row for row in rows(along) if row["index"] == "0"]
    assert sorted(float(row["weight_Sy"]) for row in at_m) == [0, np.inf]
    assert sum(float(row["first_moment_Sy"]) for row in at_m) == pytest.approx(1)
    bond = DOT - 0.5 * np.kron(SZ, SZ)
    easy_plane = job(model=tn.Model({EAST: bond, SOUTH: bond}), momenta=["M"], operators="Sy")
    with pytest.warns(tn.PhysicsWarning, match="unstable"):
        result = tn.run(easy_plane, tmp_path / "b.h5")
    assert result.spectra[0].instabilities == pytest.approx([np.sqrt(3)])
    (row,) = [row for row in rows(result) if row["status"] == "unstable"]
    assert float(row["growth_rate"]) == pytest.approx(np.sqrt(3)) and row["format_version"] == "2"


def command(capsys, *words):
    assert cli.main([*words, "--json", "--quiet"]) == 0
    return json.loads(capsys.readouterr().out)


def test_commands_take_the_method(capsys):
    words = "--method", "rpa", "--k", "M", "--operator", "Sy"
    (found,) = command(capsys, "spectrum", "--chi", "4", *words)["spectra"]
    assert (found["method"], found["energies"][0], found["instabilities"]) == ("rpa", 0, [])
    assert found["first_moments"]["Sy"][0] > 0.8
    scan = command(capsys, "scan", "--chi", "4,6", *words)
    assert scan["lowest_poles"]["Sy"]["energies"] == [0, 0]
    velocity = command(capsys, "velocity", "--chi", "4", "--k", "M")["velocity"]
    assert velocity == pytest.approx(1.6588, rel=0.01)
    words = *words, "--backend", "numpy,strict", "--chi", "4", "--repeats", "1"
    assert command(capsys, "compare", *words)["passed"]


@pytest.mark.parametrize("neutron", [None, COPPER])
def test_a_zero_mode_does_not_set_the_scale_of_a_plot(along, neutron):
    from matplotlib.figure import Figure

    for log in (True, False):
        ax = tn.plots.dispersion(along, log=log, neutron=neutron, ax=Figure().add_subplot())
        values, top = ax.collections[0].get_array(), ax.collections[0].get_clim()[1]
        assert np.isfinite(values.filled(np.nan)).all()
        assert top < 20 * np.median(values.data.max(axis=0))
    ax = tn.plots.bands(along, neutron=neutron, ax=Figure().add_subplot())
    marks = ax.collections[0]
    assert np.isfinite(marks.get_sizes()).all() and marks.get_sizes().min() > 0
    assert [0, 0] in marks.get_offsets().tolist()
    tn.plots.cuts(along, neutron=neutron, ax=Figure().add_subplot())
    tn.plots.basis_size(along.spectra[0], ax=Figure().add_subplot())


def test_neutron_intensity_is_continuous_through_a_goldstone_mode():
    env, omega = tn.contract(NEEL, 1), np.linspace(0, 30, 601)
    at, near = (tn.excitations(env, MODEL, (np.pi - q, np.pi), method="rpa") for q in (0, 1e-3))
    curve = COPPER.intensity(at, omega)
    np.testing.assert_allclose(curve, COPPER.intensity(near, omega), atol=1e-3 * curve.max())
    # Its first moment is that of Sx and of Sy, each 10 meV and half seen, times g².
    assert np.trapezoid(omega * curve, omega) == pytest.approx(4 * 10, rel=1e-6)
    poles = COPPER.poles(at)
    assert np.isinf(poles.intensities).all() and not np.isnan(poles.tensors).any()
    assert COPPER.intensity(at) == 0


@pytest.mark.filterwarnings("ignore:energies change", "ignore:between the solved momenta")
def test_zone_average_keeps_the_first_moment_with_a_zero_mode_on_the_grid():
    env, omega = tn.contract(NEEL, 1), np.linspace(0, 40, 401)
    spectra = [tn.excitations(env, MODEL, k, method="rpa") for k in MODEL.lattice.grid(4)]
    local = COPPER.zone_average(spectra, omega)[:, 1, 1].real
    assert np.trapezoid(omega * local, omega) == pytest.approx(10 * 0.5, rel=1e-6)
    assert np.isfinite(COPPER.powder(spectra, omega, [0.5, np.sqrt(2) * np.pi / 4])).all()


def test_a_spectrum_with_only_unstable_modes_has_no_basis_to_draw():
    with pytest.warns(tn.PhysicsWarning, match="unstable"):
        spectrum = tn.excitations(tn.contract(NEEL, 1), tn.models.xxz(jz=0.7), "M", method="rpa")
    with pytest.raises(tn.InputError, match="no states"):
        tn.plots.basis_size(spectrum)
