"""What a job will cost, from counts of operations and this machine's rate on matrix products."""

import math
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import psutil

from tnexci.ctm.contract import engine_for, stand_in
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.engine import Array, Engine
from tnexci.ground.options import SearchOptions
from tnexci.runs.archive.pieces import Archive, item_of
from tnexci.runs.job.description import Job, read_job
from tnexci.runs.job.groups import Group
from tnexci.runs.job.waves import WaveJob
from tnexci.runs.rounds import Rounds
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.plan import Plan
from tnexci.spectra.sharing import SolvedBlocks
from tnexci.spectra.solvers.cost import Cost, Speed, step
from tnexci.spectra.star import as_solved, distinct
from tnexci.support.checks import whole_number
from tnexci.system.state import IPEPS
from tnexci.system.state_file import read_state
from tnexci.tensor import memory as sizes
from tnexci.tensor.arrays import einsum
from tnexci.tensor.blocked.engine import charges_of

# Fitted to the timings in docs/performance.md and docs/ground-states.md.
_SHARE = 0.45  # of the matrix-product rate, that the kernel reaches
_GUESSED_TRUNCATION = 1e-4  # of a contraction that is still to be done
_KERNELS_PER_CONTRACTION = 100
_KERNELS_PER_SEARCH = {True: 2600, False: 12000}  # with and without the C4v constraint
_EACH_MOMENTUM = Cost(calls=4000)  # to plan, check and store it
_MEAN_FIELD = Cost(calls=4e4)  # a search at D = 1
_EACH_WAVE = 5e-4  # seconds, for a momentum of spin waves
_CHARGES = 2  # of a magnon in the Néel frame, or of Sx in any other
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
    differentiation: str | None = None,
) -> Estimate:
    """Check a job as `run` would, and estimate its time and memory. Nothing is written.

    With an `output`, only what is not saved there counts. Each worker is taken to be as fast as one
    core of this machine, or as its device.
    """
    checked = read_job(job, backend, device, differentiation, is_dry=True)
    return estimate(checked, output, whole_number("workers", workers))


def estimate(job: Job | WaveJob, output: Any, workers: int) -> Estimate:
    if isinstance(job, WaveJob):
        count, available = len(job.momenta), psutil.virtual_memory().available / sizes.GIB
        return Estimate(
            count, 0, count, 1, 1 + _EACH_WAVE * count, _program() / sizes.GIB, available
        )
    state, chi, blocks, archive = _saved(job, output)
    saved = set(archive.files if archive else ())
    missing = [k for k in job.needed if item_of(k) not in saved]
    env = replace(stand_in(state, chi, blocks), truncation_error=_GUESSED_TRUNCATION)
    job = job.of_layer(None)
    sums = sums_of(job, env)
    groups, work = Rounds(job, sums, archive).expected(), Cost()
    seconds, search = 0.0, job.ground.search
    if search is not None and "state" not in saved:
        engine = engine_for(
            state, search.chi, job.engine, _keeps_charges(job) and job.contraction.blocks
        )
        work += _search_cost(state, search).on(engine)
    if job.below is not None:
        lower = archive.below if archive and archive.below.parent.exists() else None
        # Those of a finished run lie inside its result, and lack the same momenta.
        share = len(missing) / len(job.needed) if "state" in saved and lower is None else 1
        seconds += share * estimate(job.below, lower, workers).seconds
    if "environment" not in saved:
        work += step(state, chi).on(env.engine) * _KERNELS_PER_CONTRACTION
    if sample := groups[:: math.ceil(len(groups) / _SAMPLE) or 1]:
        sampled = sum((_group_cost(sums, job, group) for group in sample), Cost())
        work += sampled * (math.ceil(len(groups) / workers) / len(sample))
    seconds += work.seconds(_speed(job.engine))
    program = _program() if job.engine.device == "cpu" else 0
    return Estimate(
        momenta=len(job.needed),
        done=len(job.needed) - len(missing),
        distinct=len(groups),
        chi=chi,
        seconds=seconds,
        memory=(working_memory(sums, job.engine) + program) / sizes.GIB,
        available=sizes.workers_budget(job.engine, job.contraction.memory, workers) / sizes.GIB,
    )


def _program() -> int:
    return int(psutil.Process().memory_info().rss)


def sums_of(job: Job, env: FixedPoint) -> LatticeSums:
    """As a worker will make them, but on this fixed point's engine."""
    return LatticeSums(job.spectrum.checked_scheme().environment(env), job.model, job.spectrum)


def working_memory(sums: LatticeSums, engine: Engine) -> float:
    """The bytes without which a worker on this engine could not solve for a general momentum."""
    is_blocked = charges_of(sums.env.engine) is not None  # and so on the tape, with any arrays
    return sums.footprint(4, _CHARGES).of_batch(sums.env.engine if is_blocked else engine)


def _saved(job: Job, output: Any) -> tuple[IPEPS, int, bool, Archive | None]:
    """The state, χ and whether blocks are taken, as far as they are known, and what is saved."""
    state, chi = job.ground.state, job.contraction.chi
    bond, blocks = sizes.bond_dimension(state), job.contraction.blocks
    chi = 1 if bond == 1 else 4 * bond**2 if isinstance(chi, str) else chi
    if (archive := None if output is None else Archive(job, output)) is not None:
        archive.scan()
    if archive is not None and "state" in archive:
        with archive.read("state") as group:
            state = IPEPS(*read_state(group))
    elif not _keeps_charges(job):
        blocks = False
    if archive is not None and "environment" in archive:
        with archive.read("environment") as group:
            chi, blocks = int(group.attrs["chi"]), "charges" in group
    return state, chi, charges_of(engine_for(state, chi, job.engine, blocks)) is not None, archive


def _keeps_charges(job: Job) -> bool:
    """A search for spins with no such constraint loses any that its start has."""
    search = job.ground.search
    return search is None or search.has_charges or job.ground.state.lattice.particles is not None


def _speed(engine: Engine) -> Speed:
    """On real matrices, with one thread where that can be set."""
    from threadpoolctl import threadpool_limits

    # On a CPU the process's own time, which other programs do not stretch.
    size, clock = (500, time.process_time) if engine.device == "cpu" else (4000, time.perf_counter)

    def seconds(work: Callable[[], Array], repeats: int = 1) -> float:
        engine.to_numpy(work())  # compiles, and wakes the device
        times: list[float] = []
        while sum(times) < 0.04 or len(times) < 3:
            start = clock()
            for _ in range(repeats):
                engine.to_numpy(work())
            times.append(clock() - start + 1e-4)  # a coarse clock may not have moved
        return float(np.median(times)) / repeats

    with engine.scope(), threadpool_limits(1):
        x, y = engine.asarray(np.ones((size, size))), engine.asarray(np.ones((2, 2, 2)))
        product, small = seconds(lambda: (x @ x)[:1, :1]), engine.compile(_small_contraction)
        return Speed(product / (_SHARE * 2 * size**3), seconds(lambda: small(y), 100))


def _small_contraction(x: Array) -> Array:
    return einsum("abc,dbe->adce", x, x)


def _search_cost(state: IPEPS, search: SearchOptions) -> Cost:
    if sizes.bond_dimension(state) == 1:
        return _MEAN_FIELD
    each = step(state, search.chi)
    if "c4v" in search.symmetry:  # one direction stands for all four
        return replace(each, calls=each.calls / 4) * _KERNELS_PER_SEARCH[True]
    return each * _KERNELS_PER_SEARCH[False]


def _group_cost(sums: LatticeSums, job: Job, group: Group) -> Cost:
    stars, options = as_solved(sums, job.spectrum, group)
    momenta = distinct(stars)
    problems = SolvedBlocks().problems(Plan(sums, k, options) for k in momenta)
    solves = (problem.plan.cost(problem.channel) for problem in problems if problem.plan)
    return sum(solves, Cost()).on(sums.env.engine) + _EACH_MOMENTUM * len(momenta)
