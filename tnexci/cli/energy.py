"""The energy per spin, and the correlation length."""

import argparse

from tnexci.cli.job import ContractionJob, add_job
from tnexci.cli.output import CommandResult, fields
from tnexci.spectra.checks.stationarity import checked_energy


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job(parser)


def run(args: argparse.Namespace) -> CommandResult:
    job = ContractionJob(args)
    env = job.contract()
    energy, length = checked_energy(env, job.model, args.memory), env.correlation_length()
    text = fields({"energy per spin": f"{energy:.10g}", "correlation length": f"{length:.4g}"})
    return job.report(env, {"energy": energy, "correlation_length": length}, text)
