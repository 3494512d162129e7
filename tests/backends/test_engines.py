"""One calculation on every engine, and the manners of the registry.

JAX compiles anew for each shape, so there are only two states, both tiny.
"""

import functools
import pickle
import subprocess
import sys

import numpy as np
import pytest

import tnexci as tn
from tests.support.engines import ENGINES, available
from tests.support.samples import GENERIC, UP, bright_poles, ferromagnet, heisenberg, neel, skewed
from tnexci import engine

# A real state takes real and split tangents, and shared directions; a complex one takes neither.
CASES = {
    "real": (neel(), 3, [(np.pi, 0), GENERIC]),
    "complex": (skewed(), 4, [GENERIC]),
}


@functools.cache
def results(backend, case):
    tensor, chi, momenta = CASES[case]
    env, model = tn.contract(tn.IPEPS(tensor, rotation="neel"), chi, backend), heisenberg()
    found = {"energy": env.energy(model), "length": env.correlation_length()}
    for k in momenta:
        spectrum = tn.excitations(env, model, k, "Sy", "full")
        found[f"energies at {k}"] = spectrum.energies[:3]
        found[f"curve at {k}"] = spectrum.broadened("Sy", np.linspace(0, 6, 30), eta=0.3)
    if case == "complex":
        found["s"] = tn.static_structure_factor(env, GENERIC, "S+")
        found["mode"], found["norm"] = tn.single_mode(env, model, GENERIC, "Sy")
    return env, found


@pytest.mark.parametrize("case", CASES)
def test_engines_return_host_doubles(backend, case):
    env, found = results(backend, case)
    assert env.backend == backend
    for name, value in found.items():
        assert type(value) in (float, np.ndarray), name
        assert np.asarray(value).dtype == np.float64, name


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("other", [name for name in ENGINES if name != "numpy"])
def test_other_engines_agree_with_numpy(other, case):
    _, found = results(available(other).name, case)
    for name, expected in results("numpy", case)[1].items():
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=1e-7, err_msg=name)


def test_each_engine_finds_the_ferromagnets_magnon(backend):
    spectrum = tn.excitations(tn.contract(tn.IPEPS(UP), 1, backend), ferromagnet(), (1.0, 0), "S-")
    exact = [[1.7 - np.cos(1.0) + 0.3 * np.sin(1.0), 1]]
    np.testing.assert_allclose(bright_poles(spectrum, "S-"), exact, rtol=0, atol=1e-10)


def test_environments_move_between_processes_and_engines(backend):
    env, found = results(backend, "complex")
    copy = pickle.loads(pickle.dumps(env))
    assert copy.backend == backend
    for other in (copy, tn.contract(env.state, env.chi, "numpy", start=env)):
        assert other.energy(heisenberg()) == pytest.approx(found["energy"], abs=1e-10)


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_the_users_precision_is_left_alone(name):
    module = pytest.importorskip(name)
    tn.contract(tn.IPEPS(UP), 1, name).energy(ferromagnet())
    assert str(getattr(module, "numpy", module).ones(1).dtype).endswith("float32")


def test_an_unknown_device_is_refused(backend):
    with pytest.raises(tn.InputError, match="abacus"):
        tn.contract(tn.IPEPS(UP), 1, backend, "abacus")


def test_numpy_does_the_job_without_importing_another_engine():
    script = """
import sys, tnexci as tn
assert not [name for name in sys.modules if name.startswith("tnexci_backends")]
env = tn.contract(tn.IPEPS([[[[[1.0]]]], [[[[0.0]]]]]), 1)
tn.excitations(env, tn.models.j1j2(-1.0), "X", "S-")
assert not {"torch", "jax", "cupy"} & set(sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_a_missing_engine_names_its_install_command(monkeypatch, name):
    monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"tnexci_backends.{name}_engine", raising=False)
    monkeypatch.setattr(engine, "_load", engine._load.__wrapped__)  # forget what is loaded
    with pytest.raises(tn.InputError, match=f"not installed.*pip install .*{name}"):
        tn.contract(tn.IPEPS(UP), 1, name)
