"""Fit the parameters of a run file to measured data, or continue such a fit."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from tnexci import plots
from tnexci.cli.arguments import add_model, read_engine, read_other_model
from tnexci.cli.destinations import PICTURES, Kind, add_force, destination, require_distinct
from tnexci.cli.output import CommandResult, fields, table, with_picture
from tnexci.cli.run import add_sharing, leave_gpu_to_workers, resumable
from tnexci.fitting.fit import carry_out_fit
from tnexci.fitting.job import read_fit_job
from tnexci.fitting.result import Fit
from tnexci.plots.fit import SIZE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(backend=None, differentiation=None)  # the run file's, unless given
    parser.add_argument("job", metavar="JOB", help="a run file with a [fit]")
    add_model(parser, default=None)  # in place of the run file's
    add = parser.add_argument_group("output").add_argument
    add("--output", metavar="FILE", help="the fit (default: JOB with the ending .fit.h5)")
    add("--plot", metavar="FILE", help=f"draw the data over the fit: {', '.join(PICTURES)}")
    add_sharing(parser)
    add_force(parser)


def run(args: argparse.Namespace) -> CommandResult:
    leave_gpu_to_workers(args)
    if args.set and args.model is None:
        args.model = args.job
    model = read_other_model(args)
    job = read_fit_job(args.job, read_engine(args), model and model.table)
    output = Path(args.job).with_suffix(".fit.h5") if args.output is None else args.output
    for source in (args.job, args.model, *job.sources):
        require_distinct({"a file that is read": source, "--output": output, "--plot": args.plot})
    destination(output, Kind.FIT, args.force)
    picture = destination(args.plot, Kind.PICTURE, args.force)
    sharing = {"workers": args.workers, "executor": None, "scheduler": args.scheduler}
    with resumable():
        fit = carry_out_fit(job, output, sharing, not args.quiet, args.force)
    failure = None if fit.converged else "the fit did not converge"
    report = CommandResult(_data(fit) | {"output": str(output)}, _text(fit, output), failure)
    return with_picture(report, picture, SIZE, partial(plots.fit, fit))


def _data(fit: Fit) -> dict[str, Any]:
    names = "D", "chi2", "degrees_of_freedom", "covariance", "correlations", "unfixed", "scale"
    names += "background", "evaluations", "converged", "predicted", "residuals"  # type: ignore[assignment]
    lower = {name: getattr(fit, name) for name in ("spin_waves", "below")}
    return {
        "parameters": {name: x._asdict() for name, x in fit.parameters.items()},
        **{name: getattr(fit, name) for name in names},
        **{name: None if x in (None, fit) else _data(x) for name, x in lower.items()},
        "warnings": list(map(str, fit.warnings)),
    }


def _text(fit: Fit, output: object) -> str:
    names, each = list(fit.parameters), fit.parameters.values()
    columns: dict[str, list[Any]] = {"parameter": names, "value": [x.value for x in each]}
    columns["error"] = [x.error for x in each]
    lines = {"method": "spin waves"}
    if fit.D is not None:
        lines["method"] = f"D = {fit.D}, in {fit.evaluations} quantum calculations"
        columns["error from D"], lower = [x.error_from_D for x in each], fit.below
        while lower is not None:
            columns[f"D = {lower.D}"] = [x.value for x in lower.parameters.values()]
            lower = lower.below
        if fit.spin_waves is not None:
            columns["spin waves"] = [x.value for x in fit.spin_waves.parameters.values()]
    lines["chi2"] = f"{fit.chi2:.5g} for {fit.degrees_of_freedom} degrees of freedom"
    if fit.scale is not None:
        lines["scale"] = f"{fit.scale:.5g}"
        lines["background"] = ", ".join(f"{x:.5g}" for x in fit.background) or "none"
    parts = [table(list(columns), zip(*columns.values(), strict=True))]
    if len(names) > 1:
        rows = (
            [x, *(f"{y:+.2f}" for y in row)] for x, row in zip(names, fit.correlations, strict=True)
        )
        parts.append(table(["correlation", *names], rows))
    return "\n\n".join([*parts, fields(lines | {"saved": str(output)})])
