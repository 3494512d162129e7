"""These run by themselves on each engine that finds a GPU, and skip with the reason otherwise."""

import json
import pickle

import autoray
import numpy as np
import pytest

import tnexci as tn
from tests.scripts import regression
from tests.support.engines import available
from tnexci.cli import main


# The stand-in goes along so that these tests are themselves tested where there is no GPU.
@pytest.fixture(scope="module", params=["cupy", "torch", "jax", "strict"])
def gpu(request):
    return available(request.param, "cuda")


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
    env = tn.contract(state, 5, gpu.name, "cuda")
    copy = pickle.loads(pickle.dumps(env))
    for array in [*env.fixed_point.values.values(), *copy.fixed_point.values.values()]:
        assert _is_on_a_gpu(array) and autoray.get_dtype_name(array) == "float64"
    assert copy.energy(tn.models.j1j2()) == pytest.approx(env.energy(tn.models.j1j2()), abs=1e-12)


def test_contraction_continues_across_devices(gpu, state):
    on_cpu = tn.contract(state, 5)
    on_gpu = tn.contract(state, 5, gpu.name, "cuda", start=on_cpu)
    back = tn.contract(state, 5, start=on_gpu)
    assert max(on_gpu.steps, back.steps) < on_cpu.steps
    assert back.expectation("Sz") == pytest.approx(on_cpu.expectation("Sz"), abs=1e-9)


def test_optimiser_and_adaptive_solver_run_on_the_gpu(gpu):
    model = tn.models.j1j2()
    found = tn.optimize(model, 2, 8, backend=gpu.name, device="cuda")
    assert found.energy == pytest.approx(tn.contract(found.state, 8).energy(model), abs=1e-8)
    assert found.energy < -0.66  # the Néel state has −0.5
    on_gpu, on_cpu = (
        tn.excitations(tn.contract(found.state, 8, *engine), model, (1.1, 0.4), "Sy", "adaptive")
        for engine in [(gpu.name, "cuda"), ()]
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
    options = f"--chi 5 --repeats 1 --json --backend {gpu.name} --device cuda"
    assert main(["compare", str(file), *options.split()]) == 0
    _, entry = json.loads(capsys.readouterr().out)["engines"]
    assert entry["status"] == "agrees" and entry["device"].startswith("cuda")
    assert entry["peak_device_memory"] > 0 or gpu.name == "strict"  # which allocates nothing
