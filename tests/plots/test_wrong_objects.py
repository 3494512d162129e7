"""Every plot and every neutron method refuses an object of the wrong kind with an InputError."""

import numpy as np
import pytest

import tnexci as tn
from tnexci import plots

EXPERIMENT = tn.neutron.Experiment(length=3.0, energy=1.0, fwhm=0.5)
OMEGA = np.linspace(0, 4, 5)


@pytest.fixture(scope="module")
def objects():
    state = tn.IPEPS(np.array([1.0, 0]).reshape(2, 1, 1, 1, 1))
    model = tn.spin_model({1: -1.0}, field=0.5)
    environment, path = tn.contract(state, 1), state.lattice.path(["G", "X"], 2)
    spectra = [tn.excitations(environment, model, k) for k in path]
    return {
        "scan": tn.scan_chi(state, model, [1, 2], k=(1.0, 0.0)),
        "scan without spectra": tn.scan_chi(state, model, [1, 2]),
        "state": state,
        "model": model,
        "lattice": state.lattice,
        "environment": environment,
        "experiment": EXPERIMENT,
        "poles": EXPERIMENT.poles(spectra[1]),
        "class": tn.Spectrum,
        "file name": "result.h5",
        "number": 1.5,
        "table": {"spectra": spectra},
        "spectrum": spectra[1],
        "spectra": spectra,
        "path": path,
    }


def draw(plot, **options):
    """Calls with the object in each place in turn, and the kinds that belong there."""

    def call(*args, **more):
        plot(*args, **options | more)

    calls = [
        (lambda x, o: call(x), {"spectrum"}),
        (lambda x, o: call(x, o["spectra"]), {"path"}),
        (lambda x, o: call(o["path"], x), {"spectra"}),
        (lambda x, o: call(o["path"], o["spectra"], neutron=x), {"experiment"}),
    ]
    if plot is not plots.powder:
        calls.append((lambda x, o: call(o["path"], o["spectra"], x), set()))
    return calls


SPECTRA = {"spectrum", "spectra"}
CALLS = {
    "poles": [(lambda x, o: EXPERIMENT.poles(x), SPECTRA)],
    "tensor": [(lambda x, o: EXPERIMENT.tensor(x, OMEGA), SPECTRA)],
    "intensity": [
        (lambda x, o: EXPERIMENT.intensity(x, OMEGA), SPECTRA),
        (lambda x, o: EXPERIMENT.intensity([x], OMEGA), {"spectrum"}),
        (lambda x, o: EXPERIMENT.intensity(o["spectra"], x), {"number"}),
        (lambda x, o: EXPERIMENT.intensity(o["spectra"], OMEGA, x), set()),
    ],
    "powder average": [(lambda x, o: EXPERIMENT.powder(x, OMEGA, [1.0]), set())],
    "zone_average": [(lambda x, o: EXPERIMENT.zone_average(x), set())],
    "bragg": [(lambda x, o: EXPERIMENT.bragg(x, 1.0), {"environment"})],
    "momenta": [(lambda x, o: EXPERIMENT.momenta(x), set())],
    "form_factor": [(lambda x, o: EXPERIMENT.form_factor(x), {"number"})],
    "basis_size": [(lambda x, o: plots.basis_size(x), {"spectrum"})],
    "chi_scan": [(lambda x, o: plots.chi_scan(x), {"scan", "scan without spectra"})],
    "dispersion": draw(plots.dispersion),
    "bands": draw(plots.bands),
    "cuts": draw(plots.cuts),
    "constant_energy": draw(plots.constant_energy, energy=1.0),
    "structure_factor": draw(plots.structure_factor),
    "powder": draw(plots.powder, neutron=EXPERIMENT),
}


@pytest.mark.parametrize("name", CALLS)
def test_wrong_objects_are_refused(objects, name):
    for call, accepted in CALLS[name]:
        for kind in sorted(set(objects) - accepted):
            with pytest.raises(tn.InputError):
                call(objects[kind], objects)


def test_a_scan_is_told_which_spectrum_to_give(objects):
    for call in (EXPERIMENT.intensity, plots.cuts):
        with pytest.raises(tn.InputError, match=r"scan\.spectra\[-1\]"):
            call(objects["scan"])
    assert EXPERIMENT.intensity(objects["scan"].spectra[-1]) > 0
