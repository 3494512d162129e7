"""A mistyped size or magnitude is refused, and does not hang, exhaust the memory or overflow."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.running import along, job

MANY = np.linspace(0, 3, 10**5)


def ferromagnet(strength=1.0):
    return job(
        model={"j1": -strength},
        state={"example": None, "D": 1, "pattern": "0"},
        spectrum={"momenta": None, "operators": None, "grid": 4},
    )


def experiment(**changes):
    return tn.neutron.Experiment(**{"length": 3, "energy": 1, "fwhm": 0.5} | changes)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return tn.run(ferromagnet(), tmp_path_factory.mktemp("grid") / "result.h5")


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        (job(spectrum=along(5, ["G", [1e5, 0]]) | {"interpolate": 0.1}), "corner.*within 50"),
        (job(spectrum={"momenta": ["1e20,0"]}), "momentum must lie within"),
        (job(state={"example": None, "D": 1, "rotation": "1e15,0:y"}), "momentum must lie within"),
        (job(spectrum={"eta": 1e300}), "eta must be from"),
        (job(spectrum={"window": [0, 1e300]}), "window must be at most"),
        (job(contraction={"chi": 10**400}), "chi must be at most"),
        (job(contraction={"memory": 1e308}), "memory must be from"),
        (job(neutron={"length": 3, "energy": 1e300}), "energy must be from"),
        (job(neutron={"length": 1e-300}), "length must be from"),
        (job(neutron={"length": 3, "g": 1e300}), "g must be at most"),
        (job(neutron={"length": 3, "q_fwhm": 1e-20}), "q_fwhm.*too fine"),
        (ferromagnet(1e300), "at most 1e\\+50"),
        (ferromagnet(1e-300), "largest coupling must be from"),
    ],
)
def test_a_run_file_is_refused_before_any_work(tables, cause):
    with pytest.raises(tn.InputError, match=cause):
        tn.estimate_run(tables)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: experiment().powder(x, MANY, MANY), "fewer Q"),
        (lambda x: experiment(q_fwhm=1e-6).powder(x, [1.0], MANY), "fewer Q"),
        (lambda x: experiment().intensity(x, MANY, np.ones((10**5, 2))), "fewer Q"),
        (lambda x: experiment(q_fwhm=1e3).powder(x, [1.0], [1.0]), "steps of the grid"),
        (lambda x: experiment().intensity(x, [1.0], (1e20, 0)), "Brillouin zones"),
        (lambda x: tn.plots.constant_energy(x, energy=1e300), "energy must be at most"),
        (lambda x: tn.scan_D(x.model, range(1, 10**9)), "at most 1048576 items"),
        (lambda x: tn.scan_chi(x.state, x.model, range(1, 10**9)), "at most 1048576 items"),
        (lambda _: tn.Lattice(1e-300 * np.eye(2)), "length of a primitive vector"),
    ],
)
def test_so_is_a_call(call, cause, result, monkeypatch):
    monkeypatch.setattr("tnexci.neutron.resolution.free_memory", lambda: 2**34)
    with pytest.raises(tn.InputError, match=cause):
        call(result)


def test_couplings_may_still_be_in_joules(tmp_path):
    """A ferromagnet's magnon is at J (2 − cos kx − cos ky)."""
    tables = ferromagnet(1.6e-22) | {"spectrum": {"momenta": ["X"]}}
    (spectrum,) = tn.run(tables, tmp_path / "a.h5").spectra
    assert spectrum.energies[0] / 1.6e-22 == pytest.approx(2)
