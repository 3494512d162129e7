"""Do a run file's job at each value that its [sweep] lists, or continue that."""

import argparse
from functools import partial
from pathlib import Path

from tnexci.cli.arguments import read_engine
from tnexci.cli.destinations import PICTURES, Kind, add_force, destination, require_distinct
from tnexci.cli.output import CommandResult, table, with_picture
from tnexci.cli.run import leave_gpu_to_workers, resumable
from tnexci.errors import InputError
from tnexci.plots import style
from tnexci.plots.scans.sweep import sweep as draw
from tnexci.runs.sweep import sweep


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(backend=None, differentiation=None)  # the run file's, unless one is given
    add = parser.add_argument
    add("job", metavar="JOB", help="a run file with a [sweep]")
    add("--output", metavar="FILE", help="the sweep (default: JOB with the ending .h5)")
    add("--plot", metavar="FILE", help=f"draw the magnetisation: {', '.join(PICTURES)}")
    add("--k", metavar="KX,KY", help="draw the spectrum at this momentum instead")
    add("--workers", metavar="N", type=int, help="processes that share each value's momenta")
    add_force(parser)


def run(args: argparse.Namespace) -> CommandResult:
    if args.k is not None and args.plot is None:
        raise InputError("--k chooses what --plot draws, so give that too")
    leave_gpu_to_workers(args)
    output = Path(args.job).with_suffix(".h5") if args.output is None else args.output
    require_distinct({"the run file": args.job, "--output": output, "--plot": args.plot})
    picture = destination(args.plot, Kind.PICTURE, args.force)
    with resumable():
        done = sweep(
            args.job, output, workers=args.workers, progress=not args.quiet, **read_engine(args)
        )
    columns = "values", "energies", "magnetization", "forward", "backward"
    data = {name: getattr(done, name) for name in ("parameter", *columns, "moments")}
    header = done.parameter, "energy", "magnetisation", "forward", "backward"
    text = table(header, zip(*(data[name].round(9).tolist() for name in columns), strict=True))
    report = CommandResult(data | {"output": str(output)}, f"{text}\n\nSaved {output}")
    return with_picture(report, picture, style.SQUARE, partial(draw, done, args.k))
