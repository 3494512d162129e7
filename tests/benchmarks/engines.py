"""The optimiser against the last release, threads on a busy machine, and torch and JAX on a path.

Run as a script, it times the optimiser of whichever tnexci is on the path. So it imports
nothing from `tests` at the top.
"""

import importlib.util
import json
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import tnexci as tn
from tnexci.engine import get_engine
from tnexci.ground import lbfgs

ROOT = Path(__file__).resolve().parents[2]


def _search(path):
    """A published U(1) state taken to J2 = 0, or else the triangular state plus noise."""
    if path is not None:
        start = tn.load_state(path, rotation="neel")
        return tn.models.j1j2(), {"start": start, "symmetry": ["c4v", "u1"]}
    state = tn.load_state(ROOT / "tests/data/triangular_D3.h5")
    (tensor,) = state.tensors
    noise = np.random.default_rng(0).normal(size=tensor.shape)
    tensor = tensor + 0.05 * noise * np.linalg.norm(tensor) / np.linalg.norm(noise)
    start = tn.IPEPS(tensor, rotation=state.rotation, lattice=state.lattice)
    return tn.models.triangular_j1j2(), {"start": start}


def optimiser_steps(path, bond, chi, count):
    """The CPU time and the energy of each step."""
    (model, options), advance, times, energies = _search(path), lbfgs.advance, [], []

    def timed(here, pairs):
        if len(times) == count:
            raise KeyboardInterrupt  # the checks at the end of a search are no steps
        before = time.process_time()
        there = advance(here, pairs)
        times.append(time.process_time() - before)
        energies.append(there.energy)
        return there

    with mock.patch.object(lbfgs, "advance", timed), suppress(KeyboardInterrupt):
        tn.optimize(model, bond, chi, **options)
    return {"seconds": times, "energies": energies}


def beside_the_release(path, *sizes):
    from tests.benchmarks.release import in_the_release

    args = path and str(path), *sizes
    return {"old": in_the_release(__file__, *args), "new": optimiser_steps(*args)}


def _optimiser_row(bench, label, target, state, bond, chi, count):
    run = bench(beside_the_release, state, bond, chi, count)
    old, new = run["old"], run["new"]
    now, then = (np.mean(each["seconds"]) for each in (new, old))
    text = f"{now:.2f} s against {then:.2f} s: {then / now:.1f}×"
    text += f" (target {target}×)" if target else ""
    label = f"optimiser step, {label}, D = {bond}, χ = {chi}"
    bench.report(label, text, target and then / now >= target)
    # Not the last energy, since a search ends with a kick that raises it for a few steps.
    lowest, before = min(new["energies"]), min(old["energies"])
    text = f"{lowest:.6f} against {before:.6f}"
    bench.report(f"  lowest energy in {count} steps", text, lowest - before < 2e-5)


def optimiser(bench):
    _optimiser_row(bench, "U(1)", 3, "u1_j2-0.3_D5", 5, 64, 12)
    _optimiser_row(bench, "triangular", None, None, 3, 27, 20)


def beside_a_busy_process(path, chi):
    """Elapsed times with the default threads and with one, in turn."""
    state, times = tn.load_state(path, rotation="neel"), {"default": 0.0, "one": 0.0}
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            for name in ("one", "default", "default", "one"):
                with threadpool_limits(1 if name == "one" else None):
                    start = time.perf_counter()
                    tn.static_structure_factor(tn.contract(state, chi), (1.0, 0.5), "Sy")
                    times[name] += time.perf_counter() - start
        finally:
            busy.kill()
    return times


def threads(bench, cases=((2, 32), (3, 27), (4, 36))):
    for bond, chi in cases:
        run = bench(beside_a_busy_process, f"c4v_j2-0.0_D{bond}", chi, cores=2)
        ratio = run["default"] / run["one"]
        text = f"{run['default']:.1f} s against {run['one']:.1f} s: {ratio:.2f}× (target 1.3×)"
        bench.report(f"threads beside a busy process, D = {bond}", text, ratio <= 1.3)


def along_a_path(path, chi, count, backend):
    """From the call of `contract`, compilation included."""
    get_engine(backend)
    state, model = tn.load_state(path, rotation="neel"), tn.models.j1j2()
    start = time.process_time()
    env = tn.contract(state, chi, backend)
    momenta = state.lattice.path(["M", "X", "S", "G"], count)
    spectra = [tn.excitations(env, model, k, "Sy") for k in momenta]
    poles = [spectrum.lowest_pole("Sy").energy for spectrum in spectra]
    return {"seconds": time.process_time() - start, "poles": poles}


def paths(bench, bond=3, chi=36, count=10):
    case = along_a_path, f"c4v_j2-0.0_D{bond}", chi, count
    own = bench(*case, "numpy")
    for name, target in (("torch", 1.5), ("jax", 2)):
        if importlib.util.find_spec(name):
            run = bench(*case, name)
            ratio = run["seconds"] / own["seconds"]
            off = np.abs(np.divide(run["poles"], own["poles"]) - 1).max()
            text = f"{ratio:.2f}× NumPy's {own['seconds']:.0f} s (target {target}×)"
            text += f"; lowest poles off by {off:.2%}"
            bench.report(
                f"{count} momenta, D = {bond}, {name}", text, ratio <= target and off < 0.005
            )


if __name__ == "__main__":
    print(json.dumps(optimiser_steps(*json.loads(sys.argv[1]))))
