"""Intensities along cuts and of a powder, with a scale and a background."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.support.fitting import MOMENTA, NEUTRON, OMEGA, TRUTH, binned, job, square, values


@pytest.mark.parametrize("is_powder", [False, True])
def test_spin_waves_give_back_couplings_scale_and_background(is_powder, tmp_path):
    model = tn.spin_model(**square()["model"], parameters=TRUTH)
    waves, experiment = tn.spin_waves(model, MOMENTA), tn.neutron.Experiment(**NEUTRON)
    if is_powder:
        q = np.linspace(0.5, 1.7, 7)
        data = binned(experiment.powder(waves[0], OMEGA, q, directions=100), Q=q)
    else:
        data = binned(experiment.intensity(waves, OMEGA), kx=MOMENTA[:, 0], ky=MOMENTA[:, 1])
    whole = job(data, model=square(J1=1.1, J2=0.15, delta=1.1), directions=100)
    fit = tn.fit(whole | {"neutron": NEUTRON}, tmp_path / "fit.h5")
    assert values(fit) == pytest.approx(TRUTH, rel=1e-4)
    assert [fit.scale, *fit.background] == pytest.approx([3, 0.5], rel=1e-4)
    assert fit.degrees_of_freedom == len(data["energy"]) - 5
    _, lower = tn.plots.fit(tn.load_fit(tmp_path / "fit.h5"), ax=Figure().add_subplot()).child_axes
    assert ("|Q|" in lower.get_xlabel()) == is_powder


def test_peaks_that_start_far_from_the_data_find_them(tmp_path):
    """At D = 1 the RPA is spin-wave theory."""
    waves = tn.spin_waves(tn.spin_model(**square()["model"], parameters=TRUTH), MOMENTA[:2])
    signal = tn.neutron.Experiment(**NEUTRON).intensity(waves, OMEGA)
    data = binned(signal, kx=MOMENTA[:2, 0], ky=MOMENTA[:2, 1])
    whole = job(data, ["J1"], square(**TRUTH | {"J1": 1.7})) | {"neutron": NEUTRON}
    fit = tn.fit(whole | {"state": {"D": 1, "rotation": "neel"}}, tmp_path / "fit.h5")
    assert [values(fit)["J1"], fit.scale] == pytest.approx([1, 3], rel=1e-4) and fit.D == 1
    assert fit.parameters["J1"].error == pytest.approx(fit.spin_waves.parameters["J1"].error, 0.01)
    assert tn.plots.fit(tn.load_fit(tmp_path / "fit.h5"), ax=Figure().add_subplot()).child_axes
