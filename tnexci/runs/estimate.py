"""What a job will cost, from counts of operations and this machine's rate on matrix products."""

import math
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil

from tnexci import memory as sizes
from tnexci.ctm.contract import stand_in
from tnexci.derivatives.shift import is_time_reversal_invariant
from tnexci.engine import Engine
from tnexci.runs.archive.pieces import Archive, item_of
from tnexci.runs.job.description import Job, read_job
from tnexci.runs.job.groups import Group
from tnexci.runs.rounds import Rounds
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.plan import Channel, Plan
from tnexci.spectra.sharing import SolvedBlocks
from tnexci.support.checks import whole_number
from tnexci.system.state import IPEPS
from tnexci.system.state_file import read_state

# Fitted to the timings in docs/performance.md and docs/ground-states.md.
_SHARE = 0.5  # of the matrix-product rate, that the kernel reaches
_OVERHEAD = 3e-4  # seconds per kernel and site, spent in Python
_KERNELS_PER_SOLVE = 45
_WINDOW = 140  # operations per solve, over χ³D⁶, of terms that need a 2 × 2 window
_KERNELS_PER_CONTRACTION = 100
_KERNELS_PER_SEARCH = {True: 2600, False: 12000}  # with and without the C4v constraint
_SAMPLE = 24  # groups whose solves are counted; the others are taken to be like them


@dataclass(frozen=True)
class Estimate:
    """What is left of a job, and roughly what it costs. Made by `tnexci.estimate_run`.

    Attributes:
        momenta: How many the job has, with those that its domains add.
        done: How many of them are saved already.
        distinct: How many calculations the others need. Momenta that share their solves are one.
            With `interpolate` it is the number that the run is expected to choose.
        chi: The χ that the figures are for. For "auto" it is a guess until the contraction is done.
        seconds: The time left, with this many workers.
        memory: The GiB that each worker needs.
        available: The GiB that each could use if all ran on this machine.
    """

    momenta: int
    done: int
    distinct: int
    chi: int
    seconds: float
    memory: float
    available: float


def estimate_run(
    job: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str] | None = None,
    *,
    workers: int = 1,
    backend: str | None = None,
    device: str | None = None,
) -> Estimate:
    """Check a job as `run` would, and estimate its time and memory. Nothing is written.

    With an `output`, only what is not saved there counts. Each worker is taken to be as fast as one
    core of this machine, or as its device.
    """
    return estimate(read_job(job, backend, device), output, whole_number("workers", workers))


def estimate(job: Job, output: Any, workers: int) -> Estimate:
    state, chi, archive = _saved(job, output)
    saved = set(archive.files if archive else ())
    missing = [k for k in job.needed if item_of(k) not in saved]
    sums = LatticeSums(stand_in(state, chi), job.model, job.spectrum)
    groups, rate = Rounds(job, sums, archive).expected(), _rate(job.engine)
    seconds, search = 0.0, job.ground.search
    if search is not None and "state" not in saved:
        count = _KERNELS_PER_SEARCH["c4v" in search.symmetry]
        seconds += count * _kernel(state, search.chi, rate)
        if job.below is not None:
            lower = None if output is None else Archive(job, output).below
            seconds += estimate(
                job.below, lower if lower and lower.parent.exists() else None, workers
            ).seconds
    if "environment" not in saved:
        seconds += _KERNELS_PER_CONTRACTION * _kernel(state, chi, rate)
    if sample := groups[:: math.ceil(len(groups) / _SAMPLE) or 1]:
        each = np.mean([_group_seconds(sums, job, group, rate) for group in sample])
        seconds += float(each) * math.ceil(len(groups) / workers)
    program = psutil.Process().memory_info().rss if job.engine.device == "cpu" else 0
    return Estimate(
        momenta=len(job.needed),
        done=len(job.needed) - len(missing),
        distinct=len(groups),
        chi=chi,
        seconds=seconds,
        memory=(working_memory(sums, job.engine) + program) / sizes.GIB,
        available=sizes.budget(job.engine, job.contraction.memory) / workers / sizes.GIB,
    )


def working_memory(sums: LatticeSums, engine: Engine) -> float:
    """The bytes without which a worker on this engine could not solve for a general momentum."""
    return engine.memory_overhead * sum(sums.footprint(4)[:2])


def _saved(job: Job, output: Any) -> tuple[IPEPS, int, Archive | None]:
    """The state and χ, as far as they are known, and what is saved."""
    state, chi = job.ground.state, job.contraction.chi
    bond = sizes.bond_dimension(state)
    chi = 1 if bond == 1 else 4 * bond**2 if isinstance(chi, str) else chi
    if output is None:
        return state, chi, None
    archive = Archive(job, output)
    archive.scan()
    if "state" in archive:
        with archive.read("state") as group:
            state = IPEPS(*read_state(group))
    if "environment" in archive:
        with archive.read("environment") as group:
            chi = int(group.attrs["chi"])
    return state, chi, archive


def _rate(engine: Engine) -> float:
    """Operations per second on real matrices, with one thread where that can be set."""
    from threadpoolctl import threadpool_limits

    # On a CPU the process's own time, which other programs do not stretch.
    size, clock = (500, time.process_time) if engine.device == "cpu" else (4000, time.perf_counter)
    with engine.scope(), threadpool_limits(1):
        x = engine.asarray(np.ones((size, size)))
        engine.to_numpy((x @ x)[:1, :1])  # compiles, and wakes the device
        start, count = clock(), 0
        while (spent := clock() - start) < 0.05:
            engine.to_numpy((x @ x)[:1, :1])
            count += 1
    return _SHARE * 2 * size**3 * count / spent


def _kernel(state: IPEPS, chi: int, rate: float) -> float:
    """Seconds for one real tangent to pass through a CTM step."""
    bond = sizes.bond_dimension(state)
    operations = 8 * (9 * chi**3 * bond**4 + 4 * chi**2 * bond**6 * state.physical_dim)
    return state.cell.size * (operations / rate + _OVERHEAD)


def _group_seconds(sums: LatticeSums, job: Job, group: Group, rate: float) -> float:
    problems = SolvedBlocks().problems(Plan(sums, k, job.spectrum) for k in group)
    return sum(_seconds(own.plan, own.channel, rate) for own in problems if own.plan)


def _seconds(plan: Plan, channel: Channel, rate: float) -> float:
    state, chi = plan.sums.state, plan.sums.env.chi
    bond, solve = sizes.bond_dimension(state), _KERNELS_PER_SOLVE * _kernel(state, chi, rate)
    if any(window.height > 1 for window in plan.sums.hamiltonian(4).windows):
        solve += 2 * state.cell.size * _WINDOW * chi**3 * bond**6 / rate
    (k, seeds, is_source, _), reached, most = channel, plan.reached(channel), math.inf
    if plan.goal is not None and seeds is not None:
        most = max(3 * bond**2 * math.sqrt(seeds.shape[-1]), plan.goal.min_columns)
    count = max(sector.solves(int(min(sector.size, most))) for sector in reached)
    tangents = 4 if not plan.sums.is_real else 1 if is_time_reversal_invariant(k) else 2
    solves = sum(is_source) + count * tangents * max(sector.period for sector in reached) / 4
    return solves * solve * plan.directions
