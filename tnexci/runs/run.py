"""A whole calculation: the state, its environment, and a spectrum at each momentum."""

import functools
import os
import secrets
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from typing import Any

from tnexci.ctm.contract import contract
from tnexci.ctm.environment import Environment
from tnexci.ctm.field import felt
from tnexci.ctm.store import read_environment, write_environment
from tnexci.engine import engine_keywords
from tnexci.errors import InputError
from tnexci.ground.optimize import optimize
from tnexci.ladder.climb import passed_up, started_from
from tnexci.models.bulk.model import BulkModel
from tnexci.models.fingerprint import of_state
from tnexci.runs.adequate import adequate
from tnexci.runs.archive.load import load_result
from tnexci.runs.archive.pieces import Archive, item_of
from tnexci.runs.archive.result import Result
from tnexci.runs.archive.waves import write_waves
from tnexci.runs.estimate import sums_of, working_memory
from tnexci.runs.job.description import Job, read_job
from tnexci.runs.job.groups import Group, momentum_name
from tnexci.runs.job.waves import WaveJob
from tnexci.runs.parallel import executors, local
from tnexci.runs.parallel.task import Setup, release
from tnexci.runs.rounds import Rounds
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.support import limits, signals, threads
from tnexci.support.checks import whole_number
from tnexci.support.diagnostics import Diagnostic, collected, recorded, warn
from tnexci.support.hdf5 import in_memory, write_texts
from tnexci.support.progress import bar
from tnexci.support.writing import FileName
from tnexci.system.momenta import format_momentum
from tnexci.system.state import IPEPS
from tnexci.system.state_file import read_state, write_state
from tnexci.tensor import memory as sizes

_ASSEMBLE_EVERY = 120.0  # seconds, or longer if that would take more than a fiftieth of the time


def run(
    job: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str],
    *,
    workers: int | None = None,
    executor: Any = None,
    scheduler: str | None = None,
    backend: str | None = None,
    device: str | None = None,
    differentiation: str | None = None,
    progress: bool = False,
) -> Result:
    """Do what a run file asks, saving as it goes. Calling it again continues where it stopped.

    A momentum that fails is recorded in `failures` and reported by a RuntimeWarning; the others go
    on, and the next call tries it again.

    Args:
        job: A run file, or a mapping with the same sections. There, "model" may be a `Model` and
            "state" an `IPEPS`.
        output: The HDF5 file of the result. Until every momentum is done, its pieces are kept
            beside it, in a folder of the same name with ".parts" added.
        workers: How many processes on this machine share the momenta, at most one for each core.
        executor: Instead, any `concurrent.futures` executor or Dask client. It is left open.
        scheduler: Instead, the address of a Dask scheduler.
        backend: The array engine, in place of the job's.
        device: Where it computes, in place of the job's.
        differentiation: As for `contract`, in place of the job's.
        progress: Show progress bars, with the time left, on standard error.
    """
    checked = read_job(job, backend, device, differentiation)
    if isinstance(checked, WaveJob):
        return write_waves(checked, output)
    result = carry_out(checked, output, workers, executor, scheduler, progress)
    if report := failure_report(result):
        warn([Diagnostic("failed-momenta", report, RuntimeWarning)])
    return result


def failure_report(result: Result) -> str | None:
    if not result.failures:
        lower = result.below and failure_report(result.below)
        return f"at a lower D, {lower.removeprefix('at a lower D, ')}" if lower else None
    index, reason = next(iter(result.failures.items()))
    k = format_momentum(tuple(list(result.momenta)[index]))
    return (
        f"{len(result.failures)} of {len(result.spectra)} momenta failed, and running again "
        f"retries them. The first is k = {k}: {reason}"
    )


def worker_count(workers: int | None) -> int:
    """As many as asked for, if there are cores for them."""
    wanted = 1 if workers is None else whole_number("workers", workers)
    return min(wanted, limits.core_count())


def carry_out(
    job: Job,
    output: FileName,
    workers: int | None,
    executor: Any,
    scheduler: str | None,
    progress: bool,
    replace: bool = False,
) -> Result:
    if sum(choice is not None for choice in (workers, executor, scheduler)) > 1:
        raise InputError("give only one of workers, an executor and a scheduler")
    if executor is not None:
        executors.check(executor, job.engine)
    count, archive = worker_count(workers), Archive(job, output, replace)
    job = archive.job  # with the defaults of the run that it continues
    if workers is not None and count < workers:
        message = f"only {count} core(s) may be used, so {count} worker(s) run and not {workers}"
        warn([Diagnostic("few-cores", message, RuntimeWarning)])
    with signals.interruptible(), archive.writing(), ExitStack() as stack:
        stack.enter_context(threads.managed())
        below = None
        if job.below is not None and archive.take_out_below():
            with collected() as lines:
                lower = carry_out(job.below, archive.below, workers, executor, scheduler, progress)
            warn(passed_up(lines, job.below.bonds[-1]))
            below = lower.state
        if scheduler is not None and not archive.is_finished:
            executor = stack.enter_context(closing(executors.connected(scheduler)))
        this = _Run(archive.job, archive, progress)
        env = this.environment(this.state(below))
        job = job.of_layer(env)
        sums = sums_of(job, env.fixed_point)
        rounds = Rounds(job, sums, archive)
        expected = len(rounds.expected())
        most = expected if job.interpolate is None or archive.is_finished else count
        options: dict[str, Any] = {"memory": job.contraction.memory}
        dispatch: Callable[..., executors.Outcomes]
        if executors.is_dask_client(executor):
            from tnexci.runs.parallel.cluster import on_cluster

            dispatch = functools.partial(on_cluster, executor)
        elif executor is not None:
            dispatch = functools.partial(executors.on_executor, executor)
        elif (workers or 1) > 1 and most and (share := _share(job, sums, min(count, most))):
            count, options["memory"] = share
            dispatch = functools.partial(local.on_local_workers, count)
        else:
            dispatch = executors.in_this_process
            options["progress"] = progress
        setup = this.setup(env, options)
        stack.callback(release, setup.name)  # this process, or threads of it, may be the workers
        this.spectra(dispatch, setup, rounds, expected)
        return load_result(archive.output)


def _share(job: Job, sums: LatticeSums, count: int) -> tuple[int, float] | None:
    """How many local workers fit, and the GiB of each. None if only this process has the room."""
    needed = working_memory(sums, job.engine) / sizes.GIB
    for fitting in range(count, 0, -1):
        each = sizes.workers_budget(job.engine, job.contraction.memory, fitting) / sizes.GIB
        if each >= needed:
            break
    budget = fitting * each
    if each < needed and job.engine.device != "cpu":
        message = (
            f"a worker needs about {needed:.3g} GiB, and this process leaves {budget:.3g} GiB of "
            "the device, so it computes the momenta itself. JAX holds less if it is started with "
            "XLA_PYTHON_CLIENT_PREALLOCATE=false"
        )
        warn([Diagnostic("no-room-for-workers", message, RuntimeWarning)])
        return None
    if fitting < count:
        message = (
            f"a worker needs about {needed:.3g} of the {budget:.3g} GiB that may be used, so "
            f"{fitting} worker(s) run and not {count}"
        )
        warn([Diagnostic("fewer-workers", message, RuntimeWarning)])
    return fitting, each


class _Run:
    """The stages of a job, each taken from the archive if it is there."""

    def __init__(self, job: Job, archive: Archive, progress: bool) -> None:
        self.job, self.archive, self.progress = job, archive, progress
        self._engine = engine_keywords(job.engine)
        self._warned: set[str] = set()

    def state(self, below: IPEPS | None) -> IPEPS:
        """`below` is the state of the rung before, in a ladder."""
        job, archive = self.job, self.archive
        if "state" not in archive:
            state, search, converged = job.ground.state, job.ground.search, True
            with collected() as lines:
                if search is not None:
                    search = search if below is None else started_from(search, below)
                    file, options = archive.search_file, vars(search) | self._engine
                    options |= {"memory": job.contraction.memory, "blocks": job.contraction.blocks}
                    ground = optimize(job.model, checkpoint=file, progress=self.progress, **options)
                    state, converged = ground.state, ground.converged
            archive.require({"tensors": of_state(state)}, archive.folder)
            with archive.write("state") as group:
                write_state(state, group)
                group.attrs["converged"] = converged
                write_texts(group, "warnings", lines)
        self._warn_once(archive.warnings.get("state", ()))
        with archive.read("state") as group:
            return IPEPS(*read_state(group))

    def environment(self, state: IPEPS) -> Environment:
        """Always as read from its file, so that a resumed run starts from the very same arrays."""
        job, archive = self.job, self.archive
        if "environment" not in archive:
            options = vars(job.contraction) | self._engine
            options["progress"] = self.progress

            def larger(chi: int, start: Environment) -> Environment:
                raised: dict[str, Any] = {"chi": chi, "chi_tolerance": None, "start": start}
                return contract(state, **options | raised)

            with collected() as lines:
                env = contract(state, **options)
                warn([*job.model.doubts(), *felt(env.fixed_point, job.model).doubts()])
                env = adequate(job, env, larger, archive.columns / "trial", self.progress)
                energy = env.energy(job.model)
            with archive.write("environment") as group:
                write_environment(group, env)
                group.attrs["energy"] = energy
                write_texts(group, "warnings", lines)
        self._warn_once(archive.distinct_warnings())
        with archive.read("environment") as group:
            return read_environment(group, state)

    def setup(self, env: Environment, options: dict[str, Any]) -> Setup:
        job, archive, whole = self.job.of_layer(env), self.archive, None
        if isinstance(self.job.model, BulkModel):
            whole = self.job.model, (listed := dict[str, list[Any]]())
            for k, there in zip(job.points, self.job.momenta, strict=True):
                listed.setdefault(momentum_name(k), []).append(tuple(there))
        with in_memory() as (file, buffer):
            write_environment(file, env)
        return Setup(
            name=secrets.token_hex(8),
            state=env.state,
            environment=buffer.getvalue(),
            model=job.model,
            options=vars(job.spectrum) | options,
            identity=archive.identity,
            columns=archive.columns,
            engine=self._engine,
            whole=whole,
        )

    def spectra(
        self,
        dispatch: Callable[..., executors.Outcomes],
        setup: Setup,
        rounds: Iterable[list[Group]],
        expected: int,
    ) -> None:
        archive, failures = self.archive, dict[str, str]()
        due = time.monotonic() + _ASSEMBLE_EVERY
        label = "distinct momenta" + ", of an estimated total" * (self.job.interpolate is not None)
        shown = bar(self.progress and expected > 1, label, " k", expected)

        def each() -> executors.Outcomes:
            for groups in filter(None, rounds):
                shown.total = max(expected, shown.n + len(groups))
                yield from dispatch(setup, groups)

        shown.smoothing = 0  # workers finish in bursts, so the time left comes from the mean
        if self.progress and "progress" not in setup.options:  # no bar of columns shows any life
            shown.delay = 0
            shown.refresh()
        try:
            with signals.unmasked(), shown, closing(each()) as outcomes:
                for group, (piece, failure) in outcomes:
                    if piece is None:
                        failures |= dict.fromkeys(map(item_of, group), failure or "")
                        shown.set_postfix(failed=len(failures), refresh=False)
                    else:
                        archive.save(group[0], piece)
                    for k in group:
                        self._warn_once(archive.warnings.get(item_of(k), ()))
                    shown.update()
                    if (start := time.monotonic()) > due:
                        with suppress(OSError):  # the pieces may still fit where a copy does not
                            archive.assemble(failures)
                        due = start + max(_ASSEMBLE_EVERY, 50 * (time.monotonic() - start))
            self._warn_once(archive.distinct_warnings())
            archive.assemble(failures)
        except signals.STOPS:
            with suppress(OSError, InputError):
                archive.scan_pieces()  # a piece may have been saved and not yet noted
                if archive.has_spectra:
                    archive.assemble(failures)
            raise

    def _warn_once(self, lines: Sequence[str]) -> None:
        for line in lines:
            if line not in self._warned:
                self._warned.add(line)
                warn([recorded(line)])
