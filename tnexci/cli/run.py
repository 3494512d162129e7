"""Do the whole calculation in a run file, or continue it."""

import argparse
import dataclasses
import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tnexci.cli import output as shown
from tnexci.cli.arguments import add_model, read_engine, read_other_model
from tnexci.cli.destinations import (
    PICTURES,
    Kind,
    add_force,
    destination,
    kind_of,
    require_distinct,
)
from tnexci.cli.ladder import described
from tnexci.cli.output import CommandResult, fields
from tnexci.errors import InputError
from tnexci.models.bulk.model import BulkModel
from tnexci.models.file import summary
from tnexci.plots import style
from tnexci.plots.dispersion import dispersion
from tnexci.runs.archive.result import Result
from tnexci.runs.archive.table import write_poles
from tnexci.runs.archive.waves import WaveResult, write_waves
from tnexci.runs.estimate import estimate
from tnexci.runs.job.description import Job, read_job
from tnexci.runs.job.tables import as_file
from tnexci.runs.job.waves import WaveJob
from tnexci.runs.run import carry_out, failure_report, worker_count
from tnexci.support import signals
from tnexci.support.checks import whole_number
from tnexci.support.writing import FileName, writable
from tnexci.system.momenta import MomentumPath
from tnexci.tensor.memory import bond_dimension

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_SOURCES = ("file", "start")  # the keys of [state] that name a file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(backend=None, differentiation=None)  # the run file's, unless given
    parser.add_argument("job", metavar="JOB", help="a run file, such as job.toml")
    add_model(parser, default=None)  # in place of the run file's
    text = "solve only enough of the path or grid for this mean error of S(k, omega), such as 0.03"
    parser.add_argument("--interpolate", metavar="ERROR", type=float, help=text)
    add = parser.add_argument_group("output").add_argument
    add("--output", metavar="FILE", help="the result (default: JOB with the ending .h5)")
    add("--plot", metavar="FILE", help=f"draw a map along the path: {', '.join(PICTURES)}")
    add("--csv", metavar="FILE", help="write the poles as a table too")
    add("--dry-run", action="store_true", help="only check the job, and estimate time and memory")
    add_sharing(parser)
    add_force(parser)


def add_sharing(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("in parallel").add_argument
    add("--workers", metavar="N", type=int, help="processes on this machine, at most one per core")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster, such as tcp://host:8786")


def leave_gpu_to_workers(args: argparse.Namespace) -> None:
    """Call this before any engine is loaded. JAX would otherwise take most of a GPU for itself."""
    if args.workers or vars(args).get("scheduler"):
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def run(args: argparse.Namespace) -> CommandResult:
    leave_gpu_to_workers(args)
    if args.set and args.model is None:
        args.model = args.job
    model = read_other_model(args)
    changes = {"model_table": model and model.table, "interpolate": args.interpolate}
    job = read_job(args.job, **read_engine(args) | changes, is_dry=args.dry_run)
    output = Path(args.job).with_suffix(".h5") if args.output is None else args.output
    state = job.description.get("state", {})
    sources = [as_file(key, state[key], Path(args.job).parent) for key in _SOURCES if key in state]
    written = {"--output": output, "--plot": args.plot, "--csv": args.csv}
    require_distinct({"the run file": args.job} | written)
    require_distinct({"the model": args.model} | written)
    present = kind_of(writable(output))
    if present is Kind.RESULT:  # which is continued, and so may hold the state too
        del written["--output"]
    for source in sources:
        require_distinct({"the state": source} | written)
    destination(output, Kind.RESULT, args.force)
    replace = present is not Kind.RESULT and os.path.exists(output)
    picture = destination(args.plot, Kind.PICTURE, args.force)
    table = destination(args.csv, Kind.TABLE, args.force)
    if picture and not isinstance(job.momenta, MomentumPath):
        raise InputError("--plot draws along a path; for other momenta, use tnexci plot afterwards")
    if args.dry_run:
        return _dry_run(job, None if replace else output, args)
    if isinstance(job, WaveJob):
        result: Result = write_waves(job, output, replace)
    else:
        with resumable():
            result = carry_out(
                job, output, args.workers, None, args.scheduler, not args.quiet, replace
            )
    done = len(result.spectra) - len(result.failures)
    data: dict[str, Any] = {
        "output": str(output),
        "momenta": len(result.spectra),
        "done": done,
        "solved": result.solved,
        "interpolation_error": result.interpolation_error,
        "failures": [
            {"index": index, "k": list(job.momenta)[index], "reason": reason}
            for index, reason in result.failures.items()
        ],
        "warnings": list(map(str, result.warnings)),
        "energy": result.energy,
        "chi": None if isinstance(job, WaveJob) else result.environment.chi,
        "job": result.job,
    }
    if table:
        write_poles(result, table)
        data["csv"] = args.csv
    if picture and done:
        with shown.drawing(picture, style.WIDE, dpi=300) as ax:
            dispersion(result, neutron=result.experiment, ax=ax)
        data["plot"] = str(picture)
    lines = _about(job) | {
        **(
            {"order": result.waves.order_line(job.model)}
            if isinstance(result, WaveResult)
            else {"chi": data["chi"]}
        ),
        "energy per spin": f"{result.energy:.10g}",
        "momenta": f"{done} of {len(result.spectra)} done{_interpolated(result)}",
        "saved": ", ".join(data[key] for key in ("output", "csv", "plot") if key in data),
    }
    text = fields(lines)
    if result.ladder is not None:
        data["ladder"], rungs = described(result.ladder)
        text += f"\n\n{rungs}"
    return CommandResult(data, text, failure_report(result))


def _interpolated(result: Result) -> str:
    if (error := result.interpolation_error) is None:
        return ""
    return f": {result.solved.sum()} solved, and the rest interpolated to about {error:.1%}"


def _about(job: Job | WaveJob) -> dict[str, Any]:
    model = {"model": summary(job.description["model"], job.model)}
    if isinstance(job, WaveJob):
        return model | {"method": "spin waves"}
    state, search = job.ground.state, job.ground.search
    source = job.description["state"].get("file", "built-in Heisenberg state")
    if search is not None:
        constraints = " and ".join(search.symmetry) or "no"
        source = f"optimised at chi = {search.chi} with {constraints} symmetry"
    rows = {"state": f"{source}, D = {bond_dimension(state)}, {state.cell.size}-site cell"} | model
    return rows | (job.model.layer_rows() if isinstance(job.model, BulkModel) else {})


def _dry_run(
    job: Job | WaveJob, output: FileName | None, args: argparse.Namespace
) -> CommandResult:
    # A cluster's size is not ours to know, so there --workers says what to reckon with.
    count = worker_count(args.workers)
    if args.scheduler and args.workers:
        count = whole_number("workers", args.workers)
    cost = estimate(job, output, count)
    left = "about " * (
        isinstance(job, Job) and job.interpolate is not None and cost.distinct > 0
    ) + str(cost.distinct)
    room = "" if args.scheduler else f", of {cost.available:.3g} GiB that each may use"
    lines = _about(job) | {
        "chi": cost.chi,
        "momenta": f"{cost.momenta}, of which {cost.done} are done; {left} to solve",
        "time": f"roughly {_duration(cost.seconds)} with {count} worker(s)",
        "memory": f"about {cost.memory:.2g} GiB per worker{room}",
    }
    search = job.ground.search if isinstance(job, Job) else None
    if search and search.compares_orders(job.model.searched(search.D)):
        lines["order"] = "still to be found, so the cell and the symmetry are a guess"
    if cost.memory > cost.available and not args.scheduler:
        shown.say("warning: this may not fit in memory; lower chi, or take fewer workers")
    data = dataclasses.asdict(cost) | {"workers": count, "job": job.description}
    return CommandResult(data, fields(lines))


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


@contextmanager
def resumable() -> Iterator[None]:
    """Let SIGTERM end a run as Ctrl-C does, and say how to go on after either or a full disk."""
    advice = "what is finished is saved, and the same command continues from there"
    try:
        with signals.terminable():
            yield
    except signals.STOPS:
        shown.say(f"stopped; {advice}")
        raise
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise OSError(
            f"cannot write {error.filename}: {error.strerror}. Make room; {advice}"
        ) from None
