"""The energy per spin, each spin's moment, and the correlation length."""

import argparse

from tnexci.cli.job import ContractionJob, add_job
from tnexci.cli.output import CommandResult, fields
from tnexci.ctm.environment import moment_rows, occupation_rows
from tnexci.spectra.checks.stationarity import checked_energy


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job(parser)


def run(args: argparse.Namespace) -> CommandResult:
    job = ContractionJob(args)
    env = job.contract()
    energy, length = checked_energy(env, job.model, args.memory), env.correlation_length()
    moments = {at: env.moments(at) for at in env.state.cell.positions}
    rows = {"energy per spin": f"{energy:.10g}", "correlation length": f"{length:.4g}"}
    listed = [
        {"site": (*at, spin), "moment": moment}
        for at, each in moments.items()
        for spin, moment in enumerate(each)
    ]
    data: dict[str, object] = {"energy": energy, "correlation_length": length, "moments": listed}
    if occupations := env.occupations():
        data["occupations"] = occupations
    return job.report(env, data, fields(rows | occupation_rows(occupations) | moment_rows(moments)))
