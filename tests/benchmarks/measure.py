"""The measurements. Each runs in a process of its own and returns plain numbers."""

import functools
import itertools
import math
import os
import resource
import time
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np

import tnexci as tn
from tests.benchmarks.release import summary
from tnexci.ctm.convergence.iteration import iterate, open_boundary
from tnexci.ctm.graph import Layout
from tnexci.derivatives.response import Response
from tnexci.derivatives.shift import Shift
from tnexci.engine import get_engine
from tnexci.spectra.matrices.sums import LatticeSums


def usable_cores():
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count()))


def pin(cores):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, usable_cores()[-cores:])


def clock():
    """On one core, CPU time: it is the elapsed time, less whatever other processes took."""
    return time.process_time() if len(usable_cores()) == 1 else time.perf_counter()


def median_seconds(work, repeats):
    work()  # compiles, and warms the caches
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return float(np.median(times))


def matmul_gflops():
    """The yardstick: NumPy's rate on large real matrices."""
    x = np.random.default_rng(0).random((1200, 1200))
    return 2 * len(x) ** 3 / median_seconds(lambda: x @ x, 7) / 1e9


def load(path):
    return tn.load_state(Path(path), rotation="neel")


def kernel(path, chi, backend="numpy", sites=1):
    """One real tangent through J and through its transpose, in all four directions."""
    state = load(path)
    state = tn.IPEPS([state.tensors[0]] * sites, [list(range(sites))])
    env = tn.contract(state, chi, backend, tolerance=1e-5)
    engine, shift = get_engine(backend), Shift((np.pi, 0.0))
    d, bond = state.tensors[0].shape[:2]
    with engine.scope():
        response = Response(env.fixed_point)
        size = sum(math.prod(response.values[key].shape) for key in response.boundary)
        row = engine.asarray(np.random.default_rng(0).random((1, size)))
        how = shift, response.jacobian, response.packing()
        both = median_seconds(
            lambda: engine.to_numpy(response.pull(response.push(row, *how), *how)), 15
        )
    # The fewest multiply-adds that J needs, rather than the few more that are carried out.
    flops = 2 * 4 * sites * (9 * env.chi**3 * bond**4 + 4 * env.chi**2 * bond**6 * d)
    rate = 2 * flops / both / 1e9
    return {"chi": env.chi, "seconds": both / 2, "share": rate / matmul_gflops()}


def spectrum(path, j2, chi, k, backend="numpy", doubled=False, **options):
    """S^yy, timed from the call of `contract`. With `doubled`, also from twice the columns."""
    get_engine(backend)  # importing an engine is not part of the job
    state, model, k = load(path), tn.models.j1j2(j2=j2), np.pi * np.array(k)
    before, options = matmul_gflops(), options | {"progress": True}
    with mock.patch.object(LatticeSums, "apply", remembering(LatticeSums.apply)):
        start = clock()
        env = tn.contract(state, chi, backend, progress=True)
        contracted = clock()
        found = tn.excitations(env, model, k, "Sy", **options)
        result = {
            "seconds": clock() - start,
            "ctm_seconds": contracted - start,
            "gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
            "gflops": (before + matmul_gflops()) / 2,
            "chi": env.chi,
            **summary(found),
        }
        if doubled:
            more = tn.excitations(env, model, k, "Sy", min_columns=2 * found.columns, **options)
            result["doubled"] = summary(more)
    return result


def both_methods(path, chi, solver, make_complex=False):
    """The time of each method for S^yy at a generic momentum, from the call of `contract`."""
    state, model = load(path), tn.models.j1j2()
    if make_complex:  # the same state, with a phase on each bond state and its inverse opposite
        phases = np.exp(0.7j * np.arange(state.tensors[0].shape[1]))
        tensor = np.einsum("pnesw,e,w->pnesw", state.tensors[0], phases, phases.conj())
        state = tn.IPEPS(tensor, rotation="neel")
    found = {}
    for method in ("variational", "rpa"):
        start = clock()
        env = tn.contract(state, chi)
        spectrum = tn.excitations(
            env, model, (0.4 * np.pi, 0.3 * np.pi), "Sy", solver, method=method
        )
        found[method] = {"seconds": clock() - start, "columns": spectrum.columns}
    return found


def goldstone(path, chi):
    """The velocity at M and the transverse susceptibility, in the RPA."""
    env, model = tn.contract(load(path), chi), tn.models.j1j2()
    uniform = tn.excitations(env, model, "G", "Sy", method="rpa", tolerance=0.01)
    return {
        "chi": env.chi,
        "lowest": uniform.energies[0],
        "velocity": tn.goldstone_velocity(env, model, "M"),
        "susceptibility": uniform.susceptibility("Sy"),
    }


def remembering(apply):
    """Spares the run with twice the columns from repeating the first half."""
    known = {}

    @functools.wraps(apply)
    def remembered(problem, k, rows, *rest):
        key = k, rows.tobytes()
        if key not in known:
            known[key] = apply(problem, k, rows, *rest)
        return known[key]

    return remembered


def memory_against_steps(path, chi, steps):
    """The most memory that arrays hold during this many CTM steps."""
    state, engine = load(path), get_engine("numpy")
    layout, tensors = Layout(state.cell), state.site_tensors
    tracemalloc.start()
    run = iterate(engine, layout, tensors, chi, open_boundary(engine, layout, tensors))
    for _ in itertools.islice(run, steps):
        pass
    return {"mib": tracemalloc.get_traced_memory()[1] / 2**20}
