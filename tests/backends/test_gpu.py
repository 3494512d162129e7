"""These run by themselves on each engine that finds a GPU, and skip with the reason otherwise.

`python -m tests.scripts.gpu_checks` runs them all in a set time, with nothing installed.
"""

import json
import os
import pickle

import autoray
import numpy as np
import pytest

import tnexci as tn
from tests.scripts import regression
from tests.support.engines import available
from tests.support.running import job
from tests.support.samples import noise
from tnexci.cli import main
from tnexci.tensor.decompositions import svd

DEVICE = os.environ.get("TNEXCI_DEVICE", "cuda")


# The stand-in goes along so that these tests are themselves tested where there is no GPU.
@pytest.fixture(scope="module", params=["cupy", "torch", "jax", "strict"])
def gpu(request):
    return available(request.param, "cuda" if request.param == "strict" else DEVICE)


@pytest.fixture
def state():
    return tn.IPEPS(regression.tensor(2, 0.0), rotation="neel")


def _is_on_a_gpu(array):
    if autoray.infer_backend(array).endswith("strict_cupy"):
        return True
    if autoray.infer_backend(array) == "jax":
        return array.device.platform == "gpu"
    return "cuda" in str(array.device).lower()


@pytest.mark.parametrize("case", regression.CASES)
def test_gpu_repeats_the_stored_values(gpu, case):
    regression.check(case, gpu.name, gpu.device)


def test_environment_stays_on_the_gpu_in_double_precision(gpu, state):
    env = tn.contract(state, 5, gpu.name, gpu.device)
    copy = pickle.loads(pickle.dumps(env))
    for array in [*env.fixed_point.values.values(), *copy.fixed_point.values.values()]:
        assert _is_on_a_gpu(array) or DEVICE == "cpu"
        assert autoray.get_dtype_name(array) == "float64"
    assert copy.energy(tn.models.j1j2()) == pytest.approx(env.energy(tn.models.j1j2()), abs=1e-12)


def test_contraction_continues_across_devices(gpu, state):
    on_cpu = tn.contract(state, 5)
    on_gpu = tn.contract(state, 5, gpu.name, gpu.device, start=on_cpu)
    back = tn.contract(state, 5, start=on_gpu)
    assert max(on_gpu.steps, back.steps) < on_cpu.steps
    assert back.expectation("Sz") == pytest.approx(on_cpu.expectation("Sz"), abs=1e-9)


def test_optimiser_and_adaptive_solver_run_on_the_gpu(gpu):
    model = tn.models.j1j2()
    found = tn.optimize(model, 2, 8, backend=gpu.name, device=gpu.device)
    assert found.energy == pytest.approx(tn.contract(found.state, 8).energy(model), abs=1e-8)
    assert found.energy < -0.66  # the Néel state has −0.5
    on_gpu, on_cpu = (
        tn.excitations(tn.contract(found.state, 8, *engine), model, (1.1, 0.4), "Sy", "adaptive")
        for engine in [(gpu.name, gpu.device), ()]
    )
    assert on_gpu.lowest_pole("Sy") == pytest.approx(on_cpu.lowest_pole("Sy"), abs=1e-4)


def test_singular_matrix_on_the_gpu_gives_no_plausible_inverse(gpu):
    with gpu.scope():
        singular = gpu.asarray(np.ones((3, 3)))
        if gpu.name == "jax":  # it never raises, and the solvers refuse what is not finite
            assert not np.isfinite(gpu.to_numpy(autoray.do("linalg.inv", singular))).all()
        else:
            with pytest.raises((np.linalg.LinAlgError, RuntimeError)):
                autoray.do("linalg.inv", singular)


def test_gpu_that_does_not_exist_is_refused(gpu, state):
    with pytest.raises(tn.InputError, match="cuda:99"):
        tn.contract(state, 5, gpu.name, "cuda:99")


def test_compare_passes_on_the_gpu(gpu, state, tmp_path, capsys):
    state.save(file := tmp_path / "state.h5")
    options = f"--chi 5 --repeats 1 --json --backend {gpu.name} --device {gpu.device}"
    assert main(["compare", str(file), *options.split()]) == 0
    _, entry = json.loads(capsys.readouterr().out)["engines"]
    assert entry["status"] == "agrees" and entry["device"] == gpu.device
    assert entry["peak_device_memory"] or gpu.name == "strict" or DEVICE == "cpu"


def test_svd_on_the_gpu_resolves_values_down_to_the_cutoff(gpu):
    (u, _), (v, _) = (np.linalg.qr(noise((200, 200), seed)) for seed in (1, 2))
    exact = np.logspace(0, -12, 200)
    with gpu.scope():
        values = gpu.to_numpy(svd(gpu.asarray(u * exact @ v))[1])
    np.testing.assert_allclose(values, exact, rtol=1e-12, atol=1e-15)


def test_single_precision_on_the_gpu_keeps_its_seven_digits(gpu):
    x = noise((256, 256), 1).real.astype(np.float32)
    with gpu.scope():
        square = gpu.to_numpy(gpu.asarray(x) @ gpu.asarray(x))
    assert np.linalg.norm(square - x.astype(float) @ x) < 1e-5 * np.linalg.norm(square)


def test_a_full_gpu_raises_a_memory_error_and_computes_on(gpu):
    row = gpu.asarray(np.ones(2**23, np.float32))
    with pytest.raises(MemoryError), gpu.scope():
        gpu.to_numpy(row[:, None] * row)
    with gpu.scope():
        assert gpu.to_numpy(row[:2] + row[:2]).tolist() == [2, 2]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["variational", "rpa"])
def test_gpu_takes_the_path_of_large_jobs(gpu, method):
    """Loose solves in single precision, with the adaptive solver."""
    state, model = tn.example_state(3), tn.models.j1j2()
    on_gpu, on_cpu = (
        tn.excitations(tn.contract(state, 18, *engine), model, "X", "Sy", method=method)
        for engine in [(gpu.name, gpu.device), ()]
    )
    assert on_gpu.lowest_pole("Sy").energy == pytest.approx(on_cpu.lowest_pole("Sy").energy, 5e-3)


@pytest.mark.slow
def test_gpu_differentiates_the_svd(gpu, state):
    if not gpu.differentiates_svd:
        pytest.skip(f"{gpu.name} has no such derivative")
    env = tn.contract(state, 5, gpu.name, gpu.device)
    by_svd = tn.static_structure_factor(env, "X", "Sy", scheme="svd")
    exact = tn.static_structure_factor(tn.contract(state, 5), "X", "Sy")
    assert by_svd == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_workers_share_the_gpu(gpu, tmp_path):
    engine = {"backend": gpu.name, "device": gpu.device}
    on_gpu = tn.run(job(), tmp_path / "gpu.h5", workers=2, **engine)
    for one, other in zip(on_gpu.spectra, tn.run(job(), tmp_path / "cpu.h5").spectra, strict=True):
        assert one.lowest_pole("Sy") == pytest.approx(other.lowest_pole("Sy"), abs=1e-4)
